"""A spec's goals, risk and limits, as a criterion."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import failure_rate, summary
from robustbo_torch.decisions.goals import Goal, Limit, Window
from robustbo_torch.decisions.objective import Objective
from robustbo_torch.decisions.several.compromise import Compromise
from robustbo_torch.decisions.several.trade_off import TradeOff
from robustbo_torch.decisions.sign_off.capability import in_use
from robustbo_torch.perturbations import Perturbation
from robustbo_torch.risk import Risk
from robustbo_torch.study.advice.encoding import Encoding, tensor
from robustbo_torch.study.advice.sources import perturbation_of
from robustbo_torch.study.advice.surrogate import Surrogate
from robustbo_torch.study.results import Forecast
from robustbo_torch.study.spec import Spec
from robustbo_torch.study.spec.outcomes import Outcome
from robustbo_torch.variation.scatter import Scatter

# Below this share of an outcome's variance, the fitted noise is the model's own floor.
_NO_NOISE = 1e-7


def windows(spec: Spec, surrogate: Surrogate) -> dict[str, Window]:
    """Of the outcomes that are yields or limits."""
    return {
        name: Window(index, outcome.low, outcome.high, model.latent_scale, warp=model.warp)
        for index, ((name, outcome), model) in enumerate(
            zip(spec.outcomes.items(), surrogate.outcomes.values(), strict=True)
        )
        if name in spec.bounded
    }


def state_criterion(encoding: Encoding, surrogate: Surrogate) -> Criterion:
    spec = encoding.spec
    limits = [Limit(**vars(windows(spec, surrogate)[name]), probability=p) for name, p in spec.limits.items()]
    perturbation = perturbation_of(encoding, encoding.in_use)
    is_noisy = any(outcome.noise_share > _NO_NOISE for outcome in surrogate.outcomes.values())
    noise = surrogate.process_variance if is_noisy else None
    risk = Risk(spec.risk, spec.level)
    goal, beliefs = _goal(spec, surrogate), [outcome.belief for outcome in surrogate.outcomes.values()]
    kind = TradeOff if spec.is_trade_off else Criterion
    parts = (perturbation, goal, risk, limits, noise, beliefs, spec.probability)
    return replace(kind.of(surrogate.model, encoding.bounds, *parts), draws_noise=True)


def _goal(spec: Spec, surrogate: Surrogate) -> Goal:
    """A trade-off's acceptable and ideal values are still to be set."""
    wanted = {i: outcome for i, outcome in enumerate(spec.outcomes.values()) if not outcome.kind.is_limit}
    limited = {window.output: window for window in windows(spec, surrogate).values()}
    if not spec.is_trade_off:
        return spec.kind.build(wanted, limited, spec.risk)
    # A weight counts in the compromise, and not again in a target's distance.
    alone = (
        outcome.kind.build({i: outcome.model_copy(update={"weight": 1.0})}, limited, spec.risk)
        for i, outcome in wanted.items()
    )
    weights = tensor([outcome.weight for outcome in wanted.values()])
    return Compromise(tuple(alone), 0 * weights, weights, weights)


@dataclass(frozen=True)
class _Nominal(Criterion):
    """Of the many settings that hit a target, takes the most central."""

    pull: Callable[[Tensor], Tensor] | None = None

    def estimate(self, X: Tensor) -> Tensor:
        # A firm pull leads the coarse search to the middle, and a faint one lets the fine one hit.
        return super().estimate(X) + (0 if self.pull is None else self.pull(X) / self.accuracy.resolution**4)


def without_variation(encoding: Encoding, surrogate: Surrogate, criterion: Criterion) -> Criterion:
    """What someone who ignores scatter and noise would optimise, with limits that hold at the set point.

    It trusts the posterior mean. Counting uncertainty would send it to the runs, at the robust setting.
    """
    goal, strength = criterion.goal.without_ties([model.scale for model in surrogate.outcomes.values()])

    def pull(X: Tensor) -> Tensor:
        return -strength * (encoding.domain.to_unit(X) - 0.5).square().sum(-1)

    still = Perturbation()
    objective = Objective(goal, Risk("expectation"), still, Scatter(still, encoding.bounds), criterion.limits)
    return _Nominal(
        criterion.beliefs, objective, counts_uncertainty=False, pull=pull if strength else None
    ).prepared()


def forecast(spec: Spec, surrogate: Surrogate, criterion: Criterion, x: Tensor) -> dict[str, Forecast]:
    """Each outcome in use at the setting `x` (`d`). Beyond an edge that fails, it is out of its limits."""
    limited, forecasts = windows(spec, surrogate), {}
    for output, (name, outcome) in enumerate(spec.outcomes.items()):
        drawn = in_use(criterion, output, x, counts_failures=name not in limited)
        mean, (spread, low, high) = float(drawn.mean.mean()), map(float, summary(drawn.spread))
        bias = None if outcome.target is None else mean - outcome.target
        use = Forecast(mean, spread, bias, None, spread_interval=(low, high))
        if name in limited:
            rate, low, high = map(float, failure_rate(criterion.yield_of([limited[name]]), x))
            use = replace(use, share=1 - rate, ppm=1e6 * rate, ppm_interval=(1e6 * low, 1e6 * high))
            cpk, low, high = map(
                float, summary(_cpk(outcome, *drawn), _cpk(outcome, *tensor([mean, spread])))
            )
            use = replace(use, cpk=cpk, cpk_interval=(low, high))
        forecasts[name] = use
    return forecasts


def _cpk(outcome: Outcome, mean: Tensor, spread: Tensor) -> Tensor:
    ends = ((1, outcome.low), (-1, outcome.high))
    margin = torch.stack([sign * (mean - end) for sign, end in ends if end is not None]).amin(0)
    return (margin / (3 * spread)).nan_to_num(0.0, 1e300, -1e300)
