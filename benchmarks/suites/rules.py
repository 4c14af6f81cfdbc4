"""What each rule of a study's planner earns: the same studies with all rules, and with one turned off."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, wraps
from unittest.mock import patch

from benchmarks.experiment import Experiment, Scores, Task, each_seed
from benchmarks.suites import noise_factors, pools, sign_off, study, trade_offs
from benchmarks.suites.rule_problems import PAPERS, SITUATIONS, Loop
from robustbo_torch.study.advice import planner
from robustbo_torch.study.advice.defaults import DEFAULTS
from robustbo_torch.study.advice.planner import RULES, Planner
from robustbo_torch.study.advice.planning.state import Rule, Run, State

_TINY_RUNS = 6
# Without one of these a study has no run to give, or not the design that its spec asks for.
# The rules for other sources are measured together, by the suite `sources`.
_NEEDED = (
    "on_the_source_asked_for",
    "start_a_cheap_source",
    "compare_at_the_best",
    "on_a_cheaper_source",
    "screen_the_next_real_run",
    "start_where_others_point",
    "optimal_design",
    "large_first_batch",
    "start",
    "by_the_method",
    "least_known",
    "likeliest_to_work",
)

PLANNERS = {
    "auto": Planner(),
    **{
        f"without_{rule.__name__}": Planner([other for other in RULES if other is not rule])
        for rule in RULES
        if rule.__name__ not in _NEEDED
    },
    "without_another_hill": Planner(
        defaults=replace(DEFAULTS, runs_a_turn=0, runs_a_turn_in_an_environment=0)
    ),
    "without_long_shots": Planner(defaults=replace(DEFAULTS, runs_a_long_shot=0)),
    "without_early_start": Planner(defaults=replace(DEFAULTS, start_an_input=2, start_among_many=22)),
}


@dataclass(frozen=True)
class _Own:
    kind: str
    build: Callable[[], Loop]
    file = None

    def runs(self, task: Task) -> int:
        return task.budget or (_TINY_RUNS if task.tiny else self.build().runs)

    def loss(self, task: Task, seed: int) -> float:
        return self.build().loss(self.runs(task), seed)


@dataclass(frozen=True, eq=False)
class _Borrowed:
    """A problem of the suite `kind`, under that suite's protocol for `method` and with its headline score."""

    kind: str
    experiment: Experiment
    name: str
    method: str = "auto"

    @property
    def file(self) -> str | None:
        return self.experiment.cases[self.name].file

    def _task(self, task: Task) -> Task:
        return replace(task, case=self.experiment.cases[self.name], method=self.method)

    def runs(self, task: Task) -> int:
        return self.experiment.runs(self._task(task))

    def loss(self, task: Task, seed: int) -> float:
        return self.experiment.measure(self._task(task), [seed])[0][self.experiment.headline]


_SUITES = {
    "pools": pools,
    "study": study,
    "noise_factors": noise_factors,
    "trade_offs": trade_offs,
    "sign_off": sign_off,
}
_CASES = {
    **{name: _Own("situations", build) for name, build in SITUATIONS.items()},
    **{name: _Own("papers", build) for name, build in PAPERS.items()},
    **{
        name: _Borrowed(kind, suite.EXPERIMENT, name)
        for kind, suite in _SUITES.items()
        for name in suite.EXPERIMENT.cases
    },
    # Some rules act only within a batch.
    **{
        f"{name}_in_fives": _Borrowed("batches", pools.EXPERIMENT, name, "auto_in_fives")
        for name in pools.EXPERIMENT.cases
    },
}


def _under(chosen: Planner, task: Task, seed: int) -> Scores:
    start = time.thread_time()
    with patch.object(planner, "PLANNER", chosen):
        return {"loss": task.case.loss(task, seed), "seconds": time.thread_time() - start}


@cache
def _with_all(task: Task, seed: int) -> tuple[Scores, set[str]]:
    """The whole planner's scores, and the methods whose missing rule never gave it a run."""
    idle = {f"without_{rule.__name__}" for rule in RULES}

    def watched(rule: Rule) -> Rule:
        @wraps(rule)
        def runs(state: State) -> Iterator[Run]:
            for run in rule(state):
                idle.discard(f"without_{rule.__name__}")
                yield run

        return runs

    return _under(Planner([watched(rule) for rule in RULES]), task, seed), idle


def _measure(task: Task, seed: int) -> Scores:
    """A study in which a rule never `acted` is the same without it, and is not run again."""
    whole, idle = _with_all(replace(task, method="auto"), seed)
    if task.method == "auto":
        return whole
    acted = task.method not in idle
    return (_under(PLANNERS[task.method], task, seed) if acted else whole) | {"acted": float(acted)}


EXPERIMENT = Experiment(
    _CASES, list(PLANNERS), lambda task: task.case.runs(task), each_seed(_measure), "loss", 10
)
