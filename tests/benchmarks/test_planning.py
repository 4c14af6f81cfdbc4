"""The suites on how a study chooses its runs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks.jobs import Job, run
from benchmarks.publishing.planning import as_ablations, pools_tables, rules_table
from benchmarks.suites import rules
from benchmarks.suites.designs import d_efficiency, face_centred_composite, prediction_variance
from benchmarks.suites.rule_problems import SITUATIONS
from robustbo_torch import Study
from tests.reference import long


def test_the_scores_of_designs_have_their_known_values():
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
    assert d_efficiency(corners) == approx(1) and d_efficiency(corners / 2) == approx(0.25**0.75)
    # Through three points, the Lagrange polynomials' squares have the means 2/15, 8/15 and 2/15.
    assert prediction_variance(np.array([[-1.0], [0.0], [1.0]])) == approx(0.8)


def test_a_composite_has_the_usual_runs_and_no_aliased_pairs():
    assert [len(face_centred_composite(inputs)) for inputs in (3, 5, 8)] == [17, 29, 83]
    corners = face_centred_composite(8)[:64]
    pairs = np.column_stack([corners, *(a * b for a, b in itertools.combinations(corners.T, 2))])
    assert pairs.T @ pairs == approx(64 * np.eye(36))


@pytest.fixture
def data(tmp_path):
    """A stand-in for a published table: each setting twice, with the mean a + b."""
    grid = pd.DataFrame(itertools.product(range(3), repeat=2), columns=list("ab"))
    grid = grid.assign(c=grid.a**2, d=grid.b**2, e=grid.a * grid.b)
    pd.concat([grid.assign(y=grid.a + grid.b + error) for error in (-1, 1)]).to_csv(
        tmp_path / "agnp.csv", index=False
    )
    return tmp_path


@pytest.mark.parametrize("method", ["auto", "auto_in_fives", "botorch", long("ax"), "random"])
def test_a_method_that_may_run_a_whole_pool_finds_its_best(method, data):
    result = run(Job("pools", "agnp", method, (0,), budget=9, data=data))
    (best,) = result["final"]["best"]
    assert best == sorted(best, reverse=True) and best[-1] == 0 and result["final"]["regret"] == [0]
    assert f"| agnp | {method} | 1 | 9 |" in pools_tables([result])


def test_a_real_study_runs_without_the_rule_and_has_it_again_afterwards(monkeypatch):
    def reasons(task, seed):
        runs = pd.DataFrame({"x": np.linspace(0, 1, 9), "y": 0})
        spec = {
            "inputs": {"x": {"range": [0, 1]}},
            "outcomes": {"y": {"goal": "maximize"}},
            "outliers": "keep",
        }
        return float("the same outcome" in Study(spec, runs).suggest()[0].reason)

    case = type("Hit", (), {"runs": lambda self, task: 1, "loss": staticmethod(reasons)})()
    monkeypatch.setitem(rules.EXPERIMENT.cases, "hit", case)
    acts, idles = (
        run(Job("rules", "hit", f"without_{rule}", (0,)))["final"]
        for rule in ("fill_while_flat", "repeat_a_suspect")
    )
    assert (acts["loss"], acts["acted"], idles["loss"], idles["acted"]) == ([0], [1], [1], [0])
    assert reasons(None, 0) == 1


@pytest.mark.parametrize("name", SITUATIONS)
def test_a_situations_regret_is_zero_at_its_best(name):
    loop = SITUATIONS[name]()
    dim = len(loop.spec["inputs"])
    grid = itertools.product(np.linspace(0, 1, 121 if dim <= 2 else 11), repeat=dim)
    assert min(loop.regret(np.array(x)) for x in grid) == approx(0, abs=2e-3)


def stored(method, losses):
    seeds = list(range(len(losses)))
    return {
        "problem": "small_island",
        "method": method,
        "seeds": seeds,
        "runs": [16],
        "final": {"loss": losses},
    }


@pytest.mark.parametrize(("saved", "verdict"), [(8, "pays in the mean"), (2, "")])
def test_a_rule_that_saves_enough_studies_from_a_large_loss_pays_in_the_mean(saved, verdict):
    without = [1.0] * saved + [0.001] * 14 + [0.004] * (26 - saved)
    table = rules_table([stored("auto", [0.003] * 40), stored("without_fill_while_flat", without)])
    assert table.endswith(f"| 26 : 14 | {verdict} |")


def test_a_rule_pays_only_where_chance_does_not_explain_its_lead():
    table = rules_table(
        [
            stored("auto", [1.0] * 8),
            stored("without_repeat_a_suspect", [2.0, 3, 4, 5, 6, 7]),
            stored("without_fill_while_flat", [2.0, 0.5, 3, 0.4, 1, 1]),
        ]
    )
    flat, suspect = table.splitlines()[2:]
    assert flat.endswith("| 2 : 2 |  |") and suspect.endswith("| 6 | 16 | 1 | 4.5 | 1 | 4.5 | 6 : 0 | pays |")


def test_a_batched_suites_last_regrets_count_for_a_rule_that_it_turned_off():
    def curve(problem, method, regret):
        job = {"suite": "environment", "problem": problem, "method": method, "seeds": [0, 1], "runs": [5, 9]}
        return job | {"curves": {"regret": [[7, 7], [regret] * 2]}}

    methods = {"auto": 1, "ei": 3, "without_another_hill": 2}
    results = [curve("levy", "auto", 5), *(curve("hartmann", *each) for each in methods.items())]
    (row,) = rules_table(as_ablations(results)).splitlines()[2:]
    assert row == "| `another_hill` | hartmann (environment) | 2 | 9 | 1 | 2 | 1 | 2 | 2 : 0 |  |"
