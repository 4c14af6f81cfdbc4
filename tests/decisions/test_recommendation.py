from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from robustbo_torch import (
    Ball,
    Box,
    Empirical,
    Gaussian,
    fit_gp,
    fit_surrogate,
    recommend,
    recommend_by_width,
)
from robustbo_torch.test_functions import (
    BertsimasOneAxis,
    Chirp,
    Exponential,
    SineLinear,
    StyblinskiTang,
    TwoSines,
)
from tests.acquisition import problems
from tests.acquisition.test_sweet_spot import RISKS, SHARES, sampled_risks
from tests.reference import UNIT, double, set_gp, uniform

LINE = problems.unit_bounds(1)
GRID = torch.linspace(0, 1, 501, dtype=torch.float64)[:, None]


def two_peaks(x):
    return 1.3 * torch.exp(-(((x - 0.75) / 0.05) ** 2)) + torch.exp(-(((x - 0.3) / 0.2) ** 2)) * (1 + x / 5)


KNOWN = fit_gp(GRID[::10], two_peaks(GRID[::10]), LINE)


@pytest.mark.parametrize("problem", [Chirp(), SineLinear(), TwoSines()], ids=lambda p: type(p).__name__)
def test_a_well_sampled_problem_gives_its_robust_optimum(problem):
    X = problem.bounds[0].lerp(problem.bounds[1], GRID[::5])
    model = fit_gp(X, problem(X)[:, None], problem.bounds)
    best = recommend(model, problem.perturbation, problem.bounds, problem.risk, problem.maximize)
    assert_close(best.x, problem.robust_optimizer, atol=1e-3, rtol=0)
    assert best.value.item() == pytest.approx(problem.robust_optimal_value, abs=2e-3)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_risk_matches_a_dense_grid(risk, sign):
    model = fit_gp(GRID[::10], sign * two_peaks(GRID[::10]), LINE)
    truth = RISKS[risk](two_peaks(GRID + torch.linspace(-0.1, 0.1, 1000)).numpy())
    best = recommend(model, Box(0.1), LINE, risk, maximize=sign > 0)
    assert np.interp(best.x.item(), GRID[:, 0], truth) == pytest.approx(truth.max(), abs=2e-3)
    assert sign * best.value.item() == pytest.approx(truth.max(), abs=2e-3)


@pytest.mark.parametrize("risk", RISKS)
def test_the_value_and_interval_are_those_of_posterior_draws(risk):
    model = problems.fixed_gp(*problems.runs(5, 1), lengthscale=0.1)
    best = recommend(model, Box(0.15), LINE, risk)
    offsets = np.linspace(-0.15, 0.15, 100) if risk == "worst_case" else 0.3 * SHARES - 0.15
    draws = sampled_risks(model, best.x[None], double(offsets)[:, None], risk)[:, 0]
    expected = double([draws.mean(), *np.quantile(draws, [0.05, 0.95])])
    assert_close(torch.stack([best.value, *best.interval]), expected, atol=0.15 * draws.std(), rtol=0)


def test_the_risks_are_in_order():
    values = [
        recommend(set_gp(), Ball(0.15), UNIT, risk).value
        for risk in ("worst_case", "cvar", "var", "expectation")
    ]
    assert values == sorted(values)


def test_a_far_tail_is_resolved():
    X = torch.linspace(-1, 2, 12, dtype=torch.float64)[:, None]
    best = recommend(fit_gp(X, X, double([[-1], [2]])), Gaussian(0.1), LINE, "var", level=0.999)
    assert best.value.item() == pytest.approx(1 - 0.1 * 3.0902, abs=2e-3)


def test_a_worst_case_stops_at_the_brink_of_an_edge_that_fails():
    model = fit_gp(GRID[::50], GRID[::50], LINE)
    best = recommend(model, Box(0.1).failing_outside(LINE, -5), LINE, "worst_case")
    assert (best.x.item(), best.value.item()) == pytest.approx((0.9, 0.8), abs=1e-3)


def test_measured_deviations_are_used_as_they_are():
    deviations = double([[0.0], [0.45]])
    best = recommend(KNOWN, Empirical(deviations), double([[0], [0.5]]), "worst_case")
    assert best.value.item() == pytest.approx(two_peaks(GRID + deviations.T).amin(-1).max().item(), abs=3e-3)


def test_a_context_and_an_inequality_hold():
    model = set_gp()
    best = recommend(model, Gaussian(0.0), UNIT, context={1: 0.1}, inequalities=[lambda X: X[..., :1] - 0.5])
    options = torch.cat([GRID[250:], torch.full_like(GRID[250:], 0.1)], dim=-1)
    assert_close(best.x, options[model.posterior(options).mean.argmax()], atol=2e-3, rtol=0)


def test_a_tighter_tolerance_moves_to_the_sharp_peak_and_gains():
    by_width = recommend_by_width(KNOWN, Box(0.1), LINE, [0, 0.1, 1], risk="worst_case")
    assert [round(best.x.item(), 1) for best in by_width.values()] in ([0.7, 0.7, 0.3], [0.8, 0.8, 0.3])
    for factor, best in by_width.items():
        truth = two_peaks(GRID + factor * torch.linspace(-0.1, 0.1, 101)).amin(-1).max()
        assert best.value.item() == pytest.approx(truth.item(), abs=5e-3)


@pytest.mark.parametrize("risk", RISKS)
def test_a_batch_equals_its_problems_and_keeps_to_their_device(risk):
    batch, singles = problems.batch_and_singles(2)
    with torch.device("meta"):
        together = recommend(batch, Box(0.1), UNIT, risk)
    expected = torch.stack([recommend(model, Box(0.1), UNIT, risk).value for model in singles])
    assert_close(together.value, expected, atol=2e-3, rtol=0)


def test_a_model_that_cannot_be_read_is_averaged_in_the_users_units():
    model = problems.log_outcome_gp()
    best = recommend(model, Box(0.1), LINE)
    means = (
        model.posterior((GRID[::5] + 0.2 * double(SHARES) - 0.1).view(-1, 1, 1)).mean.view(101, 100).mean(-1)
    )
    assert best.value.item() == pytest.approx(means.max().item(), rel=2e-3)


def test_a_worst_case_is_balanced_along_every_axis_of_a_ball():
    problem = StyblinskiTang(8)
    X = problem.bounds[0].lerp(problem.bounds[1], uniform(90, 8))
    model = fit_surrogate(X, problem(X).unsqueeze(-1), problem.bounds)
    best = recommend(model, problem.perturbation, problem.bounds, "worst_case", maximize=False)
    # One input on the wrong hill costs 14, and one that is off by a hundredth of its range costs 7.
    assert problem.regret(best.x) < 0.3


def test_the_interval_holds_a_worst_case_on_a_nearly_level_rim():
    problem = Exponential(5)
    X = problem.bounds[0].lerp(problem.bounds[1], 0.25 + uniform(70, 5) / 2)
    model = fit_surrogate(X, problem(X).unsqueeze(-1), problem.bounds)
    best = recommend(model, problem.perturbation, problem.bounds, "worst_case", maximize=False)
    assert best.interval[0] < problem.robust_value(best.x) < best.interval[1]


def test_a_worst_case_is_followed_along_a_nearly_level_crease():
    def ridge(X):
        a, rest = X[..., 0], X[..., 1:]
        return -10 * (a - 0.3 - 0.4 * rest.mean(-1)).square() - 0.3 * (rest - 0.7).square().sum(-1)

    X, bounds = uniform(40, 4), problems.unit_bounds(4)
    best = recommend(fit_surrogate(X, ridge(X).unsqueeze(-1), bounds), Box(0.1), bounds, "worst_case")
    # The ridge is symmetric about its top, so the best box is centred there.
    assert_close(best.x, double([0.3 + 0.4 * 0.7, 0.7, 0.7, 0.7]), atol=1e-3, rtol=0)


def test_the_best_worst_case_is_found_beyond_a_plateau():
    """The runs of a study crowd along one line, on most of which the worst case is 0.49 above the best."""
    problem = BertsimasOneAxis()
    X = double(np.loadtxt(Path(__file__).with_name("crowded_runs.csv"), delimiter=","))
    model = fit_surrogate(X, problem.evaluate_true(X).unsqueeze(-1), problem.bounds)
    found = recommend(model, problem.perturbation, problem.bounds, "worst_case", maximize=False)
    assert problem.regret(found.x[None]) < 0.01
