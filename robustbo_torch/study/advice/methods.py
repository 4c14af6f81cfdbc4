"""The acquisition function of each method, for a stated problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pkgutil import resolve_name
from typing import NamedTuple, TypeVar, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from robustbo_torch.acquisition.contextual import (
    LogContextualExpectedImprovement,
    discretization_by_environment,
)
from robustbo_torch.acquisition.hypervolume import HypervolumeImprovement
from robustbo_torch.acquisition.knowledge_gradient import KnowledgeGradient, discretization_of
from robustbo_torch.acquisition.robust_improvement import LogRobustExpectedImprovement
from robustbo_torch.acquisition.stable_opt import StableOpt
from robustbo_torch.acquisition.sweet_spot import RiskImprovement
from robustbo_torch.acquisition.target import LogTargetExpectedImprovement, TargetLowerConfidenceBound
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.hills import another_hill, best_hill, close_to
from robustbo_torch.decisions.several.trade_off import TradeOff
from robustbo_torch.models.noise.propagated_variance import PropagatedVariance
from robustbo_torch.models.variances import AleatoricVariance
from robustbo_torch.numerics import spread_out
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.search import maximize
from robustbo_torch.study.advice.defaults import DEFAULTS, Defaults
from robustbo_torch.study.spec.methods import METHODS

Judge = TypeVar("Judge", bound=Criterion)


@dataclass(frozen=True)
class Situation:
    """What a method knows. `domain` is in the present environment, whose columns are `measured`.

    `runnable` is where a run can be made, if that differs from the settings that can be used.
    `claimed` (`p x d`) are the settings that need no run: pending ones, and those that failed.
    Except for a target, `model` and `domain` may be a batch, whose dimensions lead `runs` and `claimed`.
    """

    model: Model
    criterion: Criterion
    domain: Domain
    bounds: Tensor
    measured: list[int]
    runs: Tensor
    claimed: Tensor
    seed: int
    runnable: Domain | None = None
    wants_a_front: bool = False
    defaults: Defaults = DEFAULTS

    @cached_property
    def informed(self) -> Criterion:
        """As if the claimed settings were known exactly, which spreads out even a noisy batch."""
        return self.criterion.given(self.claimed, exact=True)

    @property
    def pending(self) -> Tensor | None:
        return self.claimed if self.claimed.shape[-2] else None

    @property
    def maximize(self) -> bool:
        return self.criterion.goal.sign > 0


def build(method: str, now: Situation) -> AcquisitionFunction:
    """The acquisition function of the method that a spec names."""
    return resolve_name(f"robustbo_torch.study.advice.{METHODS[method].builder}")(now)


def knowledge_gradient(now: Situation) -> AcquisitionFunction:
    if not now.measured:
        discrete_set = discretization_of(now.criterion, now.domain, now.runs, 128, now.seed).movedim(0, -2)
        return KnowledgeGradient(now.model, now.informed, discrete_set.unsqueeze(-3), (), None, now.seed)
    seen = torch.cat([now.runs, now.domain.low.unsqueeze(-2)], dim=-2)[..., now.measured]
    try:
        discrete_set = discretization_by_environment(
            now.criterion, now.domain, now.measured, spread_out(seen), now.runs, now.seed
        )
    except NoFeasibleSetting:
        # An environment of the past may leave no setting that meets today's constraints.
        discrete_set = discretization_by_environment(
            now.criterion, now.domain, now.measured, seen[..., -1:, :], now.runs, now.seed
        )
    return KnowledgeGradient(now.model, now.informed, discrete_set, now.measured, None, now.seed)


def _where_runs_reach(now: Situation, criterion: Judge) -> Judge:
    """Uncertainty beyond the ranges never shrinks, and would draw every run to their edge."""
    if criterion.scatter.is_zero or criterion.scatter.has_edge:
        return criterion
    beyond = now.bounds.new_tensor([[-torch.inf], [torch.inf]])
    return replace(criterion, visible=now.bounds.where(criterion.scatter.varies, beyond))


def hypervolume_improvement(now: Situation) -> AcquisitionFunction:
    trade_off = _where_runs_reach(now, cast(TradeOff, now.informed))
    optimistic = trade_off.risk.name != "expectation"
    return HypervolumeImprovement(
        now.model, trade_off, now.domain, now.runs, optimistic, seed=now.seed, runnable=now.runnable
    )


def sweet_spot(now: Situation) -> AcquisitionFunction:
    criterion = _where_runs_reach(now, now.informed)
    is_worst_case = criterion.risk.is_worst_case
    # The paper's incumbent, for the paper's problem.
    holds_a_run = is_worst_case and criterion.goal.is_outcome and not (criterion.limits or now.measured)
    return RiskImprovement(
        now.model,
        criterion,
        now.domain,
        now.runs,
        "most_decisive",
        is_worst_case,
        holds_a_run,
        seed=now.seed,
        runnable=now.runnable,
    )


class _InformedImprovement(LogContextualExpectedImprovement):
    """Takes the pending runs to be known exactly, as `Situation.informed` does."""

    def _prepare(self) -> None:
        super()._prepare()
        self._belief = self._criterion.beliefs[0].given(self.X_pending, exact=True)


def expected_improvement(now: Situation) -> AcquisitionFunction:
    if not now.criterion.scatter.is_zero:
        return sweet_spot(now)
    return _InformedImprovement(now.model, now.domain, {}, now.maximize, X_pending=now.pending, seed=now.seed)


def robust_expected_improvement(now: Situation) -> AcquisitionFunction:
    return LogRobustExpectedImprovement(
        now.model, now.criterion.perturbation, now.maximize, X_pending=now.pending
    )


def stable_opt(now: Situation) -> AcquisitionFunction:
    return StableOpt(
        now.model, now.criterion.perturbation, now.bounds, maximize=now.maximize, X_pending=now.pending
    )


def _for_target(acquisition: Callable[..., AcquisitionFunction], now: Situation) -> AcquisitionFunction:
    criterion, model = now.criterion, now.model
    variance: AleatoricVariance = criterion.process_variance or 0.0
    if not criterion.scatter.is_zero:
        variance = PropagatedVariance(model, criterion.perturbation) + variance
    # The error to beat is the least that is expected anywhere in the present environment.
    best = maximize(criterion.estimate, now.domain, now.runs[-64:], seed=now.seed)[0][:1]
    return acquisition(model, criterion.goal.targets[0], variance, X_baseline=best, X_pending=now.pending)


target_expected_improvement = partial(_for_target, LogTargetExpectedImprovement)
target_confidence_bound = partial(_for_target, TargetLowerConfidenceBound)


def automatic(now: Situation) -> AcquisitionFunction:
    """The method that measured best: a closed form where one is exact, and the general method elsewhere."""
    criterion, scatter = now.criterion, now.criterion.scatter
    if now.wants_a_front:
        return hypervolume_improvement(now)
    if criterion.limits:
        return sweet_spot(now)
    if criterion.averaged is not None:
        # Among listed settings there is no top to place between the runs, and the best run is the answer.
        is_listed = now.domain.pool is not None or not now.domain.continuous.any()
        improves = scatter.is_zero and (now.measured or is_listed)
        return (expected_improvement if improves else knowledge_gradient)(now)
    # The target methods run at the setting itself, and so cannot choose noise factors.
    is_one_target = len(criterion.goal.targets) == 1 and not scatter.has_factors
    is_mean = criterion.risk.name == "expectation" and scatter.fail_value is None
    if is_one_target and (is_mean or (criterion.risk.is_worst_case and scatter.is_zero)):
        return target_expected_improvement(now)
    return sweet_spot(now)


_OF_THE_WHOLE_RANGE = "promises the most, by the model"


class Search(NamedTuple):
    """What to maximise, where and why, with the best setting so far if the method knows it."""

    acquisition: AcquisitionFunction
    domain: Domain
    incumbent: Tensor | None
    reason: str

    @classmethod
    def of(cls, acquisition: AcquisitionFunction, domain: Domain) -> "Search":
        return cls(acquisition, domain, getattr(acquisition, "incumbent", None), _OF_THE_WHOLE_RANGE)


def _turn(now: Situation) -> str | None:
    """Whose turn this run is; None for the whole range's.

    A mean has the whole range, its own hill and another. Each new environment draws a run to its own hill
    anyway. A worst case explores by its optimism, and has every second run beside the incumbent.
    """
    criterion, domain, runnable = now.criterion, now.domain, now.runnable or now.domain
    is_plain = criterion.goal.is_outcome and not (criterion.limits or now.wants_a_front)
    is_box = runnable.pool is None and domain.pool is None and not (domain.equalities or domain.sparse)
    if not (is_plain and is_box and criterion.beliefs[0].is_exact):
        return None
    turns: list[str | None] = [None]
    if criterion.averaged is not None:
        turns = ["another_hill", None] if now.measured else ["another_hill", None, "best_hill"]
    elif criterion.risk.is_worst_case:
        turns = ["beside_the_best", None]
    turn = turns[now.seed % len(turns)]
    return turn if turn in now.defaults.turns else None


def automatic_search(now: Situation) -> Search:
    """`automatic`, and the part of `now.runnable` to search. Once the best is known, runs take turns."""
    runnable, turn = now.runnable or now.domain, _turn(now)
    if turn is None:
        return Search.of(automatic(now), runnable)
    if turn == "beside_the_best":
        improvement = cast(RiskImprovement, automatic(now))
        acquisition: AcquisitionFunction = improvement
        focus = close_to(now.informed, runnable, improvement.incumbent)
        reason = "tests the rim of the best setting's region"
    else:
        find, reason = {
            "another_hill": (another_hill, "looks for another optimum, since the best one is known"),
            "best_hill": (best_hill, "refines the best optimum"),
        }[turn]
        focus = find(now.informed, runnable, now.runs, now.seed)
        acquisition = automatic(replace(now, domain=focus(now.domain), runnable=runnable))
    # Until the best is known, a focus narrows nothing.
    return Search(
        acquisition, focus(runnable), focus.best, reason if focus.columns.any() else _OF_THE_WHOLE_RANGE
    )
