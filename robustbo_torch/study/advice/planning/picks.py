"""From a method's acquisition function to the run that it asks for."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from robustbo_torch.optim.domain import NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.search import maximize_acquisition
from robustbo_torch.study.advice.designs import distance_to_nearest
from robustbo_torch.study.advice.methods import Search, Situation, automatic_search, build

# Lesser local maxima than these are no longer what the method wants.
_PEAKS_TRIED = 3


class Pick(NamedTuple):
    """`x` (`d`) is None if all that the method wants has been run. It may know the best setting so far."""

    x: Tensor | None
    incumbent: Tensor | None
    reason: str


class OnlyNew:
    """An acquisition function that puts every setting that is not new below all that are."""

    def __init__(self, acquisition: Callable[[Tensor], Tensor], is_new: Callable[[Tensor], Tensor]) -> None:
        self._acquisition, self._is_new = acquisition, is_new
        self.incumbent = getattr(acquisition, "incumbent", None)
        self.noise_factors = getattr(acquisition, "noise_factors", None)

    def __call__(self, X: Tensor) -> Tensor:
        return self._acquisition(X).where(self._is_new(X.squeeze(-2)), -1e100)


def pick_by_method(method: str, now: Situation, is_new: Callable[[Tensor], Tensor]) -> Pick:
    """The best run of `method` among those that `is_new` (`k x d` to `k`) accepts."""
    if method == "auto":
        # The small box of a turn may hold no setting that can be both run and used.
        with suppress(NoFeasibleSetting):
            return _best_of(automatic_search(now), now, is_new)
    return _best_of(Search.of(build(method, now), now.runnable or now.domain), now, is_new)


def _best_of(search: Search, now: Situation, is_new: Callable[[Tensor], Tensor]) -> Pick:
    criterion, domain = now.criterion, now.runnable or now.domain
    probe = None if criterion.scatter.is_zero else getattr(search.acquisition, "probe", None)
    if probe:
        X, values = maximize_acquisition(search.acquisition, criterion.settings(search.domain), seed=now.seed)
    else:
        X, values = maximize_acquisition(OnlyNew(search.acquisition, is_new), search.domain, seed=now.seed)
    feasibility = Feasibility(domain, domain.sample(16, now.seed))
    for center in X[values.isfinite()][:_PEAKS_TRIED].split(1):
        run = probe(center) if probe else center
        run = run if domain.pool is not None else feasibility.restore(run)
        is_listed = domain.pool is None or distance_to_nearest(domain, run, domain.sample(0, 0)) < 1e-9
        run = run if is_listed and feasibility.violation(run) == 0 else center
        if is_new(run):
            return Pick(run[0], search.incumbent, search.reason)
    return Pick(None, search.incumbent, search.reason)
