import pytest
from scipy.stats import norm

from benchmarks.publishing.rare_failures import rare_failures_table
from benchmarks.suites.rare_failures import System, four_branches
from tests.benchmarks.test_experiments import stored


def test_the_true_rate_of_a_flat_border_is_a_normal_tail():
    assert System("yield", lambda u, v: 3 - u).rate(0.2) == pytest.approx(norm.sf(3.2), rel=2e-3)


def test_the_four_branches_fail_as_often_as_their_parts_add_up_to():
    # Along u + v each curved branch is a normal tail, and the flat branches cut in at 3.5 sd across it.
    curved = norm.expect(lambda across: 2 * norm.sf(3 + 0.2 * across**2), lb=-3.5, ub=3.5)
    assert System("yield", four_branches).rate(0) == pytest.approx(curved + 2 * norm.sf(3.5), rel=2e-3)


def test_the_table_counts_near_rates_and_intervals_that_hold():
    final = {"true": [1000, 1000], "ppm": [900, 1500], "low": [800, 900], "high": [960, 1800]}
    text = rare_failures_table([stored("rare_failures", "curved_limit", "auto", **final, seconds=[1, 3])])
    assert "| curved_limit | 2 | 1 | 1 | 1000 to 1000 | 0.90 to 1.50 | 1.6 | 2 |" in text
