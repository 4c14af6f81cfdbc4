"""Advances all repeats of one problem and method together, and keeps a checkpoint after every step."""

import statistics
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.method import Method, Runs
from benchmarks.store import Result, hardware, rounded, write_whole
from benchmarks.suites import SUITES
from benchmarks.trial import Trial

# The peers seed torch's global generator, so the threads of a Dask worker must take turns.
_ONE_JOB = threading.Lock()


@dataclass(frozen=True)
class Job:
    """One method on one problem. Without a `budget` it has the protocol's, or with `tiny` a single step."""

    suite: str
    problem: str
    method: str
    seeds: tuple[int, ...]
    budget: int | None = None
    device: str = "cpu"
    tiny: bool = False

    @property
    def name(self) -> str:
        return f"{self.problem}.{self.method}"

    @property
    def checkpoints(self) -> list[int]:
        """The numbers of runs at which recommendations are scored; none if the starts exceed the budget."""
        suite = SUITES[self.suite]
        case, method = suite.cases[self.problem], suite.methods[self.method]
        first = case.starts * method.runs_per_step
        budget = self.budget or (first + method.runs_per_step if self.tiny else case.budget)
        if budget < first:
            return []
        if self.tiny or method.ignores_budget:
            return [budget]
        spacing = next((gap for gap in (5, 10, 20) if budget <= 11 * gap), budget // 10)
        counts = {first, 50, *range(spacing, budget - spacing // 2, spacing)}
        return [*sorted(count for count in counts if max(first, 2) <= count < budget), budget]

    @property
    def command(self) -> str:
        """What runs this job alone."""
        words = [f"python -m benchmarks {self.suite} --problem {self.problem} --method {self.method}"]
        words.append(f"--repeats {len(self.seeds)} --first-seed {self.seeds[0]} --device {self.device}")
        return " ".join(words + [f"--budget {self.budget}"] * bool(self.budget) + ["--tiny"] * self.tiny)

    def checkpoint_file(self, folder: Path) -> Path:
        return folder / self.suite / f"{self.name}.{zlib.crc32(repr(self).encode()):08x}.pt"


@dataclass
class _State:
    X: Tensor
    Y: Tensor
    seconds: list[float] = field(default_factory=list)
    scores: list[dict[str, list]] = field(default_factory=list)


def run(job: Job, folder: Path | None = None, progress: Callable[[int], None] = lambda count: None) -> Result:
    """Runs `job` on one thread, from its checkpoint in `folder` if it has one there.

    `progress` hears the number of runs made, at the start and after each step.
    """
    suite, checkpoints = SUITES[job.suite], job.checkpoints
    if not checkpoints:
        raise ValueError(f"{job.name} starts with more than {job.budget} runs. Raise the budget.")
    method = suite.methods[job.method]
    trial = Trial(suite.cases[job.problem], job.seeds, checkpoints[-1], job.device, job.tiny)
    path = None if folder is None else job.checkpoint_file(folder)

    def keep(state: _State) -> None:
        if path is not None:
            write_whole(path, lambda partial: torch.save(vars(state), partial))
        progress(state.X.shape[-2])

    with _ONE_JOB, _one_thread(), warnings.catch_warnings():
        # GPyTorch says this of any variance below 1e-10, which a noise-free study reaches at every step.
        warnings.filterwarnings("ignore", message="Negative variance values")
        if path is not None and path.exists():
            state = _State(**torch.load(path, map_location=job.device, weights_only=True))
        else:
            state = _State(*_designed(trial, method, checkpoints[0]))
        progress(state.X.shape[-2])
        for count in checkpoints[len(state.scores) :]:
            if method.propose is None and state.scores:
                state.X, state.Y = _designed(trial, method, count)
            while method.propose is not None and state.X.shape[-2] + method.runs_per_step <= count:
                _step(trial, method, state)
                keep(state)
            runs = Runs(trial, state.X, state.Y)
            choice = method.choose(runs)
            scores = suite.score(runs, choice, count == trial.budget) | dict(choice.notes)
            if method.paper_choice is not None:
                scores["paper_regret"] = trial.problem.regret(method.paper_choice(runs).x)
            state.scores.append({name: rounded(values.tolist()) for name, values in scores.items()})
            keep(state)
    return _result(job, state)


def discard_checkpoints(jobs: list[Job], folder: Path) -> None:
    for job in jobs:
        job.checkpoint_file(folder).unlink(missing_ok=True)


def _designed(trial: Trial, method: Method, count: int) -> tuple[Tensor, Tensor]:
    X = method.design(trial, count)
    return X, method.observe(trial, X, 0)


def _step(trial: Trial, method: Method, state: _State) -> None:
    assert method.propose is not None
    started = _clock(trial.device)
    X = method.propose(Runs(trial, state.X, state.Y)).detach()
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


def _result(job: Job, state: _State) -> Result:
    """`curves` are `checkpoints x seeds`, and `final` has what is worked out only at the budget."""
    last = state.scores[-1]
    at_end = {"wrong_basin", "setting"}
    return {
        "suite": job.suite,
        "problem": job.problem,
        "method": job.method,
        "command": job.command,
        "hardware": hardware(job.device),
        "seeds": list(job.seeds),
        "seconds_per_step": rounded(statistics.median(state.seconds)) if state.seconds else None,
        "runs": job.checkpoints,
        "curves": {name: [scores[name] for scores in state.scores] for name in last if name not in at_end},
        "final": {name: values for name, values in last.items() if name in at_end},
    }
