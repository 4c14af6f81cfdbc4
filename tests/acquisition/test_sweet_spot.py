import numpy as np
import pytest
import torch
from botorch.acquisition import ExpectedImprovement
from botorch.acquisition.risk_measures import CVaR
from botorch.optim import optimize_acqf
from scipy.special import ndtri
from torch.testing import assert_close

from robustbo_torch import Ball, Box, Gaussian, LogSweetSpotExpectedImprovement, SweetSpotExpectedImprovement
from tests.acquisition import problems
from tests.reference import UNIT, double, set_gp, uniform

LINE = problems.unit_bounds(1)
MODEL, PLANE = problems.fixed_gp(*problems.runs(5, 1), lengthscale=0.15), set_gp()
SHARES = (np.arange(100) + 0.5) / 100
RISKS = {
    "worst_case": lambda f: f.min(-1),
    "expectation": lambda f: f.mean(-1),
    "var": lambda f: np.quantile(f, 0.1, axis=-1),
    "cvar": lambda f: np.sort(f)[..., : f.shape[-1] // 10].mean(-1),
}


def sampled_risks(model, centers, offsets, risk, sign=1, count=20_000):
    """`count x len(centers)`, from BoTorch's joint posterior over every point of every region."""
    posterior = model.posterior((centers[:, None] + offsets).flatten(0, 1))
    mean, covariance = posterior.mean[:, 0].detach(), posterior.distribution.covariance_matrix.detach()
    draws = np.random.default_rng(0).multivariate_normal(
        mean, covariance, count, method="eigh", check_valid="ignore"
    )
    return RISKS[risk](sign * draws.reshape(count, len(centers), -1))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("risk", "perturbation", "offsets"),
    [
        ("worst_case", Box(0.1), np.linspace(-0.1, 0.1, 100)),
        ("expectation", Gaussian(0.05), 0.05 * ndtri(SHARES)),
        ("var", Gaussian(0.05), 0.05 * ndtri(SHARES)),
        ("cvar", Box(0.1), 0.2 * SHARES - 0.1),
    ],
)
def test_the_improvement_matches_joint_sampling(risk, perturbation, offsets, sign):
    acquisition = SweetSpotExpectedImprovement(MODEL, perturbation, LINE, risk, sign > 0, num_samples=2048)
    X = torch.cat([acquisition.incumbent[None] + double([[-0.03], [0.06]]), double([[0.95]])])
    risks = sampled_risks(
        MODEL, torch.cat([acquisition.incumbent[None], X]), double(offsets)[:, None], risk, sign
    )
    expected = double((risks[:, 1:] - risks[:, :1]).clip(0).mean(0))
    assert_close(acquisition(X[:, None]), expected, rtol=0.06, atol=5e-4)


def test_a_ball_in_two_dimensions_matches_joint_sampling():
    acquisition = SweetSpotExpectedImprovement(PLANE, Ball(0.1), UNIT, num_samples=1024)
    X = acquisition.incumbent + double([[0.05, 0.0], [-0.04, 0.05]])
    disc = problems.dense_disc(0.1)[::19]
    risks = sampled_risks(PLANE, torch.cat([acquisition.incumbent[None], X]), disc, "worst_case", count=8000)
    expected = double((risks[:, 1:] - risks[:, :1]).clip(0).mean(0))
    assert_close(acquisition(X[:, None]), expected, rtol=0.12, atol=5e-4)


def test_a_batch_and_pending_regions_share_the_draws():
    acquisition = SweetSpotExpectedImprovement(MODEL, Box(0.1), LINE, num_samples=2048)
    X = acquisition.incumbent + double([[0.03], [-0.03]])
    offsets = double(np.linspace(-0.1, 0.1, 60))[:, None]
    held, first, second = sampled_risks(
        MODEL, torch.cat([acquisition.incumbent[None], X]), offsets, "worst_case"
    ).T
    assert acquisition(X).item() == pytest.approx((np.maximum(first, second) - held).clip(0).mean(), rel=0.06)
    worth = acquisition(X[:1])
    acquisition.set_X_pending(X[:1])
    assert acquisition(X[1:]).item() == pytest.approx(
        (second - np.maximum(first, held)).clip(0).mean(), rel=0.08
    )
    assert acquisition(X[:1]) < 0.01 * worth


def test_the_incumbent_is_the_best_region_that_holds_a_run():
    X = double([[0.05], [0.2], [0.75], [0.95]])
    model = problems.fixed_gp(X, double([[0.0], [1.0], [1.1], [0.0]]), lengthscale=0.25)
    grid = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None]
    worst = problems.mean_and_sd(model, grid[:, None] + problems.dense_box([0.05], 11))[0].amin(-1)
    holds_a_run = (grid - X.T).abs().amin(-1) <= 0.05 + 1e-9
    assert not holds_a_run[worst.argmax()]
    incumbent = SweetSpotExpectedImprovement(model, Box(0.05), LINE).incumbent
    assert_close(incumbent, grid[holds_a_run][worst[holds_a_run].argmax()], atol=1e-3, rtol=0)


def test_a_zero_width_gives_ordinary_expected_improvement():
    runs, outcomes = problems.runs(5, 1)
    model = problems.fixed_gp(runs, outcomes, noise=1.1e-4, lengthscale=0.15)
    acquisition = SweetSpotExpectedImprovement(model, Box(0.0), LINE, num_samples=2048)
    X = double([0.02, 0.98]).view(-1, 1, 1)
    expected = ExpectedImprovement(model, outcomes.max())(X)
    assert_close(acquisition(X), expected, rtol=0.05, atol=1e-3)
    assert torch.equal(acquisition.probe(X), X)


def test_a_botorch_risk_measure_stands_for_the_named_risk():
    X = double([0.2, 0.95]).view(-1, 1, 1)
    named, measure = (
        SweetSpotExpectedImprovement(MODEL, Box(0.1), LINE, risk)(X) for risk in ("cvar", CVaR(0.9, n_w=200))
    )
    assert_close(measure, named, rtol=0.05, atol=1e-4)


@pytest.mark.parametrize("risk", RISKS)
def test_gradients_match_finite_differences(risk):
    acquisition = LogSweetSpotExpectedImprovement(PLANE, Box([0.1, 0.05]), UNIT, risk, optimistic=True)
    X = 0.2 + 0.6 * uniform(3, 1, 2, seed=4)
    expected = problems.finite_differences(acquisition, X, 1e-7)
    assert_close(problems.gradient(acquisition, X), expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    "perturbation", [Box(0.0), Ball([0.1, 0]), Ball(0.2).truncated(UNIT), Box(0.2).failing_outside(UNIT, -1)]
)
def test_gradients_are_finite_at_zero_width_in_a_corner_and_at_the_incumbent(perturbation):
    acquisition = LogSweetSpotExpectedImprovement(PLANE, perturbation, UNIT)
    X = torch.stack([*UNIT, acquisition.incumbent])[:, None]
    assert acquisition(X).isfinite().all() and problems.gradient(acquisition, X).isfinite().all()


@pytest.mark.parametrize("rule", ["most_uncertain", "worst_predicted"])
def test_a_probe_is_the_extreme_point_of_the_region_within_the_bounds(rule):
    acquisition = SweetSpotExpectedImprovement(PLANE, Ball(0.15), UNIT, probe=rule)
    centers = double([[0.5, 0.5], [0.05, 0.95]])

    def merit(X):
        mean, sd = problems.mean_and_sd(PLANE, X)
        return sd if rule == "most_uncertain" else -mean

    for center, probe in zip(centers, acquisition.probe(centers), strict=True):
        region = center + problems.dense_disc(0.15)
        assert (probe - center).norm() <= 0.15 + 1e-6 and ((probe >= 0) & (probe <= 1)).all()
        assert merit(probe) >= merit(region[((region >= 0) & (region <= 1)).all(-1)]).max() - 1e-3


def test_centre_and_random_probes():
    center = double([[0.5, 0.4]])
    assert torch.equal(
        SweetSpotExpectedImprovement(PLANE, Box(0.1), UNIT, probe="center").probe(center), center
    )
    acquisition = SweetSpotExpectedImprovement(PLANE, Box(0.1), UNIT, probe="random")
    offsets = acquisition.probe(center.expand(300, 1, 2))[:, 0] - center
    assert offsets.abs().max() <= 0.1
    assert_close(offsets.std(0), double([0.1 / 3**0.5] * 2), rtol=0.15, atol=0)


def test_under_gaussian_scatter_the_probe_tells_most_about_the_mean():
    acquisition = SweetSpotExpectedImprovement(MODEL, Gaussian(0.05), LINE, "expectation")
    center, offsets = double([[0.8]]), double(0.05 * ndtri(SHARES))[:, None]
    options = torch.cat([acquisition.probe(center), center + offsets])
    covariance = MODEL.posterior(torch.cat([center + offsets, acquisition.incumbent + offsets, options]))
    covariance = covariance.distribution.covariance_matrix
    told = (covariance[:100, 200:].mean(0) - covariance[100:200, 200:].mean(0)) ** 2
    told = told / MODEL.posterior(options, observation_noise=True).variance[:, 0]
    assert told[0] >= 0.98 * told.max()


def test_equal_regions_get_different_probes():
    acquisition = LogSweetSpotExpectedImprovement(PLANE, Box(0.1), UNIT)
    assert torch.pdist(acquisition.probe(double([[0.5, 0.5]] * 3))).min() > 0.02


def test_botorch_finds_the_maximum_and_spreads_a_batch():
    acquisition = LogSweetSpotExpectedImprovement(MODEL, Box(0.1).truncated(LINE), LINE)
    grid = torch.linspace(0, 1, 201, dtype=torch.float64).view(-1, 1, 1)
    assert optimize_acqf(acquisition, LINE, 1, 4, 64)[1] >= acquisition(grid).max() - 1e-4
    assert torch.pdist(optimize_acqf(acquisition, LINE, 2, 2, 32, sequential=True)[0]).min() > 0.02


def test_a_worst_case_under_gaussian_scatter_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"tolerance.*VaR"):
        SweetSpotExpectedImprovement(MODEL, Gaussian(0.1), LINE)
    with pytest.raises(ValueError, match="probe must be one of"):
        SweetSpotExpectedImprovement(MODEL, Box(0.1), LINE, probe="centre")
