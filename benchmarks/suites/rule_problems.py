"""Closed loops of a real study: the papers' problems, and one for each situation that a rule is meant for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from pandas import Series
from scipy.stats import qmc

from benchmarks.suites import expectation, sweet_spots, worst_case
from robustbo_torch import Study
from robustbo_torch.benchmark.trial import Case


@dataclass(frozen=True)
class Loop:
    """`simulate` gives the outcome of a run, from its inputs in order, its number and a generator.

    The study starts from the settings that `table` gives for a seed, and asks for `batch` runs at a time.
    `regret` judges the inputs that it recommends after `runs` of its own.
    """

    spec: dict[str, Any]
    simulate: Callable[[np.ndarray, int, np.random.Generator], float]
    regret: Callable[[np.ndarray], float]
    runs: int
    table: Callable[[int], np.ndarray] | None = None
    batch: int = 1

    def loss(self, runs: int, seed: int) -> float:
        study, rng = Study(self.spec, seed=seed), np.random.default_rng(seed)
        names = [*self.spec["inputs"], *self.spec.get("noise", ())]
        for x in self.table(seed) if self.table else ():
            study.tell(dict(zip(names, x.tolist(), strict=True)), {"y": self.simulate(x, 0, rng)})
        for made in range(0, runs, self.batch):
            for setting in study.ask(min(self.batch, runs - made)):
                x = Series([setting[name] for name in names]).to_numpy()
                study.tell(setting, {"y": self.simulate(x, setting.run, rng)})
        return self.regret(np.array(list(study.recommend().inputs.values())))


def _of_a_paper(case: Case, key: str, width: str, **top: str) -> Callable[[], Loop]:
    """The problem's attribute `width` is each input's `key`. The study starts in its own way."""

    def build() -> Loop:
        problem = case.build()
        widths = np.broadcast_to(getattr(problem, width), problem.dim).tolist()
        ranges = problem.bounds.T.tolist()
        inputs = {f"x{i}": {"range": ranges[i], key: widths[i]} for i in range(problem.dim)}
        outcomes = {"y": {"goal": "maximize" if problem.maximize else "minimize"}}
        return Loop(
            {"inputs": inputs, "outcomes": outcomes, "risk": problem.risk} | top,
            lambda x, run, rng: (
                float(problem.evaluate_true(torch.tensor(x)[None])) + case.noise * rng.normal()
            ),
            lambda x: float(problem.regret(torch.tensor(x)[None])),
            case.budget,
        )

    return build


PAPERS = {
    **{
        name: _of_a_paper(expectation.SUITE.cases[name], "sd", "std")
        for name in ("sine_linear", "rkhs", "gaussian_mixture", "hartmann_3", "decoy_4", "hartmann_6")
    },
    **{
        name: _of_a_paper(worst_case.SUITE.cases[name], "tolerance", "half_width", edge="truncate")
        for name in ("two_sines", "bertsimas", "rosenbrock_2", "push_4")
    },
    **{
        name: _of_a_paper(
            sweet_spots.SUITE.cases[name], "tolerance", "radius", edge="truncate", region="ball"
        )
        for name in ("stepped_sphere_2", "stepped_sphere_5")
    },
}


def _spec(names: str, **outcome: Any) -> dict[str, Any]:
    inputs = {name: {"range": [0, 1]} for name in names}
    return {"inputs": inputs, "outcomes": {"y": {"goal": "maximize"} | outcome}}


def _exact(function: Callable[[np.ndarray], float], best: float, runs: int, **outcome: Any) -> Loop:
    """Of two inputs. A recommendation that fails loses 1, which is more than any that works."""
    return Loop(
        _spec("ab", **outcome),
        lambda x, run, rng: function(x),
        lambda x: float(np.nan_to_num(best - function(x), nan=1.0)),
        runs,
    )


def _bowl(x: np.ndarray, top: float = 0.6) -> float:
    return -float(np.square(x - top).sum())


def _island(x: np.ndarray) -> float:
    return max(0.0, 1 + _bowl(x, 0.35) / 0.12**2)


def _spike(x: np.ndarray) -> float:
    """A gentle bowl, and far from its top a narrow hill that is higher by about 0.68."""
    return _bowl(x) + math.exp(2000 * _bowl(x, 0.2))


def _dip(x: np.ndarray) -> float:
    """A bowl that falls away within 0.1 of its top."""
    return _bowl(x) if _bowl(x) <= -0.01 else -0.02 - _bowl(x) - 20 * (0.01 + _bowl(x))


def _weak_second(x: np.ndarray) -> float:
    """Beside a strong input, three weak ones that are best well inside their ranges."""
    return math.sin(4 * x[0]) - 0.3 * float(np.square(x[1:] - [0.3, 0.7, 0.4]).sum())


def _of_a_lot(a: float, b: float, lot: str) -> float:
    return math.sin(5 * b) - (a - (0.2 if lot == "old" else 0.8)) ** 2


def _even(count: int, dim: int, seed: int) -> np.ndarray:
    return qmc.Halton(dim, seed=seed).random(count)


def _around_a_gap(seed: int) -> np.ndarray:
    X = _even(36, 2, seed)
    return X[np.square(X - 0.6).sum(-1) > 0.04]


def _two_hits(x: np.ndarray) -> tuple[float, float]:
    """A mean that crosses 0.5 twice, and an sd that is five times as large at the second."""
    return math.sin(math.pi * x[0]), 0.02 * 5 ** (1.5 * x[0] - 0.25)


SITUATIONS: dict[str, Callable[[], Loop]] = {
    "small_island": lambda: _exact(_island, 1.0, 30),
    "border": lambda: _exact(lambda x: _bowl(x) if x.sum() <= 1 else math.nan, -0.02, 20),
    "mostly_failing": lambda: _exact(lambda x: _bowl(x, 0.2) if x.sum() <= 0.8 else math.nan, 0.0, 16),
    "dip_in_a_gap": lambda: replace(_exact(_dip, -0.01, 2), table=_around_a_gap),
    "run_on_a_spike": lambda: replace(
        _exact(_spike, 0.6802, 3), table=lambda seed: np.vstack([_even(24, 2, seed), [0.2, 0.2]])
    ),
    "one_lot": lambda: Loop(
        _spec("ab") | {"noise": {"lot": {"values": ["old", "new"]}}},
        lambda x, run, rng: _of_a_lot(*x) + 0.005 * rng.normal(),
        lambda x: (x[0] - 0.5) ** 2 + 1 - math.sin(5 * x[1]),
        7,
        lambda seed: np.array([[*x, "old"] for x in _even(16, 2, seed).tolist()], dtype=object),
    ),
    "weak_inputs": lambda: Loop(
        _spec("abcd"),
        lambda x, run, rng: _weak_second(x) + 0.03 * rng.normal(),
        lambda x: 1 - _weak_second(x),
        18,
        batch=6,
    ),
    "quiet_target": lambda: Loop(
        _spec("a", goal="target", target=0.5),
        lambda x, run, rng: rng.normal(*_two_hits(x)),
        lambda x: math.hypot(_two_hits(x)[0] - 0.5, _two_hits(x)[1]) - 0.02,
        24,
    ),
}
