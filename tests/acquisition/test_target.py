import numpy as np
import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from gpytorch.kernels import RQKernel
from scipy import integrate, stats
from torch.testing import assert_close

from robustbo_torch import (
    Box,
    Gaussian,
    IntegratedGP,
    LogTargetExpectedImprovement,
    PropagatedVariance,
    TargetExpectedImprovement,
    TargetLowerConfidenceBound,
    TargetProbabilityOfImprovement,
    fit_gp,
    optimize_batched,
)
from tests.models.test_chi_squared import precise_log_shortfall
from tests.models.test_target import noise, two_outputs
from tests.reference import UNIT, double, set_gp, uniform, waves

ALL = [
    TargetExpectedImprovement,
    LogTargetExpectedImprovement,
    TargetProbabilityOfImprovement,
    TargetLowerConfidenceBound,
]
POINTS = uniform(4, 1, 2, seed=5)
every_kind = pytest.mark.parametrize("kind", ALL)


class OwnGP(SingleTaskGP):
    """A type that the plugin does not know, and so asks only for its posterior."""


def build_model(name):
    X = uniform(8, 2)
    if name in ("independent", "correlated", "log"):
        return two_outputs(name)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        if name == "kronecker":
            return KroneckerMultiTaskGP(X, torch.cat([waves(X), waves(X) + X[:, :1]], dim=-1)).eval()
    return {
        "rbf": lambda: set_gp(X),
        "rational": lambda: set_gp(X, kernel=RQKernel(ard_num_dims=2)),
        "unknown": lambda: OwnGP(X, waves(X)).eval(),
        "ensemble": lambda: EnsembleMapSaasSingleTaskGP(
            X, waves(X), taus=double([0.01, 1]), num_taus=2
        ).eval(),
        "lognormal": lambda: set_gp(X, outcome_transform=Log()),
        "integrated": lambda: IntegratedGP(set_gp(X), Box(0.1)),
    }[name]()


def sampled_errors(model, X, target, weights):
    """`S x b x q`, from the model's own sampler."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        means = model.posterior(X).rsample(torch.Size([30_000]))
    if means.dim() > X.dim() + 1:
        means = means.movedim(-3, 0).flatten(0, 1)
    return ((means - target).square() + noise(X)) @ weights


@pytest.mark.parametrize("name", ["rbf", "rational", "unknown", "integrated"])
def test_one_setting_matches_quadrature_and_scipy(name):
    model = build_model(name)
    posterior = model.posterior(POINTS)
    mean, variance, floor = (
        t.detach().flatten().numpy() for t in (posterior.mean, posterior.variance, noise(POINTS))
    )
    law = stats.ncx2(1, (mean - 3.2) ** 2 / variance, loc=floor, scale=variance)
    gains = [
        integrate.quad(lambda m, r, *normal: (r**2 - m**2) * stats.norm.pdf(m, *normal), -r, r, (r, D, sd))[0]
        for r, D, sd in zip((0.6 - floor) ** 0.5, mean - 3.2, variance**0.5, strict=True)
    ]
    assert_close(TargetExpectedImprovement(model, 3.2, noise, 0.6)(POINTS), double(gains))
    assert_close(LogTargetExpectedImprovement(model, 3.2, noise, 0.6)(POINTS).exp(), double(gains))
    assert_close(TargetProbabilityOfImprovement(model, 3.2, noise, 0.6, 0.2)(POINTS), double(law.cdf(0.4)))
    assert_close(TargetLowerConfidenceBound(model, 3.2, noise, 0.25)(POINTS), -double(law.ppf(0.25)))


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize(
    "name",
    [
        "rbf",
        "unknown",
        "integrated",
        "lognormal",
        "ensemble",
        "independent",
        "correlated",
        "log",
        "kronecker",
    ],
)
def test_any_model_and_any_q_match_the_least_error_of_plain_samples(name, q):
    model, X = build_model(name), uniform(2, q, 2, seed=7)
    target, weights = double([3.2, 2.0])[: model.num_outputs], double([1, 0.3])[: model.num_outputs]
    least = sampled_errors(model, X, target, weights).amin(-1)
    best = least.quantile(0.6).item()
    problem, options = (model, target, noise), {"weights": weights, "X_baseline": X[0]}
    gain = (best - least).clamp_min(0).mean(0)
    close = {"rtol": 0.06, "atol": 0.02 * gain.max().item()}
    assert_close(TargetExpectedImprovement(*problem, best, **options)(X), gain, **close)
    assert_close(LogTargetExpectedImprovement(*problem, best, **options)(X).exp(), gain, **close)
    chance = TargetProbabilityOfImprovement(*problem, best, **options)(X)
    assert_close(chance, (least < best).double().mean(0), rtol=0, atol=0.04)
    bound = TargetLowerConfidenceBound(*problem, 0.3, **options)(X)
    assert_close((least < -bound).double().mean(0), double([0.3, 0.3]), rtol=0, atol=0.04)


def test_the_logarithm_is_accurate_a_thousand_standard_deviations_from_the_target():
    model = set_gp()
    posterior = model.posterior(POINTS[0])
    sd = posterior.variance.sqrt().item()
    acq = LogTargetExpectedImprovement(model, posterior.mean.item() + 1000 * sd, 0.25, 0.5)
    assert acq(POINTS[0]).item() == pytest.approx(precise_log_shortfall(1000 * sd, sd, 0.25, 1), abs=1e-6)


def test_the_logarithm_leads_towards_less_noise_where_no_gain_is_possible():
    def loud(X):
        return (30 * X[..., :1]).exp()

    X = POINTS.clone().requires_grad_()
    assert (TargetExpectedImprovement(set_gp(), 3.2, loud, 0.5)(X) == 0).all()
    values = [LogTargetExpectedImprovement(set_gp(), 3.2, v, 0.5)(X) for v in (loud, loud(X).min().item())]
    assert values[0].isfinite().all() and (values[0] <= values[1]).all()
    slopes = [torch.autograd.grad(value.sum(), X)[0][..., 0] for value in values]
    assert (slopes[0] < slopes[1] - 10).all()


def test_the_incumbent_is_the_run_with_the_least_expected_error():
    model, runs = set_gp(), uniform(15, 2)
    for baseline in (None, runs[:4]):
        X = runs if baseline is None else baseline
        posterior = model.posterior(X)
        expected = ((posterior.mean - 3.2) ** 2 + posterior.variance + 5 * noise(X)).flatten()
        acq = TargetExpectedImprovement(model, 3.2, lambda X: 5 * noise(X), X_baseline=baseline)
        assert_close(acq.best_error, expected.min())
        assert_close(acq.incumbent, X[expected.argmin()])


@pytest.mark.parametrize("name", ["rbf", "integrated", "lognormal", "independent"])
def test_beside_a_pending_run_a_setting_is_worth_what_it_adds(name):
    model, pending = build_model(name), POINTS[0]
    alone = TargetExpectedImprovement(model, 3.2, noise, 6.0)
    beside = TargetExpectedImprovement(model, 3.2, noise, 6.0, X_pending=pending)
    both = alone(torch.cat([pending.expand(4, 1, 2), POINTS], dim=1))
    assert_close(beside(POINTS), both - alone(pending), rtol=0, atol=0.01 * both.max().item())
    assert beside(pending) < 1e-3 * alone(pending)


@every_kind
def test_a_batch_from_a_pool_does_not_repeat_a_setting(kind):
    model = set_gp()
    acq = kind(model, 3.2, PropagatedVariance(model, Gaussian(0.01)))
    pool = uniform(60, 2, seed=3)
    X, _ = optimize_acqf_discrete(acq, 3, pool, unique=False)
    assert len(X.unique(dim=0)) == 3 and acq.X_pending is None
    assert_close(X[0], pool[acq(pool[:, None]).argmax()])


@every_kind
@pytest.mark.parametrize("sequential", [False, True])
def test_optimize_acqf_finds_a_batch_at_least_as_good_as_its_best_single_setting(kind, sequential):
    acq = kind(build_model("rbf"), 3.2, noise)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        X, _ = optimize_acqf(acq, UNIT, 2, 3, 64, {"maxiter": 15}, sequential=sequential)
    assert (X[0] - X[1]).norm() > 1e-3
    assert acq(X) >= acq(uniform(64, 1, 2)).max()


def test_of_two_settings_on_target_the_quiet_one_is_chosen():
    X = double(np.linspace(0, 1, 6)).unsqueeze(-1)
    model = fit_gp(X, (X - 0.5).square(), UNIT[:, :1])
    for variance, root in (lambda X: 1e-3 * X, 0.3), (lambda X: 1e-3 * (1 - X), 0.7):
        x, _ = optimize_batched(LogTargetExpectedImprovement(model, 0.04, variance), UNIT[:, :1])
        assert x.item() == pytest.approx(root, abs=0.02)


@every_kind
@pytest.mark.parametrize("q", [1, 2])
def test_a_batch_of_problems_equals_the_problems_one_by_one(kind, q):
    runs, X, targets = uniform(3, 8, 2), uniform(4, 3, q, 2, seed=1), double([[3.0], [3.5], [4.0]])
    pending = uniform(3, q - 1, 2, seed=2)
    together = kind(set_gp(runs, kernel="default", input_transform=None), targets, noise, X_pending=pending)
    for i in range(3):
        model = set_gp(runs[i], kernel="default", input_transform=None)
        alone = kind(model, targets[i], noise, X_pending=pending[i])
        assert_close(together(X)[:, i], alone(X[:, i]))
        assert_close(together.incumbent[i], alone.incumbent)


@every_kind
@pytest.mark.parametrize(("name", "q"), [("rbf", 1), ("rbf", 2), ("correlated", 1), ("independent", 2)])
def test_gradients_match_finite_differences(kind, name, q):
    options = {} if kind is TargetLowerConfidenceBound else {"best_error": 3.0}
    acq = kind(build_model(name), 2.5, noise, X_baseline=POINTS[:, 0], num_samples=64, **options)
    assert torch.autograd.gradcheck(acq, uniform(1, q, 2, seed=3).requires_grad_())


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("outputs", [1, 2])
def test_exact_runs_and_repeated_points_give_finite_values_with_no_stray_tensor(kind, dtype, outputs):
    runs = uniform(12, 2).to(dtype)
    model = fit_gp(runs, 1e3 * runs[:, :outputs], UNIT, 0 * runs[:, :outputs])
    state = torch.get_rng_state()
    for X in (runs[:3, None], runs[:3, None].repeat(1, 2, 1)):
        X = X.clone().requires_grad_()
        with torch.device("meta"):
            value = kind(model, 500.0, PropagatedVariance(model, Gaussian(0.01)), num_samples=32)(X)
            plain = kind(model, 500.0, num_samples=32)(X)
        assert value.dtype == dtype and (value + plain).isfinite().all()
        assert torch.autograd.grad((value + plain).sum(), X)[0].isfinite().all()
    assert (torch.get_rng_state() == state).all()


def test_units_scale_the_improvement_and_an_output_without_weight_is_ignored():
    X = uniform(15, 2)
    scaled = set_gp(X, torch.cat([X[:, :1], 1e-4 * waves(X) + 7], dim=-1), kernel="default")
    acq = LogTargetExpectedImprovement(scaled, [9, 7 + 3.2e-4], [1, 1e-10], weights=[0, 2])
    plain = LogTargetExpectedImprovement(set_gp(kernel="default"), 3.2, 0.01)
    assert_close(acq(POINTS), plain(POINTS) + np.log(2e-8), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (TargetLowerConfidenceBound, {"quantile": 1.0}, "quantile"),
        (TargetProbabilityOfImprovement, {"margin": -0.1}, "margin"),
        (TargetExpectedImprovement, {"best_error": np.nan}, "best_error must be finite"),
        (TargetExpectedImprovement, {"best_error": [1, 2]}, "batch shape"),
        (TargetExpectedImprovement, {"X_baseline": uniform(3, 1)}, "has 2 inputs"),
        (TargetExpectedImprovement, {"X_baseline": uniform(0, 2)}, "at least one run"),
    ],
)
def test_mistakes_are_named(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(set_gp(), 3.2, **arguments)


@every_kind
@pytest.mark.parametrize("pending", [[0.1, 0.2], [[torch.nan, 0.2]]])
def test_bad_pending_runs_are_named(kind, pending):
    with pytest.raises(ValueError, match="X_pending must be p x d"):
        kind(set_gp(), 3.2, X_pending=double(pending))
