"""Problems of 3 to 50 inputs that are in none of the papers. All are on the unit cube."""

# BoTorch takes the bounds as a list on the class.

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc
from torch import Tensor

from robustbo_torch.test_functions.base import Array
from robustbo_torch.test_functions.bumps import HARTMANN_3, HARTMANN_6, Bumps
from robustbo_torch.test_functions.expectation import GaussianProblem
from robustbo_torch.test_functions.search import minimax
from robustbo_torch.test_functions.worst_case import BoxProblem


class _Mean(GaussianProblem):
    """A mean to maximise, which has a closed form."""

    std: float
    _is_minimization_by_default = False

    def _find_optimizer(self) -> Array:
        starts = qmc.Sobol(self.dim, seed=0).random(1024)
        tops = (
            minimize(lambda x: -self._robust_value(x[None])[0], start, bounds=self._bounds, tol=1e-15)
            for start in starts[self._robust_value(starts).argsort()[-16:]]
        )
        return min(tops, key=lambda top: top.fun).x


class Hartmann6(_Mean):
    """The positive Hartmann function, under Gaussian scatter of 0.05."""

    std = 0.05
    _bounds = [(0.0, 1.0)] * 6

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return HARTMANN_6(X)

    def _robust_value(self, x: Array) -> Array:
        return HARTMANN_6.blurred(self.std).terms(x).sum(-1)


class Decoy(_Mean):
    """A broad hill, a taller narrow one and a low ridge in four of the `dim` inputs; a scatter of 0.08."""

    std = 0.08
    _bumps = Bumps(
        heights=np.array([1.0, 1.4, 0.4]),
        centers=np.array([[0.3, 0.65, 0.4, 0.7], [0.8, 0.25, 0.75, 0.3], [0.7, 0.8, 0.2, 0.2]]),
        variances=np.array([[0.25, 0.3, 0.35, 0.28], [0.12, 0.12, 0.14, 0.12], [0.6, 0.2, 0.2, 0.3]]) ** 2,
    )

    def __init__(self, dim: int = 4) -> None:
        self._bounds = [(0.0, 1.0)] * dim
        self._active = np.linspace(0, dim - 1, 4).round().astype(int).tolist()
        super().__init__()

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._bumps(X[..., self._active])

    def _robust_value(self, x: Array) -> Array:
        return self._bumps.blurred(self.std).terms(x[..., self._active]).sum(-1)


class RippledDome(_Mean):
    """A dome in eight inputs, with six waves across it at random angles; a scatter of 0.05."""

    std = 0.05
    _bounds = [(0.0, 1.0)] * 8
    _top, _steepness = np.linspace(0.3, 0.7, 8), np.geomspace(4, 0.5, 8)
    _rates = np.random.default_rng(8).normal(0, 2, (8, 6))
    _height = 0.1

    def _evaluate_true(self, X: Tensor) -> Tensor:
        dome = (X - X.new_tensor(self._top)).square() @ X.new_tensor(self._steepness)
        return self._height * (X @ X.new_tensor(self._rates)).cos().sum(-1) - dome

    def _robust_value(self, x: Array) -> Array:
        damping = np.exp(-0.5 * self.std**2 * (self._rates**2).sum(0))
        dome = ((x - self._top) ** 2 + self.std**2) @ self._steepness
        return self._height * np.cos(x @ self._rates) @ damping - dome


class WorstCaseHartmann3(BoxProblem):
    """Minimise the largest value of Hartmann's function within ±0.1."""

    _share = 0.1
    _effort = (9, 3, 60)
    _bounds = [(0.0, 1.0)] * 3

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return -HARTMANN_3(X)

    def _find_optimizer(self) -> Array:
        starts = qmc.Sobol(3, seed=0).random(256)
        start = starts[self._robust_value(starts).argmin()]
        return minimax(self._function, self._worst_point, start, self._low, self._high)
