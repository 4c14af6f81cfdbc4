"""Problems with noise factors, and what each setting truly delivers. No method shares this code."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution
from torch import Tensor

from robustbo_torch import NoiseFactors, Perturbation
from robustbo_torch.test_functions.base import RobustTestProblem, to_array

Formula = Callable[..., np.ndarray]


@dataclass(frozen=True, eq=False)
class NoiseProblem:
    """`formula` takes the inputs, then the noise factors. `noise` and `outcome` are sections of a spec.

    A run is measured with an error of sd `gauge`, which is no part of the true value.
    """

    kind: str
    formula: Formula
    inputs: Mapping[str, tuple[float, float]]
    noise: Mapping[str, Mapping[str, Any]]
    outcome: Mapping[str, Any]
    gauge: float
    risk: str = "expectation"
    level: float = 0.7
    file = None

    def spec(self) -> dict[str, Any]:
        return {
            "risk": self.risk,
            "inputs": {name: {"range": list(ends)} for name, ends in self.inputs.items()},
            "noise": self.noise,
            "outcomes": {"y": {**self.outcome, "measurement_sd": self.gauge}},
        } | ({"level": self.level} if self.risk in ("var", "cvar") else {})

    @cached_property
    def cases(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise factors' values (`k x w`) and their weights: exact, or Simpson's rule over a range."""
        axes = []
        for factor in self.noise.values():
            values = factor.get("values") or np.linspace(*factor["range"], 31)
            weights = np.array(factor.get("weights") or [1, *[4, 2] * 14, 4, 1])
            axes.append(list(zip(values, weights / weights.sum(), strict=True)))
        grid = np.array(list(itertools.product(*axes)))
        return grid[..., 0], grid[..., 1].prod(-1)

    def loss(self, x: np.ndarray, formula: Formula | None = None) -> float:
        """The risk at the inputs `x`, signed so that less is better; under a model's `formula` if given."""
        cases, weights = self.cases
        y, goal = (formula or self.formula)(*x, *cases.T), self.outcome["goal"]
        if goal == "target":
            return math.sqrt(weights @ (y - self.outcome["target"]) ** 2)
        y = y if goal == "minimize" else -y
        if self.risk in ("expectation", "worst_case"):
            return float(weights @ y if self.risk == "expectation" else y.max())
        order = y.argsort()
        reached = weights[order].cumsum()
        if self.risk == "var":
            return float(y[order][np.searchsorted(reached, self.level - 1e-12)])
        return float(y[order] @ np.diff(reached.clip(self.level), prepend=self.level) / (1 - self.level))

    def best(self, formula: Formula | None = None, tries: int = 1) -> np.ndarray:
        bounds = list(self.inputs.values())
        found = (
            differential_evolution(self.loss, bounds, (formula,), tol=1e-7, rng=seed) for seed in range(tries)
        )
        return min(found, key=lambda result: result.fun).x

    @cached_property
    def least_loss(self) -> float:
        return self.loss(self.best(tries=8 if self.risk == "var" else 2))

    def regret(self, x: np.ndarray) -> float:
        return max(self.loss(x) - self.least_loss, 0.0)

    def run(self, values: Any, rng: np.random.Generator) -> float:
        return float(self.formula(*values)) + self.gauge * rng.normal()


def _branin(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    valley = v - 5.1 / (4 * math.pi**2) * u**2 + 5 / math.pi * u - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * np.cos(u) + 10


def _branin_williams(x1: Any, x2: Any, w1: Any, w2: Any) -> np.ndarray:
    return _branin(15 * x1 - 5, 15 * w1) * _branin(15 * w2 - 5, 15 * x2)


def branin_williams(risk: str) -> NoiseProblem:
    """Of Williams, Santner and Notz, with the noisy runs of Cakmak et al."""
    noise = {
        "w1": {"values": [0.25, 0.5, 0.75], "weights": [0.25, 0.5, 0.25]},
        "w2": {"values": [0.2, 0.4, 0.6, 0.8], "weights": [0.15, 0.35, 0.35, 0.15]},
    }
    inputs = {"x1": (0, 1), "x2": (0, 1)}
    return NoiseProblem("branin_williams", _branin_williams, inputs, noise, {"goal": "minimize"}, 10.0, risk)


def _reactor(kelvin: Any, minutes: Any, catalyst: Any, poison: Any, hot_spot: Any) -> np.ndarray:
    """The yield of B in A → B → C, in percent. Poison takes away catalyst, and heat favours the loss to C."""
    warmth = 1 / 350 - 1 / (kelvin + hot_spot)
    first = 0.06 * catalyst / (1 + 3 * poison) * np.exp(4500 * warmth)
    second = 0.006 * (1 + 0.4 * catalyst**2) * np.exp(9000 * warmth)
    return 100 * first / (first - second) * (np.exp(-second * minutes) - np.exp(-first * minutes))


def _amplifier(base: Any, feedback: Any, collector: Any, gain: Any, drift: Any) -> np.ndarray:
    """The midpoint voltage of a push-pull circuit without a transformer. Heat makes one resistor drift."""
    bias, load, feedback = 12 * 47 / (base + 47), gain * 9.7, feedback * (1 + drift)
    shared = load + feedback
    return ((bias + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector) / shared


def _absorber(mass: Any, tuning: Any, damping: Any, frequency: Any, own_damping: Any) -> np.ndarray:
    """The relative amplitude of a machine with a tuned mass damper, plus a cost for that mass."""
    link = mass * (tuning**2 + 2j * damping * tuning * frequency)
    added = mass * frequency**2 * link / (link - mass * frequency**2)
    return abs(1 / (1 - frequency**2 + 2j * own_damping * frequency - added)) + 10 * mass


REACTOR = NoiseProblem(
    "crossed_array",
    _reactor,
    {"kelvin": (325, 375), "minutes": (10, 60), "catalyst": (0.5, 3)},
    {"poison": {"range": [0, 0.5]}, "hot_spot": {"range": [-5, 10]}},
    {"goal": "maximize"},
    gauge=0.5,
)
AMPLIFIER = NoiseProblem(
    "crossed_array",
    _amplifier,
    {"base": (50, 150), "feedback": (0.5, 3), "collector": (1.2, 2.5)},
    {"gain": {"range": [50, 300]}, "drift": {"range": [-0.15, 0.15]}},
    {"goal": "target", "target": 6.0},
    gauge=0.01,
)
ABSORBER = NoiseProblem(
    "crossed_array",
    _absorber,
    {"mass": (0.05, 0.25), "tuning": (0.7, 1.1), "damping": (0.1, 0.4)},
    {"frequency": {"range": [0.85, 1.15]}, "own_damping": {"range": [0.02, 0.06]}},
    {"goal": "minimize"},
    gauge=0.05,
    risk="worst_case",
)


class BatchedNoiseProblem(RobustTestProblem):
    """A problem that is minimised, as the batched runner takes it: the noise factors are the last columns.

    A run may put a factor anywhere between its least and its greatest value.
    """

    def __init__(self, problem: NoiseProblem) -> None:
        self._problem, self.risk, self._inputs = problem, problem.risk, len(problem.inputs)
        values = problem.cases[0]
        self._bounds = [*problem.inputs.values(), *zip(values.min(0), values.max(0), strict=True)]
        super().__init__()

    @property
    def perturbation(self) -> Perturbation:
        values, weights = self._problem.cases
        return NoiseFactors(list(range(self._inputs, self.dim)), values.tolist(), weights.tolist())

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X.new_tensor(self._problem.formula(*np.moveaxis(to_array(X), -1, 0)))

    def _robust_value(self, x: np.ndarray) -> np.ndarray:
        return np.array([self._problem.loss(row[: self._inputs]) for row in x])

    def _find_optimizer(self) -> np.ndarray:
        values, weights = self._problem.cases
        return np.concatenate([self._problem.best(tries=2), weights @ values])
