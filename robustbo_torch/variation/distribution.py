"""The interface of one independent part of the deviation δ.

A `center` is a setting in the units of the widths, `... x 1 x d`, with zero in the columns of noise factors.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.numerics import broadcast_shapes, matmul


class Widths(NamedTuple):
    """In each column on its own, δ is `shift`, plus a normal of this `std`, plus a uniform ± `half_width`."""

    std: Tensor
    half_width: Tensor
    shift: Tensor


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """Its fields are as the user gave them, until `on` has given each a value for every column."""

    # The fields that are in the inputs' units, whose last dimension is the inputs.
    lengths: ClassVar[tuple[str, ...]] = ()
    # Whether it chooses among values, and so has no width to scale and no edge to pass.
    is_choice: ClassVar[bool] = False

    def on(self, like: Tensor) -> list[Distribution]:
        """For points such as `like` (`... x d`): its simplest parts, on that device and in that dtype."""
        zero = like.new_zeros(like.shape[-1])
        moved: dict[str, Any] = {k: v.to(like) for k, v in self._fields().items() if isinstance(v, Tensor)}
        part = replace(self, **moved | {name: zero + moved[name] for name in self.lengths})
        return [part] if part.varies.any() else []

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name in vars(self)}

    def __str__(self) -> str:
        """As keywords, without those that are zero or empty."""
        words = []
        for name, value in self._fields().items():
            if isinstance(value, Tensor):
                words += [f"{name}={np.array2string(value.cpu().numpy(), threshold=20)}"] * bool(value.any())
            elif value not in (0, ()):
                words.append(f"{name}={'all' if value is None else value}")
        return ", ".join(words)

    def stated_lengths(self) -> list[tuple[str, int]]:
        """The arguments that say how many inputs there are."""
        return [(name, value.shape[-1]) for name in self.lengths if (value := getattr(self, name)).dim()]

    def scaled(self, factor: Tensor) -> Self:
        """Every width times `factor`, a number or `d`."""
        return replace(self, **{name: factor * getattr(self, name) for name in self.lengths})

    def plus(self, other: Distribution) -> Distribution | None:
        """The sum of the two, if that is one of a kind."""
        return None

    @cached_property
    def varies(self) -> Tensor:
        """`d`: the columns that it changes."""
        return torch.cat([torch.atleast_2d(getattr(self, name)) for name in self.lengths]).any(0)

    @cached_property
    def columns(self) -> Tensor:
        """The same as indices, `c`."""
        return self.varies.nonzero()[:, 0]

    @property
    def is_bounded(self) -> bool:
        return True

    @property
    def is_fixed(self) -> bool:
        """Whether it is the same around every setting."""
        return True

    @property
    def stand_in(self) -> Tensor | None:
        """`d`: a typical case, if it replaces its columns instead of moving them."""
        return None

    @abstractmethod
    def extent(self, center: Tensor, sds: float) -> tuple[Tensor, Tensor]:
        """The least and the greatest offset, which broadcast with `center`. A normal goes `sds` sd out."""

    # A kernel integrates in closed form if every part has `widths`, or else `has_bump` and its own columns.

    @property
    def widths(self) -> Widths | None:
        return None

    @property
    def has_bump(self) -> bool:
        return False

    def bump(self, A: Tensor, B: Tensor, sides: int, squared: Tensor) -> Tensor:
        """E exp(-Σ (a + δ - b)² / 2l²) over its columns: `... x a x J x b`. With two sides b varies too.

        `A` is `... x a x d`, `B` is `... x b x d`, and `squared` has J rows of l², `batch x J x d`.
        """
        raise NotImplementedError

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """With `bump`: the mean (`... x n x c`) and covariance (`... x n x c x c`) of δ in its columns."""
        raise NotImplementedError


class Continuous(Distribution):
    """A function of independent standard factors, as `factors.py` names them."""

    @property
    def is_round(self) -> bool:
        """Whether its support is the ellipsoid within its extent, and not the whole box."""
        return False

    @property
    @abstractmethod
    def factors(self) -> tuple[float, ...]: ...

    @property
    def is_mirrored(self) -> bool:
        """Whether changing the sign of any one column leaves it as it is."""
        return True

    @abstractmethod
    def offsets(self, z: Tensor, center: Tensor) -> Tensor:
        """For the factors' values `z` (`... x k x f`): `... x k x d`."""

    @abstractmethod
    def confined(self, z: Tensor, center: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """`offsets` at the same quantiles of the part within [low, high], and its chance (`... x k`)."""

    def matched(self, offsets: Tensor) -> Tensor:
        """Equally likely `offsets` (`k x d`), nudged to its exact covariance if `offsets` loses that."""
        return offsets

    def _spread_out(self, values: Tensor) -> Tensor:
        """From its own columns to all: `... x c` to `... x d`."""
        return values.new_zeros(*values.shape[:-1], len(self.varies)).index_copy(-1, self.columns, values)


class Finite(Distribution):
    """K cases."""

    @property
    @abstractmethod
    def chances(self) -> Tensor:
        """`K`."""

    @abstractmethod
    def table(self, center: Tensor) -> Tensor:
        """Each case's offset: `K x d` if it `is_fixed`, and otherwise `... x K x d`."""

    def thinned(self, most: int, smooth: bool, seed: int) -> Self:
        """With at most so many cases, if it knows better than chance which to keep."""
        return self

    def offsets(self, index: Tensor, center: Tensor) -> Tensor:
        """Of the cases `index` (`... x k`): `... x k x d`."""
        table = self.table(center)
        if self.is_fixed:
            return table[index]
        batch = broadcast_shapes(table.shape[:-2], index.shape[:-1])
        return table.expand(*batch, -1, -1).take_along_dim(index.expand(*batch, -1).unsqueeze(-1), -2)

    def extent(self, center: Tensor, sds: float) -> tuple[Tensor, Tensor]:
        table = self.table(center)
        return table.amin(-2, keepdim=True), table.amax(-2, keepdim=True)

    def _outcomes(self, X: Tensor) -> Tensor:
        """Where the settings `X` (`... x n x d`) land in its columns: `... x n x K x c`."""
        return (X.unsqueeze(-2) + self.table(X.unsqueeze(-2)))[..., self.columns]

    def bump(self, A: Tensor, B: Tensor, sides: int, squared: Tensor) -> Tensor:
        left = self._outcomes(A)
        right = self._outcomes(B) if sides == 2 else B[..., None, self.columns]
        gaps = left[..., :, :, None, None, :] - right[..., None, None, :, :, :]
        exponents = matmul(gaps.square().flatten(-5, -2), -0.5 / squared[..., self.columns].mT)
        terms = exponents.clamp_min(-80).exp().unflatten(-2, gaps.shape[-5:-1])
        others = self.chances if sides == 2 else self.chances.new_ones(1)
        return torch.einsum("...akblj,k,l->...ajb", terms, self.chances, others)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        table = self.table(X.unsqueeze(-2))[..., self.columns]
        mean = self.chances @ table
        gaps = table - mean.unsqueeze(-2)
        return mean, gaps.mT * self.chances @ gaps
