"""Points and weights that stand for a perturbation's distribution."""

import math

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.variation.factors import standard_nodes
from robustbo_torch.variation.placement import squeezed
from robustbo_torch.variation.scatter import Scatter, combinations


def _joined(
    factors: tuple[float, ...], chances: np.ndarray, count: int, smooth: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The factors' values and the weights, with the same number of nodes for each case in turn."""
    each = max(1, count // len(chances)) if factors else 1
    if len(chances) == 1 or not factors or each >= 8 or (smooth and len(chances) <= count):
        least = max(4, 2 * len(factors)) if len(chances) > 1 else 1
        nodes, weights = standard_nodes(factors, max(each, least) if smooth else each, smooth, seed)
        return np.tile(nodes, (len(chances), 1)), np.outer(chances, weights).ravel()
    # Too few nodes to give each case a rule of its own: pair the two at random.
    nodes = standard_nodes(factors, each * len(chances), False, seed)[0]
    return np.random.default_rng(seed).permutation(nodes), chances.repeat(each) / each


class Cubature:
    """Maps settings (`... x d`) to points (`... x k x d`) and weights (`... x k`) that stand for x + δ.

    With `smooth`, the rule is for averages of smooth functions: a Gauss rule where `count` affords one,
    and moment-matched Sobol points elsewhere. Without, a case's points are equally likely, as tails need.
    Measured deviations and other cases are all used, up to `most`, by default eight times `count`. `is_exact`
    says that nothing was left out, and `is_even` that all weights are the same. They sum to one, less the
    chance of landing where an edge fails.
    """

    def __init__(
        self, scatter: Scatter, count: int, smooth: bool = True, seed: int = 0, most: int = 0
    ) -> None:
        self.scatter, zero, most = scatter, scatter.zero, most or 8 * count
        finite = [part.thinned(most, smooth, seed) for part in scatter.finite]
        cases, chances = combinations(finite, most, seed)
        factors = tuple(factor for part in scatter.continuous for factor in part.factors)
        nodes, weights = _joined(factors, chances, count, smooth, seed)
        self.size, self._weights = len(nodes), tensor_like(weights, zero)
        self.is_exact = not factors and self.size == math.prod(len(part.chances) for part in scatter.finite)
        self.is_even = bool(np.ptp(weights) < 1e-12) and not scatter.has_edge
        indices = torch.as_tensor(cases.repeat(self.size // len(cases), axis=0), device=zero.device)
        sizes = [len(part.factors) for part in scatter.continuous]
        self._finite = list(zip(finite, indices.mT, strict=True))
        values = tensor_like(nodes, zero).split(sizes, dim=-1) if sizes else ()
        self._continuous = list(zip(scatter.continuous, values, strict=True))

        nothing, one = zero.expand(self.size, -1), zero[None] + 1
        self._fixed_shifts = sum((p.offsets(i, one) for p, i in self._finite if p.is_fixed), nothing)
        is_balanced = smooth and len(chances) == 1 and np.ptp(weights) == 0
        fixed = ((part, part.offsets(z, one)) for part, z in self._continuous if part.is_fixed)
        self._fixed_offsets = sum((p.matched(each) if is_balanced else each for p, each in fixed), nothing)
        # Around a setting of all ones.
        self.offsets = self._shifts(one) + self._offsets(one)
        # Squeezing a sum makes the weights uneven, and the more so the more inputs have one.
        is_crowded = int((scatter.parts_per_input * ~scatter.replaces > 1).sum()) > 3
        self._is_folded = not factors or (is_crowded and all(p.is_mirrored for p in scatter.continuous))

    def _shifts(self, center: Tensor) -> Tensor:
        return sum((p.offsets(i, center) for p, i in self._finite if not p.is_fixed), self._fixed_shifts)

    def _offsets(self, center: Tensor) -> Tensor:
        return sum((p.offsets(z, center) for p, z in self._continuous if not p.is_fixed), self._fixed_offsets)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        scatter = self.scatter
        center = scatter.center(X)
        if not scatter.has_edge:
            points = center + (self._shifts(center) + self._offsets(center))
            return scatter.to_model(points, center), self._weights.expand(points.shape[:-1])
        if self._is_folded:
            points, share = self._folded(center)
        else:
            points, share = squeezed(scatter, center, self._shifts(center), [z for _, z in self._continuous])
        weights = self._weights * share
        if scatter.fail_value is None:
            # With nothing inside, the nearest points inside stand in.
            weights = weights + self._weights * (weights.sum(-1, keepdim=True) == 0)
            weights = weights / weights.sum(-1, keepdim=True)
        return scatter.to_model(points.clamp(scatter.low, scatter.high), center), weights

    def _folded(self, center: Tensor) -> tuple[Tensor, Tensor]:
        """Mirrors each coordinate that lands outside, at half weight.

        The continuous parts are symmetric in every coordinate, so this is exact, and unlike rejection it
        keeps its nodes in a corner of many dimensions.
        """
        scatter, middle, offsets = self.scatter, center + self._shifts(center), self._offsets(center)
        ahead, mirrored = middle + offsets, middle - offsets
        ahead_in, mirrored_in = ((p >= scatter.low) & (p <= scatter.high) for p in (ahead, mirrored))
        return ahead.where(ahead_in, mirrored), ((ahead_in.to(center) + mirrored_in.to(center)) / 2).prod(-1)
