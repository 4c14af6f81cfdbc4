"""Outcomes as they come: over decades, mistyped, bounded, or beyond a gauge's reach."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from robustbo_torch import Study, StudyError

SHARES = (np.arange(200) + 0.5) / 200
LOG_SD, TARGET, WINDOW = 0.4, 3.0, (1.5, 6.0)


def spec(outcome, names="ab", **top):
    return {"inputs": {n: {"range": [0, 1], "sd": 0.03} for n in names}, "outcomes": {"y": outcome}, **top}


def design(count=30, names="ab"):
    return pd.DataFrame(stats.qmc.LatinHypercube(len(names), seed=5).random(count), columns=list(names))


def hill(runs):
    noise = np.random.default_rng(1).normal(0, 0.2, len(runs))
    return runs.assign(y=50 - 30 * (runs.a - 0.7) ** 2 - 20 * (runs.b - 0.4) ** 2 + noise)


def lognormal_table():
    """Repeats whose logarithms have exactly the true mean and sd."""
    x, errors = np.linspace(-0.1, 1.1, 13), stats.norm.ppf((np.arange(30) + 0.5) / 30)
    logs = log_median(x)[:, None] + LOG_SD * errors / errors.std(ddof=1)
    return pd.DataFrame({"x": x.repeat(30), "y": np.exp(logs).ravel(), "z": -x.repeat(30)})


def log_median(x):
    return 2.5 - 14 * (x - 0.55) ** 2


def in_use(x):
    """Equally likely outcomes: a row for each deviation within ±0.1, a column for each noise."""
    return np.exp(log_median(x + 0.2 * SHARES - 0.1)[:, None] + LOG_SD * stats.norm.ppf(SHARES))


def true_value(goal, risk, x):
    y, sign = in_use(x), 1 if goal in ("maximize", "yield") else -1
    if risk in ("var", "cvar"):
        worst_first = sign * np.sort(sign * (abs(y - TARGET) if goal == "target" else y).ravel())
        return worst_first[4000] if risk == "var" else worst_first[:4000].mean()
    inside = (y > WINDOW[0]) & (y < WINDOW[1])
    means = {"target": (y - TARGET) ** 2, "yield": inside}.get(goal, y).mean(-1)
    value = means.mean() if risk == "expectation" else sign * (sign * means).min()
    return value**0.5 if goal == "target" else value


@pytest.mark.parametrize(
    ("goal", "risk"),
    [
        (goal, risk)
        for goal in ("maximize", "minimize", "target", "yield")
        for risk in ("expectation", "worst_case", "var", "cvar")[: 2 if goal == "yield" else 4]
    ],
)
def test_every_goal_and_risk_means_the_outcome_itself_on_a_log_scale(goal, risk):
    keys = {"target": {"target": TARGET}, "yield": dict(zip(("low", "high"), WINDOW, strict=True))}
    outcomes = {"y": {"goal": goal, **keys.get(goal, {})}}
    study = Study(
        {"risk": risk, "inputs": {"x": {"range": [0, 1], "tolerance": 0.1}}, "outcomes": outcomes},
        lognormal_table(),
    )
    best, choose = study.recommend(), max if goal in ("maximize", "yield") else min
    delivered = true_value(goal, risk, best.inputs["x"])
    optimal, optimum = choose((true_value(goal, risk, x), x) for x in np.linspace(0, 1, 201))
    assert delivered == pytest.approx(optimal, rel=0.03)
    assert best.value == pytest.approx(delivered, rel=0.06)
    assert best.outcomes["y"].mean == pytest.approx(in_use(best.inputs["x"]).mean(), rel=0.04)
    # The next run is within about a tolerance of the optimum, or of its mirror image in the peak at 0.55.
    assert abs(study.ask()[0]["x"] - 0.55) == pytest.approx(abs(optimum - 0.55), abs=0.15)


def test_a_limit_holds_with_its_probability_on_a_log_scale():
    outcomes = {"z": {"goal": "minimize"}, "y": {"goal": "limit", "low": 2.0, "probability": 0.9}}
    study = Study(
        {"inputs": {"x": {"range": [0, 1], "tolerance": 0.1}}, "outcomes": outcomes}, lognormal_table()
    )
    best = study.recommend()
    assert (in_use(best.inputs["x"]) > 2).mean() == pytest.approx(0.9, abs=0.025)
    assert best.inputs["x"] > 0.55 and best.outcomes["y"].share == pytest.approx(0.9, abs=0.01)


def test_a_slip_is_named_with_its_row_its_value_and_the_value_expected():
    runs = hill(design())
    clean, right = Study(spec({"goal": "maximize"}), runs).recommend(), runs.y[11]
    runs.loc[11, "y"] = 455.0
    best = Study(spec({"goal": "maximize"}), runs).recommend()
    (warning,) = set(best.warnings) - set(clean.warnings)
    assert warning.startswith("y is 455 in row 13, where about ")
    assert float(warning.split()[8]) == pytest.approx(right, abs=0.6)
    assert best.value == pytest.approx(clean.value, abs=0.1)
    kept = Study(spec({"goal": "maximize"}, outliers="keep"), runs).recommend()
    assert kept.value > 55 and not any("row 13" in warning for warning in kept.warnings)


@pytest.mark.parametrize("is_real", [True, False])
def test_a_suspect_that_would_win_is_run_again_once(is_real):
    runs = hill(design())
    usual = runs.y[11]
    runs.loc[11, "y"] = 120.0
    study = Study(spec({"goal": "maximize"}) | {"inputs": {n: {"range": [0, 1]} for n in "ab"}}, runs)
    first, second = study.ask(2)
    assert first == runs.loc[11, ["a", "b"]].to_dict() != second
    study.tell(first, {"y": 119.8 if is_real else usual})
    best = study.recommend()
    if is_real:
        # Right beside so lone a spike the posterior expects a little more, and is very unsure of it.
        assert best.inputs == pytest.approx(dict(first), abs=0.02) and best.verdict.action != "use"
    assert (study.predict(first).value[0] if is_real else best.value) == pytest.approx(
        120 if is_real else 50, rel=0.1
    )


def test_a_suspect_that_changes_nothing_costs_no_run():
    runs = hill(design())
    worst = runs.y.idxmin()
    runs.loc[worst, "y"] /= 10
    assert Study(spec({"goal": "maximize"}), runs).ask()[0] != runs.loc[worst, ["a", "b"]].to_dict()


def test_no_figure_leaves_the_range():
    runs = design()
    runs["y"] = np.maximum(0, 3 - 4 * runs.a - runs.b)
    study = Study(spec({"goal": "minimize", "range": [0, np.inf]}), runs)
    best, table = study.recommend(), study.predict(design(9))
    assert 0 <= best.interval[0] <= best.value < 0.01 and best.nominal.interval[0] >= 0
    assert (table[["y_mean", "value", "low"]] >= 0).all(axis=None)
    runs.loc[2, "y"] = -2.0
    with pytest.raises(StudyError, match="row 4: y is -2, outside its range of 0 to inf"):
        Study(spec({"goal": "minimize", "range": [0, np.inf]}), runs).recommend()


def test_a_promise_far_beyond_the_runs_comes_with_a_warning():
    runs = design() / 3
    runs["y"] = 1 + 5 * runs.a + runs.b
    warnings = Study(spec({"goal": "maximize"}), runs).recommend().warnings
    assert any("far outside the" in warning for warning in warnings)


def test_an_outcome_that_no_model_fits_is_called_so():
    runs = design().assign(y=np.random.default_rng(0).normal(size=30))
    assert any(
        "predicts y badly" in warning
        for warning in Study(spec({"goal": "maximize"}), runs).recommend().warnings
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_bound_in_a_cell_is_a_result_that_stays_as_it_was_typed(tmp_path, suffix):
    runs, path = design(), tmp_path / f"runs.{suffix}"
    life = 900 - 2000 * ((runs.a - 0.5) ** 2 + (runs.b - 0.5) ** 2)
    runs["y"] = [">700" if y > 700 else y for y in life]
    runs.to_csv(path, index=False) if suffix == "csv" else runs.to_excel(path, index=False)
    study = Study(spec({"goal": "maximize"}), path)
    # The top of the parabola, less what the scatter costs.
    assert study.recommend().value == pytest.approx(900 - 4000 * 0.03**2, rel=0.02)
    study.tell({"a": 0.5, "b": 0.52}, {"y": ">700"})
    stored = pd.read_csv(path) if suffix == "csv" else pd.read_excel(path)
    assert (stored.y == ">700").sum() == (life > 700).sum() + 1


@pytest.mark.parametrize(
    ("outcome", "top", "message"),
    [
        ({"scale": "sqrt"}, {}, "scale"),
        ({"range": [5, 1]}, {}, "range"),
        ({"goal": "target", "target": 120, "range": [0, 100]}, {}, "range"),
        ({}, {"outliers": "drop"}, "outliers"),
    ],
)
def test_a_mistaken_key_is_named(outcome, top, message):
    with pytest.raises(StudyError, match=message):
        Study(spec({"goal": "maximize"} | outcome, **top))
