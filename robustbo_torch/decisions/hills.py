"""Where to look once the best hill is known.

A model that has learnt one hill takes the rest of the domain to be like it, and sees nothing to gain on a
hill of which a run has touched only the foot. So that hill is climbed as if it were the only one.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.best import promising_runs
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.models.posterior.belief import Belief
from robustbo_torch.optim.domain import Domain
from robustbo_torch.optim.feasibility import allowed_or
from robustbo_torch.optim.search import maximize
from robustbo_torch.optim.starts import around, rank

# A top is known once the model's sd, this far from it in the unit cube, is below this share of the outcomes'
# sd, or this share of the noise.
_NEAR, _KNOWN, _KNOWN_IN_NOISE = 0.05, 0.03, 0.6
# Half the side of the box around a hill, and around a setting that is merely unknown.
_HILL, _SPOT = 0.2, 0.02


class Focus(NamedTuple):
    """A box around `center` in `columns` (both `batch x d`), with this `share` of the range on each side.

    `best` is the best setting of the whole domain.
    """

    best: Tensor
    center: Tensor
    share: Tensor | float
    columns: Tensor

    def __call__(self, domain: Domain) -> Domain:
        reach = self.share * (domain.high - domain.low)
        low, high = ((self.center + side * reach).clamp(domain.low, domain.high) for side in (-1, 1))
        return replace(
            domain, low=low.where(self.columns, domain.low), high=high.where(self.columns, domain.high)
        )


def _tops(criterion: Criterion, settings: Domain, runs: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Local optima (`k x batch x d`), the best first, and which of them are not yet known (`k x batch`)."""
    starts = promising_runs(criterion, settings, runs, 96)
    tops, values = maximize(criterion.rough, settings, starts, 8, 64, 12, seed, tolerance=2e-3)
    near = around(settings, tops, 8 * len(tops), seed, (_NEAR, _NEAR)).unflatten(0, (8, -1))
    return tops, ~is_known(criterion.beliefs[criterion.outputs[0]], near.movedim(0, -2)) & values.isfinite()


def another_hill(criterion: Criterion, domain: Domain, runs: Tensor, seed: int) -> Focus:
    """On the best top that is not yet known, once the highest is.

    If all are known, it is on the most optimistic of some evenly spread settings: a search would end in the
    corners, which see the least of the domain.
    """
    settings, belief = criterion.settings(domain), criterion.beliefs[criterion.outputs[0]]
    tops, is_open = _tops(criterion, settings, runs, seed)
    with torch.no_grad():
        spots = allowed_or(settings, settings.sample(128, seed), tops[0])
        unknown = belief.at(spots.unsqueeze(-2))
        upper_bound = criterion.goal.sign * unknown.mean + 4 * belief.variance(unknown).sqrt()
    has_open = is_open.any(0).unsqueeze(-1)
    center = rank(tops, is_open.to(tops), 1)[0][0].where(
        has_open, rank(spots, upper_bound.squeeze(-1), 1)[0][0]
    )
    reach = torch.full_like(center, _HILL).where(has_open, _SPOT)
    return Focus(tops[0], center, reach, settings.continuous & ~is_open[0].unsqueeze(-1))


@torch.no_grad()
def is_known(belief: Belief, points: Tensor) -> Tensor:
    """Whether another run among these points would tell little: `... x k x d` to `...`."""
    variance, noise = belief.variance(belief.at(points)).mean(-1), belief.run_variance(points).mean(-1)
    return variance < (_KNOWN**2 * belief.output.y.var(-1, correction=0)).maximum(_KNOWN_IN_NOISE**2 * noise)
