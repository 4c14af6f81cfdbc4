"""Runs a job, and keeps a checkpoint after every step, or for an experiment after every seed."""

import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from botorch.models.model import Model
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.harness.job import Job
from benchmarks.harness.method import Method, Runs
from benchmarks.harness.store import Result, provenance, revision, rounded, write_whole
from benchmarks.harness.trial import Trial
from benchmarks.suites import EXPERIMENTS, SUITES

# The peers seed torch's global generator, so the threads of a Dask worker must take turns.
_ONE_JOB = threading.Lock()


@dataclass
class _State:
    """`scores` has an entry for each checkpoint, or for an experiment for each seed."""

    X: Tensor | None = None
    Y: Tensor | None = None
    seconds: list[float] = field(default_factory=list)
    scores: list[dict] = field(default_factory=list)
    revisions: list[str | None] = field(default_factory=list)


def run(job: Job, folder: Path | None = None, progress: Callable[[int], None] = lambda count: None) -> Result:
    """Runs `job` on one thread, from its checkpoint in `folder` if it has one there.

    `progress` hears the number of runs made, or for an experiment of seeds, at the start and as it grows.
    """
    if not job.checkpoints:
        raise ValueError(f"{job.name} does not apply, or starts with more than {job.budget} runs.")
    path = None if folder is None else job.checkpoint_file(folder)
    state, current = _State(), revision()
    if path is not None and path.exists():
        state = _State(**torch.load(path, map_location=job.device, weights_only=True))

    def keep(count: int) -> None:
        if current not in state.revisions:
            state.revisions.append(current)
        if path is not None:
            write_whole(path, lambda partial: torch.save(vars(state), partial))
        progress(count)

    with _ONE_JOB, _one_thread(), warnings.catch_warnings():
        # GPyTorch says this of any variance below 1e-10, which a noise-free study reaches at every step.
        warnings.filterwarnings("ignore", message="Negative variance values")
        findings = (_by_steps if job.is_stepwise else _by_seeds)(job, state, progress, keep)
    return {
        "suite": job.suite,
        "problem": job.problem,
        "method": job.method,
        "command": job.command,
        **provenance(job.device),
        # A job that was resumed is the work of every revision that added to it.
        "revision": " and ".join(filter(None, state.revisions)) or None,
        "seeds": list(job.seeds),
        "runs": job.checkpoints,
        **findings,
    }


def _by_seeds(
    job: Job, state: _State, progress: Callable[[int], None], keep: Callable[[int], None]
) -> Result:
    """`final` has each score, for each seed."""
    experiment = EXPERIMENTS[job.suite]
    progress(len(state.scores))
    while left := job.seeds[len(state.scores) :]:
        state.scores += experiment.measure(job.task, left if experiment.together else left[:1])
        keep(len(state.scores))
    return {"final": {name: rounded([each[name] for each in state.scores]) for name in state.scores[0]}}


def _by_steps(
    job: Job, state: _State, progress: Callable[[int], None], keep: Callable[[int], None]
) -> Result:
    """`curves` are `checkpoints x seeds`, and `final` has what is worked out only at the budget."""
    suite, checkpoints = SUITES[job.suite], job.checkpoints
    method = suite.methods[job.method]
    trial = Trial(suite.cases[job.problem], job.seeds, checkpoints[-1], job.device, job.tiny, job.fit)
    if state.X is None:
        state.X, state.Y = _designed(trial, method, checkpoints[0])
    progress(state.X.shape[-2])
    searches: dict[int, Model] = {}
    for count in checkpoints[len(state.scores) :]:
        if method.propose is None and state.scores:
            state.X, state.Y = _designed(trial, method, count)
        while method.propose is not None and state.X.shape[-2] + method.runs_per_step <= count:
            _step(trial, method, state, searches)
            keep(state.X.shape[-2])
        runs = Runs(trial, state.X, state.Y)
        choice = method.choose(runs)
        scores = suite.score(runs, choice, count == trial.budget) | dict(choice.notes)
        if method.paper_choice is not None:
            scores["paper_regret"] = trial.problem.regret(method.paper_choice(runs).x)
        state.scores.append({name: rounded(values.tolist()) for name, values in scores.items()})
        keep(runs.count)
    last, at_end = state.scores[-1], {"wrong_basin", "setting"}
    return {
        "seconds_per_step": rounded(statistics.median(state.seconds)) if state.seconds else None,
        "curves": {name: [scores[name] for scores in state.scores] for name in last if name not in at_end},
        "final": {name: values for name, values in last.items() if name in at_end},
    }


def discard_checkpoints(jobs: list[Job], folder: Path) -> None:
    for job in jobs:
        job.checkpoint_file(folder).unlink(missing_ok=True)


def _designed(trial: Trial, method: Method, count: int) -> tuple[Tensor, Tensor]:
    X = method.design(trial, count)
    return X, method.observe(trial, X, 0)


def _step(trial: Trial, method: Method, state: _State, searches: dict[int, Model]) -> None:
    assert method.propose is not None
    started = _clock(trial.device)
    X = method.propose(Runs(trial, state.X, state.Y, searches)).detach()
    state.seconds.append(_clock(trial.device) - started)
    state.Y = torch.cat([state.Y, method.observe(trial, X, state.X.shape[-2])], dim=-2)
    state.X = torch.cat([state.X, X], dim=-2)


def _clock(device: str) -> float:
    """On the CPU this is the thread's own time, which a busy machine does not stretch."""
    if device == "cpu":
        return time.thread_time()
    torch.cuda.synchronize()
    return time.perf_counter()


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
