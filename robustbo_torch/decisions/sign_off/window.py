"""The largest box of set points in which the outcomes stay within their limits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.best import best_setting
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.goals import Extremum, Limit, Window
from robustbo_torch.decisions.limits import log_failure
from robustbo_torch.decisions.nodes import QuadratureRule
from robustbo_torch.models.posterior.calibration import local_stretch
from robustbo_torch.models.variances import VarianceFunction
from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.boxes import largest_box
from robustbo_torch.optim.domain import Constraint, Domain
from robustbo_torch.optim.starts import rank

# How many standard deviations the model is taken to err against a set point, and the logarithm of the noise.
_CAUTION, _NOISE_CAUTION = 2.2, 1.0
# The share of a failure rate that the nodes may miss. Where the model is sure, no other uncertainty is left.
_NODES_ERROR = 0.05


class Likeliest(NamedTuple):
    x: Tensor  # d
    probability: float  # as expected


def _judge(criterion: Criterion, windows: Sequence[Window]) -> Criterion:
    """The yield in all `windows`. Under a worst case it is that of the worst point."""
    judge = criterion.yield_of(windows)
    return judge.wanting(risk=criterion.risk) if criterion.risk.is_worst_case else judge


def likeliest(
    criterion: Criterion, windows: Sequence[Window], domain: Domain, runs: Tensor, seed: int
) -> Likeliest:
    """The setting that keeps all `windows` most often."""
    best = best_setting(_judge(criterion, windows), domain, runs, seed)
    with torch.no_grad():
        return Likeliest(
            best.X[0], float(best.criterion.smoothed(steps=False).estimate(best.X[:1]).clamp(0, 1))
        )


def operating_window(
    criterion: Criterion,
    windows: Sequence[Window],
    probability: float,
    domain: Domain,
    runs: Tensor,
    logged: Tensor,
    noise_uncertainty: VarianceFunction | None = None,
    seed: int = 0,
) -> Tensor | None:
    """Its corners (`2 x d`), or None. Each set point in it keeps all `windows` at once with `probability`.

    A box grows until it touches the limits on every side, and so meets the model's errors wherever they are.
    It is therefore held to a pessimistic bound, and not to the expected probability. The columns `logged`
    (`d`) are logarithms, whose widths count in their own units.
    """
    probability += _NODES_ERROR * (1 - probability)
    limits = [Limit(**vars(window), probability=probability) for window in windows]
    stretch = max(
        float(local_stretch(criterion.beliefs[w.output], runs[:: len(runs) // 32 + 1]).median())
        for w in windows
    )
    noise = criterion.process_variance

    def more_noise(X: Tensor) -> Tensor:
        assert noise is not None and noise_uncertainty is not None
        return noise(X) * (_NOISE_CAUTION * noise_uncertainty(X)).exp()

    judge = _judge(criterion, windows)
    wary = replace(
        judge.wanting(goal=Extremum(windows[0].output), limits=limits, together=probability).smoothed(
            rounding=0.0
        ),
        caution=_CAUTION * max(stretch, 1.0),
        process_variance=more_noise if noise and noise_uncertainty else noise,
    )

    sample = domain.snap(runs[:: len(runs) // 128 + 1])
    with torch.no_grad():
        safest = rank(sample, in_chunks(judge.estimate, sample, judge.cost), 4)[0]
    if judge.is_blurred(safest):
        slacks = [
            _by_the_yield(wary, QuadratureRule(criterion.scatter, count, smooth=True)) for count in (16, 96)
        ]
    else:
        fine = wary.at_resolution(3 if criterion.risk.is_worst_case else 8)
        slacks = [partial(in_chunks, each.estimate_slacks, cost=each.cost) for each in (wary, fine)]
    rough, exact = (criterion.settings(domain).where(each, is_costly=True) for each in slacks)
    return largest_box(rough, exact, runs, logged, seed)


def _by_the_yield(wary: Criterion, rule: QuadratureRule) -> Constraint:
    """The limits' joint slack in standard deviations, where the noise lets a few nodes give it."""
    wanted = NormalDist().inv_cdf(wary.objective.together or 0.5)

    def slack(X: Tensor) -> Tensor:
        nodes = rule(X)
        failure = log_failure(wary.limits, *wary.predict(X, nodes.points, list(wary.relevant)), nodes).exp()
        return (-torch.special.ndtri(failure.clamp(1e-100, 1 - 1e-12)) - wanted).unsqueeze(-1)

    return partial(in_chunks, slack, cost=rule.size * wary.beliefs[0].cost)
