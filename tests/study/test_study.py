import math

import numpy as np
import pandas as pd
import pytest

from robustbo_torch import Study, StudyError

SPEC = {
    "method": "space_filling",
    "inputs": {
        "x": {"range": [0, 1], "column": "x (mm)"},
        "n": {"values": [2, 4]},
        "k": {"values": ["a", "b"]},
    },
    "environment": {"e": {"range": [10, 20]}},
    "outcomes": {"y": {"goal": "maximize"}},
}
SETTING = {"x": 0.5, "n": 2, "k": "a", "e": 15}
RIDGE = {
    "inputs": {"x": {"range": [0, 1], "column": "x (mm)"}},
    "environment": {"e": {"range": [0, 1]}},
    "outcomes": {"y": {"goal": "maximize"}},
}


@pytest.fixture(params=[None, "runs.csv", "runs.xlsx"])
def study(request, tmp_path):
    return Study(SPEC, request.param and tmp_path / request.param)


@pytest.fixture(scope="module")
def ridge():
    """The best x equals e."""
    x, e = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 1, 6)))
    return Study(RIDGE, pd.DataFrame({"x (mm)": x, "e": e, "y": -((x - e) ** 2)}))


def test_asked_runs_are_pending_until_they_are_told(study):
    first, second, third = study.ask(3, {"e": 15})
    assert [first.run, second.run, third.run] == [1, 2, 3]
    assert {name: type(value) for name, value in first.items()} == {
        "x": float,
        "n": int,
        "k": str,
        "e": float,
    }
    study.tell(dict(second), {"y": 2})
    study.tell({**third, "x": 0.125}, {"y": math.nan}, run=3)
    runs = study.runs
    assert runs["x (mm)"].tolist() == [first["x"], second["x"], 0.125]
    assert runs.y.fillna("pending").tolist() == ["pending", 2, "failed"]


def test_a_run_is_completed_with_the_environment_that_it_really_had(study):
    first, second = study.ask(2, {"e": 15})
    study.tell({**first, "e": 99}, {"y": 1})
    second["x"] = 0.25
    study.tell(second, {"y": 2})
    assert study.runs[["x (mm)", "e", "y"]].to_numpy().tolist() == [[first["x"], 99, 1], [0.25, 15, 2]]


def test_of_equal_pending_runs_the_one_with_the_same_environment_is_completed():
    study = Study(SPEC, pd.DataFrame({"x (mm)": 0.5, "n": 2, "k": "a", "e": [12, 15], "y": None}))
    study.tell(SETTING, {"y": 1})
    assert study.runs.y.fillna(0).tolist() == [0, 1]


def test_telling_again_adds_a_repeat_and_never_overwrites(study):
    study.tell(SETTING, {"y": 1})
    study.tell(SETTING, {"y": np.array([2.0])})
    with pytest.raises(StudyError, match="run 1 has its result already"):
        study.tell(SETTING, {"y": 3}, run=1)
    assert study.runs.y.tolist() == [1, 2]


def test_an_outcome_can_be_told_later():
    study = Study({**SPEC, "outcomes": {**SPEC["outcomes"], "z": {"goal": "limit", "low": 0}}})
    study.tell(SETTING, {"y": 1, "z": None})
    study.tell(SETTING, {"y": None, "z": 2}, run=1)
    assert study.runs[["y", "z"]].to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.ask(), 'lacks "e".*--env e=VALUE'),
        (lambda s: s.recommend(), 'lacks "e"'),
        (lambda s: s.ask(1, {"e": 15, "f": 1}), 'unknown name "f"'),
        (lambda s: s.ask(1, {"e": math.nan}), "e is .* not a finite number"),
        (lambda s: s.ask(0, {"e": 15}), "n is"),
        (lambda s: s.tell({"x": 0.5, "n": 2, "k": "a"}, {"y": 1}), 'lacks "e"'),
        (lambda s: s.tell({**SETTING, "k": "c"}, {"y": 1}), 'k is "c"'),
        (lambda s: s.tell({**SETTING, "x": "half"}, {"y": 1}), 'x is "half"'),
        (lambda s: s.tell(SETTING, {"Y": 1}), 'Did you mean "y"'),
        (lambda s: s.tell(SETTING, {}), 'lacks "y"'),
        (lambda s: s.tell(SETTING, {"y": "good"}), 'y is "good"'),
        (lambda s: s.tell(SETTING, 1.0), "Pass a dict"),
        (lambda s: s.tell(SETTING, {"y": 1}, run=4), "no run 4"),
        (lambda s: s.recommend({"e": 15}), "runs.csv: .*no finished runs"),
        (lambda s: s.predict({"x": 0.5, "n": 2, "k": "a"}), 'no column "e"'),
        (lambda s: s.predict([SETTING, {**SETTING, "n": math.nan}]), "row 3: n is empty"),
        (lambda s: s.predict([SETTING, {}]), "row 3: has no value"),
        (lambda s: s.run(lambda setting: 1, 3), 'lacks "e"'),
        (lambda s: s.run(lambda setting: 1, 3, workers=0), "workers is"),
    ],
)
def test_a_mistaken_call_is_named_and_writes_nothing(tmp_path, call, message):
    with pytest.raises(StudyError, match=message):
        call(Study(SPEC, tmp_path / "runs.csv"))
    assert not (tmp_path / "runs.csv").exists()


def test_a_dataframe_is_copied_with_its_other_columns():
    frame = pd.DataFrame(
        {"note": ["keep"], "x (mm)": 0.5, "n": 2, "k": "a", "e": 15, "y": math.nan}, index=[7]
    )
    before, study = frame.copy(), Study(SPEC, frame)
    study.tell(SETTING, {"y": 1})
    study.tell(SETTING, {"y": math.inf})
    pd.testing.assert_frame_equal(frame, before)
    assert study.runs.note[0] == "keep" and study.runs.y.tolist() == [1, "failed"]
    pd.testing.assert_frame_equal(Study(SPEC, study.runs).runs, study.runs)


def test_the_table_is_the_only_state(tmp_path):
    path = tmp_path / "runs.csv"
    study = Study(SPEC, path)
    study.ask(2, {"e": 15})
    advisor = study.advisor()
    assert study.advisor() is advisor
    Study(SPEC, path).tell(SETTING, {"y": 1})
    assert study.advisor() is not advisor
    assert study.suggest(2, {"e": 12}) == Study(SPEC, study.runs).ask(2, {"e": 12})


def test_predict_takes_names_or_headers_in_any_container(ridge):
    frame = pd.DataFrame({"e": [0.5, 0.1], "x (mm)": [0.5, 0.9], "other": "text"}, index=["p", "q"])
    predicted = ridge.predict(frame)
    assert predicted.y_mean.to_dict() == pytest.approx({"p": 0, "q": -0.64}, abs=0.02)
    assert ridge.predict([{"x": 0.9, "e": 0.1}]).y_mean[0] == pytest.approx(predicted.y_mean["q"])
    assert ridge.predict({"x": 0.9, "e": 0.1}).y_mean[0] == pytest.approx(predicted.y_mean["q"])
    assert list(ridge.predict(frame[:0])) == list(predicted)


def test_the_policy_and_the_recommendation_follow_the_environment(ridge):
    assert ridge.policy([{"e": 0.3}, {"e": 0.7}]).x.tolist() == pytest.approx([0.3, 0.7], abs=0.03)
    assert ridge.recommend({"e": 0.3}).inputs["x"] == pytest.approx(0.3, abs=0.03)


def test_a_policy_spreads_a_logarithmic_environment_evenly_over_its_decades():
    spec = RIDGE | {"environment": {"e": {"range": [1, 100], "log": True}}}
    runs = pd.DataFrame({"x (mm)": [0.1, 0.9, 0.5, 0.3, 0.7], "e": [1, 3, 10, 30, 100], "y": [1, 2, 4, 3, 2]})
    policy = Study(spec, runs).policy(points=3)
    assert policy.e.tolist() == pytest.approx([1, 10, 100]) and not policy.extrapolated.any()
