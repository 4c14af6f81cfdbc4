"""How much better one setting is than another, and how much better than it any could be."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.best import nearby_best, promising_runs
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.sign_off.joint import JointDraws
from robustbo_torch.models.variances import VarianceFunction
from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.domain import Constraint, Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import allowed_or
from robustbo_torch.optim.starts import around, rank

_BELIEF = 0.9
# Factors on the model's errors, set on the tuning problems of the sign_off benchmark. Runs crowd where the
# function looks best, so a model is too sure of the rest; and an interval's allowance for a kink is too much
# for a difference.
_WIDENING, _NARROWING = 1.4, 0.8
# A setting is a challenger while it meets the limits with the model's errors this many sd in its favour.
_HOPE = 1.7


class Gain(NamedTuple):
    """The ends of its 90% credible interval, in the value's units, and the chance that it is positive."""

    low: float
    high: float
    chance: float


def gain_over(
    criterion: Criterion,
    x: Tensor,
    other: Tensor,
    expected: float,
    noise_uncertainty: VarianceFunction | None,
) -> Gain:
    """Of the setting `x` over `other` (both `d`), from joint draws: errors that the two share cancel.

    `expected` is the difference of their assessed values, which have finer nodes than draws afford.
    """
    if x.equal(other):
        return Gain(0.0, 0.0, 0.0)
    X = torch.stack([x, other])
    criterion = criterion.at_resolution(2).with_its_tail(X)
    criterion = criterion.refined(X, keep=6) if criterion.risk.is_worst_case else criterion
    gains = -JointDraws(2048, noise_uncertainty, widening=_NARROWING).merits(criterion, X).diff(dim=-1)[:, 0]
    low, high = gains.quantile(X.new_tensor([0.05, 0.95])).tolist()
    # Two yields that are both perfect in a draw tie.
    chance = float(((gains > 0).to(X) + (gains >= 0).to(X)).mean() / 2)
    return Gain(min(low, expected), max(high, expected), chance)


def potential(
    criterion: Criterion,
    domain: Domain,
    runs: Tensor,
    x: Tensor,
    noise_uncertainty: VarianceFunction | None = None,
    seed: int = 0,
    safety: Constraint | None = None,
) -> float:
    """The 90% quantile of max R(x') - R(x), over the settings x' of `domain` with `safety` of at least zero.

    The maximum is over the challengers that are likeliest to win by much: first from all over the domain,
    and then from around those.
    """
    criterion, domain = criterion.with_its_tail(x[None]), criterion.settings(domain)
    criterion = criterion.refined(x[None], keep=4) if criterion.risk.is_worst_case else criterion
    filters, starts = [safety] if safety else [], x[None]
    if criterion.limits:
        optimistic, starts = _within_hope(criterion, domain, x)
        filters.append(optimistic)

    # A tail is sorted anew in every draw.
    draws = 256 if criterion.risk.is_tail else 512
    rough = criterion.at_resolution(0.5)

    def strongest(X: Tensor, count: int) -> Tensor:
        """With `x` in front."""
        X = allowed_or(domain, X, x)
        with torch.no_grad():
            for slacks in filters:
                X = X[(in_chunks(slacks, X, criterion.cost) >= -1e-9).all(-1)] if len(X) else X
            if len(X) > 400:
                X = rank(X, in_chunks(criterion.estimate, X, criterion.cost), 400)[0]
        X = torch.cat([x[None], torch.cat([X, starts]).unique(dim=0)])
        merits = JointDraws(draws // 4, None, True, _WIDENING).merits(rough, X)
        gains = merits - merits[:, :1]
        # Challengers on one hill win in the same draws, so each draw's winner goes before any runner-up.
        most, winners = gains.max(-1)
        wins = torch.zeros_like(gains[0]).scatter_reduce(0, winners, most, "amax")
        upper = gains.quantile(0.97, dim=0)
        return torch.cat([x[None], rank(X[1:], (upper + 2 * wins)[1:], count)[0]])

    size = 192 if criterion.averaged is not None and not criterion.limits else 96
    X = domain.sample(size, seed)
    if domain.pool is None:
        # The model knows least in the corners, where even samples never go.
        corners = domain.snap(domain.from_unit(domain.to_unit(X[: size // 4]).round()))
        near = around(domain, starts[-1:], size // 4, seed, (0.002, 0.3))
        X = strongest(torch.cat([X, corners, near, promising_runs(criterion, domain, runs, 8)]), 12)
        X = torch.cat([X, around(domain, X, size // 3, seed + 1, (0.002, 0.2))])
    merits = JointDraws(draws, noise_uncertainty, False, _WIDENING).merits(criterion, strongest(X, size // 4))
    return float((merits.amax(-1) - merits[:, 0]).quantile(_BELIEF))


def _within_hope(criterion: Criterion, domain: Domain, x: Tensor) -> tuple[Constraint, Tensor]:
    """The limits at their most lenient, and settings on the way from `x` to the best that then meets them."""
    # The search for x had more nodes. The few here must not open or close a gap of their own.
    optimistic = replace(criterion, caution=-_HOPE).at_resolution(1)
    near = optimistic.refined(x[None], 4).corrected(x, resolution=16)
    best = x[None]
    if domain.pool is None:
        with suppress(NoFeasibleSetting):
            relaxed = domain.where(near.estimate_slacks, is_costly=True)
            best = nearby_best(criterion.wanting(limits=()), relaxed, best).X[:1]
    anywhere = replace(near, accuracy=near.accuracy._replace(design_points=None)).estimate_slacks
    return anywhere, domain.snap(x.lerp(best, x.new_tensor([[0.0], [0.5], [1.0]])))
