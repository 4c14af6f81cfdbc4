"""The rules by which a study chooses its runs, and the reasons that it gives."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from robustbo_torch import Study
from robustbo_torch.study.advice.defaults import DEFAULTS
from robustbo_torch.study.advice.planner import RULES, Planner
from robustbo_torch.study.advice.planning.state import Run
from robustbo_torch.study.summary import reasons_text

UNIT, MAXIMIZE = {"range": [0, 1]}, {"y": {"goal": "maximize"}}
SQUARE = {"inputs": {"a": UNIT, "b": UNIT}, "outcomes": MAXIMIZE}


def design(count, columns="ab", seed=0):
    return pd.DataFrame(qmc.LatinHypercube(len(columns), seed=seed).random(count), columns=list(columns))


def test_a_reason_stays_with_its_setting_from_suggest_to_the_objective():
    study, seen = Study(SQUARE), []
    (suggested,) = study.suggest()
    (asked,) = pickle.loads(pickle.dumps(study.ask()))
    assert suggested == asked and (suggested.run, asked.run) == (None, 1)
    Study(SQUARE).run(lambda setting: seen.append(setting.reason) or {"y": 1.0}, 1, progress=False)
    assert [suggested.reason, asked.reason, *seen] == ["fills the space"] * 3


def test_the_first_rule_that_applies_decides_and_sees_the_batch_so_far():
    def second_at_the_top(state):
        if len(state.pending) == 1:
            yield Run(state.domain.high, f"one of the last {state.wanted}")

    batch = Planner((second_at_the_top, *RULES)).suggest(Study(SQUARE).advisor(), 3, {})
    assert [run.reason for run in batch] == ["fills the space", "one of the last 2", "fills the space"]
    assert batch[1] == {"a": 1, "b": 1}


def test_a_stray_run_that_would_decide_is_repeated_once_and_named_by_its_row():
    runs = design(30).assign(y=lambda runs: np.sin(3 * runs.a) + runs.b)
    runs.loc[7, "y"] = 30
    first, second = Study(SQUARE, runs).suggest(2)
    assert first == runs.loc[7, ["a", "b"]].to_dict() != second
    assert first.reason.startswith("repeats row 9,")


@pytest.mark.parametrize(("share", "repeats"), [(0.1, 2), (0.25, 4)])
def test_the_defaults_set_how_many_runs_are_repeats(share, repeats):
    runs = design(12).assign(y=lambda runs: runs.a + np.random.default_rng(0).normal(0, 0.1, 12))
    study = Study(SQUARE | {"outcomes": {"y": {"goal": "target", "target": 0.5}}}, runs)
    planner = Planner(defaults=replace(DEFAULTS, repeated_share=share))
    batch = planner.suggest(study.advisor(), repeats + 1, {})
    expected = [True] * repeats + [False]
    assert (
        [run["a"] in set(runs.a) for run in batch] == ["repeats" in run.reason for run in batch] == expected
    )


def test_settings_with_one_reason_share_a_line():
    assert reasons_text(list("aaabaa")) == "Settings 1 to 3, 5, 6: a.\nSetting 4: b."
    assert reasons_text(list("ab"), [8, 9]) == "Run 8: a.\nRun 9: b."


def screen():
    """Three labels of 4, 12 and 4 values, whose effects add."""
    counts = {"base": 4, "ligand": 12, "solvent": 4}
    inputs = {name: {"values": [f"{name}{i}" for i in range(count)]} for name, count in counts.items()}

    def outcome(setting):
        return {"y": sum(np.sin(2.0 * inputs[name]["values"].index(setting[name])) for name in inputs)}

    return {"inputs": inputs, "outcomes": MAXIMIZE}, outcome


def test_among_labels_the_model_chooses_from_the_sixth_run_and_the_verdict_still_waits():
    spec, outcome = screen()
    study, reasons = Study(spec), []
    study.run(lambda setting: reasons.append(setting.reason) or outcome(setting), 6, progress=False)
    assert [reason == "fills the space" for reason in reasons] == [True] * 5 + [False]
    assert study.recommend().verdict.action == "too_early"


def test_a_batch_among_labels_tries_different_ones():
    spec, outcome = screen()
    study = Study(spec)
    for setting in study.ask(8):
        study.tell(setting, outcome(setting))
    batch = pd.DataFrame(study.ask(6))
    assert not batch.duplicated().any() and batch.ligand.nunique() >= 3


@pytest.mark.parametrize(
    ("method", "noise", "seed"), [("expected_improvement", 0.05, 105), ("auto", 0.2, 102)]
)
def test_a_batch_differs_in_what_matters_and_keeps_no_idle_input_at_one_end(method, noise, seed):
    runs = design(30, "abcd", seed)
    errors = np.random.default_rng(seed - 100).normal(0, noise, 30)
    runs["y"] = np.sin(4 * runs.a) - 3 * (runs.b - 0.4) ** 2 + errors
    spec = {"method": method, "inputs": dict.fromkeys("abcd", UNIT), "outcomes": MAXIMIZE}
    batch = pd.DataFrame(Study(spec, runs).suggest(6))
    assert pdist(batch[["a", "b"]], "chebyshev").min() > 0.019
    for name, end in itertools.product("cd", (0, 1)):
        assert ((batch[name] - end).abs() < 0.02).sum() <= 3


def test_a_weak_input_with_a_sure_slope_stays_at_its_better_end():
    runs = design(30).assign(y=lambda runs: np.sin(4 * runs.a) + 0.1 * runs.b)
    batch = Study(SQUARE | {"method": "expected_improvement"}, runs).suggest(3)
    assert batch[0]["b"] == 1 and not any("idle" in run.reason for run in batch)


@pytest.mark.parametrize(
    ("outcome", "floor", "hit"),
    [
        ({"goal": "maximize", "range": [0, 100]}, 0, 2),
        ({"goal": "maximize"}, 0, 40),
        ({"goal": "minimize"}, 100, 97),
        ({"goal": "target", "target": 50}, 0, 5),
    ],
)
def test_the_first_run_to_leave_a_floor_is_followed_up(outcome, floor, hit):
    runs = design(20, seed=hit).assign(y=[floor] * 8 + [hit] + [floor] * 11)
    batch = pd.DataFrame(Study(SQUARE | {"outcomes": {"y": outcome}}, runs).suggest(3))
    is_near = cdist(batch, runs[["a", "b"]]).argmin(1) == 8
    # A hit that is far short of a target is repeated, and the other runs look for the target elsewhere too.
    assert (is_near[0] if "target" in outcome else is_near.all()) and not batch.duplicated().any()


def test_a_flat_table_is_filled():
    flat = design(12).assign(y=0.0)
    assert Study(SQUARE, flat).suggest() == Study(SQUARE | {"method": "space_filling"}, flat).suggest()
