"""First designs, against the classical ones and against least squares."""

import itertools

import numpy as np
import pandas as pd
import pytest

from robustbo_torch import Study, StudyError
from robustbo_torch.study.advice.planning.arrays import hadamard

UNIT, CODED, MAXIMIZE = {"range": [0, 1]}, {"range": [-1, 1]}, {"y": {"goal": "maximize"}}


def study_of(design, inputs, runs=None, seed=0, **top):
    inputs = inputs if isinstance(inputs, dict) else dict.fromkeys(inputs, CODED)
    return Study({"design": design, "inputs": inputs, "outcomes": MAXIMIZE} | top, runs, seed)


def information(runs):
    F = np.column_stack([np.ones(len(runs)), pd.DataFrame(runs)])
    return F.T @ F


def quadratic(runs):
    columns = [np.ones(len(runs)), *np.asarray(pd.DataFrame(runs), dtype=float).T]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(columns, 2)])


@pytest.mark.parametrize("order", [2, 4, 8, 12, 16, 20, 24, 40])
def test_an_array_is_orthogonal_and_its_first_column_constant(order):
    array = hadamard(order)
    assert (array.T @ array == order * np.eye(order)).all() and (array[:, 0] == 1).all()


def test_a_screen_is_an_orthogonal_array_where_there_is_one():
    runs = study_of("screening", "abcdefghijk").ask(12)
    assert information(runs) == pytest.approx(12 * np.eye(12))
    assert runs[0].reason == "a screening design, which can estimate 11 main effects, with 0 runs to spare"


def test_a_screen_of_any_size_has_the_largest_determinant():
    corners = list(itertools.product([-1, 1], repeat=3))
    largest = max(
        np.linalg.det(information(rows)) for rows in itertools.combinations_with_replacement(corners, 6)
    )
    assert np.linalg.det(information(study_of("screening", "abc").ask(6))) == pytest.approx(largest)


def test_a_screen_adds_the_other_half_of_a_fraction_and_then_leaves_it_to_the_model():
    half = pd.DataFrame([(a, b, a * b) for a in (-1, 1) for b in (-1, 1)], columns=list("abc"))
    study = study_of("screening", "abc", half[:2].assign(y=[1.0, 2.0]))
    assert sorted(tuple(run.values()) for run in study.suggest(2)) == list(half[2:].itertuples(index=False))
    for run in study.ask(8):
        study.tell(run, {"y": run["a"] - run["b"] / 2})
    assert "design" not in study.suggest()[0].reason


def test_a_design_that_is_too_small_says_what_would_do_and_that_does():
    study = study_of("quadratic", "abc")
    first = study.ask(7)
    assert first[0].reason.endswith(
        "3 main effects, but not yet 6 interactions and squares; 3 more runs would do"
    )
    for run in first:
        study.tell(run, {"y": run["a"]})
    rest = study.ask(3)
    assert np.linalg.matrix_rank(quadratic(first + rest)) == 10 and "0 runs to spare" in rest[0].reason


def test_a_quadratic_design_predicts_as_well_as_a_face_centred_composite():
    composite = np.vstack(
        [list(itertools.product([-1, 1], repeat=3)), np.eye(3), -np.eye(3), np.zeros((2, 3))]
    )
    grid = quadratic(list(itertools.product(np.linspace(-0.95, 0.95, 20), repeat=3)))
    ours, theirs = (
        np.square(grid @ np.linalg.pinv(quadratic(runs))).sum(1).mean()
        for runs in (study_of("quadratic", "abc").ask(16), composite)
    )
    assert ours <= theirs * (1 + 1e-9)


def test_a_mixture_gets_the_simplex_lattice_and_is_told_what_ties_it():
    runs = study_of("quadratic", dict.fromkeys("abc", UNIT), constraints=["a + b + c == 1", "a <= 2"]).ask(6)
    lattice = [x for x in itertools.product([0, 0.5, 1], repeat=3) if sum(x) == 1]
    assert sorted(map(tuple, pd.DataFrame(runs).round(6).to_numpy())) == lattice
    assert "2 main effects" in runs[0].reason and runs[0].reason.endswith('the constraint "a + b + c == 1"')


def test_labels_steps_scales_and_noise_factors_are_balanced():
    inputs = {
        "resin": {"values": ["p", "q", "r"]},
        "dose": {"range": [1, 100], "log": True},
        "layers": {"range": [1, 9.5], "step": 2},
    }
    runs = pd.DataFrame(study_of("screening", inputs, noise={"damp": UNIT}).ask(12)).round(9)
    for name, ends in {"dose": [1, 100], "layers": [1, 9], "damp": [0, 1]}.items():
        counts = pd.crosstab(runs.resin, runs[name])
        assert list(counts) == ends and (counts == 2).all(axis=None)


def test_runs_keep_to_constraints_on_steps_and_to_a_count():
    inputs = dict.fromkeys("abcd", UNIT | {"step": 0.1})
    study = study_of("screening", inputs, constraints=["a + b <= 1.25", "count(b, c, d) <= 2"])
    runs = pd.DataFrame(study.ask(6))
    assert (runs.a + runs.b <= 1.25).all() and (runs[list("bcd")].ne(0).sum(axis=1) <= 2).all()
    assert np.allclose(runs, runs.round(1)) and np.linalg.matrix_rank(information(runs)) == 5


def test_a_pool_gives_its_corners(tmp_path):
    corners = list(itertools.product([-0.9, 0.9], repeat=2))
    inner = np.random.default_rng(0).uniform(-0.8, 0.8, (30, 2))
    pd.DataFrame([*inner, *corners], columns=list("ab")).to_csv(tmp_path / "pool.csv", index=False)
    runs = study_of("screening", "ab", pool=tmp_path / "pool.csv").ask(4)
    assert sorted(tuple(run.values()) for run in runs) == corners


def test_each_batch_shares_a_hard_to_change_input_until_it_has_had_three_levels():
    study = study_of("quadratic", {"oven": CODED | {"per_batch": True}, "x": CODED})
    batches = [study.ask(3) for _ in range(3)]
    assert sorted(tuple({run["oven"] for run in batch}) for batch in batches) == [(-1,), (0,), (1,)]
    assert batches[0][0].reason.endswith("in at least 2 more batches")
    assert np.linalg.matrix_rank(quadratic(list(itertools.chain(*batches)))) == 6


def test_a_failed_corner_is_not_asked_for_again():
    failed = pd.DataFrame({"a": [1], "b": [1], "y": ["failed"]})
    runs = study_of("screening", "ab", failed).ask(4)
    assert {"a": 1, "b": 1} not in runs and np.linalg.matrix_rank(information(runs)) == 3


def test_a_crossed_arrays_columns_and_an_environment_are_no_terms():
    study = study_of(
        "screening",
        "ab",
        noise={"damp": {"values": [0, 1], "by_column": [0, 1]}},
        environment={"heat": UNIT},
        outcomes={"y": {"goal": "maximize", "columns": ["y1", "y2"]}},
    )
    runs = study.ask(4, {"heat": 0.3})
    assert information(pd.DataFrame(runs)[["a", "b"]]) == pytest.approx(4 * np.eye(3))
    assert runs[0].reason.endswith("2 main effects, with 1 run to spare")


def test_the_seed_decides_the_order():
    one, same, other = ([*map(str, study_of("screening", "abc", seed=seed).ask(8))] for seed in (0, 0, 1))
    assert one == same != other


@pytest.mark.parametrize(
    ("design", "constraints", "message"),
    [
        (
            "auto",
            ["a + b <= 0.5", "b <= 0.9", "a >= 0.7"],
            'meets the constraints "a + b <= 0.5" and "a >= 0.7".',
        ),
        ("quadratic", ["b <= 0.9", "a - b >= 2"], 'meets the constraint "a - b >= 2".'),
        ("screening", ["a + b <= 0", "b <= 0.9"], 'only one setting meets the constraint "a + b <= 0".'),
    ],
)
def test_an_impossible_design_names_only_the_constraints_to_blame(design, constraints, message):
    with pytest.raises(StudyError) as error:
        study_of(design, dict.fromkeys("ab", UNIT), constraints=constraints).ask(6)
    assert message in str(error.value)


def test_a_design_of_too_many_terms_is_refused():
    with pytest.raises(StudyError, match="861 terms"):
        study_of("quadratic", [f"x{i}" for i in range(40)]).ask()


TODAY = {"a": {"range": [1, 100], "log": True, "current": 3.14159265}, "b": UNIT | {"current": 0.25}}


@pytest.mark.parametrize(("count", "repeats"), [(11, 0), (12, 2), (18, 3), (40, 5)])
def test_a_large_first_batch_has_todays_setting_and_repeats(count, repeats):
    runs = study_of("auto", TODAY).ask(count)
    is_repeat = pd.DataFrame(runs).duplicated()
    assert is_repeat.sum() == repeats and list(is_repeat) == ["repeats" in run.reason for run in runs]
    assert runs.count({"a": 3.14159265, "b": 0.25}) == (2 if repeats else 0)


def test_todays_setting_comes_anywhere_in_the_batch():
    reasons = ([run.reason for run in study_of("auto", TODAY, seed=seed).ask(12)] for seed in range(6))
    assert len({["today" in reason for reason in each].index(True) for each in reasons}) > 2


def test_a_first_batch_leaves_out_what_is_known_or_not_allowed():
    known = study_of("auto", TODAY, outcomes={"y": {"goal": "maximize", "repeat_sd": 0.1}}).ask(12)
    assert not pd.DataFrame(known).duplicated().any() and sum(run["b"] == 0.25 for run in known) == 1
    assert all(run["b"] >= 0.3 for run in study_of("auto", TODAY, constraints=["b >= 0.3"]).ask(12))
    study = study_of("auto", TODAY)
    study.ask(12)
    assert {run.reason for run in study.ask(12)} == {"fills the space"}


def test_a_first_batch_shares_todays_hard_to_change_inputs():
    runs = study_of("auto", TODAY | {"b": TODAY["b"] | {"per_batch": True}}).ask(12)
    assert {run["b"] for run in runs} == {0.25} and {"a": 3.14159265, "b": 0.25} in runs
