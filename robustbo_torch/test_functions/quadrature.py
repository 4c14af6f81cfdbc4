"""Rules for the true expectations."""

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_hermitenorm, roots_legendre

from robustbo_torch.test_functions.base import Array


def grid(axes: Sequence[Array]) -> Array:
    """Every combination of `d` axes' values: `k₁ x ... x k_d x d`."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def normal_rule(counts: Sequence[int]) -> tuple[Array, Array]:
    """`k x d` nodes and `k` weights that average over `d` standard normals, `counts[i]` on axis i."""
    nodes, weights = zip(*(roots_hermitenorm(count) for count in counts), strict=True)
    products = grid(weights).prod(-1).ravel()
    return grid(nodes).reshape(-1, len(counts)), products / products.sum()


def uniform_rule(count: int) -> tuple[Array, Array]:
    """Nodes and weights that average over [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def smooth_table(table: Array, axes: Sequence[Array], std: Array, x: Array) -> Array:
    """Σ table · N(node; x, std²) over a grid: `n x d` to `n`.

    `table` holds a function's values on `grid(axes)` times their quadrature weights. One table then serves
    every `x`, and whatever lies beyond the grid counts as zero.
    """
    first, *others = (
        np.exp(-0.5 * ((axis - column[:, None]) / scale) ** 2) / (scale * np.sqrt(2 * np.pi))
        for axis, column, scale in zip(axes, x.T, std, strict=True)
    )
    total = np.tensordot(first, table, axes=1)
    for density in others:
        total = np.einsum("nk,nk...->n...", density, total)
    return total
