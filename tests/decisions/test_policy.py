import warnings

import pytest
import torch
from torch.testing import assert_close

from robustbo_torch import ContextualPolicy, fit_gp
from tests.acquisition import problems
from tests.reference import double

BOUNDS = problems.unit_bounds(3)
RUNS = 0.1 + 0.8 * problems.points(50, 3)
# The best middle input is 0.7 times the first plus 0.2 times the last.
LOSS = (RUNS @ double([[0.7], [-1], [0.2]])) ** 2
MODEL = fit_gp(RUNS, LOSS, BOUNDS)


def test_each_environment_gets_its_own_optimum_in_the_order_of_the_columns():
    E = double([[0.2, 0.8], [0.7, 0.3], [0.5, 0.5]])
    with warnings.catch_warnings(action="error"), torch.device("meta"):
        X = ContextualPolicy(MODEL, BOUNDS, [2, 0], maximize=False)(E)
    assert torch.equal(X[:, [2, 0]], E)
    assert_close(X[:, 1], E @ double([0.2, 0.7]), atol=5e-3, rtol=0)


def test_a_constraint_may_depend_on_the_environment():
    policy = ContextualPolicy(MODEL, BOUNDS, [0, 2], False, inequalities=[lambda X: X[..., 1:2] - X[..., :1]])
    assert_close(policy(double([[0.8, 0.3], [0.2, 0.8]]))[:, 1], double([0.8, 0.3]), atol=5e-3, rtol=0)


def test_it_warns_outside_the_range_seen():
    with pytest.warns(UserWarning, match=r"outside the range seen in columns \[2\]"):
        ContextualPolicy(MODEL, BOUNDS, [0, 2])(double([[0.5, 0.95]]))


def test_bad_columns_and_environments_are_named():
    with pytest.raises(ValueError, match="environment_columns"):
        ContextualPolicy(MODEL, BOUNDS, [0, 3])
    with pytest.raises(ValueError, match="E must be k x 2"):
        ContextualPolicy(MODEL, BOUNDS, [0, 2])(double([[0.5]]))
