"""On a warped model everything keeps its meaning in the user's units, as draws of its posterior show."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import robustbo_torch as rb
from tests.acquisition import problems
from tests.reference import double, product_rule

LINE, RUNS = double([[0], [1]]), double([0.02, 0.14, 0.3, 0.43, 0.62, 0.77, 0.85, 0.98])[:, None]
CANDIDATES, STD, HALF = double([0.21, 0.52, 0.69]).view(-1, 1, 1), 0.04, 0.08
SURPRISES = torch.special.ndtri(double((np.arange(400) + 0.5) / 400))[:, None]
each = pytest.mark.parametrize("kind", ["log", "mirrored log", "clipped"])
signs = pytest.mark.parametrize("sign", [1, -1])


@cache
def fitted(kind):
    y = (11 * RUNS).sin() + 0.5 * (23 * RUNS).cos()
    if kind == "clipped":
        return rb.fit_surrogate(RUNS, y, LINE, 0 * y, scale="linear", support=(y.min() - 0.1, y.max() + 0.1))
    return rb.fit_surrogate(RUNS, (-1) ** (kind != "log") * y.exp(), LINE, 0 * y, scale="log")


@torch.no_grad()
def paths(model, *sets, count=8192):
    """Joint draws at each of the `sets` of points, through BoTorch: `count x k` each."""
    latent = model.latent().posterior(torch.cat(sets)).distribution
    variances, axes = torch.linalg.eigh(latent.covariance_matrix)
    normals = double(np.random.default_rng(0).normal(size=(count // 2, len(axes))))
    z = latent.mean + torch.cat([normals, -normals]) @ (axes * variances.clamp_min(0).sqrt()).T
    return model.warp.to_outcome(z).split([len(points) for points in sets], dim=-1)


def box(x):
    return x + HALF * torch.linspace(-1, 1, 81, dtype=x.dtype)[:, None]


def risk_of(name, utilities):
    """Over the last dimension, whose 81 points are those of a box."""
    between = ((utilities[..., 1:] + utilities[..., :-1]) / 2).sort().values
    risks = {"expectation": between, "cvar": between[..., :8], "var": between[..., 7:9]}
    return utilities.amin(-1) if name == "worst_case" else risks[name].mean(-1)


@each
@signs
@pytest.mark.parametrize("risk", ["expectation", "worst_case", "var", "cvar"])
def test_the_recommended_value_is_the_mean_of_the_risk(kind, sign, risk):
    model = fitted(kind)
    best = rb.recommend(model, rb.Box(HALF), double([[HALF], [1 - HALF]]), risk, sign > 0)
    risks = sign * risk_of(risk, sign * paths(model, box(best.x))[0])
    assert abs(best.value - risks.mean()) < 0.15 * risks.std()
    assert best.interval[0] < risks.quantile(0.12) and best.interval[1] > risks.quantile(0.88)


@each
def test_the_integrated_model_has_the_moments_of_the_average(kind):
    model, rules = fitted(kind), [product_rule(x, std=STD) for x in CANDIDATES[:, 0]]
    drawn = paths(model, *(points for points, _ in rules), count=40_000)
    averages = torch.stack([y @ weights for y, (_, weights) in zip(drawn, rules, strict=True)])
    found = rb.IntegratedGP(model, rb.Gaussian(STD)).posterior(CANDIDATES[:, 0])
    assert_close(found.mean[:, 0], averages.mean(-1), atol=0.01, rtol=0)
    assert_close(
        found.distribution.covariance_matrix, averages.cov(), atol=0.05 * averages.var(-1).max(), rtol=0
    )


@each
def test_the_propagated_variance_is_that_of_the_posterior_mean(kind):
    model, (points, weights) = fitted(kind), product_rule(CANDIDATES[0, 0], std=STD)
    means = paths(model, points, count=40_000)[0].mean(0)
    expected = weights @ (means - weights @ means).square()
    assert_close(
        rb.PropagatedVariance(model, rb.Gaussian(STD))(CANDIDATES[0])[0, 0], expected, atol=0, rtol=0.03
    )


@each
@signs
def test_the_knowledge_gradient_is_the_expected_rise_of_the_best_mean_outcome(kind, sign):
    model, discrete_set = fitted(kind), double(np.linspace(0.1, 0.9, 9))[:, None]
    found = rb.RobustKnowledgeGradient(model, rb.Gaussian(STD), LINE, discrete_set, sign > 0)(CANDIDATES)
    expected = []
    for x in CANDIDATES:
        points, weights = map(
            torch.stack, zip(*(product_rule(c, STD, count=20) for c in [*discrete_set, *x]), strict=True)
        )
        latent = model.latent().posterior(torch.cat([x, points.view(-1, 1)])).distribution
        covariance = latent.covariance_matrix.detach()
        slopes = covariance[0, 1:] / covariance[0, 0].sqrt()
        later = latent.mean[1:].detach() + SURPRISES * slopes
        outcomes = model.warp.mean(later, covariance.diagonal()[1:] - slopes.square())
        means = sign * (outcomes.view(-1, *weights.shape) * weights).sum(-1)
        expected.append((means.amax(-1) - means[:, means.mean(0).argmax()]).mean())
    expected = torch.stack(expected)
    assert_close(found, expected, atol=0.1 * expected.max(), rtol=0.1)


@each
@signs
@pytest.mark.parametrize("q", [1, 3])
def test_contextual_improvement_is_on_the_incumbents_mean_outcome(kind, sign, q):
    model, X = fitted(kind), CANDIDATES.view(-1, q, 1)
    acquisition = rb.ContextualExpectedImprovement(model, LINE, {}, sign > 0)
    held, *drawn = paths(model, acquisition.incumbent[None], *X, count=200_000)
    expected = torch.stack([(sign * (y - held.mean())).amax(-1).relu().mean() for y in drawn])
    assert_close(acquisition(X), expected, atol=2e-3, rtol=0.1 if q > 1 else 0.02)


@each
@signs
@pytest.mark.parametrize("risk", ["worst_case", "cvar"])
def test_the_sweet_spot_compares_risks_of_the_outcome(kind, sign, risk):
    model = fitted(kind)
    acquisition = rb.SweetSpotExpectedImprovement(model, rb.Box(HALF), LINE, risk, sign > 0, num_samples=2048)
    held, *drawn = paths(model, box(acquisition.incumbent), *map(box, CANDIDATES[:, 0]))
    gains = torch.stack([(risk_of(risk, sign * y) - risk_of(risk, sign * held)).relu().mean() for y in drawn])
    assert_close(acquisition(CANDIDATES), gains, atol=0.05 * gains.max() + 1e-3, rtol=0.1)


@each
@signs
def test_stable_opt_is_the_worst_upper_quantile(kind, sign):
    model = fitted(kind)
    drawn = paths(model, *map(box, CANDIDATES[:, 0]), count=40_000)
    expected = torch.stack([(sign * y).quantile(0.8413, dim=0).min() for y in drawn])
    found = rb.StableOpt(model, rb.Box(HALF), LINE, beta=1.0, maximize=sign > 0)(CANDIDATES)
    assert_close(found, expected, atol=0.015, rtol=0.01)


@each
@signs
def test_adversarial_responses_are_the_worst_mean_outcomes(kind, sign):
    model = fitted(kind)
    expected = torch.stack([sign * (sign * y.mean(0)).min() for y in paths(model, *map(box, RUNS))])
    found = rb.RobustExpectedImprovement(model, rb.Box(HALF), sign > 0).surrogate.responses[:, 0]
    assert_close(found, expected, atol=0.015, rtol=0.01)


@each
def test_target_acquisitions_measure_the_error_in_the_outcomes_units(kind):
    model, target = fitted(kind), -1.0 if kind == "mirrored log" else 1.0
    errors = (paths(model, CANDIDATES[:, 0], count=100_000)[0] - target).square() + 0.01
    for acquisition, expected in (
        (rb.TargetExpectedImprovement(model, target, 0.01, 0.3), (0.3 - errors).relu().mean(0)),
        (rb.TargetProbabilityOfImprovement(model, target, 0.01, 0.3), (errors < 0.3).double().mean(0)),
        (rb.TargetLowerConfidenceBound(model, target, 0.01, 0.3), -errors.quantile(0.3, dim=0)),
    ):
        assert_close(acquisition(CANDIDATES), expected, atol=0.005, rtol=0.02)


@signs
def test_the_optimal_values_are_quantiles_of_the_best_mean_outcome_of_paths(sign):
    # Paths of the mean outcome are of first order in the latent errors, so these are kept near a tenth.
    y = 0.2 * (11 * RUNS).sin() + 0.1 * (23 * RUNS).cos()
    model, grid = (
        rb.fit_surrogate(RUNS, y.exp(), LINE, 0 * y, scale="log"),
        double(np.linspace(-0.2, 1.2, 141)),
    )
    weights = (-0.5 * ((grid[20:121, None] - grid) / STD) ** 2).softmax(-1)
    best = (sign * paths(model, grid[:, None])[0] @ weights.T).amax(-1)
    found = rb.NoisyInputEntropySearch(model, rb.Gaussian(STD), LINE, sign > 0, num_optima=4).optimal_values
    shares = (best < sign * found[:, None]).double().mean(-1)
    assert_close(shares, double([0.125, 0.375, 0.625, 0.875]), atol=0.06, rtol=0)


def test_problems_with_few_and_many_contenders_have_the_same_optimal_values_together_as_alone():
    Y = torch.stack([(11 * RUNS).sin() + 0.5 * (23 * RUNS).cos(), 3 * RUNS]).exp()

    def optima(X, Y):
        model = rb.fit_surrogate(X, Y, LINE, 0 * Y, scale="log")
        return rb.NoisyInputEntropySearch(model, rb.Gaussian(STD), LINE).optimal_values

    alone = torch.stack([optima(RUNS, y) for y in Y], -1)
    assert_close(optima(RUNS.expand(2, -1, -1), Y), alone, atol=0, rtol=1e-3)


@signs
def test_information_about_the_maximum_does_not_depend_on_the_scale(sign):
    model, optima = fitted("log"), double([1.1, 1.25] if sign > 0 else [-1.6, -2.0])
    found, expected = (
        rb.NoisyInputEntropySearch(each, rb.Gaussian(1e-3), LINE, sign > 0, optimal_values=values)(CANDIDATES)
        for each, values in ((model, optima.exp()), (model.latent(), optima))
    )
    assert_close(found, expected, atol=1e-4, rtol=0.03)


@each
@pytest.mark.parametrize("q", [1, 2])
def test_the_knowledge_gradients_slope_is_that_of_its_value(kind, q):
    acquisition = rb.LogRobustKnowledgeGradient(fitted(kind), rb.Gaussian(STD), LINE)
    X = CANDIDATES[:2].view(-1, q, 1)
    found, expected = problems.gradient(acquisition, X), problems.finite_differences(acquisition, X)
    assert_close(found, expected, atol=0.05, rtol=0.05)


@signs
def test_a_failure_off_the_scale_moves_the_limit_of_what_lands_inside(sign):
    model, edge, failure = fitted("log"), double([[[1.0]]]), -3.0
    inside = (model.latent().posterior(edge).mean.flatten() + 0.1 * sign).exp()
    # Half of the cases fail at the edge. The one run that is known to fall short is there too.
    options = {"X_baseline": edge[0], "maximize": sign > 0}
    failing = rb.Gaussian(1e-4).failing_outside(LINE, failure)
    found = rb.NoisyInputEntropySearch(model, failing, LINE, optimal_values=(inside + failure) / 2, **options)
    expected = rb.NoisyInputEntropySearch(
        model.latent(), rb.Gaussian(1e-4), LINE, optimal_values=inside.log(), **options
    )
    assert expected(edge) > 0.01
    assert_close(found(edge), expected(edge), atol=1e-4, rtol=0.03)
