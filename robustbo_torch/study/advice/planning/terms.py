"""The terms of a polynomial in some columns, as far as the allowed settings tell them apart."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Shares of the mean variance. Below the first, inputs are tied, if only as roughly as a mixture is weighed.
# Below the second, terms are the same up to rounding.
_TIED, _SAME = 1e-4, 1e-9
# An input that constraints hold fixed still moves by their tolerance, below this share of its range.
_HELD = 1e-6


def _whitening(values: Tensor, least: float) -> Tensor:
    """`m x r`: the combinations of `values` (`k x m`) that are orthonormal over its rows."""
    variances, directions = torch.linalg.eigh(values.T @ values / len(values))
    kept = variances > least * variances.mean()
    return directions[:, kept] * variances[kept].rsqrt()


class Terms:
    """A basis f of the polynomials of `degree` 1 or 2 in `columns`, with E f fᵀ = I over `region` (`k x d`).

    What the region cannot tell apart counts once: a label's columns, a mixture's sum and the constant, or a
    two-level input and its square. So `count` is how many runs it takes to estimate them all.
    """

    def __init__(self, region: Tensor, bounds: Tensor, columns: Sequence[int], degree: int) -> None:
        varies = region.amax(0) - region.amin(0) > _HELD * (bounds[1] - bounds[0])
        self._columns = [column for column in columns if varies[column]]
        values = region[:, self._columns]
        self._center, self.degree = values.mean(0), degree
        spread = (values - self._center).square().mean(0).sqrt()
        self._to_linear = _whitening((values - self._center) / spread, _TIED) / spread.unsqueeze(-1)
        self._pairs = torch.triu_indices(*[self._to_linear.shape[-1]] * 2, device=region.device)
        self._to_basis = _whitening(self._monomials(region), _SAME) if degree == 2 else None
        self.count = self(region[:1]).shape[-1]

    @staticmethod
    def most(main_effects: int, degree: int) -> int:
        """An upper bound on `count`, which takes no work."""
        return math.comb(main_effects + degree, degree)

    def _monomials(self, X: Tensor) -> Tensor:
        linear = (X[..., self._columns] - self._center) @ self._to_linear
        parts = [torch.ones_like(X[..., :1]), linear]
        if self.degree == 2:
            parts.append(linear[..., self._pairs[0]] * linear[..., self._pairs[1]])
        return torch.cat(parts, dim=-1)

    def __call__(self, X: Tensor) -> Tensor:
        """`... x d` to `... x count`."""
        monomials = self._monomials(X)
        return monomials if self._to_basis is None else monomials @ self._to_basis

    def missing(self, X: Tensor) -> int:
        """How many more runs than `X` (`n x d`) it takes to estimate every term."""
        return self.count - int((torch.linalg.svdvals(self(X)).square() > _TIED).sum())
