import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import psutil
import pytest
from click.testing import CliRunner

from robustbo_torch import Study, StudyError
from robustbo_torch.cli import main
from tests.study import simulators
from tests.study.simulators import SPEC, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

TOML = 'method = "space_filling"\ninputs.x.range = [0, 1]\noutcomes.y.goal = "maximize"\n'


def hanging_process(folder):
    wait_until((folder / "hanging").exists)
    return psutil.Process(int((folder / "hanging").read_text()))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def is_complete(runs, count):
    return runs.run.tolist() == list(range(1, count + 1)) and runs.y.tolist() == (2 * runs.x).tolist()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The arguments of a study in the working directory whose third run hangs the first time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "study.toml").write_text(TOML)
    shutil.copy(simulators.__file__, tmp_path / "local_simulator.py")
    yield ["run", "study.toml", "runs.csv", "--objective", "local_simulator:hang_here", "--budget", "5"]
    sys.modules.pop("local_simulator", None)


def test_workers_run_at_once_in_light_processes_that_end_with_the_study(tmp_path):
    study = Study(SPEC)
    study.run(partial(simulators.meet, tmp_path, 3), 5, workers=3)
    pids = [int(path.stem) for path in tmp_path.glob("*.pid")]
    assert study.runs.y.tolist() == [0] * 5
    assert len(pids) == 3 and not any(map(psutil.pid_exists, pids))


def test_a_lambda_reaches_other_processes():
    study, factor = Study(SPEC), 2
    study.run(lambda setting: factor * setting["x"], 2, workers=2)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        study.run(lambda setting: factor * setting["x"], 4, executor=executor, workers=2)
    assert is_complete(study.runs, 4)


def test_a_crash_fails_only_its_own_run():
    study = Study(SPEC)
    study.run(simulators.crash_on_run_2, 4, workers=2)
    assert study.runs.status.tolist() == ["", "failed: its worker process died twice (exit code 7)", "", ""]


def test_a_worker_past_the_time_limit_is_stopped_and_replaced(tmp_path):
    study = Study(SPEC)
    study.run(partial(simulators.hang_on_run_3, tmp_path), 4, timeout=2, isolate=True)
    assert ["time limit" in status for status in study.runs.status] == [False, False, True, False]
    assert not psutil.pid_exists(int((tmp_path / "hanging").read_text()))


# By name, since Windows must be able to import this file.
@pytest.mark.parametrize(("stop", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_runner_takes_its_workers_along_and_a_rerun_resumes(tmp_path, command, stop, status):
    arguments = [sys.executable, "-m", "robustbo_torch", *command, "--workers", "2"]
    # A shell starts background jobs deaf to Ctrl-C, and that would be inherited.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as runner:
        signal.signal(signal.SIGINT, handler)
        try:
            worker, study = hanging_process(tmp_path), Study(SPEC, "runs.csv")
            wait_until(lambda: study.runs.y.count() == 4)
            study.run(simulators.double, 5)
            assert f"process {runner.pid}" in study.runs.status[2]
        finally:
            runner.send_signal(signal.Signals[stop])
        out, err = runner.communicate()
    assert (runner.returncode, out) == (status, "") and "Traceback" not in err
    wait_until(lambda: has_ended(worker))
    before = study.runs
    study.run(simulators.double, 5)
    assert is_complete(study.runs, 5) and study.runs.x.equals(before.x) and not any(study.runs.status)


def test_under_a_time_limit_an_objective_is_still_its_dask_workers_task():
    distributed = pytest.importorskip("distributed")

    def objective(setting):
        if setting.run == 1:
            return distributed.get_worker().state.nthreads
        if setting.run == 2:
            # The only thread is this task's, so the inner task can run only if this one steps aside.
            with distributed.worker_client() as inner:
                return inner.submit(abs, -2).result()
        distributed.secede()
        return distributed.get_client().submit(abs, -3).result()

    study = Study(SPEC)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **options) as client:
        study.run(objective, 3, executor=client, timeout=60)
        study.run(lambda setting: time.sleep(60), 4, executor=client, timeout=0.1)
        study.run(lambda setting: 5, 5, executor=client, timeout=60)
    assert study.runs.y.tolist() == [1, 2, 3, "failed", 5] and "time limit" in study.runs.status[3]


def test_a_dask_client_that_closes_during_a_run_is_named_and_the_run_is_made_again(tmp_path):
    distributed = pytest.importorskip("distributed")
    started, closed = tmp_path / "started", tmp_path / "closed"

    def objective(setting):
        started.touch()
        wait_until(closed.exists)

    def close():
        wait_until(started.exists)
        client.close()
        closed.touch()

    study = Study(SPEC)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor() as threads,
    ):
        threads.submit(close)
        with pytest.raises(StudyError, match=r"run 1 was not made: it was cancelled.*Dask client.*rerun"):
            study.run(objective, 1, executor=client)
    study.run(simulators.double, 1)
    assert is_complete(study.runs, 1)


def test_a_dask_cluster_finishes_the_study_although_a_worker_is_killed(tmp_path, command):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        ThreadPoolExecutor() as threads,
    ):
        killed = threads.submit(lambda: hanging_process(tmp_path).kill())
        result = CliRunner().invoke(main, [*command, "--scheduler", cluster.scheduler_address])
        killed.result()
    assert result.exit_code == 0, result.output
    assert is_complete(Study(SPEC, "runs.csv").runs, 5)
