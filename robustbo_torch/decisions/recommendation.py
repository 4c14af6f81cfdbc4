"""The setting to use today."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from robustbo_torch.decisions.best import best_setting
from robustbo_torch.decisions.composite import Composite, SampleConstraint, SampleObjective
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import assess
from robustbo_torch.decisions.goals import Extremum
from robustbo_torch.models.posterior.reading import problem_shape, training_inputs
from robustbo_torch.numerics import check_bounds
from robustbo_torch.optim.columns import domain_for, each_problems_bounds
from robustbo_torch.optim.domain import Constraint, Domain
from robustbo_torch.perturbations import Perturbation
from robustbo_torch.risk import Risk


@dataclass(frozen=True)
class RobustOptimum:
    """What `recommend` gives.

    Attributes:
        x: `batch x d`, the setting, in the inputs' units.
        value: `batch`, the model's posterior mean of its risk, in the outcome's units and sign.
        interval: The low and the high end of its 90% credible interval, each `batch`.
        meets_constraints: `batch`, if there are `constraints`. Where it is false, `x` comes nearest.

    Example:
        >>> import torch
        >>> from robustbo_torch import Gaussian, fit_gp, recommend
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1)
        >>> model = fit_gp(X, -((X - 0.3) ** 2), bounds)
        >>> best = recommend(model, Gaussian(0.1), bounds)
        >>> low, high = best.interval
        >>> best.x.shape, best.value.shape, low.shape
        (torch.Size([1]), torch.Size([]), torch.Size([]))
    """

    x: Tensor
    value: Tensor
    interval: tuple[Tensor, Tensor]
    meets_constraints: Tensor | None = None


# Its name in released programs and pickles. A `Recommendation` is what a study gives.
Recommendation = RobustOptimum


def domain_of(model: Model, bounds: Tensor | Domain, inequalities: Sequence[Constraint] = ()) -> Domain:
    """The settings within `bounds` for each problem of `model`, on its device and in its dtype."""
    if isinstance(bounds, Domain):
        return bounds.where(*inequalities)
    bounds = each_problems_bounds(model, bounds, problem_shape(model))
    if (runs := training_inputs(model, bounds.shape[-1])) is not None:
        check_bounds(bounds.reshape(-1, *bounds.shape[-2:])[0], runs)
        bounds = bounds.to(runs)
    return domain_for(model, bounds, inequalities).expand(problem_shape(model))


def runs_in(model: Model, domain: Domain, X_baseline: Tensor | None = None) -> Tensor | None:
    """`X_baseline`, by default the model's runs if it keeps them, with the columns of `domain`."""
    return training_inputs(model, domain.low.shape[-1]) if X_baseline is None else X_baseline


def extremum_criterion(
    model: Model, like: Tensor, perturbation: Perturbation, maximize: bool, risk: Risk | None = None
) -> Criterion:
    """For a single outcome that should be large, or small."""
    goal = Extremum(sign=sign_of(maximize))
    return Criterion.of(model, like, perturbation, goal, risk or Risk("expectation"))


def sign_of(maximize: object) -> float:
    """Refuses more than one flag, which is most likely another argument in the wrong place."""
    if isinstance(maximize, Sequence) or getattr(maximize, "ndim", 0) > 1:
        raise ValueError(
            f"maximize must be True or False, but is {maximize}. Name what belongs elsewhere, as in bounds=."
        )
    return 1.0 if maximize else -1.0


def criterion_of(
    model: Model, domain: Domain, perturbation: Perturbation, maximize: object, risk: Risk, stated: Composite
) -> Criterion:
    """For a single objective that should be large, or small, under any constraints."""
    goals, limits, beliefs = stated.of(model, domain)
    if len(goals) > 1 and stated.objective is None:
        raise UnsupportedError(
            f"This method needs a model with one output, or an objective, but the model has {len(goals)} "
            "outputs. Say what is wanted, as in objective=GenericMCObjective(lambda Y, X: Y[..., 0])."
        )
    if len(goals) > 1:
        raise UnsupportedError(
            f"The objective gives {len(goals)} values for each point. For a front of several goals, use "
            "recommend_front, or give suggest a ref_point."
        )
    goal = replace(goals[0], sign=sign_of(maximize))
    return Criterion.of(model, domain.low, perturbation, goal, risk, limits, beliefs=beliefs)


def recommend(
    model: Model,
    perturbation: Perturbation,
    bounds: Tensor,
    risk: str | RiskMeasureMCObjective = "expectation",
    maximize: bool = True,
    context: Mapping[int, float | Tensor] | None = None,
    *,
    level: float = 0.9,
    inequalities: Sequence[Callable[[Tensor], Tensor]] = (),
    seed: int = 0,
    objective: SampleObjective | None = None,
    constraints: Sequence[SampleConstraint] | None = None,
    probability: float = 0.95,
) -> RobustOptimum:
    """The setting whose risk of f(x + δ) is believed best, with the posterior mean and interval of that risk.

    The risk is over δ alone. A `Study` adds the process noise. The search follows the best fit, even far from
    every run, so read the interval. A `Study` would then fall back on a setting that its runs support.

    Args:
        model: A model of f, with one output or an `objective`. A batch of problems gives a batch of answers.
        perturbation: How the inputs vary, in their own units.
        bounds: `2 x d` or `batch x 2 x d`, the settings that can be chosen.
        risk: "expectation", "worst_case", "var", "cvar", or one of BoTorch's risk measures.
        maximize: Whether a large f is good.
        context: `{column: value}`, the present values of measured columns.
        level: Of "var" and "cvar": the share of cases that are at least as good.
        inequalities: Each maps `... x d` to `... x c`, and holds where it is at least zero.
        seed: Of the search.
        objective: An `MCAcquisitionObjective`, from samples of the outputs (`... x q x m`) and the perturbed
            inputs `X` to `... x q`. The risk is then of this.
        constraints: Each maps those samples to `... x q`, and holds where it is at most zero.
        probability: The share of cases in which each constraint has to hold, counting what the model does
            not know. Under "worst_case" it has to hold with that chance at every point of the region.

    Example:
        >>> import torch
        >>> from robustbo_torch import Gaussian, fit_gp, recommend
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1)
        >>> model = fit_gp(X, -((X - 0.3) ** 2), bounds)
        >>> best = recommend(model, Gaussian(0.1), bounds)
        >>> round(best.x.item(), 2), round(best.value.item(), 3)  # the scatter costs 0.1²
        (0.3, -0.01)
    """
    domain = domain_of(model, bounds, inequalities).within(context)
    stated = Composite(objective, constraints, probability)
    criterion = criterion_of(model, domain, perturbation, maximize, Risk(risk, level), stated)
    best = best_setting(criterion, domain, runs_in(model, domain), seed)
    value, low, high = (part[0] for part in assess(criterion, best.X[:1], keeps_the_fit=True))
    if constraints and not best.meets_limits.all():
        warnings.warn(
            f"No setting is believed to meet the constraints with probability {probability}, so the nearest "
            "is given. meets_constraints says for which problems.",
            BotorchWarning,
            stacklevel=2,
        )
    return RobustOptimum(best.X[0], value, (low, high), best.meets_limits if constraints else None)


def recommend_by_width(
    model: Model,
    perturbation: Perturbation,
    bounds: Tensor,
    factors: Iterable[float] = (0.0, 0.25, 0.5, 1.0, 2.0),
    **kwargs: Any,
) -> dict[float, RobustOptimum]:
    """`recommend` for several sizes of the variation: what a tighter tolerance would buy.

    Args:
        model: A model of f, with one output.
        perturbation: How the inputs vary, in their own units.
        bounds: `2 x d`, the settings that can be chosen.
        factors: By each of which every width is multiplied.
        **kwargs: Those of `recommend`.

    Returns:
        The recommendation for each factor.

    Example:
        >>> import torch
        >>> from robustbo_torch import Box, fit_gp, recommend_by_width
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1)
        >>> model = fit_gp(X, -((X - 0.3) ** 2), bounds)
        >>> found = recommend_by_width(model, Box(0.2), bounds, factors=[0.5, 1], risk="worst_case")
        >>> {factor: round(best.value.item(), 2) for factor, best in found.items()}
        {0.5: -0.01, 1.0: -0.04}
    """
    return {float(f): recommend(model, perturbation.scaled(f), bounds, **kwargs) for f in factors}
