"""The acquisition function that suits each kind of problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import torch
from botorch.acquisition import AcquisitionFunction

from robustbo_torch.acquisition.auto.situation import Situation
from robustbo_torch.acquisition.contextual import (
    LogContextualExpectedImprovement,
    discretization_by_environment,
)
from robustbo_torch.acquisition.hypervolume import HypervolumeImprovement
from robustbo_torch.acquisition.knowledge_gradient import KnowledgeGradient, discretization_of
from robustbo_torch.acquisition.sweet_spot import RiskImprovement
from robustbo_torch.acquisition.target import LogTargetExpectedImprovement
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.several.trade_off import TradeOff
from robustbo_torch.models.noise.propagated_variance import PropagatedVariance
from robustbo_torch.models.variances import AleatoricVariance
from robustbo_torch.numerics import join_rows, spread_out
from robustbo_torch.optim.domain import NoFeasibleSetting
from robustbo_torch.optim.search import maximize

Judge = TypeVar("Judge", bound=Criterion)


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


def where_runs_reach(now: Situation, criterion: Judge) -> Judge:
    """Uncertainty beyond the ranges never shrinks, and would draw every run to their edge."""
    if criterion.scatter.is_zero or criterion.scatter.has_edge:
        return criterion
    beyond = now.bounds.new_tensor([[-torch.inf], [torch.inf]])
    ends = now.bounds.where(criterion.scatter.varies, beyond)
    return replace(criterion, visible=ends.movedim(-2, 0).unsqueeze(-2))


def hypervolume_improvement(now: Situation) -> AcquisitionFunction:
    trade_off = where_runs_reach(now, cast(TradeOff, now.informed))
    optimistic = trade_off.risk.name != "expectation"
    return HypervolumeImprovement(
        now.model, trade_off, now.domain, now.runs, optimistic, seed=now.seed, runnable=now.runnable
    )


def sweet_spot(now: Situation) -> AcquisitionFunction:
    criterion = where_runs_reach(now, now.informed)
    is_worst_case = criterion.risk.is_worst_case
    # For a front, the incumbent is all of it.
    among = None
    if now.incumbent is not None and not now.wants_a_front:
        among = join_rows(now.incumbent.unsqueeze(-2), now.claimed)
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
        among=among,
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


def for_target(acquisition: Callable[..., AcquisitionFunction], now: Situation) -> AcquisitionFunction:
    criterion, model = now.criterion, now.model
    variance: AleatoricVariance = criterion.process_variance or 0.0
    if not criterion.scatter.is_zero:
        variance = PropagatedVariance(model, criterion.perturbation) + variance
    # The error to beat is the least that is expected anywhere in the present environment.
    best = maximize(criterion.estimate, now.domain, now.runs[-64:], seed=now.seed)[0][:1]
    return acquisition(model, criterion.goal.targets[0], variance, X_baseline=best, X_pending=now.pending)


target_expected_improvement = partial(for_target, LogTargetExpectedImprovement)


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
    is_one_target = len(criterion.goal.targets) == len(criterion.beliefs) == 1 and not scatter.has_factors
    is_mean = criterion.risk.name == "expectation" and scatter.fail_value is None
    if is_one_target and (is_mean or (criterion.risk.is_worst_case and scatter.is_zero)):
        return target_expected_improvement(now)
    return sweet_spot(now)
