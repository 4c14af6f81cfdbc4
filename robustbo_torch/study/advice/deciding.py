"""The setting to recommend, kept clear of failed runs."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.best import best_setting
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.study.advice.failures import Failures
from robustbo_torch.study.errors import StudyError


class Decision(NamedTuple):
    X: Tensor  # batch x d
    meets_limits: Tensor  # batch
    is_held_back: bool  # by failed runs


def decide(criterion: Criterion, domain: Domain, failures: Failures, seed: int) -> Decision:
    """The best setting of `domain`, which may be a batch of environments only if nothing has failed.

    Past the last success, the edge of failure could be anywhere, and so could a hole between two successes.
    Unless the best setting is well clear of the failures, the choice is among the settings that worked.
    """
    runs, scatter = failures.worked, criterion.scatter
    best = best_setting(criterion, domain, runs, seed)
    if not failures or failures.is_clear(best.X[:1], scatter):
        return Decision(best.X[0], best.meets_limits, False)
    with torch.no_grad():
        good = runs[in_chunks(criterion.estimate, runs, criterion.cost).argsort(descending=True)[:256]]
    tried = replace(domain, pool=_nearest_allowed(domain, good))
    # The later ones are for successes that all lie in other environments, or outside today's ranges.
    for cautious in (
        tried.where(lambda X: failures.safety_in_use(X, scatter, ratio=4.0, caution=1.5)),
        tried.where(lambda X: failures.safety(X, ratio=4.0)),
        tried.where(lambda X: failures.safety(X, ratio=2.0)),
        domain.where(lambda X: failures.safety(X, ratio=1.0)),
    ):
        with suppress(NoFeasibleSetting):
            best = best_setting(criterion, cautious, runs, seed)
            return Decision(best.X[0], best.meets_limits, True)
    raise StudyError("Runs have failed near every setting that is allowed. Make more runs until some work.")


def _nearest_allowed(domain: Domain, X: Tensor) -> Tensor:
    """For each of `X` (`k x d`), the nearest setting of the domain, in its environment."""
    if domain.pool is None:
        return Feasibility(domain, X).restore(X)
    distances = torch.cdist(domain.to_unit(domain.snap(X)), domain.to_unit(domain.sample(0, 0)))
    return domain.pool[distances.argmin(-1).unique()]
