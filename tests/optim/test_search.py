import pytest
import torch
from botorch.acquisition import PosteriorMean
from torch.testing import assert_close

from robustbo_torch import fit_gp, optimize_batched
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.search import maximize
from tests.reference import UNIT, double, uniform, waves

LINE = torch.linspace(0, 1, 301, dtype=torch.float64)
GRID = torch.cartesian_prod(LINE, LINE)


def hills(X):
    a, b = X[..., 0], X[..., 1]
    return torch.sin(9 * a + 2 * b) * torch.cos(7 * b) + 0.7 * a - (b - 0.6) ** 2


def cube(dim, **options):
    return Domain(double([0] * dim), double([1] * dim), **options)


def assert_best(function, domain, candidates, tolerance=1e-5):
    X, values = maximize(function, domain)
    for inequality in domain.inequalities:
        assert (inequality(X[0]) >= -1e-8).all()
        candidates = candidates[(inequality(candidates) >= 0).all(-1)]
    assert_close(values[0], function(X[0]))
    assert values[0] >= function(candidates).max() - tolerance
    return X[0]


CONSTRAINTS = {
    "none": [],
    "half plane": [lambda X: 0.5 - X.sum(-1, keepdim=True)],
    "outside a disc": [lambda X: (X - 0.7).norm(dim=-1, keepdim=True) - 0.7],
    "tiny disc": [lambda X: 0.004**2 - (X - 0.31).square().sum(-1, keepdim=True)],
    "wedge": [lambda X: torch.stack([X[..., 0] - 3 * X[..., 1], 1e6 * (0.1 - X[..., 0])], dim=-1)],
    "steep": [lambda X: 2 - torch.exp(40 * X[..., :1])],
    "partly undefined": [lambda X: (0.5 - X[..., :1]).sqrt() - 0.65],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_maximum_is_feasible_and_beats_a_dense_grid(name):
    assert_best(hills, cube(2, inequalities=CONSTRAINTS[name]), GRID)


@pytest.mark.parametrize("name", ["none", "half plane", "outside a disc"])
def test_levels_are_kept_and_the_best_one_is_found(name):
    levels = double([0, 0.1, 0.35, 0.4, 0.75, 1])
    domain = cube(2, inequalities=CONSTRAINTS[name], levels={0: levels})
    assert assert_best(hills, domain, torch.cartesian_prod(levels, LINE))[0] in levels


def test_the_best_label_is_found():
    def function(X):
        return hills(X[..., :2] * (X[..., 2:] @ double([0.3, 1, 0.6])).unsqueeze(-1))

    x = assert_best(
        function, cube(5, one_hot=[[2, 3, 4]]), torch.cat([GRID, double([0, 1, 0]).expand(len(GRID), 3)], -1)
    )
    assert x[2:].tolist() == [0, 1, 0]


def test_a_pool_gives_its_best_feasible_member():
    pool = uniform(700, 2)
    x = assert_best(hills, cube(2, inequalities=CONSTRAINTS["half plane"], pool=pool), pool)
    assert (pool == x).all(-1).any()


@pytest.mark.parametrize("stepped", [(), (0,), (0, 1, 2)])
def test_a_mixture_sums_to_one_and_beats_a_grid_of_the_simplex(stepped):
    levels = LINE[::30]
    pairs = torch.cartesian_prod(*(levels if column in stepped else LINE for column in (0, 1)))
    simplex = torch.cat([pairs, 1 - pairs.sum(-1, keepdim=True)], dim=-1)
    domain = cube(
        3, equalities=[lambda X: X.sum(-1, keepdim=True) - 1], levels=dict.fromkeys(stepped, levels)
    )
    x = assert_best(lambda X: hills(X) - X[..., 2], domain, simplex[simplex[:, 2] > -1e-12])
    assert x.sum().item() == pytest.approx(1, abs=1e-8)
    assert all(x[column] in levels for column in stepped)


def test_constraints_that_nothing_meets_are_reported():
    with pytest.raises(NoFeasibleSetting, match="no feasible setting"):
        maximize(hills, cube(2, inequalities=[lambda X: X.sum(-1, keepdim=True) - 2.001]))


def test_a_curved_valley_in_ten_dimensions_is_followed_to_its_end():
    def valley(X):
        Z = X / 0.8
        return -(10 * (Z[..., 1:] - Z[..., :-1] ** 2).square() + (1 - Z[..., :-1]).square()).sum(-1)

    assert_close(maximize(valley, cube(10))[0][0], double([0.8] * 10), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["none", "half plane"])
def test_units_change_nothing(name):
    shift, stretch = double([6.5e6, 0]), double([900, 1e-6])
    moved = [lambda X, c=c: 1e-9 * c((X - shift) / stretch) for c in CONSTRAINTS[name]]
    X, _ = maximize(lambda X: 1e-12 * hills((X - shift) / stretch), Domain(shift, shift + stretch, moved))
    assert_close(
        (X[0] - shift) / stretch,
        maximize(hills, cube(2, inequalities=CONSTRAINTS[name]))[0][0],
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_no_tensor_ignores_the_device_or_dtype(dtype):
    low, high = UNIT.to(dtype)
    domain = Domain(low, high, CONSTRAINTS["half plane"], levels={0: LINE[::30].to(dtype)})
    with torch.device("meta"):
        _, values = maximize(hills, domain)
    allowed = torch.cartesian_prod(LINE[::30], LINE)
    assert_close(values[0], hills(allowed[allowed.sum(-1) <= 0.5]).max().to(dtype), atol=1e-3, rtol=0)


def test_each_problem_of_a_batch_gets_its_own_best_in_its_own_context():
    runs, context = uniform(3, 20, 2), double([0.1, 0.5, 0.9])
    acq = PosteriorMean(fit_gp(runs, waves(runs), UNIT))
    X, values = optimize_batched(
        acq, UNIT, context={0: context}, inequalities=[lambda X: 1 - X.sum(-1, keepdim=True)]
    )
    lines = torch.stack([context.expand(301, 3), LINE[:, None] * (1 - context)], dim=-1).unsqueeze(-2)
    assert torch.equal(X[:, 0, 0], context)
    assert_close(values, acq(lines).amax(0), atol=1e-4, rtol=0)


def test_the_highest_of_a_million_hills_is_found_where_inputs_act_separately():
    signs = double([1, -1] * 10)

    def term(z):
        return -(z**4 - 16 * z**2 + 5 * z)

    X, values = maximize(lambda X: term(signs * (10 * X - 5)).sum(-1), cube(20))
    assert values[0] >= 20 * term(10 * LINE - 5).max()
    assert ((X[0] - 0.5).sign() == -signs).all()


def test_a_screen_spares_the_function_most_raw_samples_and_does_not_move_the_answer():
    sizes = []

    def counted(X):
        sizes.append(len(X))
        return hills(X)

    X, _ = maximize(counted, cube(2), screen=lambda X: hills(X + 0.02))
    assert max(sizes) <= 32
    assert_close(X[0], GRID[hills(GRID).argmax()], atol=3e-3, rtol=0)
