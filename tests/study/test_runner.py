import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from robustbo_torch import Study, StudyError
from tests.study.simulators import SPEC, double, wait_until


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def assert_complete(study, count):
    runs = study.runs
    assert runs.y.tolist() == (2 * runs.x).tolist() and len(runs) == count and not any(runs.status)


def test_the_budget_counts_the_tables_runs_and_progress_goes_to_standard_error(path, capsys):
    Study(SPEC, path).run(lambda setting: {"y": 2 * setting["x"], "log": "ignored"}, 3)
    Study(SPEC, path).run(lambda setting: 2 * setting["x"], 5)
    Study(SPEC, path).run(lambda setting: 1 / 0, 4)
    assert_complete(Study(SPEC, path), 5)
    out, err = capsys.readouterr()
    assert not out and "5/5" in err


def test_the_environment_is_measured_before_each_run():
    study, clock = Study({**SPEC, "environment": {"e": {"range": [0, 1]}}}), itertools.count()
    study.run(lambda setting: {"y": setting.pop("e")}, 3, environment=lambda: {"e": next(clock)})
    assert study.runs.e.tolist() == study.runs.y.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (lambda setting: 1 / 0, "failed: ZeroDivisionError: division by zero"),
        (lambda setting: int("a,\nb"), "failed: ValueError: invalid literal"),
        (lambda setting: {"y": math.nan}, "failed: y is NaN"),
        (lambda setting: {"z": 1}, 'failed: the objective returned no "y", only "z"'),
        (lambda setting: None, 'failed: the objective returned "None"'),
    ],
)
def test_a_failed_run_has_its_reason_and_the_study_goes_on(path, objective, reason):
    study = Study(SPEC, path)
    study.run(lambda setting: objective(setting) if setting.run == 2 else 1, 3)
    assert study.runs.y.tolist() == [1, "failed", 1] and study.runs.status[1].startswith(reason)


@pytest.mark.parametrize("in_thread", [False, True])
def test_a_run_that_passes_the_time_limit_fails(in_thread):
    study, never = Study(SPEC), threading.Event()
    with ThreadPoolExecutor(1) as threads:
        executor = threads if in_thread else None
        study.run(
            lambda setting: never.wait(100) if setting.run == 1 else 1, 2, executor=executor, timeout=0.5
        )
    never.set()
    assert study.runs.y.tolist() == ["failed", 1] and "time limit of 0.5 s" in study.runs.status[0]


def test_an_objective_that_always_fails_stops_the_study_early():
    study = Study(SPEC)
    with pytest.raises(StudyError, match=r"8 runs in a row failed.*KeyError"):
        study.run(lambda setting: setting["typo"], 100)
    assert study.runs.y.tolist() == ["failed"] * 8


def test_a_slow_run_holds_up_neither_new_runs_nor_their_results(path):
    study, active, counts = Study(SPEC, path), set(), []

    def objective(setting):
        active.add(setting.run)
        counts.append(len(active))
        if setting.run == 1:
            wait_until(lambda: Study(SPEC, path).runs.y.count() == 5)
        time.sleep(0.02)
        active.remove(setting.run)
        return double(setting)

    with ThreadPoolExecutor(8) as executor:
        study.run(objective, 6, executor=executor, workers=2)
        assert executor.submit(int).result() == 0
    assert_complete(study, 6)
    assert max(counts) == 2


def test_edits_during_a_run_are_kept_and_no_result_is_lost(path):
    path.write_text("run,x,y,status,note\n1,0.5,9,,old\n")
    edits = {
        2: lambda lines: [lines[0], "1,0.5,1,,corrected", *lines[2:], "40,0.25,0.5,,by hand"],
        41: lambda lines: lines[:-1],
        42: lambda lines: [*lines[:-1], "42,0.125,0.25,,overwritten"],
    }

    def objective(setting):
        path.write_text("\n".join(edits[setting.run](path.read_text().splitlines())))
        return double(setting)

    study = Study(SPEC, path)
    study.run(objective, 5)
    assert_complete(study, 6)
    assert study.runs.note.dropna().tolist() == ["corrected", "by hand", "overwritten"]


def test_a_result_waits_for_a_table_that_is_being_saved(path):
    def objective(setting):
        whole = path.read_text()
        path.write_text(whole + "2,oops")
        threading.Timer(0.2, path.write_text, [whole]).start()
        return double(setting)

    Study(SPEC, path).run(objective, 1)
    assert_complete(Study(SPEC, path), 1)


def test_a_result_that_the_table_will_not_take_is_in_the_error(path):
    def objective(setting):
        path.write_text(path.read_text() + "2,oops")
        return {"y": 123.25}

    with pytest.raises(StudyError, match=r'(?s)row 3: x is "oops".*not in the table.*run 1: .*123\.25'):
        Study(SPEC, path).run(objective, 5)


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_interrupted_run_is_made_again_but_a_persons_run_is_left(path, on_disk):
    def interrupt(setting):
        raise KeyboardInterrupt

    study = Study(SPEC, path if on_disk else None)
    study.ask()
    with pytest.raises(KeyboardInterrupt):
        study.run(interrupt, 2)
    assert study.runs.status[1].startswith("interrupted")
    study.run(double, 1)
    assert study.runs.y.fillna(-1).tolist() == [-1, 2 * study.runs.x[1]]


def test_a_second_runner_leaves_a_live_ones_run_alone(path):
    def objective(setting):
        Study(SPEC, path).run(double, 3)
        assert Study(SPEC, path).runs.y.isna().tolist() == [True, False, False]
        return double(setting)

    Study(SPEC, path).run(objective, 3)
    assert_complete(Study(SPEC, path), 3)


def test_an_executor_that_is_shut_down_fails_no_run():
    study, executor = Study(SPEC), ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(StudyError, match="takes no more runs"):
        study.run(double, 2, executor=executor)
    assert study.runs.y.isna().all()
