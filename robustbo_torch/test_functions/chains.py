"""Global maxima, in any dimension, of sums in which an input meets only its neighbours.

Dynamic programming finds the best point of a lattice without visiting all of it. A finer lattice is then laid
around that point, and so on.
"""

from abc import abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from robustbo_torch.test_functions.base import Array, RobustTestProblem

Integers = NDArray[np.int64]


class Chain(RobustTestProblem):
    """f(x) = Σ term(xᵢ) + Σ link(xᵢ, xᵢ₊₁)."""

    @abstractmethod
    def _terms(self, X: Tensor) -> Tensor:
        """Each input's own contribution: `... x d` to `... x d`."""

    def _links(self, left: Tensor, right: Tensor) -> Tensor | None:
        """What two neighbours add together, element by element; None if the inputs do not interact."""
        return None

    def _evaluate_true(self, X: Tensor) -> Tensor:
        total, links = self._terms(X).sum(dim=-1), self._links(X[..., :-1], X[..., 1:])
        return total if links is None else total + links.sum(dim=-1)

    def _highest_in_box(self, low: Array, high: Array) -> Array:
        """The maximiser in each of `n` boxes: `n x d`."""
        point, reach = (low + high) / 2, (high - low) / 2
        for count in (65, *[9] * 12):
            options = (point + np.linspace(-1, 1, count)[:, None, None] * reach).clip(low, high)
            choice = self._choose(options, np.zeros(count, dtype=int), np.zeros(len(low), dtype=int))
            point, reach = np.take_along_axis(options, choice[None], axis=0)[0], 2 * reach / (count - 1)
        return point

    def _highest_in_ball(self, center: Array, radius: float, shares: int) -> Array:
        """The maximiser in the part of each of `n` balls that is within the bounds: `n x d`.

        The squared radius is cut into equal shares, which the inputs spend on moving up or down. Later
        rounds cut each share in two, and let an input spend up to three more or fewer than it did.
        """
        floor, count = np.zeros(center.shape, dtype=int), shares + 1
        while shares < 2**27:
            cost, sign = np.tile(np.arange(count), 2), np.repeat([-1, 1], count)
            move = sign[:, None, None] * radius * np.sqrt((floor + cost[:, None, None]) / shares)
            options = (center + move).clip(self._low, self._high)
            budget = np.minimum(shares - floor.sum(-1), (count - 1) * self.dim)
            choice = self._choose(options, cost, budget)
            floor, shares, count = (2 * (floor + cost[choice]) - 3).clip(0), 2 * shares, 7
        return np.take_along_axis(options, choice[None], axis=0)[0]

    def _choose(self, options: Array, cost: Integers, budget: Integers) -> Integers:
        """The best of `k` options for each input: `k x n x d` values to `n x d` indices.

        Option j costs `cost[j]`, and the options of row i may cost `budget[i]` together.
        """
        k, n, d = options.shape
        points = torch.from_numpy(options)
        terms = self._terms(points).numpy()
        links = self._links(points[:, None, :, :-1], points[None, :, :, 1:])
        pairs = None if links is None else links.numpy()
        left = np.arange(budget.max(initial=0) + 1) - cost[:, None]
        unaffordable = np.where(left < 0, -np.inf, 0)[..., None]

        # tables[i][j, b] is the best sum up to input i that ends in option j and costs at most b.
        tables = [terms[:, None, :, 0] + unaffordable]
        for i in range(1, d):
            if pairs is None:
                reached = tables[-1].max(0)[left.clip(0)]
            else:
                reached = np.full_like(tables[-1], -np.inf)
                for table, link in zip(tables[-1], pairs[..., i - 1], strict=True):
                    np.maximum(reached, table + link[:, None], out=reached)
                reached = reached[np.arange(k)[:, None], left.clip(0)]
            tables.append(reached + terms[:, None, :, i] + unaffordable)

        rows, choice = np.arange(n), np.empty((n, d), dtype=int)
        for i in reversed(range(d)):
            score = tables[i][:, budget, rows]
            if pairs is not None and i < d - 1:
                score = score + pairs[:, choice[:, i + 1], rows, i]
            choice[:, i] = score.argmax(0)
            budget = budget - cost[choice[:, i]]
        return choice
