import numpy as np
import pytest
import torch
from pytest import approx
from scipy import integrate, optimize, stats

from robustbo_torch.test_functions import TargetCubic, TargetPiston, TargetSine

LOW = np.array([30, 0.005, 0.002, 1000, 90000, 290, 340])
SPAN = np.array([60, 0.02, 0.01, 5000, 110000, 296, 360]) - LOW
SET = [0, 1, 2, 3, 6]


def cycle_time(x):
    M, S, V0, k, P0, Ta, T0 = np.moveaxis(x, -1, 0)
    G, A = P0 * V0 * Ta / T0, P0 * S + 19.62 * M - k * V0 / S
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * G) - A)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * G / V**2))


def sampled_error(count):
    """The root mean squared miss of 0.45 s, over fixed quasi-random scatter."""
    scatter = np.zeros((count, 7))
    scatter[:, SET] = stats.norm.ppf(stats.qmc.Sobol(5, seed=0).random(count)) * 0.02 * SPAN[SET]
    return lambda x: np.sqrt(((cycle_time(x[..., None, :] + scatter) - 0.45) ** 2).mean(-1))


@pytest.mark.parametrize(("std", "least", "place"), [(0.035, 0.047049, 2.228713), (0.07, 0.141386, 2.177327)])
def test_the_cubics_optimum_matches_quadrature(std, least, place):
    def cubic(x):
        return 50 * (x - 2) ** 3 - 1 / ((x - 3) ** 2 + 0.01) + 2 * x - 3.5

    def error(x):
        return integrate.quad(lambda z: cubic(x + std * z) ** 2 * np.exp(-z * z / 2), -9, 9)[0] / np.sqrt(
            2 * np.pi
        )

    problem, best = (
        TargetCubic(std),
        optimize.minimize_scalar(error, bounds=(1.8, 2.5), options={"xatol": 1e-8}),
    )
    assert problem.robust_optimizer.item() == approx(best.x, abs=1e-6)
    assert problem.robust_optimal_value == approx(best.fun, rel=1e-8)
    assert [best.fun, best.x] == approx([least, place], abs=1e-5)
    assert problem.nominal_optimizer.item() == approx(optimize.brentq(cubic, 1.8, 2.5), abs=1e-6)


@pytest.mark.parametrize("std", [0.01, 0.1, 0.5])
def test_the_sine_can_do_no_better_than_its_noise(std):
    problem, X = TargetSine(std), torch.linspace(-1.5, 1.5, 7).double()[:, None]
    assert problem.robust_optimal_value == approx(std**2)
    assert problem.regret(X).numpy() == approx(np.sin(X[:, 0].numpy()) ** 2)


@pytest.mark.parametrize(
    "problem", [TargetSine(0.5), TargetCubic(0.07, negate=True), TargetPiston()], ids=str
)
def test_runs_of_the_process_have_the_stated_moments(problem):
    x = problem.bounds[0].lerp(problem.bounds[1], 0.7)
    runs = problem.sample(x.expand(100_000, -1), torch.Generator().manual_seed(0))
    assert problem.mean(x).item() == approx(runs.mean().item(), abs=4 * runs.std().item() / 100_000**0.5)
    assert problem.aleatoric_variance(x).item() == approx(runs.var().item(), rel=0.03)
    assert problem.expected_squared_error(x).item() == approx(
        (runs - problem.target).square().mean().item(), rel=0.03
    )


def test_the_pistons_error_matches_sampling():
    X = LOW + SPAN * np.random.default_rng(0).random((8, 7))
    X[0] = LOW + SPAN / 2
    problem = TargetPiston()
    assert problem(torch.tensor(X)).numpy() == approx(cycle_time(X))
    assert cycle_time(X[0]) == approx(0.464397, abs=1e-6)
    assert problem.robust_value(torch.tensor(X)).numpy() == approx(sampled_error(2**13)(X), rel=2e-3)


@pytest.mark.parametrize("environment", [(90000, 296), (110000, 290), (100000, 293)])
def test_no_search_beats_the_pistons_best_setting_in_an_environment(environment):
    error = sampled_error(2**10)

    def log_error(u):
        return np.log(error(np.insert(LOW[SET] + u * SPAN[SET], 4, environment)))

    starts = np.random.default_rng(0).random((6, 5))
    least = min(optimize.minimize(log_error, u, method="SLSQP", bounds=[(0, 1)] * 5).fun for u in starts)
    problem = TargetPiston()
    best = problem.conditional_maximum(torch.tensor(environment).double()).item()
    assert best == approx(np.exp(least), rel=3e-3)
    assert problem.robust_optimal_value <= best * (1 + 1e-6)
