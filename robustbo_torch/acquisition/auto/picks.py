"""From a method's acquisition function to the run that it asks for."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.acquisition.auto.methods import automatic
from robustbo_torch.acquisition.auto.situation import Situation
from robustbo_torch.acquisition.auto.turns import Search, automatic_search, long_shot
from robustbo_torch.decisions.hills import is_known
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.search import maximize_acquisition
from robustbo_torch.optim.starts import distance_to_nearest

# From settings `k x batch x d` to whether each may be asked for, `k x batch`.
IsNew = Callable[[Tensor], Tensor]

# Lesser local maxima than these are no longer what the method wants.
_PEAKS_TRIED = 3
# Nearer than this in the unit cube, two settings differ only by rounding.
SAME = 1e-9


class Pick(NamedTuple):
    """`x` (`batch x d`) is not `is_new` (`batch`) where all that the method wants has been run.

    The method may know the best setting so far.
    """

    x: Tensor
    is_new: Tensor
    incumbent: Tensor | None
    reason: str


class OnlyNew:
    """An acquisition function that puts every setting that is not new below all that are."""

    def __init__(self, acquisition: Callable[[Tensor], Tensor], is_new: IsNew) -> None:
        self._acquisition, self._is_new = acquisition, is_new
        self.incumbent = getattr(acquisition, "incumbent", None)
        self.noise_factors = getattr(acquisition, "noise_factors", None)

    def __call__(self, X: Tensor) -> Tensor:
        values = self._acquisition(X)
        return values.where(self._is_new(X.squeeze(-2)), -(torch.finfo(values.dtype).max ** (1 / 3)))


def apart_from(box: Domain, claimed: Tensor, apart: float, done: Tensor, apart_from_done: float) -> IsNew:
    """Whether settings are so far from those `claimed`, and from those `done` (both `batch x n x d`)."""

    def is_new(X: Tensor) -> Tensor:
        from_claimed, from_done = (distance_to_nearest(box, X, each, torch.inf) for each in (claimed, done))
        return (from_claimed > apart) & (from_done > min(apart, apart_from_done))

    return is_new


def automatic_pick(now: Situation, is_new: IsNew) -> Pick:
    """The run of `auto`: that of its method, or a long shot where the model all but knows that one."""
    pick = _by_the_method(now, is_new)
    if (search := long_shot(now, pick.incumbent)) is None:
        return pick
    can_spare = is_known(now.informed.beliefs[now.criterion.outputs[0]], pick.x.unsqueeze(-2))
    if not can_spare.any():
        return pick
    shot = best_of(search, now, is_new)
    is_taken = can_spare & shot.is_new
    if is_taken.all():
        return shot
    return pick._replace(x=shot.x.where(is_taken.unsqueeze(-1), pick.x), is_new=pick.is_new | is_taken)


def _by_the_method(now: Situation, is_new: IsNew) -> Pick:
    # The small box of a turn may hold no setting that can be both run and used.
    with suppress(NoFeasibleSetting):
        return best_of(automatic_search(now), now, is_new)
    return best_of(Search.of(automatic(now), now.runnable or now.domain), now, is_new)


def best_of(search: Search, now: Situation, is_new: IsNew) -> Pick:
    """The best run of a search among those that are new."""
    criterion, domain = now.criterion, now.runnable or now.domain
    probe = None if criterion.scatter.is_zero else getattr(search.acquisition, "probe", None)
    if probe:
        X, values = maximize_acquisition(search.acquisition, criterion.settings(search.domain), seed=now.seed)
    else:
        X, values = maximize_acquisition(OnlyNew(search.acquisition, is_new), search.domain, seed=now.seed)
    feasibility = Feasibility(domain, domain.sample(16, now.seed))
    x, is_found = X[0], torch.zeros_like(values[0], dtype=torch.bool)
    for center in X.where(values.isfinite().unsqueeze(-1), X[0])[:_PEAKS_TRIED]:
        run = (probe(center.unsqueeze(-2)).squeeze(-2) if probe else center)[None]
        run = run if domain.pool is not None else feasibility.restore(run)
        can_run = feasibility.violation(run) == 0
        if domain.pool is not None:
            can_run &= distance_to_nearest(domain, run, domain.sample(0, 0)) < SAME
        run = run.where(can_run.unsqueeze(-1), center)
        x, is_found = x.where(is_found.unsqueeze(-1), run[0]), is_found | is_new(run)[0]
        if is_found.all():
            break
    return Pick(x, is_found, search.incumbent, search.reason)


def least_known(now: Situation, is_new: IsNew) -> Tensor:
    """A run (`batch x d`) for when all that the method wants to know is known or on its way."""
    unknown = OnlyNew(lambda X: now.informed.log_variance(X).squeeze(-1), is_new)
    return maximize_acquisition(unknown, now.runnable or now.domain, 4, iterations=10, seed=now.seed)[0][0]
