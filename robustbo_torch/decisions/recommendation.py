"""The setting to use today."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.models.model import Model
from torch import Tensor

from robustbo_torch.decisions.best import best_setting
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import assess
from robustbo_torch.decisions.goals import Extremum
from robustbo_torch.models.posterior.reading import problem_shape, training_inputs
from robustbo_torch.numerics import bounds_for, check_bounds
from robustbo_torch.optim.columns import domain_for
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


# Its name in released programs and pickles. A `Recommendation` is what a study gives.
Recommendation = RobustOptimum


def domain_of(model: Model, bounds: Tensor | Domain, inequalities: Sequence[Constraint] = ()) -> Domain:
    """The settings within `bounds` for each problem of `model`, on its device and in its dtype."""
    if isinstance(bounds, Domain):
        return bounds.where(*inequalities)
    bounds = bounds_for(model, bounds)
    runs = training_inputs(model, bounds.shape[-1])
    bounds = bounds if runs is None else check_bounds(bounds, runs)
    return domain_for(model, bounds, inequalities).expand(problem_shape(model))


def runs_in(model: Model, domain: Domain, X_baseline: Tensor | None = None) -> Tensor | None:
    """`X_baseline`, by default the model's runs if it keeps them, with the columns of `domain`."""
    return training_inputs(model, domain.low.shape[-1]) if X_baseline is None else X_baseline


def extremum_criterion(
    model: Model, like: Tensor, perturbation: Perturbation, maximize: bool, risk: Risk | None = None
) -> Criterion:
    """For a single outcome that should be large, or small."""
    goal = Extremum(sign=1.0 if maximize else -1.0)
    return Criterion.of(model, like, perturbation, goal, risk or Risk("expectation"))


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
) -> RobustOptimum:
    """The setting whose risk of f(x + δ) is believed best, with the posterior mean and interval of that risk.

    The risk is over δ alone. A `Study` adds the process noise.

    Args:
        model: A model of f, with one output. A batch of problems gives a batch of answers.
        perturbation: How the inputs vary, in their own units.
        bounds: `2 x d`, the settings that can be chosen.
        risk: "expectation", "worst_case", "var", "cvar", or one of BoTorch's risk measures.
        maximize: Whether a large f is good.
        context: `{column: value}`, the present values of measured columns.
        level: Of "var" and "cvar": the share of cases that are at least as good.
        inequalities: Each maps `... x d` to `... x c`, and holds where it is at least zero.
        seed: Of the search.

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
    criterion = extremum_criterion(model, domain.low, perturbation, maximize, Risk(risk, level))
    X = best_setting(criterion, domain, runs_in(model, domain), seed).X[:1]
    value, low, high = (part[0] for part in assess(criterion, X, keeps_the_fit=True))
    return RobustOptimum(X[0], value, (low, high))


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
