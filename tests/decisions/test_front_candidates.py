"""A front loses nothing that its search has seen, on functions that are known exactly."""

import pytest
import torch
from scipy.stats import norm

from robustbo_torch import Gaussian
from robustbo_torch.decisions.goals import Extremum, Limit
from robustbo_torch.decisions.several.compromise import Compromise
from robustbo_torch.decisions.several.front import find_front
from robustbo_torch.decisions.several.trade_off import TradeOff
from robustbo_torch.optim.domain import Domain
from tests.decisions.test_tails import criterion_of
from tests.reference import double

SD, PROBABILITY = 0.02, 0.9
SQUARE = Domain(double([0, 0]), double([1, 1]))
FIRST, SECOND = (lambda X: X[..., 0]), (lambda X: X[..., 1])


def trade_off_of(functions, limits=(), sd=SD):
    """The first two functions should be large, from 0 up to 1."""
    goal = Compromise((Extremum(0), Extremum(1)), double([0, 0]), double([1, 1]), double([1, 1]))
    alone = criterion_of(functions, double([0, 0]), Gaussian(sd), goal=goal, limits=limits)
    return TradeOff(alone.beliefs, alone.objective).prepared()


@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_a_front_lies_on_its_limits_border_whatever_the_outcomes_spread(scale):
    limit = Limit(2, None, 1.0, scale, PROBABILITY)
    found = find_front(trade_off_of([FIRST, SECOND, lambda X: X.sum(-1)], [limit]), SQUARE, None, 8)
    border = 1 - norm.ppf(PROBABILITY) * SD * 2**0.5
    assert found.meets_limits and found.X.sum(-1).tolist() == pytest.approx([border] * 8, abs=0.004)


def test_a_run_that_no_sample_comes_near_is_on_the_front():
    run = double([0.31, 0.32])

    def spike(X):
        return 0.6 * torch.exp(-(X - run).square().sum(-1) / 1e-6)

    functions = [lambda X: X[..., 0] + spike(X) / 2, lambda X: 1 - X[..., 0] + 0 * X[..., 1]]
    found = find_front(trade_off_of(functions, sd=0.0), SQUARE, run[None], 8)
    assert float((found.X - run).abs().amax(-1).min()) < 1e-3


def test_a_compromise_is_kept_though_other_nodes_put_it_a_hair_beyond_the_limit():
    # Only the corner could meet this limit, and it misses by a twentieth of an sd.
    limit = Limit(2, None, (norm.ppf(PROBABILITY) - 0.05) * SD * 2**0.5, 1.0, PROBABILITY)
    trade_off = trade_off_of([FIRST, SECOND, lambda X: X.sum(-1)], [limit])
    found = find_front(trade_off, SQUARE, None, 4, compromise=double([0, 0]))
    assert found.meets_limits and found.X.tolist() == [[0, 0]]


def test_the_one_row_of_a_front_is_as_desirable_as_the_compromise():
    trade_off = trade_off_of([FIRST, lambda X: 1 - X[..., 0] + 0 * X[..., 1]])
    # With an ideal of 0.2 for the first goal, more of it is of no use. The most hypervolume is at 0.5.
    modest = trade_off.between(double([0, 0]), double([0.2, 1]))
    (x,) = find_front(modest, SQUARE, None, 1, compromise=double([0.2, 0.5])).X
    assert float(x[0]) == pytest.approx(0.2, abs=1e-3)
