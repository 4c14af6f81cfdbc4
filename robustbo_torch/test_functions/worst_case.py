"""Problems whose robust value is the largest f within a box around the setting, cut off at the bounds.

All are minimised. Apart from the toy function of Sanders et al., they follow Christianson and Gramacy.
"""

# BoTorch takes the bounds as a list on the class.
# ruff: noqa: RUF012

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.perturbations import Box, Perturbation
from robustbo_torch.test_functions.base import Array, RobustTestProblem
from robustbo_torch.test_functions.bumps import RKHS_BUMPS
from robustbo_torch.test_functions.chains import Chain
from robustbo_torch.test_functions.search import highest_in_box, minimax


class WorstCaseProblem(RobustTestProblem):
    """A problem that is judged by the worst point of a region around the setting."""

    risk = "worst_case"

    @abstractmethod
    def _worst_point(self, x: Array) -> Array:
        """Where the function is largest in each setting's region: `n x d` to `n x d`."""

    def _robust_value(self, x: Array) -> Array:
        return self._function(self._worst_point(x))


class AnyDimension(WorstCaseProblem):
    """A worst-case problem on a cube. Its optimiser is searched for when first needed."""

    _interval: tuple[float, float]
    _nominal_input: float | None = None

    def __init__(self, dim: int = 2, **kwargs: Any) -> None:
        self._bounds = [self._interval] * dim
        self._nominal_point = None if self._nominal_input is None else [self._nominal_input] * dim
        super().__init__(**kwargs)

    def _find_optimizer(self) -> Array:
        diagonal = np.linspace(self._low, self._high, 41)
        start = diagonal[self._robust_value(diagonal).argmin()]
        return minimax(self._function, self._worst_point, start, self._low, self._high)


class BoxProblem(WorstCaseProblem):
    """A worst-case problem whose region is a box."""

    _share: float | tuple[float, ...]
    # The grid's points an axis, the peaks that are climbed, and the steps of each climb.
    _effort = (129, 3, 60)

    @property
    def half_width(self) -> Array:
        """The box's `d` half-widths, in the problem's own units."""
        return np.array(self._share) * (self._high - self._low)

    @property
    def perturbation(self) -> Perturbation:
        return Box(self.half_width.tolist()).truncated(self.bounds)

    def _region(self, x: Array) -> tuple[Array, Array]:
        return np.maximum(x - self.half_width, self._low), np.minimum(x + self.half_width, self._high)

    def _worst_point(self, x: Array) -> Array:
        return highest_in_box(self._function, *self._region(x), *self._effort)


class TwoSines(BoxProblem):
    """sin(3πx³) − sin(8πx³) on [0, 1], within ±0.0625."""

    _share = 0.0625
    _bounds = [(0.0, 1.0)]
    _best_point = (0.352854302,)
    _nominal_point = (0.82182,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        phase = math.pi * X[..., 0] ** 3
        return (3 * phase).sin() - (8 * phase).sin()


class WorstCaseRKHS(BoxProblem):
    """The function of `RKHS`, within ±0.03."""

    _share = 0.03
    _bounds = [(0.0, 1.0)]
    _best_point = (0.312064829,)
    _nominal_point = (0.821644,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return RKHS_BUMPS(X)


class ThreeTroughs(BoxProblem):
    """A parabola, a cusp and a sine side by side on [0, 1], within ±0.075.

    As published, the cusp at 0.55 is both the nominal and the robust optimum. The parabola's bottom at 0.15,
    which the paper calls robust, is a local optimum.
    """

    _share = 0.075
    _bounds = [(0.0, 1.0)]
    _best_point = _nominal_point = (0.55,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        sides = math.log(1.3) + torch.where(x < 0.4, 3.5 * (x - 0.15).square(), (25 * x - 17.5).sin() / 20)
        return torch.where((x >= 0.4) & (x < 0.7), (2 * (x - 0.55).abs()).log1p(), sides)


class Bertsimas(BoxProblem):
    """The polynomial of Bertsimas et al. on [−0.95, 3.2] × [−0.45, 4.4], within ±15% of each range."""

    _share: float | tuple[float, ...] = 0.15
    _effort = (25, 4, 60)
    _bounds = [(-0.95, 3.2), (-0.45, 4.4)]
    _best_point = (0.159326494, 0.589423791)
    _nominal_point = (2.815, 4.009)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x, y = X.unbind(dim=-1)
        in_x = x * (6.2 + x * (-4.7 + x * (-6.4 + x * (21.2 + x * (-12.2 + 2 * x)))))
        in_y = y * (-10 + y * (56.9 + y * (-74.8 + y * (43.3 + y * (-11 + y)))))
        return in_x + in_y + x * y * (-4.1 - 0.1 * x * y + 0.4 * (x + y))


class BertsimasOneAxis(Bertsimas):
    """`Bertsimas` with only the first input varying, within ±20% of its range."""

    _share = (0.2, 0.0)
    _best_point = (0.763688508, 3.98799417)


class Rosenbrock(AnyDimension, BoxProblem, Chain):
    """Σ 100 (xᵢ₊₁ − xᵢ²)² + (xᵢ − 1)² over i < d, on [−2.48, 2.48]ᵈ, within ±10% of the range."""

    _share = 0.1
    _interval = (-2.48, 2.48)
    _nominal_input = 1.0

    def __init__(self, dim: int = 2, **kwargs: Any) -> None:
        if dim < 2:
            raise ValueError(f"Rosenbrock needs at least two inputs, got dim={dim}.")
        super().__init__(dim, **kwargs)

    def _terms(self, X: Tensor) -> Tensor:
        return torch.zeros_like(X)

    def _links(self, left: Tensor, right: Tensor) -> Tensor:
        return 100 * (right - left.square()).square() + (left - 1).square()

    def _worst_point(self, x: Array) -> Array:
        return self._highest_in_box(*self._region(x))
