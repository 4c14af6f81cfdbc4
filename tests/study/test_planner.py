"""The rules by which a study chooses its runs, and the reasons that it gives."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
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
