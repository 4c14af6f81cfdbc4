"""Scatter that is uniform within an ellipsoid."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.variation.distribution import Continuous, Distribution
from robustbo_torch.variation.factors import squeeze, with_covariance
from robustbo_torch.variation.uniform import Uniform


@dataclass(frozen=True, eq=False)
class Ellipsoid(Continuous):
    """Each coordinate ranges over what the earlier ones leave of the radius."""

    radius: Tensor
    lengths: ClassVar[tuple[str, ...]] = ("radius",)

    @property
    def is_round(self) -> bool:
        return True

    def on(self, like: Tensor) -> list[Distribution]:
        parts = super().on(like)
        return (
            parts if parts and len(parts[0].columns) > 1 else Uniform(self.radius, 0 * self.radius).on(like)
        )

    @property
    def factors(self) -> tuple[float, ...]:
        return tuple(later / 2 for later in reversed(range(len(self.columns))))

    def extent(self, center: Tensor, sds: float) -> tuple[Tensor, Tensor]:
        return -self.radius, self.radius

    def offsets(self, z: Tensor, center: Tensor) -> Tensor:
        left = (1 - z.square()).clamp_min(torch.finfo(z.dtype).tiny ** 0.5).sqrt().cumprod(-1)
        return self._spread_out(torch.cat([z[..., :1], z[..., 1:] * left[..., :-1]], dim=-1)) * self.radius

    def matched(self, offsets: Tensor) -> Tensor:
        dim, unit = len(self.columns), offsets[:, self.columns] / self.radius[self.columns]
        if len(offsets) < 4 * dim:
            return offsets
        unit = tensor_like(with_covariance(unit.double().cpu().numpy(), np.eye(dim) / (dim + 2)), unit)
        return self._spread_out(unit) * self.radius

    def confined(self, z: Tensor, center: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        low, high = ((end[..., self.columns] / self.radius[self.columns]).clamp(-2, 2) for end in (low, high))
        left, coordinates, chance = z.new_ones(()), [], z.new_ones(())
        for i, factor in enumerate(self.factors):
            moved, mass = squeeze(factor, z[..., i], low[..., i] / left, high[..., i] / left)
            coordinates.append(moved * left)
            left = (left.square() * (1 - moved.square())).clamp_min(torch.finfo(z.dtype).eps).sqrt()
            chance = chance * mass
        return self._spread_out(torch.stack(coordinates, dim=-1)) * self.radius, chance
