import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy.stats import truncnorm
from torch.testing import assert_close

from robustbo_torch import Ball, Box, Gaussian, NoisyInputEntropySearch, fit_gp, optimize_batched
from robustbo_torch.acquisition.truncation import propagate_limits
from tests.acquisition.problems import (
    batch_and_singles,
    finite_differences,
    fitted,
    fixed_gp,
    gradient,
    log_outcome_gp,
    mean_and_sd,
    points,
    rescaled_pair,
    runs,
    tensor,
    unit_bounds,
)

BOUNDS, LINE = unit_bounds(2), unit_bounds(1)
X = points(12, 2, seed=3).unsqueeze(-2)
STD, NOISE = 0.05, 0.01


def normals(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def paths():
    """A model of one input, 51 settings, and 60,000 joint paths of f and of its average at them."""
    inputs = tensor([[0.04], [0.2], [0.3], [0.52], [0.78], [0.96]])
    outcomes = torch.sin(5 * torch.pi * inputs**2) + 0.5 * inputs
    model = fixed_gp(inputs, outcomes / outcomes.std(), NOISE, 0.1)
    grid = torch.linspace(-0.3, 1.3, 81, dtype=torch.float64)
    with torch.no_grad():
        normal = model.posterior(grid[:, None]).distribution
        spectrum, basis = torch.linalg.eigh(normal.covariance_matrix)
        f = normal.mean + normals(60_000, 81) @ (basis * spectrum.clamp_min(0).sqrt()).T
    weights = (-0.5 * ((grid[15:66, None] - grid) / STD) ** 2).softmax(-1)
    return model, grid[15:66].view(-1, 1, 1), f[:, 15:66], f @ weights.T


def information(f, kept):
    """Of noisy runs at the columns of `f`, from the covariance of all paths and of those that are kept."""
    noise = NOISE * torch.eye(f.shape[-1], dtype=f.dtype)
    return 0.5 * ((f.T.cov() + noise).logdet() - (f[kept].T.cov() + noise).logdet())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_optimal_values_are_quantiles_of_the_optima_of_paths(paths, sign):
    model, _, _, F = paths
    actual = NoisyInputEntropySearch(model, Gaussian(STD), LINE, sign > 0, num_optima=4).optimal_values
    shares = ((sign * F).amax(-1) < sign * actual[:, None]).double().mean(-1)
    assert_close(shares, tensor([0.125, 0.375, 0.625, 0.875]), atol=0.06, rtol=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_matches_rejection_sampling_of_its_own_conditions(paths, sign):
    model, settings, f, F = paths
    limits = (sign * F).amax(-1).quantile(tensor([0.1, 0.6]))
    acquisition = NoisyInputEntropySearch(model, Gaussian(STD), LINE, sign > 0, optimal_values=sign * limits)
    below = sign * F <= limits[:, None, None]
    at_runs = below[..., [2, 10, 15, 26, 39, 48]].all(-1)

    def expected(columns):
        return sum(information(f[:, columns], kept) for kept in at_runs & below[..., columns].all(-1)) / 2

    singles = torch.stack([expected([column]) for column in range(51)])
    assert singles.max() > 0.08
    assert_close(acquisition(settings), singles, atol=0.01, rtol=0.03)
    first = int(singles.argmax())
    for second in ((first + 4) % 51, (first + 25) % 51):
        both = expected([first, second])
        acquisition.set_X_pending(None)
        assert_close(acquisition(settings[[first, second], 0])[0], both, atol=0.01, rtol=0.1)
        acquisition.set_X_pending(settings[first])
        assert_close(acquisition(settings[second])[0], both - singles[first], atol=0.02, rtol=0.1)


def test_it_chooses_as_rejection_sampling_of_whole_paths_would(paths):
    model, settings, f, F = paths
    acquisition = NoisyInputEntropySearch(model, Gaussian(STD), LINE)
    kept = F.amax(-1) <= acquisition.optimal_values[:, None]
    expected = torch.stack([0.5 * ((f.var(0) + NOISE) / (f[k].var(0) + NOISE)).log() for k in kept]).mean(0)
    assert expected[acquisition(settings).argmax()] > 0.9 * expected.max()
    # The paper bounds F at the runs and the candidate alone. Bounding it on a grid approaches whole paths.
    everywhere = NoisyInputEntropySearch(
        model, Gaussian(STD), LINE, X_baseline=settings[::5, 0], optimal_values=acquisition.optimal_values
    )
    assert np.corrcoef(everywhere(settings), expected)[0, 1] > 0.95


def test_expectation_propagation_finds_the_mean_and_its_own_fixed_point_on_a_cluster():
    places = tensor([0.0, 0.05, 0.3, 0.35, 0.9, 2.0])
    correlation = (-0.5 * (places[:, None] - places) ** 2).exp() * 0.95 + 0.05 * torch.eye(6)
    limits = tensor([0.0, 0.3, -0.2, 1.0, 0.5, -0.5])
    draws = normals(400_000, 6) @ torch.linalg.cholesky(correlation).T
    kept = draws[(draws <= limits).all(-1)]
    shift, whiten = propagate_limits(correlation, limits)
    explained = correlation @ whiten
    mean, covariance = (correlation @ shift).squeeze(-1), correlation - explained @ explained.T
    assert_close(mean, kept.mean(0), atol=0.01, rtol=0)
    # Its variances are known to be too small, but each must be that of its truncated cavity.
    variance, site_precision = covariance.diag(), (covariance.inverse() - correlation.inverse()).diag()
    cavity_variance = 1 / (1 / variance - site_precision)
    center, sd = cavity_variance * (mean / variance - covariance.inverse() @ mean), cavity_variance.sqrt()
    expected = truncnorm.stats(-np.inf, ((limits - center) / sd).numpy(), center.numpy(), sd.numpy())
    assert_close(torch.stack([mean, variance]), tensor(np.stack(expected)), atol=1e-4, rtol=0)


def test_a_zero_width_gives_the_variance_of_a_truncated_normal():
    model, limit = (
        fit_gp(*runs(), BOUNDS, torch.full((14, 1), 1e-4, dtype=torch.float64)),
        runs()[1].max() + 0.3,
    )
    settings = points(200, 2).unsqueeze(-2)
    mean, sd = (moment.squeeze(-1) for moment in mean_and_sd(model, settings))
    remaining = sd**2 * tensor(truncnorm.var(-np.inf, ((limit - mean) / sd).clamp_max(20).numpy()))
    expected = 0.5 * ((sd**2 + 1e-4) / (remaining + 1e-4)).log()
    acquisition = NoisyInputEntropySearch(model, Gaussian(0.0), BOUNDS, optimal_values=limit[None])
    assert expected.max() > 0.05
    assert_close(acquisition(settings), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "perturbation",
    [
        Gaussian(0.0),
        Gaussian(0.1),
        Box(0.1).truncated(BOUNDS),
        Gaussian(0.05).failing_outside(BOUNDS, -3.0),
        Ball(0.1),
    ],
)
def test_gradients_match_finite_differences_and_are_finite_at_runs_and_corners(perturbation):
    acquisition = NoisyInputEntropySearch(fitted(), perturbation, BOUNDS, num_nodes=16)
    for q in (1, 2):
        batch = X.view(-1, q, 2)
        assert_close(
            gradient(acquisition, batch), finite_differences(acquisition, batch), atol=1e-5, rtol=1e-3
        )
        awkward = torch.cat([BOUNDS, runs()[0]])[:, None].expand(-1, q, -1)
        assert gradient(acquisition, awkward).isfinite().all()


def test_units_and_mirroring_change_nothing():
    stretch, shift = tensor([1e3, 1e-2]), tensor([-500.0, 7.0])
    plain, mirrored, bounds = rescaled_pair(stretch, shift, gain=-1e-5)
    actual = NoisyInputEntropySearch(mirrored, Gaussian(0.1 * stretch), bounds, False)(shift + stretch * X)
    assert_close(actual, NoisyInputEntropySearch(plain, Gaussian(0.1), BOUNDS)(X), atol=1e-5, rtol=1e-3)


def test_a_batch_equals_the_problems_one_by_one():
    batched, singles = batch_and_singles()
    pending = points(3, 2, seed=9).unsqueeze(-2)
    together = NoisyInputEntropySearch(batched, Gaussian(0.1), BOUNDS, X_pending=pending)(X[:, None])
    for index, model in enumerate(singles):
        alone = NoisyInputEntropySearch(model, Gaussian(0.1), BOUNDS, X_pending=pending[index])
        assert_close(together[:, index], alone(X), atol=1e-5, rtol=1e-3)


def test_a_model_that_cannot_be_read_gives_the_same_values(paths):
    model, settings, _, _ = paths

    class Subclassed(type(model)):
        pass

    opaque = Subclassed(
        model.train_inputs[0], model.outcome_transform.untransform(model.train_targets[:, None])[0]
    )
    opaque.load_state_dict(model.state_dict())
    expected = NoisyInputEntropySearch(model, Gaussian(STD), LINE)
    actual = NoisyInputEntropySearch(opaque, Gaussian(STD), LINE, num_nodes=8)
    assert_close(actual(settings), expected(settings), atol=0.01, rtol=0.1)
    assert NoisyInputEntropySearch(log_outcome_gp(), Box(0.05), LINE, num_nodes=4)(settings).max() > 0.01


@pytest.mark.parametrize("sequential", [False, True])
def test_a_batch_of_runs_is_spread_out(sequential):
    acquisition = NoisyInputEntropySearch(fixed_gp(*runs()), Gaussian(0.05), BOUNDS)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        batch = optimize_acqf(acquisition, BOUNDS, 3, 2, 64, options={"maxiter": 20}, sequential=sequential)[
            0
        ]
    assert torch.pdist(batch).min() > 0.02


def test_a_loop_settles_on_the_robust_optimum_and_not_the_nominal_one():
    def f(x):
        return torch.sin(5 * torch.pi * x**2) + 0.5 * x

    inputs = points(8, 1)
    for _ in range(10):
        acquisition = NoisyInputEntropySearch(fit_gp(inputs, f(inputs), LINE), Gaussian(STD), LINE)
        inputs = torch.cat([inputs, optimize_batched(acquisition, LINE, 4, 64, iterations=10)[0]])
    grid, (nodes, weights) = (
        tensor(np.linspace(0, 1, 1001)),
        map(tensor, np.polynomial.hermite_e.hermegauss(30)),
    )
    optimum = grid[(f(grid[:, None] + STD * nodes) @ weights).argmax()]
    assert_close(acquisition.incumbent[0], optimum, atol=0.01, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_tensors_follow_the_model(dtype):
    model, batch = fixed_gp(*(data.to(dtype) for data in runs())), X.view(6, 2, 2)
    expected = NoisyInputEntropySearch(fixed_gp(*runs()), Gaussian(0.1), BOUNDS)(batch)
    state = torch.get_rng_state()
    with torch.device("meta"):
        actual = NoisyInputEntropySearch(model, Gaussian(0.1), BOUNDS)(batch.to(dtype))
    assert_close(actual, expected.to(dtype), atol=0.01, rtol=0.1)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("options", [{"num_optima": 0}, {"optimal_values": tensor([[1.0, 2.0]])}])
def test_mistakes_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NoisyInputEntropySearch(fitted(), Gaussian(0.1), BOUNDS, **options)
