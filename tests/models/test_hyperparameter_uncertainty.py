"""Intervals count what a fit leaves open about its hyperparameters."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import ndtr
from torch.testing import assert_close

from robustbo_torch import Ball, Box, Gaussian, fit_gp, fit_surrogate, recommend
from robustbo_torch.decisions.draws import summary
from robustbo_torch.models.posterior.beliefs import read_beliefs
from robustbo_torch.models.posterior.posterior import posterior_of
from tests.reference import double

LINE = double([[0], [1]])
X = double([0.05, 0.2, 0.33, 0.5, 0.62, 0.8, 0.95])[:, None]
POINTS = double([[0.12], [0.42], [0.7], [1.0]])


def errors(model, points=POINTS, output=0):
    belief = read_beliefs(model, points)[output]
    posterior = posterior_of(belief)
    posterior.is_calibrated = False
    # One point at a time, so that each has the evenly spaced normals.
    draws = torch.cat([posterior.draws(posterior.with_members(x), 2048) for x in points.split(1, -2)], dim=-1)
    return torch.stack(summary(draws.flatten(0, 1))[1:], dim=-1) - belief.mean(points).unsqueeze(-1)


def mixture_by_quadrature(x, y, points):
    """The weights, means and sds of the predictions on a grid of hyperparameters, under the stated priors."""
    center, scale = y.mean(), y.std(ddof=1)
    y, z = (y - center) / scale, np.linspace(-3, 3, 15)
    distance, parts = abs(np.subtract.outer(*[np.concatenate([x, points])] * 2)), []
    for matern, a, b, c in itertools.product((False, True), np.linspace(-3, 3, 41), z, z):
        r = distance / (0.25 * np.exp(0.7 * 2**0.5 * a))
        k = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r) if matern else np.exp(-(r**2) / 2)
        k, n = k * np.exp(1.5 * b), len(x)
        gram = k[:n, :n] + 1e-3 * np.exp(5 * c) * np.eye(n)
        inverse = np.linalg.inv(gram)
        constant = (inverse @ y).sum() / (inverse.sum() + 1)
        rest = y - constant
        loss = rest @ inverse @ rest + constant**2 + np.linalg.slogdet(gram)[1] + a * a + b * b + c * c
        variance = (k[n:, n:] - k[n:, :n] @ inverse @ k[:n, n:]).diagonal()
        parts.append((np.exp(-loss / 2), constant + k[n:, :n] @ inverse @ rest, variance.clip(1e-12) ** 0.5))
    weight, mean, sd = map(np.array, zip(*parts, strict=True))
    return weight / weight.sum(), center + scale * mean, scale * sd


@pytest.mark.parametrize("frequency", [6, 11])
def test_the_errors_are_those_of_the_posterior_over_hyperparameters(frequency):
    Y = (frequency * X).sin() + X
    model = fit_gp(X, Y, LINE)
    weight, mean, sd = mixture_by_quadrature(X[:, 0].numpy(), Y[:, 0].numpy(), POINTS[:, 0].numpy())
    gap = mean - model.posterior(POINTS).mean[:, 0].detach().numpy()

    def quantile(i, share):
        return brentq(lambda error: weight @ ndtr((error - gap[:, i]) / sd[:, i]) - share, -9, 9)

    expected = double([[quantile(i, share) for share in (0.05, 0.95)] for i in range(len(POINTS))])
    # Two dozen draws estimate a quantile no better than this.
    assert ((errors(model) - expected).abs() < 0.15 * expected.diff()).all()


def test_each_problem_and_output_has_its_own_uncertainty_in_any_units():
    Y = torch.cat([(6 * X).sin(), (11 * X).cos()], dim=-1)
    alone = [errors(fit_gp(X, Y[:, [i]], LINE)) for i in range(2)]
    inputs = 100 + 50 * torch.stack([X, X])
    model = fit_gp(inputs, 7 + 1e3 * torch.stack([Y, Y.flip(-1)]), 100 + 50 * LINE)
    found = errors(model, (100 + 50 * POINTS).expand(2, -1, -1), output=1)
    assert_close(found / 1e3, torch.stack(alone[::-1]), rtol=1e-3, atol=0)


def test_a_model_keeps_its_uncertainty_in_a_pickle_but_not_with_other_runs():
    model = fit_gp(X, (6 * X).sin(), LINE)
    assert_close(errors(pickle.loads(pickle.dumps(model))), errors(model))
    model.posterior(POINTS)
    later = model.condition_on_observations(POINTS[:1], POINTS[:1])
    expected = later.posterior(POINTS[1:]).variance.sqrt() * double([-1.644854, 1.644854])
    assert_close(errors(later, POINTS[1:]), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("risk", ["expectation", "worst_case"])
@pytest.mark.parametrize("runs", [X[:1], X, X.repeat(3, 1)], ids=["one", "distinct", "repeated"])
@pytest.mark.parametrize("slope", [0, 1])
def test_degenerate_runs_give_an_interval_around_their_value(runs, slope, risk, dtype):
    model = fit_gp(runs.to(dtype), (2 + slope * runs).to(dtype), LINE.to(dtype))
    best = recommend(model, Box(0.1).truncated(LINE), LINE, risk)
    assert -20 < best.interval[0] < best.value < best.interval[1] < 20


def test_intervals_from_few_runs_hold_about_nine_times_in_ten():
    """On random sums of waves, whose averages under Gaussian scatter are known."""
    rng = np.random.default_rng(0)
    waves = double(rng.normal(size=(200, 2, 30)) * np.exp(rng.uniform(1, 2.5, size=(200, 1, 1))))
    phases, runs = double(rng.uniform(0, 2 * np.pi, size=(200, 1, 30))), double(rng.random((200, 12, 2)))
    bounds = LINE.repeat(1, 2)
    model = fit_gp(runs, (runs @ waves + phases).cos().sum(-1, keepdim=True), bounds)
    best = recommend(model, Gaussian(0.05), bounds)
    damping = (-(0.05**2) * waves.square().sum(-2, keepdim=True) / 2).exp()
    truth = ((best.x[:, None] @ waves + phases).cos() * damping).sum((-2, -1))
    assert 0.85 <= ((best.interval[0] <= truth) & (truth <= best.interval[1])).double().mean() <= 0.95


def test_the_interval_of_a_worst_case_holds_where_the_whole_rim_ties():
    """Around the bottom of ‖x‖², the worst in a ball of radius r is (‖x‖ + r)²."""
    runs = double(np.random.default_rng(0).uniform(-1, 1, size=(10, 40, 3)))
    bounds = double([[-1] * 3, [1] * 3])
    model = fit_gp(runs, runs.square().sum(-1, keepdim=True), bounds, kernel="matern")
    best = recommend(model, Ball(0.5), bounds, "worst_case", maximize=False)
    truth = (best.x.norm(dim=-1) + 0.5) ** 2
    assert ((best.interval[0] <= truth) & (truth <= best.interval[1])).sum() >= 9


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dim", [3, 4])
def test_exact_runs_on_a_log_scale_give_a_tight_interval_around_the_true_mean(dim, sign):
    """The mean of exp(-a ‖x‖²) under a scatter of s is exp(-a ‖x‖² / w) / w^(d / 2), with w = 1 + 2 a s²."""
    runs = double(np.random.default_rng(0).uniform(-0.5, 0.5, size=(2, 50, dim)))
    bounds = double([[-0.5] * dim, [0.5] * dim])
    model = fit_surrogate(runs, sign * (-20 * runs.square().sum(-1, keepdim=True)).exp(), bounds)
    best = recommend(model, Gaussian(0.1), bounds, maximize=sign > 0)
    truth = sign * (-20 * best.x.square().sum(-1) / 1.4).exp() / 1.4 ** (dim / 2)
    assert_close(best.value, truth, rtol=3e-4, atol=0)
    for end in best.interval:
        assert_close(end, truth, rtol=2e-3, atol=0)
