"""Problems whose robust value is the mean E[f(x + δ)].

They are the benchmarks of Le and Branke's robust knowledge gradient, four of them taken from Fröhlich et al.
"""

# BoTorch takes the bounds as a list on the class.
# ruff: noqa: RUF012

import math
from typing import Any

import numpy as np
from torch import Tensor

from robustbo_torch.perturbations import Box, Gaussian, Perturbation
from robustbo_torch.test_functions.base import Array, RobustTestProblem
from robustbo_torch.test_functions.bumps import HARTMANN_3, MIXTURE, RKHS_BUMPS, Bumps
from robustbo_torch.test_functions.quadrature import normal_rule, uniform_rule


class _UniformSum(RobustTestProblem):
    """A sum of one term per input, each input uniform on the part of ± `half_width` within the bounds."""

    half_width: float

    @property
    def perturbation(self) -> Perturbation:
        return Box(self.half_width).truncated(self.bounds)

    def _robust_value(self, x: Array) -> Array:
        nodes, weights = uniform_rule(32)
        low, high = np.maximum(x - self.half_width, self._low), np.minimum(x + self.half_width, self._high)
        # The mean of a sum needs only the marginals, so all inputs can share the nodes of one axis.
        return weights @ self._function(low + nodes[:, None, None] * (high - low))


class GaussianProblem(RobustTestProblem):
    """A problem whose inputs have independent Gaussian noise of standard deviation `std`."""

    std: float | list[float]

    @property
    def perturbation(self) -> Perturbation:
        return Gaussian(self.std)


class _GaussianSum(GaussianProblem):
    """A sum of one term per input, which continues past the bounds."""

    def _robust_value(self, x: Array) -> Array:
        nodes, weights = normal_rule([64])
        return weights @ self._function(x + nodes[..., None] * self.std)


class _GaussianBumps(GaussianProblem):
    """A sum of bumps, whose mean has a closed form."""

    std: float
    _bumps: Bumps

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._bumps(X)

    def _robust_value(self, x: Array) -> Array:
        return self._bumps.blurred(self.std).terms(x).sum(-1)


class _Chirp(RobustTestProblem):
    _is_minimization_by_default = False
    _best_input: float

    def __init__(self, dim: int, **kwargs: Any) -> None:
        self._bounds = [(0.1, 2.1)] * dim
        self._best_point = [self._best_input] * dim
        self._nominal_point = [1.873342] * dim
        super().__init__(**kwargs)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (-0.5 * (X + 1) * (math.pi * X.square()).sin()).sum(dim=-1)


class Chirp(_Chirp, _UniformSum):
    """Maximise Σ −0.5 (xᵢ + 1) sin(πxᵢ²) on [0.1, 2.1]ᵈ, under a truncated box of ±0.15."""

    half_width = 0.15
    _best_input = 1.219484

    def __init__(self, dim: int = 1, **kwargs: Any) -> None:
        super().__init__(dim, **kwargs)


class GaussianChirp(_Chirp, _GaussianSum):
    """The function of `Chirp`, under Gaussian noise of 0.1."""

    std = 0.1
    _best_input = 1.218072

    def __init__(self, dim: int = 2, **kwargs: Any) -> None:
        super().__init__(dim, **kwargs)


class DampedSine(_UniformSum):
    """Minimise 2 sin(10x e^(−0.2x)) e^(−0.25x) on [0, 10], under a truncated box of ±0.5."""

    half_width = 0.5
    _bounds = [(0.0, 10.0)]
    _best_point = (3.458875,)
    _nominal_point = (0.519390,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return 2 * (10 * x * (-0.2 * x).exp()).sin() * (-0.25 * x).exp()


class SineLinear(_GaussianSum):
    """Maximise sin(5πx²) + 0.5x on [0, 1], under Gaussian noise of 0.05."""

    std = 0.05
    _is_minimization_by_default = False
    _bounds = [(0.0, 1.0)]
    _best_point = (0.311119,)
    _nominal_point = (0.949246,)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return (5 * math.pi * x.square()).sin() + 0.5 * x


class RKHS(_GaussianBumps):
    """Minimise a sum of five broad and fourteen narrow bumps on [0, 1], under Gaussian noise of 0.03."""

    std = 0.03
    _bumps = RKHS_BUMPS
    _bounds = [(0.0, 1.0)]
    _best_point = (0.315713,)
    _nominal_point = (0.821644,)


class GaussianMixture(_GaussianBumps):
    """Maximise one broad, low bump and two narrow, high ones on [0, 1]², under Gaussian noise of 0.1."""

    std = 0.1
    _bumps = MIXTURE
    _is_minimization_by_default = False
    _bounds = [(0.0, 1.0)] * 2
    _best_point = (0.200298, 0.200225)
    _nominal_point = (0.4992, 0.6987)


class Hartmann3(_GaussianBumps):
    """Maximise the positive Hartmann function on [0, 1]³, under Gaussian noise of 0.1."""

    std = 0.1
    _bumps = HARTMANN_3
    _is_minimization_by_default = False
    _bounds = [(0.0, 1.0)] * 3
    _best_point = (0.117286, 0.569407, 0.830302)
    _nominal_point = (0.114589, 0.555649, 0.852547)
