"""What cells say of the latent value, and how finely they are recorded."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import truncnorm

from robustbo_torch import fit_surrogate
from robustbo_torch.models.fit.likelihoods import Between
from robustbo_torch.models.fit.resolution import coarse_step
from tests.reference import double

LINE = double([[0], [1]])


@pytest.mark.parametrize(
    ("low", "high"),
    [(-0.5, 0.5), (1, 1.2), (-9, -8.5), (30, 31), (0.3, math.inf), (-math.inf, -12), (-3, math.inf)],
)
def test_an_interval_moves_a_normal_belief_as_truncation_does(low, high):
    with mpmath.workdps(250):
        mass = float(mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low)))
    mean, variance = truncnorm.stats(low, high)
    expected = [mass, mean, 1 - variance]
    found = Between(double([3 + 2 * low]), double([3 + 2 * high])).update(double([3]), double([2]))
    assert [float(each) for each in found] == pytest.approx(
        [float(each) for each in expected], rel=1e-6, abs=1e-9
    )


@pytest.mark.parametrize(
    ("values", "step"),
    [
        ([100, 110, 110, 120], 10),
        ([0.45, 0.25, 0.1, 0, 0, 0.05, 0.2, 0.4], 0.05),
        ([0, 0, 1, math.nan], 1),
        ([1, 2, 3, 4], 0),
        ([0, 0, 0, 15.6], 0),
        ([5, 5, 10, 50], 0),
        ([7, 7, 7], 0),
        ([7], 0),
    ],
)
def test_a_coarse_scale_is_told_from_numbers(values, step):
    assert float(coarse_step(double([values]))) == pytest.approx(step)


def test_rounded_outcomes_are_predicted_better_as_intervals_than_as_numbers():
    points, errors = torch.linspace(0, 1, 101).double()[:, None], []
    for seed in range(4):
        X = double(np.random.default_rng(seed).random((40, 1)))
        rounded = (1.6 * (3 * X).sin()).round()
        # A shift hides the scale's steps.
        models = [fit_surrogate(X, rounded + shift, LINE) for shift in (0, 0.123)]
        assert [model.step for model in models] == [1, 0]
        means = (
            model.posterior(points).mean.detach() - shift
            for model, shift in zip(models, (0, 0.123), strict=True)
        )
        errors.append([float((mean - 1.6 * (3 * points).sin()).square().mean()) for mean in means])
    as_intervals, as_numbers = np.mean(errors, axis=0)
    assert as_intervals < 0.7 * as_numbers


def test_a_formula_in_round_numbers_stays_exact():
    X = torch.cartesian_prod(*[torch.arange(4.0).double()] * 2)
    model = fit_surrogate(X, X.sum(-1, keepdim=True), 3 * LINE.repeat(1, 2))
    assert model.step == 0 and model.posterior(X[:1] + 0.3).mean.item() == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("least", [1e-30, 1e-233])
def test_one_vanishing_outcome_does_not_choose_the_scale(least):
    X = torch.linspace(0, 1, 15).double()[:, None]
    model = fit_surrogate(X, (3 * X).sin() + least, LINE)
    assert model.posterior(double([[0.47]])).mean.item() == pytest.approx(math.sin(1.41), abs=1e-3)


def test_inputs_that_do_nothing_are_switched_off():
    rng = np.random.default_rng(0)
    X = double(rng.random((50, 12)))
    Y = (3 * X[:, [2]]).sin() + X[:, [7]] + 0.03 * double(rng.normal(size=(50, 1)))
    model = fit_surrogate(X, Y, LINE.repeat(1, 12))
    assert (~model.is_idle).nonzero()[:, 0].tolist() == [2, 7]
    assert torch.equal(fit_surrogate(X, Y, LINE.repeat(1, 12), start=model).is_idle, model.is_idle)


def test_the_first_hit_after_many_zeros_is_no_stray():
    X, Y = torch.linspace(0, 1, 15).double()[:, None], torch.zeros(15, 1).double()
    Y[9] = 15.6
    assert fit_surrogate(X, Y, LINE).suspects == []


def test_a_heap_of_zeros_does_not_make_the_best_outcomes_look_larger():
    rng = np.random.default_rng(0)
    X, points = double(rng.random((60, 3))), double(rng.random((500, 3)))

    def conversion(X):
        return (103 * (9 * X[:, :1] * X[:, 1:2] + 2 * X[:, 2:] - 5).sigmoid() - 3).clamp_min(0)

    Y = conversion(X) * (1 + 0.2 * double(rng.normal(size=(60, 1))))
    model = fit_surrogate(X, Y, LINE.repeat(1, 3))
    assert (Y == 0).sum() >= 6 and model.posterior(points).mean.max() < 1.1 * conversion(points).max()
