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
    """`x` is `batch x d`. `value` and its 90% credible interval are `batch`, in the outcome's sign."""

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

    `risk` is "expectation", "worst_case", "var" or "cvar" at `level`, or a BoTorch risk measure. `context`
    fixes measured columns. Each of `inequalities` maps `... x d` to `... x c`, and must be at least zero.
    """
    domain = domain_of(model, bounds, inequalities).within(context)
    criterion = extremum_criterion(model, domain.low, perturbation, maximize, Risk(risk, level))
    X = best_setting(criterion, domain, runs_in(model, domain), seed).X[:1]
    value, low, high = (part[0] for part in assess(criterion, X))
    return RobustOptimum(X[0], value, (low, high))


def recommend_by_width(
    model: Model,
    perturbation: Perturbation,
    bounds: Tensor,
    factors: Iterable[float] = (0.0, 0.25, 0.5, 1.0, 2.0),
    **kwargs: Any,
) -> dict[float, RobustOptimum]:
    """`recommend` with every width multiplied by each of `factors`: what a tighter tolerance would buy."""
    return {float(f): recommend(model, perturbation.scaled(f), bounds, **kwargs) for f in factors}
