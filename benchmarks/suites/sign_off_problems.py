"""Problems whose true answers are known: Youn and Choi's, and random ones. None of this uses the library."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

YOUN_CHOI_COST, YOUN_CHOI_SD = 6.726, 0.3


def youn_choi(a: Any, b: Any) -> dict[str, Any]:
    """Youn and Choi, "An investigation of nonlinearity of reliability-based design optimization
    approaches".
    """
    return {
        "cost": a + b,
        "g1": a**2 * b / 20 - 1,
        "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        "g3": 80 / (a**2 + 8 * b + 5) - 1,
    }


def youn_choi_spec(probability: float = 0.99865, limits: int = 3) -> dict[str, Any]:
    bounded = {f"g{i + 1}": {"goal": "limit", "low": 0, "probability": probability} for i in range(limits)}
    inputs = {name: {"range": [0, 10], "sd": YOUN_CHOI_SD} for name in "ab"}
    return {"inputs": inputs, "outcomes": {"cost": {"goal": "minimize"}} | bounded}


def youn_choi_failures(a: float, b: float) -> list[float]:
    """The share of cases in which each limit fails, of a million."""
    outcomes = youn_choi(*(np.array([a, b]) + YOUN_CHOI_SD * _normals(2, 20)).T)
    return [float((outcomes[name] < 0).mean()) for name in ("g1", "g2", "g3")]


def _normals(dim: int, power: int) -> np.ndarray:
    return ndtri(qmc.Sobol(dim, seed=1).random_base2(power).clip(1e-12, 1 - 1e-12))


class RandomFunction:
    """On the unit cube, with about zero mean and unit sd: waves of a smooth or a rough spectrum.

    Some have a bowl added and some are skewed, so most are no draw from any of the surrogate's priors.
    """

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        degrees, lengths = rng.choice([5, 100]), rng.uniform(0.15, 0.4, dim) * np.sqrt(dim)
        self._rates = (
            rng.normal(size=(48, dim)) / lengths / np.sqrt(rng.chisquare(degrees, (48, 1)) / degrees)
        )
        self._phases, self._heights = rng.uniform(0, 2 * np.pi, 48), rng.normal(size=48) / np.sqrt(24)
        self._middle, self._bowl = rng.uniform(0.2, 0.8, dim), rng.choice([0, 8 / dim])
        self._skew, self._mean, self._sd = rng.choice([0, 0, -0.5, 0.5]), 0.0, 1.0
        values = self(qmc.Sobol(dim, seed=0).random(1024))
        self._mean, self._sd = values.mean(), values.std()

    def __call__(self, X: np.ndarray) -> np.ndarray:
        y = np.cos(X @ self._rates.T + self._phases) @ self._heights
        y = y - self._bowl * np.square(X - self._middle).sum(-1)
        return ((np.expm1(self._skew * y) / self._skew if self._skew else y) - self._mean) / self._sd


@dataclass(frozen=True)
class RandomProcess:
    """One to four inputs that scatter, and two outcomes. In half of the processes the runs are noisy."""

    seed: int

    @cached_property
    def _drawn(self) -> tuple[np.ndarray, float, list[RandomFunction]]:
        rng = np.random.default_rng([self.seed, 15])
        dim = rng.choice([1, 2, 2, 3, 3, 4])
        return rng.uniform(0.01, 0.05, dim), rng.choice([0, 0.03]), [RandomFunction(dim, rng) for _ in "yz"]

    @property
    def names(self) -> list[str]:
        return [f"x{i}" for i in range(len(self._drawn[0]))]

    @property
    def inputs(self) -> dict[str, Any]:
        return {
            name: {"range": [0, 1], "sd": sd} for name, sd in zip(self.names, self._drawn[0], strict=True)
        }

    def point(self, setting: Any) -> np.ndarray:
        return np.array([setting[name] for name in self.names], dtype=float)

    def run(self, rng: np.random.Generator, setting: Any) -> dict[str, float]:
        _, noise, functions = self._drawn
        x = self.point(setting)
        return {name: float(f(x) + noise * rng.normal()) for name, f in zip("yz", functions, strict=True)}

    def in_use(self, outcome: int, X: np.ndarray, power: int = 9) -> np.ndarray:
        """Without the noise, at 2^power draws of the scatter around each of `X`: `k x d` to `k x 2^power`."""
        sd, _, functions = self._drawn
        half = _normals(len(sd), power - 1)
        offsets = sd * np.concatenate([half, -half])
        return np.stack([functions[outcome](x + offsets) for x in X])

    def inside(self, limits: dict[int, tuple[float, float]], X: np.ndarray, power: int = 13) -> np.ndarray:
        """The probability that each outcome of `limits` is between its two, all at once: `k x d` to `k`."""
        noise, shares = max(self._drawn[1], 1e-9), 1.0
        for outcome, (low, high) in limits.items():
            y = self.in_use(outcome, X, power)
            shares = shares * (ndtr((high - y) / noise) - ndtr((low - y) / noise))
        return np.mean(shares, axis=-1)

    def merit(self, goal: str, X: np.ndarray, power: int = 9) -> np.ndarray:
        """The true value of y times the goal's sign: its mean, its VaR at 0.9, or its error about 0.5."""
        y, noise = self.in_use(0, X, power), self._drawn[1]
        if goal == "target":
            return -np.sqrt(np.square(y - 0.5).mean(-1) + noise**2)
        if goal == "var":
            draws = ndtri((np.random.default_rng(0).permutation(2**power) + 0.5) / 2**power)
            return np.quantile(y + noise * draws, 0.1, axis=-1)
        return y.mean(-1)

    def best(self, goal: str) -> float:
        """The largest `merit`, from the best of many starts."""
        dim = len(self.names)
        X = (1.1 * qmc.Sobol(dim, seed=2).random(256 * 2**dim) - 0.05).clip(0, 1)
        starts = X[np.argsort(-self.merit(goal, X, 4))[:64]]
        starts = starts[np.argsort(-self.merit(goal, starts))[:8]]
        options = {
            "method": "Nelder-Mead",
            "bounds": [(0, 1)] * dim,
            "options": {"xatol": 1e-3, "fatol": 1e-4},
        }
        return max(-minimize(lambda x: -self.merit(goal, x[None])[0], x, **options).fun for x in starts)
