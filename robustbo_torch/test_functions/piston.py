"""Two problems made from the piston simulator of Kenett and Zacks."""

# BoTorch takes the bounds as a list on the class.
# ruff: noqa: RUF012

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from robustbo_torch.perturbations import Gaussian, Perturbation
from robustbo_torch.test_functions.base import Array
from robustbo_torch.test_functions.environment import EnvironmentProblem, Step
from robustbo_torch.test_functions.expectation import GaussianProblem
from robustbo_torch.test_functions.quadrature import grid, smooth_table, uniform_rule
from robustbo_torch.test_functions.target import TargetProblem

_RANGES = [
    (30.0, 60.0),  # M, the piston's mass, kg
    (0.005, 0.02),  # S, its area, m²
    (0.002, 0.01),  # V₀, the initial volume of gas, m³
    (1000.0, 5000.0),  # k, the spring's stiffness, N/m
    (90000.0, 110000.0),  # P₀, the atmospheric pressure, Pa
    (290.0, 296.0),  # Tₐ, the ambient temperature, K
    (340.0, 360.0),  # T₀, the gas's temperature, K
]
_LOW, _SPAN = np.array(_RANGES)[:, 0], np.ptp(_RANGES, axis=1)


def cycle_time(
    mass: Tensor,
    area: Tensor,
    volume: Tensor,
    spring: Tensor,
    pressure: Tensor | float = 100000.0,
    ambient: Tensor | float = 293.0,
    filling: Tensor | float = 350.0,
) -> Tensor:
    """C = 2π √(M / (k + S²G/V²)) in seconds, element by element. The defaults are the ranges' centres."""
    gas = pressure * volume * ambient / filling
    force = pressure * area + 19.62 * mass - spring * volume / area
    # V / S, the length of the column of gas.
    column = ((force.square() + 4 * spring * gas).sqrt() - force) / (2 * spring)
    return 2 * math.pi * (mass / (spring + gas / column.square())).sqrt()


@cache
def _table() -> tuple[Array, list[Array]]:
    """The weighted cycle times on a Gauss-Legendre grid of the first four ranges, and the grid's axes."""
    nodes, weights = uniform_rule(40)
    axes = [low + span * nodes for low, span in zip(_LOW[:4], _SPAN[:4], strict=True)]
    times = cycle_time(*map(torch.from_numpy, np.ix_(*axes))).numpy()
    return times * grid([weights] * 4).prod(-1) * _SPAN[:4].prod(), axes


class Piston(GaussianProblem):
    """Maximise the mean cycle time over (M, S, V₀, k), each with an sd of 5% of its range.

    A piston that falls outside the bounds scores 0, so the optimum keeps clear of them. That rule belongs to
    `perturbation` and `robust_value`: `problem(X)` is the formula everywhere. The problem stands in for the
    piston of Le and Branke, whose data are not public.
    """

    std = (0.05 * _SPAN[:4]).tolist()
    _is_minimization_by_default = False
    _bounds = _RANGES[:4]
    _best_point = (55.768406, 0.006509111, 0.008984904, 1508.3113)
    _nominal_point = (60.0, 0.005, 0.01, 1000.0)

    @property
    def perturbation(self) -> Perturbation:
        return Gaussian(self.std).failing_outside(self.bounds, 0.0)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return cycle_time(*X.unbind(dim=-1))

    def _robust_value(self, x: Array) -> Array:
        return smooth_table(*_table(), np.array(self.std), x)


class TargetPiston(EnvironmentProblem, TargetProblem):
    """Hit a cycle time of 0.45 s with (M, S, V₀, k, P₀, Tₐ, T₀).

    P₀ and Tₐ are measured, and by default walk by 5% of their ranges. The others are set, each with an sd
    of 2% of its range. The robust value is the *root* of the expected squared error, in seconds.
    """

    environment_columns = [4, 5]
    std = (0.02 * _SPAN * [1, 1, 1, 1, 0, 0, 1]).tolist()
    _target = 0.45
    _node_counts = (3, 7, 7, 7, 1, 1, 3)
    _bounds = _RANGES
    _best_point = (54.976931, 0.019486931, 0.01, 5000.0, 90000.0, 296.0, 340.0)

    def __init__(self, step: Step = (1000.0, 0.3), **kwargs: Any) -> None:
        super().__init__(step, **kwargs)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return cycle_time(*X.unbind(dim=-1))

    def _robust_value(self, x: Array) -> Array:
        return np.sqrt(self._squared_error(x))

    def _best_in(self, environment: Array) -> Array:
        distinct, index = np.unique(environment, axis=0, return_inverse=True)
        # There is a second, worse basin. In every environment the best setting is in that of `_best_point`.
        starts = np.tile(self._best_point, (len(distinct), 1))
        starts[:, self.environment_columns] = distinct
        return np.reshape([self._descend(start) for start in starts], (-1, self.dim))[index.ravel()]

    def _descend(self, start: Array) -> Array:
        """The local optimum of the set inputs, in the environment of `start`."""
        free = np.flatnonzero(self.std)
        moves = np.diag(_SPAN)[free]
        share = ((start - _LOW) / _SPAN)[free]
        result = minimize(
            # The logarithm is of order one, as the solver's tolerance assumes.
            lambda u: np.log(self._squared_error((start + (u - share) @ moves)[None])[0]),
            share,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            options={"ftol": 1e-10, "maxiter": 200},
        )
        return (start + (result.x - share) @ moves).clip(self._low, self._high)
