"""The report's numbers are checked against draws pushed through BoTorch's own posterior."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import qmc

from robustbo_torch import Study
from robustbo_torch.study.reporting.analysis import Analysis
from robustbo_torch.study.reporting.slices import slice_along
from tests.study.reporting.studies import (
    MAXIMIZE,
    UNIT,
    design,
    hill,
    members_mean,
    posterior_mean,
    scattered,
    setting,
)


def test_a_slice_is_the_posterior_mean_and_its_average_over_the_scatter(peak):
    analysis = Analysis(peak.advisor())
    cut = slice_along(analysis, "a", 5)
    X = np.array([[a, analysis.found.inputs["b"]] for a in cut.values])
    assert analysis.found.inputs["a"] in cut.values
    assert_allclose(cut.nominal, members_mean(peak, X), atol=1e-6)
    averages = [members_mean(peak, scattered(x, [0.08, 0.05])).mean() for x in X]
    assert_allclose(cut.robust.value, averages, atol=5e-4)


def test_a_slice_of_an_outcome_brackets_the_middle_of_the_runs(peak):
    cut = slice_along(Analysis(peak.advisor()), "a", 3)
    model = peak.advisor().surrogate.outcomes["y"]
    for x, *drawn in zip(cut.X, *cut.in_use("y"), strict=True):
        noise = float(model.process_variance(x[None]).sqrt()) * np.random.default_rng(0).normal(size=8192)
        y = posterior_mean(peak, scattered(x, [0.08, 0.05])) + noise
        assert_allclose(drawn, [y.mean(), *np.quantile(y, [0.05, 0.95])], atol=0.1 * y.std())


def test_the_histograms_match_simulated_runs_at_both_settings():
    study = hill({"goal": "target", "target": 1.1}, noise=0.02)
    analysis, model = Analysis(study.advisor()), study.advisor().surrogate.outcomes["y"]
    edges, shares = analysis.histograms("y")
    for choice, drawn in zip((analysis.found, analysis.found.nominal), shares, strict=True):
        points = scattered(setting(choice), [0.08, 0.05])
        sd = model.process_variance(torch.tensor(points)).sqrt().detach().numpy()
        y = posterior_mean(study, points) + sd * np.random.default_rng(0).normal(size=len(points))
        assert_allclose(drawn.cumsum(), np.histogram(y, edges)[0].cumsum() / len(y), atol=0.015)


def test_runs_beyond_a_failing_edge_are_left_out_of_the_distribution():
    analysis = Analysis(hill({"goal": "maximize"}, scatter="tolerance", edge="fail", fail_value=0).advisor())
    # a + U(-0.08, 0.08) is below zero a quarter of the time.
    mixture = analysis.in_use("y", torch.tensor([0.04, 0.5], dtype=torch.float64))
    assert float(mixture.lost) == pytest.approx(0.25)
    assert float(mixture.below(torch.tensor(9.0))) == pytest.approx(0.75)


def test_an_inputs_cost_is_the_gain_from_holding_it_still(peak):
    analysis = Analysis(peak.advisor())
    x = setting(analysis.found)
    both, only_a, only_b = (members_mean(peak, scattered(x, s)) for s in ([0.08, 0.05], [0.08, 0], [0, 0.05]))
    assert list(analysis.costs) == ["a", "b"]
    gains = [only_b.mean() - both.mean(), only_a.mean() - both.mean()]
    assert_allclose(list(analysis.costs.values()), gains, rtol=0.02)
    spreads = [posterior_mean(peak, scattered(x, s)).std() for s in ([0.08, 0], [0, 0.05])]
    assert_allclose([analysis.spreads[n]["y"] for n in "ab"], spreads, rtol=0.03)


def test_a_worst_case_cost_is_a_gain_also_when_minimising():
    study = hill({"goal": "minimize"}, scatter="tolerance", risk="worst_case")
    analysis = Analysis(study.advisor())
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), -1).reshape(-1, 2)
    both, only_a, only_b = (
        posterior_mean(study, setting(analysis.found) + grid * width).max()
        for width in ([0.08, 0.05], [0.08, 0], [0, 0.05])
    )
    assert_allclose([analysis.costs[n] for n in "ab"], [both - only_b, both - only_a], rtol=0.1)


def test_progress_follows_the_best_allowed_run_and_counts_failed_rows():
    runs = design(24, "a")
    runs["y"] = np.sin(3 * runs.a).astype(object)
    runs.loc[0, "y"] = "failed"
    spec = {"constraints": ["a <= 0.4"], "inputs": {"a": {**UNIT, "sd": 0.05}}, "outcomes": MAXIMIZE}
    best, expected = -np.inf, {}
    for place, a in enumerate(runs.a[1:], 2):
        # The mean of sin(3(a + δ)) for Gaussian δ.
        value = np.sin(3 * a) * np.exp(-((3 * 0.05) ** 2) / 2)
        if a <= 0.4 and value > best:
            best = expected[place] = value
    places, values = Analysis(Study(spec, runs).advisor()).progress
    assert list(places) == list(expected)
    assert_allclose(values, list(expected.values()), atol=0.01)


def test_the_policy_follows_the_environment_and_beats_a_fixed_setting(oven):
    analysis = Analysis(oven.advisor(), {"e": 0.5})
    policy = analysis.policy("e")
    e, a = (np.array([row[name] for row in policy.settings]) for name in "ea")
    assert_allclose(a, e, atol=0.05)
    assert_allclose(policy.kept, -((0.5 - e) ** 2), atol=0.02)
    assert_allclose(policy.best[:, 0], 0, atol=0.02)


def test_the_policy_leaves_out_the_environments_that_allow_no_setting(oven):
    spec = {"constraints": ["a >= e + 0.3"], "inputs": {"a": UNIT}, "environment": {"e": UNIT}}
    policy = Analysis(Study(spec | {"outcomes": MAXIMIZE}, oven.runs).advisor(), {"e": 0.2}).policy("e", 4)
    e = np.linspace(oven.runs.e.min(), oven.runs.e.max(), 4)
    assert_allclose(policy.impossible, e[e > 0.7])
    assert_allclose([row["a"] for row in policy.settings], e[e <= 0.7] + 0.3, atol=1e-3)
    assert list(np.isnan(policy.kept)) == list(e[e <= 0.7] > 0.2)


@pytest.mark.parametrize(("setting", "measured"), [("low", "high"), ("value", "extrapolated"), ("self", "e")])
def test_a_variables_name_changes_no_number_of_the_policy(oven, setting, measured):
    spec = {"inputs": {setting: oven.spec.inputs["a"]}, "environment": {measured: UNIT}, "outcomes": MAXIMIZE}
    renamed = Study(spec, oven.runs.rename(columns={"a": setting, "e": measured}))
    table, expected = renamed.policy(points=3), oven.policy(points=3)
    assert table.to_numpy().tolist() == expected.to_numpy().tolist()
    keys = ["e", "self"] if setting == "self" else [f"environment.{measured}", f"inputs.{setting}"]
    assert list(table) == [*keys, "value", "low", "high", "extrapolated"]
    shown = Analysis(renamed.advisor(), {measured: 0.5}).policy(measured, 3)
    assert_allclose([row[setting] for row in shown.settings], expected.a)
    assert_allclose(shown.best, expected[["value", "low", "high"]])


def test_in_a_ball_an_inputs_spread_is_that_of_its_marginal():
    study = hill({"goal": "target", "target": 0.8}, scatter="tolerance", region="ball")
    analysis = Analysis(study.advisor())
    square = 2 * qmc.Halton(2, seed=0).random(4000) - 1
    disc = square[np.hypot(*square.T) <= 1]
    expected = posterior_mean(study, setting(analysis.found) + disc * [0.08, 0]).std()
    assert analysis.spreads["a"]["y"] == pytest.approx(expected, rel=0.02)
