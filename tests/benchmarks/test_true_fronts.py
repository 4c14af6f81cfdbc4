import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective.multi_output_risk_measures import MVaR
from botorch.utils.multi_objective.box_decompositions.dominated import DominatedPartitioning

from benchmarks.publishing.true_fronts import true_fronts_table
from benchmarks.suites.true_fronts import ROWS, TwoGoals, hypervolume, reached_together
from tests.benchmarks.test_experiments import stored

CASES, REFERENCE = np.random.default_rng(0).normal(size=(40, 2)), np.array([-2.0, -1.5])


def botorchs_hypervolume(points):
    return float(
        DominatedPartitioning(torch.tensor(REFERENCE), torch.as_tensor(points)).compute_hypervolume()
    )


def test_the_hypervolume_is_botorchs():
    assert hypervolume(CASES, REFERENCE) == pytest.approx(botorchs_hypervolume(CASES))


def test_the_pairs_reached_together_cover_botorchs_multivariate_var():
    expected = botorchs_hypervolume(MVaR(40, 0.7)(torch.tensor(CASES)[None])[0])
    assert hypervolume(reached_together(CASES, 0.7), REFERENCE) == pytest.approx(expected)


@pytest.mark.parametrize("risk", ["expectation", "worst_case", "var", "cvar"])
def test_the_grid_has_its_whole_hypervolume_and_no_row_has_none(risk):
    problem, steps = TwoGoals(risk, 0, grid=9), np.linspace(0, 1, 9)
    grid = np.array([(a, b) for a in steps for b in steps])
    assert problem.share(grid, forgiven=0.0) == pytest.approx(1) and problem.share(grid[:0]) == 0


def test_the_table_counts_the_fronts_that_reach_the_aim():
    final = {"lost": [0.01, 0.02, 0.1], "lost_strictly": [0.2, 0, 0], "lost_by_the_runs": [0.5] * 3}
    text = true_fronts_table([stored("true_fronts", "var", "auto", **final, seconds=[1, 2, 3])])
    assert "| var | 3 | 2 | 90.0% | 98.0% | 80.0% | 50.0% | 2 |" in text


@pytest.mark.long
def test_a_front_that_is_nearly_one_point_on_a_border_is_found():
    problem = TwoGoals("expectation", 101, grid=41)
    assert problem.share(problem.study(100).front(ROWS)[["a", "b"]].to_numpy(dtype=float)) > 0.96
