"""The settings that a search may return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.numerics import broadcast_shapes, sobol, tensor_like

Constraint = Callable[[Tensor], Tensor]


class NoFeasibleSetting(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "There is no feasible setting: nothing within the bounds meets every constraint under these "
            "conditions. Check the constraints and the measured values."
        )


@dataclass(frozen=True)
class Domain:
    """A box with constraints, for a batch of problems.

    `low` and `high` are `batch x d`, and equal in a fixed column. A constraint maps `... x d` to `... x c`:
    an inequality holds where it is at least zero, and an equality where it is zero. `levels` lists the
    values, in rising order, of the columns that take only some. Each group of columns in `one_hot` encodes
    a label, and so does each column of `levels` that is `unordered`. A `pool` (`p x d`) lists every setting
    that is allowed. Of each group of columns in `sparse`, only so many may differ from zero. A search spares
    its evaluations of the inequalities if one `is_costly`.
    """

    low: Tensor
    high: Tensor
    inequalities: Sequence[Constraint] = ()
    equalities: Sequence[Constraint] = ()
    levels: Mapping[int, Tensor] = field(default_factory=dict)
    one_hot: Sequence[Sequence[int]] = ()
    pool: Tensor | None = None
    unordered: Sequence[int] = ()
    sparse: Sequence[tuple[Sequence[int], int]] = ()
    is_costly: bool = False

    @property
    def batch_shape(self) -> torch.Size:
        return self.low.shape[:-1]

    @property
    def is_constrained(self) -> bool:
        return bool(self.inequalities or self.equalities)

    @cached_property
    def free(self) -> Tensor:
        return self.high > self.low

    @cached_property
    def ordered(self) -> Tensor:
        """The free columns that are not labels."""
        ordered = self.free.clone()
        ordered[..., [column for group in self.one_hot for column in group]] = False
        ordered[..., list(self.unordered)] = False
        return ordered

    @cached_property
    def continuous(self) -> Tensor:
        continuous = self.ordered.clone()
        continuous[..., list(self.levels)] = False
        return continuous

    def absent(self, X: Tensor) -> Tensor:
        """Where `X` (`... x d`) is zero in a sparse column. No small step may change that."""
        is_sparse = torch.zeros_like(self.free)
        is_sparse[..., [column for group, _ in self.sparse for column in group]] = True
        return is_sparse & (X == 0) if self.sparse else is_sparse

    def expand(self, batch_shape: Sequence[int]) -> Domain:
        shape = (*broadcast_shapes(self.batch_shape, tuple(batch_shape)), -1)
        return replace(self, low=self.low.expand(shape), high=self.high.expand(shape))

    def within(self, context: Mapping[int, float | Tensor] | None) -> Domain:
        """With the columns of `context` fixed, inside their bounds or not. Tensors add batch dimensions."""
        dim = self.low.shape[-1]
        values: dict[int, Tensor] = {}
        for column, value in (context or {}).items():
            if not -dim <= column < dim:
                raise ValueError(f"context names column {column}, but there are {dim} inputs.")
            value = tensor_like(value, self.low)
            if not value.isfinite().all():
                raise ValueError(f"context has a NaN or infinite value for column {column}.")
            if not values.setdefault(int(column) % dim, value).equal(value):
                raise ValueError(f"context has two values for column {column % dim}. Give one.")
        domain = self.expand(broadcast_shapes((), *(value.shape for value in values.values())))
        low, high = domain.low.clone(), domain.high.clone()
        for column, value in values.items():
            low[..., column] = high[..., column] = value
        return replace(
            self,
            low=low,
            high=high,
            levels={column: levels for column, levels in self.levels.items() if column not in values},
            one_hot=[group for group in self.one_hot if group[0] not in values],
            unordered=[column for column in self.unordered if column not in values],
        )

    def where(self, *inequalities: Constraint, is_costly: bool = False) -> Domain:
        inequalities = (*self.inequalities, *inequalities)
        return replace(self, inequalities=inequalities, is_costly=self.is_costly or is_costly)

    def to_unit(self, X: Tensor) -> Tensor:
        return ((X - self.low) / (self.high - self.low).where(self.free, 1)).clamp(0, 1)

    def from_unit(self, U: Tensor) -> Tensor:
        X = self.low.lerp(self.high, U)
        # To a kernel that compares labels, one that is off by rounding is another.
        for column in self.unordered:
            X[..., column] = self.levels[column][self._level_index(X, column)]
        return X

    def snap(self, X: Tensor) -> Tensor:
        """The nearest point to each of `X` (`... x d`) on the box's levels and labels."""
        X = X.clamp(self.low, self.high)
        for column, levels in self.levels.items():
            X[..., column] = levels[self._level_index(X, column)]
        for group in self.one_hot:
            X[..., group] = torch.nn.functional.one_hot(X[..., group].argmax(-1), len(group)).to(X)
        for group, most in self.sparse:
            X[..., group] = self._keeping(X, group, self._shares(X, group), most)
        return X

    def _shares(self, X: Tensor, group: Sequence[int]) -> Tensor:
        return (X / (self.high - self.low).where(self.free, 1))[..., group].abs()

    def _keeping(self, X: Tensor, group: Sequence[int], merit: Tensor, count: int | Tensor) -> Tensor:
        """The columns `group` of `X`, zero but for the `count` of most merit, or where bounds forbid it."""
        must_stay = ((self.low > 0) | (self.high < 0))[..., group]
        order = merit.where(~must_stay, torch.inf).argsort(dim=-1, descending=True, stable=True)
        return X[..., group].where(must_stay | (order.argsort(-1) < count), 0)

    def sample(self, count: int, seed: int) -> Tensor:
        """Evenly spread points of the box (`count x batch x d`), the same for every problem; or the pool."""
        shape = (-1, *[1] * len(self.batch_shape), self.low.shape[-1])
        if self.pool is not None:
            return self.pool.view(shape).where(self.free, self.low)
        U = tensor_like(sobol(count, shape[-1], seed), self.low).view(shape)
        X = self.from_unit(U)
        for column, levels in self.levels.items():
            X[..., column] = levels[(U[..., column] * len(levels)).long().clamp_max(len(levels) - 1)]
        for group, most in self.sparse:
            # Which are present is left to chance, and not to their amounts. Half have as many as allowed.
            luck = tensor_like(
                np.random.default_rng([seed % 2**64, *group]).random((count, len(group) + 1)), U
            )
            luck = luck.view(*U.shape[:-1], -1)
            X[..., group] = self._keeping(
                X, group, luck[..., 1:], (2 * most * luck[..., :1] - 0.4).clamp_max(most)
            )
        return self.snap(X)

    def neighbours(self, X: Tensor) -> Tensor:
        """`X` (`... x d`) and all that differ by one level, label or ingredient: `j x ... x d`."""
        moves = [X]
        for column, levels in self.levels.items():
            index = self._level_index(X, column)
            steps = [(index + shift).clamp(0, len(levels) - 1) for shift in (-1, 1)]
            for other in levels if column in self.unordered else (levels[step] for step in steps):
                moves.append(X.clone())
                moves[-1][..., column] = other
        for group in self.one_hot:
            for column in group:
                moves.append(X.clone())
                moves[-1][..., group] = 0
                moves[-1][..., column] = 1
        for group, most in self.sparse:
            moves += self._exchanges(X, list(group), most)
        return torch.stack(moves)

    def _exchanges(self, X: Tensor, group: list[int], most: int) -> list[Tensor]:
        """`X` with a little of each column of `group`, or with that in place of one of the least present."""
        own, moves = X[..., group], []
        least = self._shares(X, group).where(own != 0, torch.inf).argsort(-1)[..., : min(most, 3)]
        for place, column in enumerate(group):
            moves.append(X.clone())
            moves[-1][..., column] += (self.high + self.low)[..., column] / 10 * (own[..., place] == 0)
            for index in least.split(1, dim=-1):
                moves.append(X.clone())
                moves[-1][..., group] = own.scatter(-1, index, own[..., [place]])
                moves[-1][..., column] = own.gather(-1, index)[..., 0]
        return list(self.snap(torch.stack(moves)))

    def _level_index(self, X: Tensor, column: int) -> Tensor:
        levels = self.levels[column]
        return torch.bucketize(X[..., column].contiguous(), (levels[1:] + levels[:-1]) / 2)
