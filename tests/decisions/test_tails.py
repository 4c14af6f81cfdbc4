"""Rare failures of functions that are known exactly, against closed forms and quadrature."""

import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from robustbo_torch import (
    Ball,
    Box,
    Empirical,
    Gaussian,
    LogSweetSpotExpectedImprovement,
    Mixup,
    NoiseFactors,
    Perturbation,
    Relative,
    recommend,
)
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.goals import Extremum, Limit, Window
from robustbo_torch.decisions.limits import log_failure
from robustbo_torch.decisions.objective import Objective
from robustbo_torch.models.posterior.belief import Belief
from robustbo_torch.models.posterior.priors import Prior
from robustbo_torch.models.posterior.reading import ExactOutput
from robustbo_torch.risk import Risk
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.scatter import Scatter
from tests.reference import UNIT, double, set_gp, uniform, waves

sf = stats.norm.sf
ROWS = np.random.default_rng(0).exponential(size=40)


class Known(Prior):
    def __init__(self, function):
        self.function = function

    def mean(self, X):
        return self.function(X)

    def covariance(self, A, B):
        return 1e-14 + 0 * (A @ B.mT)


def criterion_of(functions, x, perturbation, noise=0.0, goal=None, risk=None, limits=()):
    scatter, none = Scatter(perturbation, x), x.new_zeros(0)
    outputs = (ExactOutput(Known(f), x.new_zeros(0, len(x)), none, none, None) for f in functions)
    beliefs = [Belief(output, Cubature(scatter, 1)) for output in outputs]
    variance = (lambda X: X.new_full((*X.shape[:-1], len(functions)), noise**2)) if noise else None
    objective = Objective(goal or Extremum(), risk or Risk("expectation"), perturbation, scatter, limits)
    return Criterion(beliefs, objective, variance)


def total(X):
    return X.sum(-1)


def squares(count):
    return lambda X: X[..., :count].square().sum(-1)


def mean_over(density, low, high, chance):
    return integrate.quad(lambda v: density(v) * chance(v), low, high, epsabs=0, limit=200)[0]


# The function, the setting, what varies, the noise, and the chance of being above t.
KINDS = {
    "plane": (total, [0] * 8, Gaussian(1.0), 0, lambda t: sf(t / 8**0.5)),
    "peak": (squares(6), [0] * 6, Gaussian(1.0), 0, stats.chi2(6).sf),
    "peak in some": (squares(3), [0] * 6, Gaussian(1.0), 0, stats.chi2(3).sf),
    "beside a peak": (squares(4), [1, 0, 0, 0], Gaussian(1.0), 0, stats.ncx2(4, 1).sf),
    "ridge": (squares(1), [0] * 6, Gaussian(1.0), 0, stats.chi2(1).sf),
    "skewed": (lambda X: total(X).exp(), [0, 0], Gaussian(0.3), 0, lambda t: sf(np.log(t) / 0.18**0.5)),
    "corner": (total, [0] * 3, Box(1.0), 0, lambda t: max(3 - t, 0) ** 3 / 48 if t > 1 else 0.5),
    "tolerance and sd": (
        total,
        [0, 0],
        Box([1.0, 0]) + Gaussian([0, 0.2]),
        0,
        lambda t: mean_over(lambda v: 0.5, -1, 1, lambda v: sf((t - v) / 0.2)),
    ),
    "correlated": (total, [0, 0], Gaussian(1.0, [[1, 0.6], [0.6, 1]]), 0, lambda t: sf(t / 3.2**0.5)),
    "relative": (total, [3, 4], Relative(Gaussian(0.1)), 0, lambda t: sf((t - 7) / 0.5)),
    "truncated": (total, [0], Gaussian(1.0).truncated([[-0.5], [9]]), 0, lambda t: sf(t) / sf(-0.5)),
    "noise and scatter": (total, [0, 0], Gaussian(1.0), 2.0, lambda t: sf(t / 6**0.5)),
    "noise alone": (total, [0], Perturbation(), 2.0, lambda t: sf(t / 2)),
    "cases": (
        lambda X: X[..., 0] * (1 + X[..., 1]),
        [0, 0],
        Gaussian([1.0, 0]) + NoiseFactors([1], [[0.0], [1.0]], [0.99, 0.01]),
        0,
        lambda t: 0.99 * sf(t) + 0.01 * sf(t / 2),
    ),
    "mixup": (
        lambda X: X[..., 0] + 3 * X[..., 2],
        [0, 1, 0],
        Gaussian([1.0, 0, 0]) + Mixup([1, 2], 0.02),
        0,
        lambda t: 0.98 * sf(t) + 0.02 * sf(t - 3),
    ),
    "measured and sd": (
        total,
        [0],
        Empirical(ROWS[:, None]) + Gaussian(0.5),
        0,
        lambda t: sf((t - ROWS) / 0.5).mean(),
    ),
    "measured and noise": (total, [0], Empirical(ROWS[:, None]), 0.5, lambda t: sf((t - ROWS) / 0.5).mean()),
}


def rate_of(criterion, windows, x):
    sure = criterion.yield_of(windows).as_rare_event().finest()
    nodes = sure.nodes(x[None])
    return float(log_failure(windows, *sure.predict(x[None], nodes.points, sure.outputs), nodes).exp())


@pytest.mark.parametrize("rate", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", KINDS)
def test_a_rate_and_its_quantile_are_those_of_the_real_distribution(kind, rate):
    function, x, perturbation, noise, above = KINDS[kind]
    x, end = double(x), optimize.brentq(lambda t: above(t) - rate, 1e-3, 100)
    criterion = criterion_of([function], x, perturbation, noise)
    assert np.log(rate_of(criterion, [Window(0, None, end, 1.0)], x) / rate) == pytest.approx(0, abs=0.2)
    limited = criterion.wanting(limits=[Limit(0, None, end, 1.0, 1 - rate)]).at_resolution(6).corrected(x)
    assert np.log(above(end - float(limited.estimate_slacks(x[None]))) / rate) == pytest.approx(0, abs=0.25)


def steep_and_shallow(X):
    """Near the middle, only the second way of failing has a slope, and it is by far the rarer."""
    return torch.maximum(5 * (X[..., 1] - 3.1), 0.2 * (X[..., 0] - 4.5))


# The function, the number of factors, its limit, and the chance of being below t.
SYSTEMS = {
    "four sides": (lambda X: X.abs().amax(-1), 2, 4.8, lambda t: (1 - 2 * sf(t)) ** 2),
    "eight sides": (lambda X: X.abs().amax(-1), 4, 3.7, lambda t: (1 - 2 * sf(t)) ** 4),
    "six parts": (lambda X: X.amax(-1), 6, 3.7, lambda t: (1 - sf(t)) ** 6),
    "hidden": (steep_and_shallow, 2, 0.0, lambda t: (1 - sf(3.1 + t / 5)) * (1 - sf(4.5 + 5 * t))),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_separate_region_of_failure_counts(system):
    function, factors, end, below = SYSTEMS[system]
    x, rate = double([0] * factors), 1 - below(end)
    criterion = criterion_of([function], x, Gaussian(1.0))
    assert rate_of(criterion, [Window(0, None, end, 1.0)], x) == pytest.approx(rate, rel=0.05)
    searched = criterion.wanting(limits=[Limit(0, None, end, 1.0, 1 - rate)]).at_resolution(6)
    assert 1 - below(end - float(searched.estimate_slacks(x[None]))) == pytest.approx(rate, rel=0.15)


def test_the_cap_of_a_ball_has_its_volume():
    x = double([0] * 3)
    rate = rate_of(criterion_of([lambda X: X[..., 2]], x, Ball(1.0)), [Window(0, None, 0.96, 1.0)], x)
    assert rate == pytest.approx(0.04**2 * 2.96 / 4, rel=0.2)


def test_both_ends_of_a_window_count():
    x = double([0.02, 0, 0, 0])
    rate = rate_of(criterion_of([total], x, Gaussian(0.5)), [Window(0, -4.8, 4.8, 1.0)], x)
    assert rate == pytest.approx(sf(4.82) + sf(4.78), rel=0.05)


def test_landing_beyond_a_failing_edge_counts_as_a_failure():
    x = double([0])
    criterion = criterion_of([total], x, Gaussian(1.0).failing_outside([[-4.6], [99]], 0))
    assert rate_of(criterion, [Window(0, None, 4.7, 1.0)], x) == pytest.approx(sf(4.6) + sf(4.7), rel=0.05)


@pytest.mark.parametrize("probability", [0.9, 0.99999])
@pytest.mark.parametrize(("scatter", "noise"), [(1.0, 0.0), (0.6, 0.8), (0.0, 1.0)])
def test_limits_that_hold_together_share_their_failures(probability, scatter, noise):
    x, end = double([0, 0]), stats.norm.ppf(probability**0.5)
    limits = [Limit(output, None, end, 1.0, probability) for output in range(2)]
    functions = [lambda X: X[..., 0], lambda X: X[..., 1]]
    apart = criterion_of(functions, x, Gaussian(scatter), noise, limits=limits).at_resolution(16)
    together = apart.wanting(together=probability).estimate_slacks(x[None])
    assert float(together.min()) == pytest.approx(0, abs=0.04)
    assert float(apart.estimate_slacks(x[None]).min()) == pytest.approx(
        end - stats.norm.ppf(probability), abs=0.05
    )


@pytest.mark.parametrize("risk", ["var", "cvar"])
def test_a_far_tail_of_the_goal_is_reached_too(risk):
    x, z = double([0] * 5), stats.norm.ppf(0.99999)
    criterion = criterion_of([total], x, Gaussian(1.0), 2.0, risk=Risk(risk, 0.99999)).at_resolution(16)
    expected = -3 * (z if risk == "var" else stats.norm.pdf(z) / 1e-5)
    assert float(criterion.estimate(x[None])) == pytest.approx(expected, rel=0.01)


def test_the_nodes_do_not_grow_as_the_failure_rate_falls():
    limited = (
        criterion_of([total], double([0]), Gaussian(1.0), limits=[Limit(0, 0, None, 1, p)])
        for p in (0.99, 0.999999)
    )
    assert len({each.nodes(torch.zeros(1, 1).double()).points.shape for each in limited}) == 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_plugins_strict_tail_is_that_of_each_problem_alone_and_mirrors(dtype):
    X = uniform(2, 12, 2).to(dtype)
    best = recommend(set_gp(X, input_transform=None), Gaussian(0.03), UNIT, "var", level=0.999)
    mirrored = set_gp(X[1], -waves(X[1]), input_transform=None)
    mirrored.mean_module.constant = -0.3
    alone = recommend(mirrored, Gaussian(0.03), UNIT, "var", False, level=0.999)
    assert best.x.dtype == dtype and best.x[1] == pytest.approx(alone.x, abs=0.003)
    assert float(best.value[1]) == pytest.approx(-float(alone.value), abs=0.01)


def test_a_sweet_spot_with_a_strict_tail_has_a_slope_and_survives_a_pickle():
    acquisition = LogSweetSpotExpectedImprovement(set_gp(), Gaussian(0.03), UNIT, "cvar", level=0.9999)
    X = uniform(3, 1, 2).requires_grad_()
    values = acquisition(X)
    assert torch.autograd.grad(values.sum(), X)[0].abs().gt(0).all()
    assert pickle.loads(pickle.dumps(acquisition))(X).equal(values)
