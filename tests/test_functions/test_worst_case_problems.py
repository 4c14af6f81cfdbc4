"""Worst cases against dense grids, and against random hill climbing where a grid is out of reach."""

import numpy as np
import pytest
import torch
from botorch import test_functions as botorch_functions
from pytest import approx
from scipy.ndimage import maximum_filter

from robustbo_torch import test_functions as problems

SWEET_SPOTS = [
    problems.BumpedBowl,
    problems.Levy03,
    problems.StyblinskiTang,
    problems.RobustProblem4,
    problems.SteppedSphere,
    problems.Exponential,
]


def values_on_grid(problem, count):
    axes = [torch.linspace(*ends, count, dtype=torch.double) for ends in problem.bounds.T.tolist()]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
    return grid, problem.evaluate_true(grid).numpy()


def random_settings(problem, count):
    low, high = problem.bounds.numpy()
    return torch.tensor(np.random.default_rng(0).uniform(low, high, (count, problem.dim)))


def climb(problem, X, reach, is_ball, starts=40, steps=200):
    """The largest value that random hill climbers find within reach of each setting."""
    rng, (low, high), x = np.random.default_rng(0), problem.bounds.numpy(), X.numpy()[:, None]

    def inside(points):
        move = points.clip(low, high) - x
        length = np.linalg.norm(move, axis=-1, keepdims=True)
        return x + (move * reach / np.maximum(length, reach) if is_ball else move.clip(-reach, reach))

    points = inside(x + reach * rng.normal(size=(len(x), starts, problem.dim)))
    values = problem.evaluate_true(torch.tensor(points)).numpy()
    for size in np.geomspace(2, 0.005, steps):
        moves = rng.normal(size=points.shape) * (rng.random(points.shape) < 0.5)
        trials = inside(points + size * reach * moves)
        scores = problem.evaluate_true(torch.tensor(trials)).numpy()
        points, values = np.where((scores > values)[..., None], trials, points), np.maximum(scores, values)
    return values.max(-1)


def levy(x):
    w = 1 + (x - 1) / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[1:]) ** 2)).sum()
    return np.sin(np.pi * x[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def bertsimas(point):
    x, y = point
    in_x = 2 * x**6 - 12.2 * x**5 + 21.2 * x**4 + 6.2 * x - 6.4 * x**3 - 4.7 * x**2
    in_y = y**6 - 11 * y**5 + 43.3 * y**4 - 10 * y - 74.8 * y**3 + 56.9 * y**2
    return in_x + in_y - 4.1 * x * y - 0.1 * x**2 * y**2 + 0.4 * x * y**2 + 0.4 * x**2 * y


@pytest.mark.parametrize(
    ("problem", "formula"),
    [
        (problems.TwoSines(), lambda x: np.sin(3 * np.pi * x[0] ** 3) - np.sin(8 * np.pi * x[0] ** 3)),
        (problems.Bertsimas(), bertsimas),
        (problems.Rosenbrock(4), lambda x: botorch_functions.Rosenbrock(4)(torch.tensor(x)).item()),
        (problems.BumpedBowl(3), lambda x: np.exp(x @ x / 64) - 4 * np.exp(-4 * x @ x)),
        (problems.Levy03(3), levy),
        (problems.StyblinskiTang(3), lambda x: botorch_functions.StyblinskiTang(3)(torch.tensor(x)).item()),
        (
            problems.RobustProblem4(3),
            lambda x: 1.3 - np.mean([1 - (v + 1) ** 2 if v < 0 else 2.6 ** (-8 * abs(v - 1)) for v in x]),
        ),
        (problems.SteppedSphere(3), lambda x: 3 - 3 * np.prod(x < 0) + x @ x / 100),
        (problems.Exponential(3), lambda x: np.exp(0.3 * x) @ x**2),
    ],
)
def test_functions_follow_their_formulas(problem, formula):
    X = random_settings(problem, 30)
    assert problem(X).tolist() == approx([formula(x) for x in X.numpy()])


@pytest.mark.parametrize(
    ("problem", "shares", "count", "value", "place", "tolerance"),
    [
        (problems.TwoSines(), [0.0625], 400_001, -0.34846, [0.35286], 1e-4),
        (problems.WorstCaseRKHS(), [0.03], 100_001, -0.86511, [0.31207], 1e-4),
        (problems.ThreeTroughs(), [0.075], 100_001, 0.13976, [0.55], 1e-4),
        (problems.Bertsimas(), [0.15, 0.15], 1501, 6.8223, [0.2673, 0.2143], 0.05),
        (problems.BertsimasOneAxis(), [0.2, 0], 1501, 0.21, [0.413, 0.915], 0.03),
        (problems.Rosenbrock(2), [0.1, 0.1], 2001, 39.51, [0.5015, 0.525], 0.2),
    ],
)
def test_worst_cases_in_a_box_match_a_dense_grid(problem, shares, count, value, place, tolerance):
    grid, values = values_on_grid(problem, count)
    worst = maximum_filter(values, [2 * round(share * (count - 1)) + 1 for share in shares], mode="nearest")
    some = (slice(None, None, (count - 1) // 10),) * problem.dim
    assert problem.robust_value(grid[some]).numpy() == approx(worst[some], rel=1e-4, abs=1e-4)

    best = np.array(np.unravel_index(worst.argmin(), worst.shape)) / (count - 1)
    low, high = problem.bounds
    assert ((problem.robust_optimizer - low) / (high - low)).numpy() == approx(best, abs=2e-3)
    assert best == approx(place, abs=2e-3)
    assert worst.min() - tolerance <= problem.robust_optimal_value <= worst.min() + 1e-6
    assert problem.robust_optimal_value == approx(value, abs=tolerance)
    nominal = grid[np.unravel_index(values.argmin(), values.shape)]
    assert problem.nominal_optimizer.numpy() == approx(nominal.numpy(), abs=0.01)


@pytest.mark.parametrize("family", SWEET_SPOTS)
def test_no_disc_on_a_grid_beats_the_sweet_spot(family):
    problem = family(2)
    grid, values = values_on_grid(problem, 129)
    offsets = np.arange(-16, 17)
    disc = np.hypot(*np.meshgrid(offsets, offsets)) <= 16
    worst = maximum_filter(values, footprint=disc, mode="constant", cval=-np.inf)
    # A grid sees only part of each disc, so it bounds the true worst case from below.
    coarse = problem.robust_value(grid[::16, ::16]).numpy()
    assert (coarse >= worst[::16, ::16] - 1e-9).all()
    hopeful = grid[torch.tensor(worst < problem.robust_optimal_value)]
    assert (problem.robust_value(hopeful) >= problem.robust_optimal_value - 1e-6).all()
    assert problem.robust_optimal_value == approx(worst.min(), rel=0.06)


@pytest.mark.parametrize("problem", [*(family(5) for family in SWEET_SPOTS), problems.Rosenbrock(6)], ids=str)
def test_worst_cases_in_many_dimensions_match_hill_climbing(problem):
    is_ball = not isinstance(problem, problems.Rosenbrock)
    span = (problem.bounds[1, 0] - problem.bounds[0, 0]).item()
    X = torch.cat([problem.robust_optimizer[None], problem.bounds[:1], random_settings(problem, 3)])
    found, truth = climb(problem, X, span / (8 if is_ball else 10), is_ball), problem.robust_value(X).numpy()
    assert (truth >= found - 1e-4 * abs(found)).all()
    assert truth == approx(found, rel=2e-3)

    moves = np.random.default_rng(0).normal(size=(24, problem.dim)) * np.geomspace(1e-3, 0.3, 24)[:, None]
    others = (problem.robust_optimizer + span * torch.tensor(moves)).clamp(*problem.bounds)
    assert (problem.robust_value(others) > problem.robust_optimal_value).all()


@pytest.mark.parametrize(("dim", "cost"), [(2, 1.70), (5, 4.41), (10, 8.98)])
def test_missing_the_step_of_the_sphere_has_its_known_cost(dim, cost):
    assert problems.SteppedSphere(dim).regret(torch.zeros(dim).double()).item() == approx(cost, abs=0.005)


def test_push3_has_the_worst_case_of_its_paper():
    pytest.importorskip("Box2D")
    problem = problems.Push3()
    assert problem.robust_optimizer.tolist() == approx([5, -5, 25.4], abs=0.05)
    assert problem.robust_optimal_value == approx(1.37, abs=0.005)
    assert problem.robust_value(torch.tensor([-5, 5, 25.38]).double()).item() == approx(1.88, abs=0.02)


def test_a_push_that_never_arrives_leaves_the_disc_at_the_origin():
    pytest.importorskip("Box2D")
    assert problems.Push4()(torch.tensor([5.0, 5.0, 0.0, 1.0]).double()).item() == approx(np.hypot(3, 3))


def test_push4_finds_about_the_worst_of_random_pushes():
    pytest.importorskip("Box2D")
    problem = problems.Push4()
    reach = 0.1 * (problem.bounds[1] - problem.bounds[0])
    moves = torch.tensor(np.random.default_rng(0).uniform(-1.5, 1.5, (200, 4)).clip(-1, 1))
    sampled = problem((problem.robust_optimizer + reach * moves).clamp(*problem.bounds)).max().item()
    assert problem.robust_optimal_value == approx(sampled, abs=0.06)
