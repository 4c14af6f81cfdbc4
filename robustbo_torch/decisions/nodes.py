"""The points around a setting at which its risk is worked out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.decisions.goals import Outputs, root
from robustbo_torch.decisions.noise_draws import NoiseDraws
from robustbo_torch.optim.worst_point import worst_coordinates
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.region import Region
from robustbo_torch.variation.scatter import Scatter

Pointwise = Callable[[Tensor], Tensor]
_OUTLINE = 5


class Variances(Enum):
    """How a rule takes the model's variance at its nodes, which costs n times as much as a mean."""

    AVERAGED = auto()  # over a few nodes, which serves the bulk of a distribution
    ON_DEMAND = auto()
    WITH_THE_MEANS = auto()  # in one pass, since a far tail always needs both


class Rare(NamedTuple):
    """Other weights, which are right in a far tail. Only there: they need not sum to one."""

    weights: Tensor  # ... x k
    normals: Tensor  # ... x k x m: each node's own draw of the noise
    noisy_weights: Tensor  # ... x k: of the nodes with that noise


class Nodes(NamedTuple):
    points: Tensor  # ... x k x d
    weights: Tensor  # ... x k
    outside: Tensor | None  # ... x 1: the weight of landing beyond an edge that fails
    rare: Rare | None = None
    is_exact: bool = False  # whether these are all the cases there are
    noise: NoiseDraws | None = None

    def with_noise(self, f: Outputs, variance: Outputs, outputs: Sequence[int]) -> tuple[Outputs, Tensor]:
        """Single outcomes and their weights: each node is split, with noise added to `outputs`."""
        if all(variance[index].dim() == 0 for index in outputs):
            return f, self.weights if self.rare is None else self.rare.weights
        assert self.noise is not None, "only an integrator's nodes have draws of the noise"
        if self.rare is None:
            normals, shares = self.noise.drawn
            weights = (self.weights.unsqueeze(-1) * shares).flatten(-2)
        else:
            normals, weights = self.rare.normals.unsqueeze(-2), self.rare.noisy_weights
        noisy = list(f)
        for index in outputs:
            noise = root(variance[index]).unsqueeze(-1) * (self.noise.signs[index] * normals[..., index])
            noisy[index] = (f[index].unsqueeze(-1) + noise).flatten(-2)
        return noisy, weights


def average_over(values: Tensor, weights: Tensor) -> Tensor:
    """Of `values` at nodes with `weights` (both `... x k`): `... x 1`."""
    return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp_min(1e-30)


def variance_over(values: Tensor, weights: Tensor) -> Tensor:
    return average_over((values - average_over(values, weights)).square(), weights)


def _coarse_to_fine(offsets: Tensor) -> Tensor:
    """An order of the `k x d` offsets that starts in the middle, and goes on each time to the farthest.

    It stands in for pivoting: the first few columns of a Cholesky factor then carry most of the variance.
    """
    points = offsets.double().cpu().numpy()
    points = points / np.maximum(abs(points).max(0), 1e-300)
    order, distance = [int(np.square(points).sum(-1).round(4).argmin())], np.full(len(points), np.inf)
    for _ in range(min(len(points), 24) - 1):
        distance = np.minimum(distance, np.square(points - points[order[-1]]).sum(-1).round(4))
        distance[order] = -1
        order.append(int(distance.argmax()))
    rest = np.delete(np.arange(len(points)), order)
    return torch.as_tensor(np.concatenate([order, rest]), device=offsets.device)


class QuadratureRule:
    """Nodes that stand for the scatter's distribution."""

    variances = Variances.AVERAGED

    def __init__(self, scatter: Scatter, count: int, smooth: bool) -> None:
        # Joint draws cost the cube of the number of nodes.
        self._cubature = Cubature(scatter, count, smooth, most=max(count, 64))
        self.size, self.is_exact = self._cubature.size, self._cubature.is_exact and not scatter.is_zero
        self.is_even = self._cubature.is_even
        self._order = _coarse_to_fine(self._cubature.offsets)

    def __call__(self, X: Tensor) -> Nodes:
        points, weights = self._cubature(X)
        points, weights = points[..., self._order, :], weights[..., self._order]
        can_fail = self._cubature.scatter.fail_value is not None
        outside = (1 - weights.sum(-1, keepdim=True)).clamp_min(0) if can_fail else None
        return Nodes(points, weights, outside, is_exact=self.is_exact)

    def design_points(self, x: Tensor) -> None:
        """It serves all settings alike."""


# Its name in released pickles.
Spread = QuadratureRule


@dataclass(frozen=True)
class Cover:
    """Nodes among which the worst point of a region should be: a fixed pattern, and those found so far.

    Each of `utilities` has its own worst point, and maps points `... x k x d` to `... x k`. `found` holds
    coordinates, `batch x j x p x d`.
    """

    region: Region
    count: int
    utilities: Sequence[Pointwise]
    found: Tensor | None = None
    is_exact, is_even, variances = False, False, Variances.ON_DEMAND

    @cached_property
    def _pattern(self) -> Tensor:
        cases = max(32, self.count // 5) if self.region.movable.any() else min(4 * self.count, 256)
        pattern = self.region.cover(self.count, cases=cases)
        return pattern[_coarse_to_fine(pattern.flatten(-2))]

    @cached_property
    def _slope_rule(self) -> Tensor | None:
        """`k x pd`: from values on the pattern to their slope. In two dimensions the pattern suffices."""
        if self.region.movable.sum() <= 2 or self.region.has_cases:
            return None
        flat = self._pattern.flatten(-2)
        return torch.linalg.pinv(flat - flat.mean(0)).mT

    @property
    def size(self) -> int:
        found = 0 if self.found is None else self.found.shape[-3]
        return len(self._pattern) + found + (self._slope_rule is not None) * len(self.utilities)

    def __call__(self, X: Tensor) -> Nodes:
        region = self.region
        parts = [region.place(X, self._pattern)]
        for utility in self.utilities:
            if self._slope_rule is None:
                break
            # No pattern comes near the foot of a slope in many dimensions, so go straight down it.
            slope = utility(parts[0]) @ self._slope_rule
            length = slope.square().mean(-1, keepdim=True).clamp_min(torch.finfo(X.dtype).tiny ** 0.5).sqrt()
            parts.append(region.place(X, (-8 * slope / length).unflatten(-1, (1, *region.movable.shape))))
        if self.found is not None:
            parts.append(region.place(X, self.found))
        return self._nodes(X, torch.cat(parts, dim=-2))

    def outline(self, X: Tensor) -> Nodes:
        """A few of the nodes: the middle, and some that lie far apart."""
        return self._nodes(X, self.region.place(X, self._pattern[:_OUTLINE]))

    def _nodes(self, X: Tensor, points: Tensor) -> Nodes:
        region = self.region
        outside = None if region.scatter.fail_value is None else region.fails(X).to(X).unsqueeze(-1)
        return Nodes(points, points.new_ones(()).expand(points.shape[:-1]), outside)

    def worst_points(self, functions: list[Pointwise], X: Tensor, keep: int) -> Tensor | None:
        """`found`, and up to `keep` distinct local minima of each function around `X` (`c x batch x d`)."""
        if self.region.scatter.is_zero:
            return self.found
        found = [] if self.found is None else [self.found]
        for function in functions:
            minima = worst_coordinates(
                function, self.region, X, starts=max(8, keep + 2), iterations=min(3 * keep, 18)
            )
            flat = minima.flatten(-2)
            is_repeat = ((flat.unsqueeze(-2) - flat.unsqueeze(-3)).abs().amax(-1) < 0.02).tril(-1).any(-1)
            order = is_repeat.long().argsort(dim=-1, stable=True)[..., :keep]
            found.append(minima.take_along_dim(order[..., None, None], dim=-3).movedim(0, -4).flatten(-4, -3))
        return torch.cat(found, dim=-3)
