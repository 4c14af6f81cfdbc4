"""Problems in which some inputs are measured rather than set, after Diessner et al."""

# BoTorch takes the bounds as a list on the class.
# ruff: noqa: RUF012

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from robustbo_torch.test_functions.base import Array, RobustTestProblem, rowwise, to_array
from robustbo_torch.test_functions.bumps import HARTMANN_6

Step = float | Sequence[float]


def random_walk(bounds: Tensor, step: Step | Tensor, length: int, seed: int | Sequence[int] = 0) -> Tensor:
    """A walk from a uniform start, by uniform steps within ± `step`, clipped at the `2 x e` bounds.

    A seed fixes the start, and each move as a share of `step`. So walks of different step sizes or lengths
    have the same luck, and can be compared in pairs.

    Returns:
        `length x e` environments for one seed, and `R x length x e` for `R` seeds.
    """
    low, high = to_array(bounds)
    widths = _check_step(step.tolist() if isinstance(step, Tensor) else step, len(low))
    draws = np.stack([np.random.default_rng(one).random((length, len(low))) for one in np.atleast_1d(seed)])
    walks = low + draws * (high - low)
    for i in range(1, length):
        walks[:, i] = (walks[:, i - 1] + widths * (2 * draws[:, i] - 1)).clip(low, high)
    return bounds.new_tensor(walks if np.ndim(seed) else walks[0])


def _check_step(step: Step, count: int) -> Array:
    widths = np.array(step, dtype=float)
    if widths.shape not in ((), (count,)) or not (widths >= 0).all():
        raise ValueError(
            f"step is {step}. Give one half-width of zero or more, or {count}: one a measured input."
        )
    return widths * np.ones(count)


class EnvironmentProblem(RobustTestProblem):
    """A problem whose `environment_columns` drift by a random walk.

    Regret is measured from the best setting in the same environment. `robust_optimizer` is the best point
    over all environments.
    """

    environment_columns: list[int]

    def __init__(self, step: Step, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._step = _check_step(step, len(self.environment_columns))

    @property
    def step(self) -> Tensor:
        """The walk's `e` half-widths, in the order of `environment_columns`."""
        return self.bounds.new_tensor(self._step)

    def walk(self, length: int, seed: int | Sequence[int] = 0) -> Tensor:
        """This problem's `random_walk`: `length x e`, or `R x length x e` for `R` seeds."""
        return random_walk(self.bounds[:, self.environment_columns], self.step, length, seed)

    def conditional_optimizer(self, E: Tensor) -> Tensor:
        """The best full input in each environment: `... x e` to `... x d`."""
        columns = self.environment_columns
        return rowwise(self._best_in, E, self._low[columns], self._high[columns])

    def conditional_maximum(self, E: Tensor) -> Tensor:
        """The best `robust_value` in each environment (the least, when minimising): `... x e` to `...`."""
        return self.robust_value(self.conditional_optimizer(E.cpu().double())).to(E)

    @abstractmethod
    def _best_in(self, environment: Array) -> Array:
        """`n x e` to `n x d`."""

    def _robust_value(self, x: Array) -> Array:
        return self._function(x)

    def _attainable(self, X: Tensor) -> Tensor:
        return self.conditional_maximum(X[..., self.environment_columns])


class EnvironmentalLevy(EnvironmentProblem):
    """Maximise the Levy function, with its usual positive sign.

    x₁ in [−7.5, 7.5] is set, and x₂ in [−10, 10] is measured.
    It is a sum of one term for each input, so one x₁ is best in every environment.
    """

    environment_columns = [1]
    _is_minimization_by_default = False
    _bounds = [(-7.5, 7.5), (-10.0, 10.0)]
    _best_point = _nominal_point = (-6.496199, -10.0)

    def __init__(self, step: Step = 1.5, **kwargs: Any) -> None:
        super().__init__(step, **kwargs)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        u, v = (1 + (X - 1) / 4).unbind(dim=-1)
        in_u = (math.pi * u).sin().square() + (u - 1).square() * (1 + 10 * (math.pi * u + 1).sin().square())
        return in_u + (v - 1).square() * (1 + (2 * math.pi * v).sin().square())

    def _best_in(self, environment: Array) -> Array:
        return np.insert(environment, 0, self._best_point[0], axis=1)


class EnvironmentalHartmann(EnvironmentProblem):
    """Maximise the positive Hartmann function on [0, 1]⁶, with any columns measured (counted from zero)."""

    _is_minimization_by_default = False
    _bounds = [(0.0, 1.0)] * 6
    _best_point = _nominal_point = (0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053)

    def __init__(self, environment_columns: Sequence[int] = (5,), step: Step = 0.05, **kwargs: Any) -> None:
        columns = list(environment_columns)
        if not 0 < len(set(columns) & set(range(6))) == len(columns) < 6:
            raise ValueError(
                f"environment_columns is {columns}. Give one to five different columns from 0 to 5."
            )
        self.environment_columns = columns
        super().__init__(step, **kwargs)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return HARTMANN_6(X)

    def _best_in(self, environment: Array) -> Array:
        centers, precisions = HARTMANN_6.centers, 1 / HARTMANN_6.variances
        first, second = np.triu_indices(len(centers))
        x = np.tile((centers[first] + centers[second]) / 2, (len(environment), 1, 1))
        x[..., self.environment_columns] = environment[:, None]
        # Mean shift, from each bump and from between each pair. A step moves to a weighted mean of the
        # centres, so it stays within the bounds, and it never goes downhill.
        for _ in range(2000):
            terms = HARTMANN_6.terms(x)
            previous, x = x, terms @ (precisions * centers) / (terms @ precisions)
            x[..., self.environment_columns] = environment[:, None]
            if abs(x - previous).max(initial=0) < 1e-9:
                break
        return x[np.arange(len(x)), self._function(x).argmax(-1)]
