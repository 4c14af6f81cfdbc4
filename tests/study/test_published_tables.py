"""The main job on real experiments, from the command line. These skip where the tables are absent."""

import itertools
import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from robustbo_torch import Study
from robustbo_torch.cli import main
from robustbo_torch.study.tables.draft import draft_spec


def ranges(table, columns, scatter):
    """Inputs over the range of the runs, each with an sd of `scatter` times that range."""
    ends = {column: [float(table[column].min()), float(table[column].max())] for column in columns}
    return {
        column: {"range": [low, high], "sd": scatter * (high - low)} for column, (low, high) in ends.items()
    }


@pytest.fixture
def answers(tmp_path):
    """What `recommend` and `suggest` print for a spec and a table."""

    def ask(spec, runs, *options):
        lines = [f"constraints = {json.dumps(spec.get('constraints', []))}"]
        for part in ("inputs", "environment", "outcomes"):
            for name, keys in spec.get(part, {}).items():
                lines += [
                    f"[{part}.{json.dumps(name)}]",
                    *(f"{k} = {json.dumps(v)}" for k, v in keys.items()),
                ]
        (tmp_path / "study.toml").write_text("\n".join(lines))
        arguments = [str(tmp_path / "study.toml"), str(runs), "--json", *options]
        results = [CliRunner().invoke(main, [command, *arguments]) for command in ("recommend", "suggest")]
        assert [result.exit_code for result in results] == [0, 0], [result.output for result in results]
        return json.loads(results[0].stdout), json.loads(results[1].stdout)[0]

    return ask


@pytest.mark.long
def test_the_toughest_barrel_is_among_the_best_that_were_crushed(published_table, answers):
    table = pd.read_csv(path := published_table("crossed_barrel.csv"))
    inputs = {"n": {"values": [6, 8, 10, 12]}, **ranges(table, ["theta", "r", "t"], 0.03)}
    found, run = answers({"inputs": inputs, "outcomes": {"toughness": {"goal": "maximize"}}}, path)
    means = table.groupby(list(inputs)).toughness.mean()
    assert means.quantile(0.97) < found["value"] < table.toughness.max()
    assert found["value"] >= found["nominal"]["value"]
    # A few of the 1,800 barrels gave way far sooner than their twins, and only those may be named.
    twins = table.groupby(list(inputs)).toughness.transform("median")
    rows = [int(re.search(r"in row (\d+)", warning)[1]) - 2 for warning in found["warnings"]]
    assert len(rows) <= 3 and (table.toughness[rows] < twins[rows] / 5).all()
    assert found["inputs"]["n"] == 12 and run["n"] in (6, 8, 10, 12)


def test_withheld_silver_syntheses_are_predicted_with_honest_intervals(published_table):
    table = pd.read_csv(published_table("agnp.csv"))
    inputs = ranges(table, table.columns[:5], 0.03)
    is_withheld = table.groupby(list(inputs)).ngroup() % 4 == 0
    study = Study({"inputs": inputs, "outcomes": {"loss": {"goal": "minimize"}}}, table[~is_withheld])
    predicted = study.predict(table[is_withheld])
    error = table.loss[is_withheld] - predicted.loss_mean
    assert np.sqrt((error**2).mean()) < 0.35 * table.loss.std()
    assert 0.8 < (error.abs() <= 1.645 * predicted.loss_sd).mean() < 0.98
    assert study.recommend().value < table.loss.quantile(0.1)


def test_a_polymer_blend_adds_up(published_table, answers):
    table = pd.read_csv(path := published_table("p3ht.csv"), encoding="utf-8-sig")
    spec = {
        "constraints": [" + ".join(f"`{column}`" for column in table.columns[:5]) + " == 100"],
        "inputs": ranges(table, table.columns[:5], 0.01),
        "outcomes": {table.columns[5]: {"goal": "maximize"}},
    }
    found, run = answers(spec, path)
    assert [sum(found["inputs"].values()), sum(run.values())] == pytest.approx([100, 100], abs=1e-6)
    nearest = np.linalg.norm(table.iloc[:, :5] - list(found["inputs"].values()), axis=1).argsort()[:20]
    assert found["value"] == pytest.approx(table.iloc[nearest, 5].mean(), rel=0.2)
    assert found["value"] > 2 * table.iloc[:, 5].median()


def test_a_concrete_mix_hits_a_slump_and_a_strength(published_table, answers):
    table = pd.read_csv(path := published_table("slump_test.csv"))
    slump, _, strength = table.columns[8:]
    # On a skewed scale the noise depends on the mean, and the least error lies off the target.
    outcomes = {
        slump: {"goal": "target", "target": 20, "scale": "linear"},
        strength: {"goal": "target", "target": 40},
    }
    found = answers({"inputs": ranges(table, table.columns[1:8], 0.02), "outcomes": outcomes}, path)[0]
    assert [found["outcomes"][name]["mean"] for name in outcomes] == pytest.approx([20, 40], abs=1)
    assert found["value"] < found["nominal"]["value"]


def test_wind_turbines_keep_their_distance(published_table, answers):
    table = pd.read_csv(path := published_table("wind_farm_runs.csv"))
    pairs = list(itertools.combinations("1234", 2))
    spec = {
        "constraints": [f"sqrt((X{i} - X{j})^2 + (Y{i} - Y{j})^2) >= 160" for i, j in pairs],
        "inputs": {f"X{i}": {"range": [262878, 264778]} for i in "1234"}
        | {f"Y{i}": {"range": [6504714, 6506614]} for i in "1234"},
        "environment": {"WD": {"range": [90, 135]}},
        "outcomes": {"AEP": {"goal": "maximize"}},
    }
    found, run = answers(spec, path, "--env", "WD=110")
    for at in (found["inputs"], run):
        assert min(np.hypot(at[f"X{i}"] - at[f"X{j}"], at[f"Y{i}"] - at[f"Y{j}"]) for i, j in pairs) >= 160
    assert run["WD"] == 110 and found["value"] > table.AEP[(table.WD - 110).abs() < 5].quantile(0.8)


@pytest.mark.parametrize("risk", ["expectation", "worst_case"])
def test_the_connectors_crossed_array_gives_the_classical_answer(published_table, risk):
    inputs, noise = {n: {"values": [1, 2, 3]} for n in "ABCD"}, {n: {"values": [1, 2]} for n in "EFG"}
    spec = {"risk": risk, "inputs": inputs, "noise": noise, "outcomes": {"Pof": {"goal": "maximize"}}}
    study = Study(spec, published_table("connector.csv"))
    found = study.recommend()
    assert found.inputs["A"] == 2 and found.inputs["C"] in (2, 3) and not found.warnings
    assert found.interval[0] < study.predict({"A": 2, "B": 2, "C": 3, "D": 1}).value[0] < found.interval[1]


def test_the_solder_boards_are_read_as_they_stand_and_no_count_is_negative(published_table):
    path = published_table("wave_solder.csv")
    spec = tomllib.loads(draft_spec(path))
    spec["outcomes"]["y"]["goal"] = "minimize"
    study = Study(spec, path)
    found = study.recommend()
    everywhere = study.predict(
        pd.DataFrame(itertools.product([1, 2], repeat=7), columns=list(spec["inputs"]))
    )
    assert len(study.advisor().done) == 48 and (everywhere[["y_mean", "low"]] >= 0).all(axis=None)
    # The three largest effects by regression on the logarithm.
    assert [found.inputs[name] for name in ("flux", "speed", "temp")] == [2, 1, 2] and not found.warnings
