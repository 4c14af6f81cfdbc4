import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from torch.testing import assert_close

from robustbo_torch import Ball, Box, Empirical, Gaussian, StableOpt, fit_gp, optimize_batched
from tests.acquisition.problems import (
    batch_and_singles,
    dense_box,
    dense_disc,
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

BOUNDS = unit_bounds(2)
CENTERS = torch.cat([points(10, 2, seed=3), BOUNDS])
X = CENTERS.unsqueeze(-2)
DEVIATIONS = 0.3 * (points(9, 2, seed=5) - 0.5)
REGIONS = [
    (Box(0.15), dense_box([0.15, 0.15])),
    (Box([0.3, 0]), dense_box([0.3, 0], 301)),
    (Ball(0.2), dense_disc(0.2)),
]


def confidence_bound(model, points, multiple, sign=1):
    mean, sd = mean_and_sd(model, points)
    return sign * mean + multiple * sd


def after_runs(model, inputs):
    """BoTorch's conditioning on outcomes that equal the mean."""
    return model.condition_on_observations(inputs, model.posterior(inputs).mean.detach())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("perturbation", "offsets"), [*REGIONS, (Empirical(DEVIATIONS), DEVIATIONS)])
def test_the_value_is_the_lowest_upper_bound_on_a_dense_grid(perturbation, offsets, sign):
    actual = StableOpt(fitted(), perturbation, BOUNDS, maximize=sign > 0)(X)
    expected = confidence_bound(fitted(), X + offsets, 2, sign).amin(-1)
    # The bound has a sharp dip at each run, which the grid misses by up to half a step.
    assert ((expected - 0.03 < actual) & (actual < expected + 1e-3)).all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("perturbation", "offsets"), REGIONS)
def test_the_probe_is_the_lowest_lower_bound_within_the_region_and_the_bounds(perturbation, offsets, sign):
    probe = StableOpt(fitted(), perturbation, BOUNDS, 9.0, sign > 0).probe(CENTERS)
    reached = (X + offsets).clamp(0, 1)
    assert ((probe >= 0) & (probe <= 1)).all()
    assert (reached - probe[:, None]).norm(dim=-1).amin(-1).max() < 0.01
    expected = confidence_bound(fitted(), reached, -3, sign).amin(-1)
    assert_close(confidence_bound(fitted(), probe, -3, sign), expected, atol=5e-3, rtol=0)


def test_the_probe_keeps_any_shape():
    acquisition = StableOpt(fitted(), Box(0.1), BOUNDS)
    expected = acquisition.probe(CENTERS)
    assert_close(acquisition.probe(CENTERS.view(2, 3, 2, 2)), expected.view(2, 3, 2, 2))
    assert_close(acquisition.probe(CENTERS[0]), expected[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_edges_truncate_or_fail(sign):
    inner = tensor([[0.1, 0.0], [1.0, 0.9]])
    centers = X.clamp(*inner)
    expected = confidence_bound(fitted(), (centers + dense_box([0.1, 0.1])).clamp(*inner), 0, sign).amin(-1)
    truncated = StableOpt(fitted(), Box(0.1).truncated(inner), BOUNDS, 0.0, sign > 0)
    assert_close(truncated(centers), expected, atol=1e-3, rtol=0)
    assert_close(truncated.probe(centers).clamp(*inner), truncated.probe(centers))
    failing = StableOpt(fitted(), Box(0.1).failing_outside(inner, -sign * 9.0), BOUNDS, 0.0, sign > 0)
    is_safe = ((centers - 0.1 >= inner[0]) & (centers + 0.1 <= inner[1])).all(-1).squeeze(-1)
    assert_close(failing(centers), expected.where(is_safe, -9.0), atol=1e-3, rtol=0)


def test_a_zero_width_gives_the_upper_confidence_bound():
    acquisition = StableOpt(fitted(), Box(0.0), BOUNDS, beta=2.25)
    assert_close(acquisition(X), confidence_bound(fitted(), CENTERS, 1.5))
    assert_close(acquisition.probe(CENTERS), CENTERS)


def test_pending_runs_and_earlier_centres_count_as_runs_at_the_mean():
    model, pending = fixed_gp(*runs()), tensor([[0.5, 0.5], [0.1, 0.9]])
    plain, waiting = StableOpt(model, Box(0.1), BOUNDS), StableOpt(model, Box(0.1), BOUNDS, X_pending=pending)
    told = StableOpt(after_runs(model, pending), Box(0.1), BOUNDS)
    assert_close(waiting(X), told(X), atol=1e-4, rtol=0)
    assert_close(waiting.probe(CENTERS), told.probe(CENTERS), atol=1e-3, rtol=0)
    second = StableOpt(after_runs(model, pending[:1]), Box(0.1), BOUNDS)(pending[1:])
    joint = plain(torch.cat([pending.expand(len(X), -1, -1), X], dim=-2))
    assert_close(joint, (plain(pending[:1]) + second + told(X)) / 3, atol=1e-4, rtol=0)
    waiting.set_X_pending(None)
    assert_close(waiting(X), plain(X))


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("perturbation", [Box(0.0), Box(0.08), Ball(0.1).truncated(BOUNDS)])
def test_gradients_match_finite_differences_and_are_finite_at_runs_and_corners(perturbation, q):
    acquisition = StableOpt(fixed_gp(*runs(), noise=0.02), perturbation, BOUNDS)
    batch = X[:10].view(-1, q, 2)
    assert_close(gradient(acquisition, batch), finite_differences(acquisition, batch), atol=0.02, rtol=0.01)
    awkward = torch.cat([BOUNDS, runs()[0]])[:, None].expand(-1, q, -1)
    assert gradient(StableOpt(fitted(), perturbation, BOUNDS), awkward).isfinite().all()


def test_units_and_mirroring_change_nothing():
    stretch, shift = tensor([1e3, 1e-2]), tensor([-500.0, 7.0])
    plain, mirrored, bounds = rescaled_pair(stretch, shift, gain=-40.0)
    expected = StableOpt(plain, Ball(0.1), BOUNDS)
    actual = StableOpt(mirrored, Ball(0.1 * stretch), bounds, maximize=False)
    assert_close(actual(shift + stretch * X) / 40, expected(X), atol=1e-5, rtol=0)
    assert_close((actual.probe(shift + stretch * X) - shift) / stretch, expected.probe(X), atol=1e-4, rtol=0)


def test_a_batch_equals_the_problems_one_by_one():
    batched, singles = batch_and_singles()
    together, batch = StableOpt(batched, Box(0.1), BOUNDS), CENTERS[:9].view(3, 3, 2)
    for index, model in enumerate(singles):
        alone = StableOpt(model, Box(0.1), BOUNDS)
        assert_close(together(X[:, None])[:, index], alone(X))
        assert_close(together(batch)[index], alone(batch[index])[0])
        assert_close(together.probe(batch)[index], alone.probe(batch[index]))
        assert_close(together.probe(batch[:, 0])[index], alone.probe(batch[index, 0]))


def test_any_model_will_do():
    model, centers = log_outcome_gp(), points(4, 1).unsqueeze(-2)
    expected = confidence_bound(model, centers + dense_box([0.1], 401), 2).amin(-1)
    assert_close(StableOpt(model, Box(0.1), unit_bounds(1))(centers), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "search",
    [
        lambda acq: optimize_acqf(acq, BOUNDS, 2, 2, 32, options={"maxiter": 5}),
        lambda acq: optimize_acqf(acq, BOUNDS, 2, 2, 32, options={"maxiter": 5}, sequential=True),
        lambda acq: optimize_acqf_discrete(acq, 2, points(50, 2), unique=False),
    ],
)
def test_botorch_optimisers_return_distinct_centres(search):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        centers = search(StableOpt(fitted(6), Box(0.05), BOUNDS))[0]
    assert torch.pdist(centers).min() > 0.05


def test_a_loop_settles_on_the_robust_optimum_and_not_the_nominal_one():
    def f(x):
        return torch.exp(-(((x - 0.3) / 0.2) ** 2)) + 1.5 * torch.exp(-(((x - 0.8) / 0.07) ** 2))

    bounds, inputs = unit_bounds(1), points(8, 1)
    for _ in range(6):
        acquisition = StableOpt(fit_gp(inputs, f(inputs), bounds), Box(0.1), bounds)
        center = optimize_batched(acquisition, bounds, 2, 64, iterations=5)[0]
        inputs = torch.cat([inputs, acquisition.probe(center)])
    assert center.item() == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_tensors_follow_the_model(dtype):
    model, batch = fixed_gp(*(data.to(dtype) for data in runs())), X.view(6, 2, 2).to(dtype)
    region, pending = Ball(0.1).failing_outside(BOUNDS, -9.0), CENTERS[:1]
    expected = StableOpt(fixed_gp(*runs()), region, BOUNDS, X_pending=pending)(batch.double())
    with torch.device("meta"):
        acquisition = StableOpt(model, region, BOUNDS, X_pending=pending)
        actual, probe = acquisition(batch), acquisition.probe(batch)
    assert probe.dtype == dtype
    assert_close(actual, expected.to(dtype), atol=0.02, rtol=0)


def test_mistakes_are_refused():
    with pytest.raises(ValueError, match="unbounded"):
        StableOpt(fitted(), Gaussian(0.1), BOUNDS)
    with pytest.raises(ValueError, match="beta"):
        StableOpt(fitted(), Box(0.1), BOUNDS, beta=-1.0)
    with pytest.raises(ValueError, match="2 inputs"):
        StableOpt(fitted(), Box(0.1), BOUNDS).probe(points(2, 1))
