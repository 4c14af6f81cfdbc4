import itertools

import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from robustbo_torch import optimize_in_context
from tests.reference import UNIT, double, set_gp, uniform

CUBE = double([[0] * 3, [1] * 3])
LINE = torch.linspace(0, 1, 401, dtype=torch.float64)
FEW = {"num_restarts": 4, "raw_samples": 64}


class Total(AcquisitionFunction):
    """The sum of a known function over the q points."""

    def __init__(self, function):
        super().__init__(GenericDeterministicModel(function))
        self.function = function

    def forward(self, X):
        return self.function(X).sum(-1)


SUM = Total(lambda X: X.sum(-1))


def linear(indices, coefficients, rhs):
    return torch.tensor(indices), double(coefficients), rhs


def sampler(count=64):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def assert_at(x, expected, tolerance=1e-4):
    assert_close(x, double(expected).to(x), atol=tolerance, rtol=0)


@pytest.mark.parametrize(("fixed", "limited", "free"), list(itertools.permutations(range(3))))
def test_a_nonlinear_constraint_sees_the_columns_in_order(fixed, limited, free):
    constraints = [(lambda x: 0.25 - x[limited] ** 2, True)]
    x, value = optimize_in_context(
        SUM, CUBE, {fixed: 0.3}, nonlinear_inequality_constraints=constraints, **FEW
    )
    assert_at(x[:, [fixed, limited, free]], [[0.3, 0.5, 1]])
    assert_close(value, x.sum())


def test_a_context_may_be_unsorted_outside_the_bounds_tensors_or_everything():
    assert optimize_in_context(SUM, CUBE, {2: 1.7, 0: double([0.1])})[0].tolist() == [[0.1, 1, 1.7]]
    assert optimize_in_context(SUM, CUBE, {-1: 0.3, 1: 0.2}, fixed_features={0: 0.1})[0].tolist() == [
        [0.1, 0.2, 0.3]
    ]


@pytest.mark.parametrize(("context", "message"), [({3: 0.5}, "column 3"), ({1: torch.nan}, "column 1")])
def test_a_bad_context_names_its_column(context, message):
    with pytest.raises(ValueError, match=message):
        optimize_in_context(SUM, CUBE, context)


@pytest.mark.parametrize(
    ("context", "fixed"), [({2: 0.2, -1: 0.7}, {}), ({2: 0.2}, {2: 0.7}), ({2: 0.2}, {-1: 0.7})]
)
def test_a_column_may_be_named_twice_only_with_one_value(context, fixed):
    with pytest.raises(ValueError, match="two values for column 2"):
        optimize_in_context(SUM, CUBE, context, fixed_features=fixed)
    context, fixed = dict.fromkeys(context, 0.2), dict.fromkeys(fixed, 0.2)
    assert_at(optimize_in_context(SUM, CUBE, context, fixed_features=fixed, **FEW)[0], [[1, 1, 0.2]])


def test_the_result_is_the_best_of_a_dense_line():
    acq = LogExpectedImprovement(set_gp(), 4.0)
    x, value = optimize_in_context(acq, UNIT, {1: 0.3})
    assert value >= acq(torch.stack([LINE, 0 * LINE + 0.3], -1).unsqueeze(-2)).max()
    assert_close(value, acq(x)[0])


@pytest.mark.parametrize("size", [1e-10, 1, 1e10])
def test_constraints_of_every_kind_hold_in_the_users_units(size):
    bounds = double([[6.5e6, 0, 10, 0], [6.5e6 + 1000, 1e-3, 30, 5]])
    acq = Total(lambda X: size * ((X[..., 0] - 6.5e6) / 1000 + 1000 * X[..., 1] + 0.01 * X[..., 3]))
    x, _ = optimize_in_context(
        acq,
        bounds,
        {2: 20.0},
        inequality_constraints=[linear([0, 2], [-1, -10], -6.5e6 - 600)],
        equality_constraints=[linear([3, 1], [1, 1000], 2.0)],
        nonlinear_inequality_constraints=[(lambda x: size * (x[2] * 1e-8 - x[1] ** 2), True)],
        **FEW,
    )
    assert_at((x - bounds[0]) / (bounds[1] - bounds[0]), [[0.4, 0.2**0.5, 0.5, (2 - 0.2**0.5) / 5]])


def test_equalities_that_the_context_makes_the_same_do_not_stop_the_search():
    equalities = [linear([1, 2], [1, 1], 1.0), linear([0, 1, 2], [1, 1, 1], 1.5), linear([0], [1], 0.5)]
    acq = Total(lambda X: -((X[..., 1] - 0.3217) ** 2))
    assert_at(
        optimize_in_context(acq, CUBE, {0: 0.5}, equality_constraints=equalities, **FEW)[0],
        [[0.5, 0.3217, 0.6783]],
    )


@pytest.mark.parametrize("radius", [1e-2, 1e-4])
def test_a_tiny_feasible_set_is_found_and_searched(radius):
    bounds = double([[0] * 6, [1] * 6])
    constraints = [(lambda x: radius**2 - (x[1:] - x[0]).square().sum(), True)]
    x, _ = optimize_in_context(SUM, bounds, {0: 0.37}, nonlinear_inequality_constraints=constraints, **FEW)
    assert_at(x[0, 1:], [0.37 + radius / 5**0.5] * 5, radius / 20)


def test_a_steep_constraint_is_not_broken():
    constraints = [(lambda x: 2 - torch.exp(40 * x[1]), True)]
    x, _ = optimize_in_context(SUM, CUBE, {0: 0.5}, nonlinear_inequality_constraints=constraints, **FEW)
    assert_at(x, [[0.5, 0.693147 / 40, 1]], 1e-5)


def test_a_constraint_may_branch_on_its_argument():
    constraints = [(lambda x: 0.3 - x[1] if x[0] > 0.5 else 0.6 - x[1], True)]
    assert_at(
        optimize_in_context(SUM, CUBE, {0: 0.7}, nonlinear_inequality_constraints=constraints, **FEW)[0],
        [[0.7, 0.3, 1]],
    )


@pytest.mark.parametrize(
    "constraints",
    [
        {"inequality_constraints": [linear([0, 1], [-1, -1], -0.7999)]},
        {"inequality_constraints": [linear([0], [-1e-12], -0.7e-12)]},
        {"equality_constraints": [linear([0, 1], [1, 1], 1.9)]},
        {"nonlinear_inequality_constraints": [(lambda x: 0.6 - x.square().sum(), True)]},
    ],
)
def test_an_environment_that_leaves_nothing_is_reported(constraints):
    with pytest.raises(ValueError, match="no feasible setting"):
        optimize_in_context(SUM, CUBE, {0: 0.8}, **constraints, **FEW)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1, 2.0**30])
@pytest.mark.parametrize(("columns", "expected"), [([0], 1), ([0, 1], 0)])
@pytest.mark.parametrize("is_linear", [True, False])
def test_rounding_at_a_limit_is_not_infeasible(is_linear, columns, expected, unit, dtype):
    constraints = {"nonlinear_inequality_constraints": [(lambda x: 0.3 * unit - x[columns].sum(), True)]}
    if is_linear:
        constraints = {"inequality_constraints": [linear(columns, [-1] * len(columns), -0.3 * unit)]}
    x, _ = optimize_in_context(SUM, unit * CUBE.to(dtype), {0: (0.1 + 0.2) * unit}, **constraints, **FEW)
    assert_at(x / unit, [[0.3, expected, 1]])


def test_constraints_may_span_the_q_points():
    x, _ = optimize_in_context(
        SUM,
        CUBE,
        {1: 0.5},
        q=2,
        inequality_constraints=[linear([[0, 0], [1, 0]], [1, -1], 0.25)],
        nonlinear_inequality_constraints=[(lambda X: 0.5 - X[:, 2].square().sum(), False)],
        **FEW,
    )
    assert_at(x, [[1, 0.5, 0.5], [0.75, 0.5, 0.5]], 1e-3)


def test_a_sequential_search_refuses_constraints_that_span_points():
    acq = qLogExpectedImprovement(set_gp(), 4.0, sampler())
    with pytest.raises(ValueError, match="sequential"):
        optimize_in_context(
            acq, UNIT, {1: 0.3}, 2, sequential=True, nonlinear_inequality_constraints=[(torch.sum, False)]
        )


@pytest.mark.parametrize("noisy", [False, True])
def test_pending_runs_keep_their_environment_through_a_sequential_search(noisy):
    model, pending = set_gp(), double([[0.3, 0.1], [0.35, 0.25]])

    def build(pending):
        if noisy:
            return qLogNoisyExpectedImprovement(
                model, uniform(15, 2), sampler(), X_pending=pending, prune_baseline=False
            )
        return qLogExpectedImprovement(model, 4.0, sampler(), X_pending=pending)

    acq = build(pending)
    x, values = optimize_in_context(acq, UNIT, {1: 0.2}, q=2, sequential=True, **FEW)
    assert x[:, 1].tolist() == [0.2, 0.2]
    expected = torch.cat([build(pending)(x[:1]), build(torch.cat([pending, x[:1]]))(x[1:])])
    assert_close(values, expected, atol=0.3 if noisy else 1e-9, rtol=0)
    assert_close(acq.X_baseline[15:] if noisy else acq.X_pending, pending)


def test_a_joint_search_gives_distinct_points_in_the_context():
    acq = qLogExpectedImprovement(set_gp(), 3.5, sampler())
    x, value = optimize_in_context(acq, UNIT, {0: 0.3}, q=2, **FEW)
    pairs = torch.combinations(LINE[::10])
    assert x[:, 0].tolist() == [0.3, 0.3]
    assert value >= acq(torch.stack([0 * pairs + 0.3, pairs], dim=-1)).max() - 0.02


@pytest.mark.parametrize("limit", [None, 0.9])
def test_the_one_shot_knowledge_gradient_reaches_its_brute_force_maximum(limit):
    model = set_gp(uniform(8, 2))
    acq = qKnowledgeGradient(model, 16, sampler(16))
    line = torch.stack([LINE[::4] * (limit or 1), 0 * LINE[::4] + 0.5], -1)
    with torch.no_grad():
        best = model.fantasize(line[::2, None], sampler(16)).posterior(line).mean.amax(-2).mean(0).max()
    gain = best - model.posterior(line).mean.max()
    constraints = limit and [linear([0], [-1], -limit)]
    x, value = optimize_in_context(acq, UNIT, {1: 0.5}, inequality_constraints=constraints, **FEW)
    assert x.shape == (1, 2) and x[0, 1] == 0.5
    assert_close(value, best, atol=0.05 * gain.item(), rtol=0)


def test_botorchs_keywords_are_honoured():
    acq = Total(lambda X: -(X - 0.42).square().sum(-1))
    X, values = optimize_in_context(acq, CUBE, {1: 0.2}, return_best_only=False, **FEW)
    assert_at(X, [[[0.42, 0.2, 0.42]]] * 4)
    assert_close(values, acq(X))
    x, _ = optimize_in_context(acq, CUBE, {1: 0.2}, post_processing_func=lambda X: X.round(decimals=1), **FEW)
    assert_at(x, [[0.4, 0.2, 0.4]])
    x, _ = optimize_in_context(
        acq, CUBE, {1: 0.2}, batch_initial_conditions=uniform(2, 1, 3), raw_samples=None
    )
    assert_at(x, [[0.42, 0.2, 0.42]])
    assert optimize_in_context(acq, CUBE, {1: 0.2}, return_acq_values=False, **FEW)[1] is None


@pytest.mark.parametrize("constraints", [None, [linear([0], [-1], -0.2)]])
def test_no_tensor_ignores_the_device_and_no_random_state_changes(constraints):
    acq, state = Total(lambda X: X.sum(-1)), torch.get_rng_state()
    with torch.device("meta"):
        x, _ = optimize_in_context(acq, CUBE, {1: 0.2}, inequality_constraints=constraints, **FEW)
    assert_at(x, [[0.2 if constraints else 1, 0.2, 1]])
    assert torch.equal(torch.get_rng_state(), state)
