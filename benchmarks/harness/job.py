"""One method on one problem: how far it goes, and the command that runs it."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.harness.experiment import Task
from benchmarks.harness.fitting import DEFAULT_FIT
from benchmarks.harness.store import DATA
from benchmarks.suites import ALL_SUITES, EXPERIMENTS, SUITES


@dataclass(frozen=True)
class Job:
    """Without a `budget` it has the protocol's, or with `tiny` the least that shows that it runs."""

    suite: str
    problem: str
    method: str
    seeds: tuple[int, ...]
    budget: int | None = None
    device: str = "cpu"
    tiny: bool = False
    fit: str = DEFAULT_FIT
    data: Path = field(default=DATA, repr=False)

    @property
    def name(self) -> str:
        return f"{self.problem}.{self.method}"

    @property
    def is_stepwise(self) -> bool:
        """Whether all seeds advance a step at a time. Otherwise the job is an `Experiment`'s."""
        return self.suite in SUITES

    @property
    def task(self) -> Task:
        case = ALL_SUITES[self.suite].cases[self.problem]
        return Task(case, self.method, self.budget, self.tiny, self.data)

    @property
    def missing_table(self) -> str | None:
        file = None if self.is_stepwise else self.task.case.file
        return file if file and not (self.data / file).exists() else None

    @property
    def checkpoints(self) -> list[int]:
        """The numbers of runs at which it is scored; none if the method does not apply within the budget."""
        if not self.is_stepwise:
            runs = EXPERIMENTS[self.suite].runs(self.task)
            return [runs] if runs else []
        suite = SUITES[self.suite]
        case, method = suite.cases[self.problem], suite.methods[self.method]
        first = case.starts * method.runs_per_step
        budget = self.budget or (first + method.runs_per_step if self.tiny else case.budget)
        if budget < first or self.method in case.omit:
            return []
        if self.tiny or method.ignores_budget:
            return [budget]
        # A recommendation costs as much as several steps.
        counts = {first, 50, *((20, 30, 40) if budget <= 100 else (25, *range(100, budget - 10, 50)))}
        return [*sorted(count for count in counts if max(first, 2) <= count < budget), budget]

    @property
    def command(self) -> str:
        """What runs this job alone."""
        words = [f"python -m benchmarks {self.suite} --problem {self.problem} --method {self.method}"]
        words.append(f"--repeats {len(self.seeds)} --first-seed {self.seeds[0]}")
        words += [f"--device {self.device} --fit {self.fit}"] * self.is_stepwise
        return " ".join(words + [f"--budget {self.budget}"] * bool(self.budget) + ["--tiny"] * self.tiny)

    def checkpoint_file(self, folder: Path) -> Path:
        return folder / self.suite / f"{self.name}.{zlib.crc32(repr(self).encode()):08x}.pt"
