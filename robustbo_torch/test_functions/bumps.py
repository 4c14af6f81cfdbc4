"""Sums of Gaussian bumps, which several families of problems are made of."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from robustbo_torch.test_functions.base import Array


@dataclass(frozen=True)
class Bumps:
    """Σₖ hₖ exp(−Σᵢ (xᵢ − cₖᵢ)² / (2vₖᵢ)), with `k` heights, and `k x d` centres and variances."""

    heights: Array
    centers: Array
    variances: Array

    def __call__(self, X: Tensor) -> Tensor:
        """`... x d` to `...`."""
        scaled = (X.unsqueeze(-2) - X.new_tensor(self.centers)).square() / X.new_tensor(self.variances)
        return (-0.5 * scaled.sum(dim=-1)).exp() @ X.new_tensor(self.heights)

    def terms(self, x: Array) -> Array:
        """Each bump's own value: `... x d` to `... x k`."""
        return self.heights * np.exp(-0.5 * ((x[..., None, :] - self.centers) ** 2 / self.variances).sum(-1))

    def blurred(self, std: float) -> "Bumps":
        """The average over Gaussian noise on every input: wider bumps of the same volume."""
        widened = self.variances + std**2
        return Bumps(self.heights * np.sqrt(self.variances / widened).prod(-1), self.centers, widened)


def _hartmann(rates: list[list[float]], centers: list[list[int]]) -> Bumps:
    return Bumps(np.array([1.0, 1.2, 3.0, 3.2]), np.array(centers) / 1e4, 0.5 / np.array(rates))


_BROAD = {0.08: 2, 0.1: 4, 0.15: -1, 0.3: -2, 0.4: 1}
_NARROW = {0.74: 2, 0.79: 3, 0.8: 3, 0.82: -3, 0.85: 4, 0.86: -1, 0.88: 2}
_NARROW |= {0.89: 3, 0.9: 2, 0.91: 2, 0.92: -1, 0.95: 1, 0.96: -2, 0.99: 4}

RKHS_BUMPS = Bumps(
    heights=np.array([*_BROAD.values(), *_NARROW.values()], dtype=float),
    centers=np.array([*_BROAD, *_NARROW])[:, None],
    variances=np.repeat([0.1**2, 0.01**2], [len(_BROAD), len(_NARROW)])[:, None],
)
MIXTURE = Bumps(
    heights=np.array([0.5, 0.7, 0.7]),
    centers=np.array([[0.2, 0.2], [0.8, 0.2], [0.5, 0.7]]),
    variances=np.array([[0.2, 0.2], [0.1, 0.1], [0.1, 0.1]]) ** 2,
)
HARTMANN_3 = _hartmann(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
HARTMANN_6 = _hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)
