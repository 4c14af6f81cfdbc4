"""Each formula is written out again here, and averaged and searched with scipy alone."""

import numpy as np
import pytest
import torch
from botorch.test_functions import Hartmann
from pytest import approx
from scipy import integrate, optimize, stats

from robustbo_torch import test_functions as problems


def chirp(x):
    return -0.5 * (x + 1) * np.sin(np.pi * x**2)


def damped_sine(x):
    return 2 * np.sin(10 * x * np.exp(-0.2 * x)) * np.exp(-0.25 * x)


def sine_linear(x):
    return np.sin(5 * np.pi * x**2) + 0.5 * x


def rkhs(x):
    def bumps(length, centers, weights):
        return np.exp(-(np.subtract.outer(x, centers) ** 2) / (2 * length**2)) @ weights

    narrow = [0.74, 0.79, 0.8, 0.82, 0.85, 0.86, 0.88, 0.89, 0.9, 0.91, 0.92, 0.95, 0.96, 0.99]
    return bumps(0.1, [0.08, 0.1, 0.15, 0.3, 0.4], [2, 4, -1, -2, 1]) + bumps(
        0.01, narrow, [2, 3, 3, -3, 4, -1, 2, 3, 2, 2, -1, 1, -2, 4]
    )


def box_mean(f, half_width, low, high):
    def mean(x):
        a, b = max(x - half_width, low), min(x + half_width, high)
        return integrate.fixed_quad(f, a, b, n=60)[0] / (b - a)

    return mean


def normal_mean(f, std):
    z = np.linspace(-8, 8, 401)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    return lambda x: f(x + std * z) @ weights


def best_on_line(f, low, high, sign):
    nodes = np.linspace(low, high, 401)
    best = np.argmax([sign * f(x) for x in nodes])
    bracket = nodes[max(best - 1, 0)], nodes[min(best + 1, 400)]
    return optimize.minimize_scalar(lambda x: -sign * f(x), bounds=bracket, options={"xatol": 1e-9}).x


def best_in_box(problem, value, count=256):
    """The best three of some Sobol points, polished by Nelder-Mead."""
    low, high = problem.bounds.numpy()
    starts = stats.qmc.Sobol(problem.dim, seed=0).random(count)

    def loss(u):
        return -value(torch.tensor(low + u * (high - low))).numpy()

    options = {
        "method": "Nelder-Mead",
        "bounds": [(0, 1)] * problem.dim,
        "options": {"xatol": 1e-6, "fatol": 1e-11},
    }
    ends = [optimize.minimize(loss, start, **options) for start in starts[loss(starts).argsort()[:3]]]
    result = min(ends, key=lambda end: end.fun)
    return result.x, -result.fun


def in_unit_cube(problem, x):
    return ((x - problem.bounds[0]) / (problem.bounds[1] - problem.bounds[0])).numpy()


def tensor(*values):
    return torch.tensor(values, dtype=torch.double)


@pytest.mark.parametrize(
    ("problem", "f", "mean", "sign", "value", "place"),
    [
        (problems.Chirp(), chirp, box_mean(chirp, 0.15, 0.1, 2.1), 1, 0.880671, 1.219484),
        (problems.DampedSine(), damped_sine, box_mean(damped_sine, 0.5, 0, 10), -1, -0.759464, 3.458875),
        (problems.SineLinear(), sine_linear, normal_mean(sine_linear, 0.05), 1, 1.042098, 0.311119),
        (problems.RKHS(), rkhs, normal_mean(rkhs, 0.03), -1, -0.871380, 0.315713),
        (problems.GaussianChirp(1), chirp, normal_mean(chirp, 0.1), 1, 0.826307, 1.218072),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, torch.nn.Module) else "",
)
def test_values_and_optima_in_one_dimension_match_quadrature(problem, f, mean, sign, value, place):
    low, high = problem.bounds[:, 0].tolist()
    X = torch.linspace(low, high, 23, dtype=torch.double)[:, None]
    assert problem(X).numpy() == approx(f(X[:, 0].numpy()))
    assert problem.robust_value(X).numpy() == approx([mean(x) for x in X[:, 0].tolist()], abs=1e-8)
    best = best_on_line(mean, low, high, sign)
    assert problem.maximize == (sign > 0)
    assert [problem.robust_optimizer.item(), place] == approx([best] * 2, abs=1e-6)
    assert [problem.robust_optimal_value, value] == approx([mean(best)] * 2, abs=1e-6)
    assert problem.nominal_optimizer.item() == approx(best_on_line(f, low, high, sign), abs=1e-6)


def test_rkhs_has_its_check_values():
    assert problems.RKHS()(tensor([0.1], [0.5])).tolist() == approx([4.818339, 0.335310], abs=1e-6)


@pytest.mark.parametrize("family", [problems.Chirp, problems.GaussianChirp])
def test_a_chirp_of_two_inputs_is_the_sum_of_two_of_one(family):
    X = tensor([0.1, 1.3], [2.0, 0.7])
    assert family(2).robust_value(X).numpy() == approx(family(1).robust_value(X[..., None]).sum(-1).numpy())
    assert family(2).robust_optimal_value == approx(2 * family(1).robust_optimal_value)


def test_the_mixture_and_hartmann_follow_their_formulas():
    X = torch.tensor(np.random.default_rng(0).random((20, 3)))
    assert problems.Hartmann3()(X).numpy() == approx(Hartmann(3, negate=True)(X).numpy(), rel=1e-5)
    bumps = [((0.2, 0.2), 0.2, 0.5), ((0.8, 0.2), 0.1, 0.7), ((0.5, 0.7), 0.1, 0.7)]
    expected = sum(h * np.exp(-((X[:, :2].numpy() - m) ** 2).sum(-1) / (2 * s**2)) for m, s, h in bumps)
    assert problems.GaussianMixture()(X[:, :2]).numpy() == approx(expected)


@pytest.mark.parametrize(
    ("problem", "value"), [(problems.GaussianMixture(), 0.400115), (problems.Hartmann3(), 2.971075)]
)
def test_blurred_bumps_peak_where_quadrature_says(problem, value):
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    offsets = torch.cartesian_prod(*[torch.tensor(0.1 * nodes)] * problem.dim)
    weights = torch.cartesian_prod(*[torch.tensor(weights / weights.sum())] * problem.dim).prod(-1)
    place, best = best_in_box(
        problem, lambda X: problem.evaluate_true(X[..., None, :] + offsets) @ weights, 64
    )
    assert problem.robust_optimizer.numpy() == approx(place, abs=2e-5)
    assert [problem.robust_optimal_value, value] == approx([best] * 2, abs=1e-6)
    assert problem.nominal_optimizer.numpy() == approx(best_in_box(problem, problem)[0], abs=1e-4)


def test_gravity_assist_follows_the_equations_of_motion():
    bodies, masses = np.array([[0, 0], [4, 0.2], [5, -1.5], [10, 0]]), np.array([1, 2, 8, 10])

    def motion(_, state):
        offset = bodies - state[:2]
        return [*state[2:], *(masses / np.linalg.norm(offset, axis=1) ** 3 @ offset)]

    def score(angle, speed):
        start = [0.1, 0, speed * np.cos(np.radians(angle)), speed * np.sin(np.radians(angle))]
        ticks = np.linspace(0, 4, 4001)
        path = integrate.solve_ivp(motion, (0, 4), start, "DOP853", ticks, rtol=1e-10, atol=1e-10).y[:2]
        return -np.log10(np.hypot(path[0] - 10, path[1]).min() + 2 * speed)

    X = tensor([0, 4.5], [20, 4.5], [28, 4.8], [-9, 4.9], [40, 4.2])
    values = problems.GravityAssist()(X).tolist()
    assert values == approx([score(*x) for x in X.tolist()], abs=2e-5)
    assert values[:2] == approx([-0.95575, -1.13226], abs=1e-5)


def test_the_pistons_cycle_time_has_its_check_value():
    assert problems.Piston()(tensor(45, 0.0125, 0.006, 3000)).item() == approx(0.464397, abs=1e-6)


def test_the_pistons_nominal_optimum_is_a_corner_that_mostly_fails():
    problem = problems.Piston()
    grid = torch.cartesian_prod(
        *[torch.linspace(*ends, 9, dtype=torch.double) for ends in problem.bounds.T.tolist()]
    )
    corner = problem.nominal_optimizer
    assert problem(corner) == approx(problem(grid).max())
    assert problem.robust_value(corner) < problem(corner) / 16


@pytest.mark.parametrize(
    ("problem", "std", "fails", "count"),
    [
        (problems.GravityAssist(), [3, 0.05], False, 2**10),
        (problems.Piston(), [1.5, 0.00075, 0.0004, 200], True, 2**16),
    ],
)
def test_tabulated_means_match_sampling_and_peak_at_the_optimizer(problem, std, fails, count):
    X = torch.stack([problem.robust_optimizer, *problem.bounds, problem.bounds.mean(0)])
    points = X[:, None] + torch.tensor(
        stats.norm.ppf(stats.qmc.Sobol(problem.dim, seed=0).random(count)) * std
    )
    counts = ((points >= problem.bounds[0]) & (points <= problem.bounds[1])).all(-1) | (not fails)
    sampled = problem.evaluate_true(points).where(counts, 0).mean(-1)
    assert problem.robust_value(X).numpy() == approx(sampled.numpy(), abs=1e-3)
    place, best = best_in_box(problem, problem.robust_value)
    assert in_unit_cube(problem, problem.robust_optimizer) == approx(place, abs=1e-4)
    assert problem.robust_optimal_value == approx(best, abs=1e-8)
