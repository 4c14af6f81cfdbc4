"""Tables on which a best fit would be sure and wrong."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm, qmc

from robustbo_torch import Study, StudyError

UNIT = {"range": [0, 1], "sd": 0.02}


def spread_runs(count, seed, names="ab"):
    return pd.DataFrame(qmc.LatinHypercube(len(names), seed=seed).random(count), columns=list(names))


def errors(count, seed=0):
    """With an sd of exactly one, so that an interval need not also cover the luck of the sample."""
    drawn = np.random.default_rng(seed).normal(size=count)
    return drawn / drawn.std(ddof=1)


def study_of(runs, inputs=None, **outcomes):
    return Study({"inputs": inputs or {"a": UNIT, "b": UNIT}, "outcomes": outcomes}, runs)


def factorial(seed, **outcome):
    """Its best corner has a mean of 24, and the noise an sd of 1."""
    runs = pd.DataFrame(itertools.product((0, 1), repeat=4), columns=list("abcd"))
    runs["y"] = 18 + 4 * runs.a + 2 * runs.c + errors(16, seed)
    return study_of(
        runs, {name: {"values": [0, 1]} for name in "abcd"}, y={"goal": "yield", "low": 22} | outcome
    )


def test_a_factorial_without_repeats_has_intervals_that_hold_its_spread_and_capability():
    found = [factorial(seed).recommend().outcomes["y"] for seed in range(6)]
    for name, truth in (("spread", 1), ("cpk", 2 / 3), ("ppm", 1e6 * norm.sf(2))):
        ends = [getattr(use, f"{name}_interval") for use in found]
        assert sum(low < truth < high for low, high in ends) >= 5, name
    assert all(0.5 < use.spread < 2 for use in found)


def test_the_interval_of_a_spread_is_about_that_of_chi_squared():
    runs = spread_runs(40, 0, "a")
    runs["y"] = 10 * runs.a + 0.5 * np.random.default_rng(0).normal(size=40)
    squares = np.polyfit(runs.a, runs.y, 1, full=True)[1][0]
    use = study_of(runs, {"a": {"range": [0, 1]}}, y={"goal": "maximize"}).recommend().outcomes["y"]
    assert use.spread_interval == pytest.approx(np.sqrt(squares / chi2.ppf([0.95, 0.05], 38)), rel=0.1)


@pytest.mark.parametrize(("gauge", "spread"), [(0, 1.3), (0.5, 1.2)])
def test_a_stated_sd_between_repeats_is_the_spread_less_the_gauge(gauge, spread):
    use = factorial(0, repeat_sd=1.3, measurement_sd=gauge).recommend().outcomes["y"]
    assert use.spread == pytest.approx(spread, rel=1e-3)
    # A member on another scale takes the noise to that scale, to first order.
    assert use.spread_interval == pytest.approx([spread] * 2, rel=0.03)


def test_runs_that_are_stated_to_be_exact_are_all_kept_and_passed_through():
    runs = spread_runs(20, 1)
    runs["y"] = np.sin(3 * runs.a) + runs.b
    runs.loc[7, "y"] += 9
    study = study_of(runs, y={"goal": "maximize", "repeat_sd": 0})
    predicted = study.predict(runs[["a", "b"]])
    assert (
        predicted.y_mean.tolist() == pytest.approx(runs.y.tolist(), abs=1e-2) and predicted.y_sd.max() < 1e-2
    )


@pytest.mark.parametrize("stated", [0, 0.02])
def test_repeats_that_contradict_the_stated_sd_are_named(stated):
    runs = pd.concat([spread_runs(10, 0)] * 2, ignore_index=True)
    runs["y"] = runs.a + runs.b + 0.2 * np.random.default_rng(0).normal(size=20)
    best = study_of(runs, y={"goal": "maximize", "repeat_sd": stated}).recommend()
    assert best.verdict.action != "use" and any(f"repeat_sd = {stated}" in text for text in best.warnings)


def test_a_gauge_cannot_err_by_more_than_repeats_differ():
    with pytest.raises(StudyError, match="below its measurement_sd"):
        study_of(None, y={"goal": "maximize", "repeat_sd": 0.1, "measurement_sd": 0.2})


def test_the_shares_of_variance_have_intervals_around_the_true_ones():
    holds = []
    for seed in range(5):
        runs = spread_runs(24, seed)
        runs["y"] = 10 * runs.a + 5 * runs.b + 0.2 * errors(24, seed)
        intervals = study_of(runs, y={"goal": "target", "target": 7}).sensitivity().attrs["intervals"]["y"]
        for source, truth in (("a", 4 / 9), ("b", 1 / 9), ("process noise", 4 / 9)):
            low, high = intervals[source]
            holds.append(low < truth < high < low + 0.5)
    assert np.mean(holds) >= 0.8


def test_a_limit_holds_as_often_as_asked_by_the_figure_that_is_reported():
    runs = spread_runs(14, 3)
    runs = runs.assign(y=runs.a + runs.b + 0.08 * errors(14, 1), z=2 * runs.a + runs.b + 0.08 * errors(14, 2))
    best = study_of(
        runs, y={"goal": "maximize"}, z={"goal": "limit", "high": 2, "probability": 0.99}
    ).recommend()
    assert 0.988 < best.outcomes["z"].share < 0.995


@pytest.mark.parametrize(
    ("b", "column", "words"),
    [
        (UNIT, lambda runs: 0.5, "Every run has the same b"),
        (UNIT, lambda runs: 1 - runs.a, "a and b are tied together"),
        ({"values": ["old", "new"]}, lambda runs: "old", 'No run has b = "new"'),
    ],
)
def test_what_the_runs_cannot_show_is_named_and_wide(b, column, words):
    runs = pd.DataFrame({"a": np.linspace(0, 1, 14)})
    runs = runs.assign(b=column, y=np.sin(3 * runs.a) + 0.02 * np.random.default_rng(0).normal(size=14))
    study = study_of(runs, {"a": UNIT, "b": b}, y={"goal": "maximize"})
    best = study.recommend()
    # Another label may be better, but takes nothing from the one that was run.
    assert any(words in text for text in best.warnings) and (best.verdict.action == "use") == (b is not UNIT)
    seen, unseen = study.predict(
        [{"a": 0.5, "b": each} for each in ((0.5, 1) if b is UNIT else b["values"])]
    ).y_sd
    assert unseen > 4 * seen


def test_a_tie_that_the_spec_states_is_no_surprise():
    runs = spread_runs(16, 0) / 2
    runs = runs.assign(c=1 - runs.a - runs.b, y=runs.a - runs.b**2)
    spec = {"inputs": dict.fromkeys("abc", UNIT), "outcomes": {"y": {"goal": "maximize"}}}
    for constraints in ([], ["a + b + c == 1"]):
        warnings = Study(spec | {"constraints": constraints}, runs).recommend().warnings
        assert any("a, b and c are tied" in text for text in warnings) == (not constraints)


def bowl(a, b):
    return 2 + 5 * (a - 0.35) ** 2 + 2 * (b - 0.3) ** 2


@pytest.mark.parametrize(
    ("sign", "penalty"),
    [(1, lambda y: 1e10), (1, lambda y: 1e6 + y), (-1, lambda y: -999)],
    ids=["1e10", "added", "-999"],
)
def test_a_penalty_for_a_crash_is_named_and_the_real_runs_decide(sign, penalty):
    runs = spread_runs(22, 4)
    real = sign * bowl(runs.a, runs.b)
    runs["y"] = np.where(runs.a + runs.b > 1.4, penalty(real), real)
    best = study_of(runs, y={"goal": "minimize" if sign > 0 else "maximize"}).recommend()
    assert any("penalty for a crash" in text for text in best.warnings)
    assert bowl(**best.inputs) < 2.01 and sign * best.value == pytest.approx(2.003, abs=0.02)


@pytest.mark.parametrize(
    ("y", "stated"),
    [
        (lambda a: np.exp(25 * a), {}),
        (lambda a: np.where(a > 0.7, -1000, a), {}),
        (lambda a: np.where(a > 0.7, 1000, a), {"range": [0, 1000]}),
    ],
    ids=["steep", "good side", "end of the range"],
)
def test_a_far_value_that_may_be_real_is_no_penalty(y, stated):
    runs = spread_runs(16, 0).assign(y=lambda runs: y(runs.a))
    assert not len(study_of(runs, y={"goal": "minimize"} | stated).advisor().failed)


@pytest.mark.parametrize("moved", [0, 0.3])
def test_a_block_that_moves_the_optimum_is_named(moved):
    runs = spread_runs(36, 0).assign(day=["first"] * 26 + ["second"] * 10)
    is_second = runs.day == "second"
    runs["y"] = (
        bowl(runs.a - moved * is_second, runs.b) + is_second + 0.03 * np.random.default_rng(0).normal(size=36)
    )
    spec = {"inputs": {"a": UNIT, "b": UNIT}, "blocks": {"day": {}}, "outcomes": {"y": {"goal": "minimize"}}}
    assert any("more than shift" in text for text in Study(spec, runs).recommend().warnings) == bool(moved)


def awkward(rng):
    """A response to maximise, with values that could mislead the choice of a scale."""
    center, width = rng.uniform(0.2, 0.8, 2), rng.uniform(0.08, 0.3)

    def distance(X):
        return np.square((X - center) / width).sum(-1)

    return [
        lambda X: np.exp(-4 * distance(X)),
        lambda X: 0.2 * X[..., 0] ** 60 + 3 * np.exp(-distance(X)),
        lambda X: np.where(X.sum(-1) > center.sum() + 0.35, -1e10, -distance(X)),
        lambda X: 1 / (distance(X) + 0.05),
        lambda X: -1 / (1e-9 + abs(X[..., 0] - center[0])) - distance(X),
        lambda X: np.maximum(0, 50 - 15 * distance(X)),
        lambda X: np.round(5 * np.exp(-distance(X) / 4)),
        lambda X: -np.exp(np.minimum(distance(X), 300)),
    ], center


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(s, marks=pytest.mark.long) for s in range(8, 64))]
)
def test_no_answer_is_both_signed_off_and_far_worse_than_the_best_run(seed):
    rng = np.random.default_rng(seed)
    functions, center = awkward(rng)
    response = functions[seed % len(functions)]
    # As after a loop, some runs crowd around the best.
    X = np.vstack([spread_runs(20, seed), (center + 0.06 * rng.normal(size=(6, 2))).clip(0, 1)])
    runs = pd.DataFrame(X, columns=["a", "b"]).assign(y=response(X))
    best = study_of(
        runs, {name: {"range": [0, 1], "sd": 0.002} for name in "ab"}, y={"goal": "maximize"}
    ).recommend()
    delivered, top = response(np.array([*best.inputs.values()])), runs.y.max()
    assert best.verdict.action != "use" or delivered >= top - 0.2 * (top - runs.y.median())
