"""Rising maps y = g(z) from a GP's latent scale to the outcome's own units.

Parameters are `batch x 1`, and values `... x batch x n`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.special import roots_hermitenorm, roots_legendre
from torch import Tensor

from robustbo_torch.numerics import tensor_like

# The nodes of a quadrature over a model's uncertainty, and over a run's noise, which is smaller.
FOR_POSTERIOR, FOR_NOISE = 16, 8


@lru_cache(maxsize=16)
def _gauss_rule(is_normal: bool, count: int) -> np.ndarray:
    nodes, weights = (roots_hermitenorm if is_normal else roots_legendre)(count)
    return np.stack([nodes, weights / weights.sum()])


def gauss_rule(is_normal: bool, count: int, like: Tensor) -> tuple[Tensor, ...]:
    """Nodes and weights for a standard normal, or for [-1, 1], on a dimension before those of `like`."""
    return tensor_like(_gauss_rule(is_normal, count), like).view(2, count, *[1] * like.dim()).unbind()


@dataclass(frozen=True, eq=False)
class Warp(ABC):
    is_linear: ClassVar[bool] = False

    @abstractmethod
    def to_outcome(self, z: Tensor) -> Tensor:
        """g(z), finite for every z."""

    @abstractmethod
    def to_latent(self, y: Tensor) -> Tensor:
        """The inverse of g. A value that g never takes lies very far out."""

    @abstractmethod
    def slope(self, z: Tensor) -> Tensor:
        """g'(z), whose reciprocal is the Jacobian of the outcome's density."""

    @abstractmethod
    def bend(self, z: Tensor) -> Tensor:
        """g''(z) / g'(z)."""

    @abstractmethod
    def describe(self) -> str:
        """For a single problem."""

    def level(self, y: Tensor) -> Tensor:
        """Like `to_latent`, but rising everywhere: a scale on which a search sees every decade."""
        return y

    @property
    def unclipped(self) -> Warp:
        return self

    def reaching(self, factor: Tensor) -> Warp:
        """The same among the runs, but trusted `factor` times as far beyond them."""
        return self

    def latent_variance(self, z: Tensor, variance: Tensor) -> Tensor:
        """Of a noise in the outcome's units, at z. The slope is taken one sd to each side, lest it vanish."""
        y, sd = self.to_outcome(z), (variance.abs() + torch.finfo(z.dtype).tiny ** 0.5).sqrt()
        return 2 * variance / sum(self.slope(self.to_latent(y + side * sd)).square() for side in (-1, 1))

    def nodes(self, mean: Tensor, sd: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Latent values and weights, on a new first dimension, for averages of g over a normal."""
        normals, weights = gauss_rule(True, count, mean)
        return mean + sd * normals, weights

    def mean(self, mean: Tensor, variance: Tensor, count: int = FOR_POSTERIOR) -> Tensor:
        """E g(z) for a normal z. A `variance` without dimensions is zero."""
        if not variance.dim():
            return self.to_outcome(mean)
        z, weights = self._nodes(mean, variance, count)
        return (weights * self.to_outcome(z)).sum(0)

    def moments(self, mean: Tensor, variance: Tensor, count: int = FOR_POSTERIOR) -> tuple[Tensor, Tensor]:
        """The mean and the variance of g(z)."""
        if not variance.dim():
            return self.to_outcome(mean), variance
        z, weights = self._nodes(mean, variance, count)
        y = self.to_outcome(z)
        mean = (weights * y).sum(0)
        return mean, (weights * (y - mean).square()).sum(0)

    def mean_and_slope(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """E g(z), and its slope in the mean of z."""
        z, weights = self._nodes(mean, variance, FOR_POSTERIOR)
        return (weights * self.to_outcome(z)).sum(0), (weights * self.slope(z)).sum(0)

    def _nodes(self, mean: Tensor, variance: Tensor, count: int) -> tuple[Tensor, Tensor]:
        sd = variance.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).sqrt()
        mean, sd = torch.broadcast_tensors(mean, sd)
        return self.nodes(mean, sd, count)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With `function` applied to each parameter, always in the same order."""

        def mapped(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(mapped, value))
            if isinstance(value, Warp):
                return value.map(function)
            return function(value) if isinstance(value, Tensor) else value

        return replace(self, **{name: mapped(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Linear(Warp):
    """No warp at all."""

    is_linear: ClassVar[bool] = True

    def to_outcome(self, z: Tensor) -> Tensor:
        return z

    def to_latent(self, y: Tensor) -> Tensor:
        return y

    def slope(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)

    def bend(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def describe(self) -> str:
        return "its own scale"

    def mean(self, mean: Tensor, variance: Tensor, count: int = FOR_POSTERIOR) -> Tensor:
        return mean

    def moments(self, mean: Tensor, variance: Tensor, count: int = FOR_POSTERIOR) -> tuple[Tensor, Tensor]:
        return mean, variance


def _log(distance: Tensor) -> Tensor:
    return distance.clamp_min(torch.finfo(distance.dtype).tiny ** 0.5).log()


@dataclass(frozen=True, eq=False)
class Log(Warp):
    """z = ± log ±(y - anchor), by `sign`. An anchor far from the runs makes it nearly linear.

    Beyond the distance `far` from the anchor, g goes on straight, so that no moment overflows. `near` is
    the least distance that a search has to tell apart.
    """

    anchor: Tensor
    sign: Tensor
    near: Tensor
    far: Tensor

    def to_outcome(self, z: Tensor) -> Tensor:
        beyond = self.sign * z - self.far.log()
        return self.anchor + self.sign * self.far * (beyond.clamp(-80, 0).exp() + beyond.relu())

    def to_latent(self, y: Tensor) -> Tensor:
        share = self.sign * (y - self.anchor) / self.far
        return self.sign * (_log(share.clamp_max(1)) + (share - 1).relu() + self.far.log())

    def slope(self, z: Tensor) -> Tensor:
        return self.far * (self.sign * z - self.far.log()).clamp(-80, 0).exp()

    def bend(self, z: Tensor) -> Tensor:
        return self.sign * (self.sign * z < self.far.log())

    def level(self, y: Tensor) -> Tensor:
        return ((y - self.anchor) / self.near).asinh()

    def reaching(self, factor: Tensor) -> Warp:
        return replace(self, far=factor * self.far)

    def describe(self) -> str:
        return _scale_name("log", self.anchor, self.sign)


@dataclass(frozen=True, eq=False)
class Root(Warp):
    """z = ± (±(y - anchor))^(1 / power), by `sign`: Box and Cox's family between a logarithm and none.

    Within the distance `near` of the anchor, g goes on as an exponential, and so never reaches it.
    """

    anchor: Tensor
    sign: Tensor
    near: Tensor
    power: Tensor

    @property
    def _knee(self) -> Tensor:
        return self.near ** (1 / self.power)

    def _distance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """From the anchor, and the slope of its logarithm."""
        root, knee = self.sign * z, self._knee
        above = root.clamp(knee, 1e8 * knee)
        return (self.power * (above.log() + (root / knee - 1).clamp(-15, 0))).exp(), self.power / above

    def to_outcome(self, z: Tensor) -> Tensor:
        return self.anchor + self.sign * self._distance(z)[0]

    def to_latent(self, y: Tensor) -> Tensor:
        logged = _log(self.sign * (y - self.anchor) / self.near) / self.power
        return self.sign * self._knee * (logged.relu().exp() + logged.clamp_max(0))

    def slope(self, z: Tensor) -> Tensor:
        return torch.mul(*self._distance(z))

    def bend(self, z: Tensor) -> Tensor:
        root = self.sign * z
        return self.sign * (self.power - (root > self._knee).to(z)) / root.maximum(self._knee)

    def level(self, y: Tensor) -> Tensor:
        return ((y - self.anchor) / self.near).asinh()

    def describe(self) -> str:
        return _scale_name(
            {2: "square-root", 4: "fourth-root"}[round(float(self.power))], self.anchor, self.sign
        )


def _scale_name(kind: str, anchor: Tensor, sign: Tensor) -> str:
    side = "above" if sign > 0 else "below"
    return f"a {kind} scale of its distance {side} {float(anchor):.6g}" if anchor else f"a {kind} scale"


@dataclass(frozen=True, eq=False)
class Logit(Warp):
    """z = log(y - low) - log(high - y), for an outcome that levels off towards both ends."""

    low: Tensor
    high: Tensor

    def to_outcome(self, z: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * z.sigmoid()

    def to_latent(self, y: Tensor) -> Tensor:
        return _log(y - self.low) - _log(self.high - y)

    def slope(self, z: Tensor) -> Tensor:
        z = z.clamp(-80, 80)
        return (self.high - self.low) * z.sigmoid() * (-z).sigmoid()

    def bend(self, z: Tensor) -> Tensor:
        return -(z / 2).tanh()

    def level(self, y: Tensor) -> Tensor:
        near = 1e-6 * (self.high - self.low)
        return ((y - self.low) / near).asinh() - ((self.high - y) / near).asinh()

    def describe(self) -> str:
        return f"a logit scale between {float(self.low):g} and {float(self.high):g}"


@dataclass(frozen=True, eq=False)
class Clipped(Warp):
    """`inner`, held within [low, high]: the latent value goes on where the outcome saturates."""

    inner: Warp
    low: Tensor
    high: Tensor

    def to_outcome(self, z: Tensor) -> Tensor:
        return self.inner.to_outcome(z).clamp(self.low, self.high)

    def to_latent(self, y: Tensor) -> Tensor:
        return self.inner.to_latent(y)

    def slope(self, z: Tensor) -> Tensor:
        y = self.inner.to_outcome(z)
        return self.inner.slope(z) * ((y > self.low) & (y < self.high))

    def bend(self, z: Tensor) -> Tensor:
        return self.inner.bend(z)

    def level(self, y: Tensor) -> Tensor:
        return self.inner.level(y)

    def describe(self) -> str:
        return f"{self.inner.describe()}, held within {float(self.low):g} to {float(self.high):g}"

    @property
    def unclipped(self) -> Warp:
        return self.inner

    def nodes(self, mean: Tensor, sd: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """A rule for the smooth part between the two kinks, and one node beyond each."""
        reach, most = 3 + count / 4, torch.finfo(mean.dtype).max ** 0.125
        start, stop = (
            (self.to_latent(end.clamp(-most, most)) - mean).clamp(-reach * sd, reach * sd) / sd
            for end in (self.low, self.high)
        )
        shares, weights = gauss_rule(False, 3 * count // 2, mean)
        normals = start.lerp(stop, (shares + 1) / 2)
        weights = weights * (-0.5 * normals.square()).exp()
        below, above = torch.special.ndtr(start), torch.special.ndtr(-stop)
        weights = weights * ((1 - below - above) / weights.sum(0))
        normals = torch.cat([normals, (start - 0.1)[None], (stop + 0.1)[None]])
        return mean + sd * normals, torch.cat([weights, below[None], above[None]])

    def mean(self, mean: Tensor, variance: Tensor, count: int = FOR_POSTERIOR) -> Tensor:
        # The weights sum to one only within rounding.
        return super().mean(mean, variance, count).clamp(self.low, self.high)


@dataclass(frozen=True, eq=False)
class Mixed(Warp):
    """Each problem has the one of `kinds` that `choice` names."""

    kinds: tuple[Warp, ...]
    choice: Tensor

    def _each(self, method: str, values: Tensor) -> Tensor:
        result = getattr(self.kinds[0], method)(values)
        for index, kind in enumerate(self.kinds[1:], 1):
            result = getattr(kind, method)(values).where(self.choice == index, result)
        return result

    def to_outcome(self, z: Tensor) -> Tensor:
        return self._each("to_outcome", z)

    def to_latent(self, y: Tensor) -> Tensor:
        return self._each("to_latent", y)

    def slope(self, z: Tensor) -> Tensor:
        return self._each("slope", z)

    def bend(self, z: Tensor) -> Tensor:
        return self._each("bend", z)

    def level(self, y: Tensor) -> Tensor:
        return self._each("level", y)

    def describe(self) -> str:
        return self.kinds[int(self.choice)].describe()


def pick(warps: Sequence[Warp] | Mapping[int, Warp], index: Tensor) -> Warp:
    """The one of `warps`, all of plain kinds, that `index` (`... x batch`) names for each problem."""
    index, used = index.unsqueeze(-1), index.unique().tolist()
    kinds: dict[type[Warp], dict[str, Tensor]] = {}
    choice = torch.zeros_like(index)
    for number in used:
        warp, own = warps[number], index == number
        so_far = kinds.setdefault(type(warp), dict(vars(warp)))
        so_far.update({name: value.where(own, so_far[name]) for name, value in vars(warp).items()})
        choice = choice.masked_fill(own, list(kinds).index(type(warp)))
    built = tuple(kind(**parameters) for kind, parameters in kinds.items())
    return built[0] if len(built) == 1 else Mixed(built, choice.double())


def within(warp: Warp, support: tuple[float, float], like: Tensor) -> Warp:
    """`warp`, clipped to `support` if it could leave it."""
    far = like.new_tensor([-1.0, 1.0]) * math.sqrt(torch.finfo(like.dtype).max)
    ends = warp.to_outcome(far)
    if (ends >= support[0]).all() and (ends <= support[1]).all():
        return warp
    return Clipped(warp, *(like.new_full((1,), end) for end in support))
