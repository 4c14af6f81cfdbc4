"""Gaussian scatter whose columns move together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from robustbo_torch.numerics import cholesky, inverse_factor, matmul
from robustbo_torch.variation.distribution import Continuous, Distribution
from robustbo_torch.variation.factors import NORMAL, squeeze
from robustbo_torch.variation.normal import Normal


@dataclass(frozen=True, eq=False)
class Correlated(Continuous):
    std: Tensor
    correlation: Tensor  # d x d
    lengths: ClassVar[tuple[str, ...]] = ("std",)

    @property
    def is_bounded(self) -> bool:
        return False

    def on(self, like: Tensor) -> list[Distribution]:
        std, correlation = self.std.to(like) + like.new_zeros(like.shape[-1]), self.correlation.to(like)
        is_linked = (correlation * (std > 0)).count_nonzero(-1) > 1
        linked = replace(self, std=std * is_linked, correlation=correlation)
        return [*Normal(std * ~is_linked).on(like), *[linked] * bool(linked.varies.any())]

    def stated_lengths(self) -> list[tuple[str, int]]:
        return [*super().stated_lengths(), ("correlation", len(self.correlation))]

    @cached_property
    def _factor(self) -> Tensor:
        """`c x c`, of the covariance. The jitter is for a correlation of one."""
        own = self.correlation[self.columns][:, self.columns]
        return self.std[self.columns, None] * cholesky(own, 16 * torch.finfo(own.dtype).eps)

    @property
    def factors(self) -> tuple[float, ...]:
        return (NORMAL,) * len(self.columns)

    @property
    def is_mirrored(self) -> bool:
        return False

    def extent(self, center: Tensor, sds: float) -> tuple[Tensor, Tensor]:
        return -sds * self.std, sds * self.std

    def offsets(self, z: Tensor, center: Tensor) -> Tensor:
        return self._spread_out(z @ self._factor.mT)

    def confined(self, z: Tensor, center: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Each column given those before it, as in Genz, "Numerical computation of multivariate normal
        probabilities".
        """
        offsets, chance = z.new_zeros(len(self.columns)), z.new_ones(())
        for i, (column, pull) in enumerate(zip(self.columns, self._factor.mT, strict=True)):
            room = ((end[..., column] - offsets[..., i]) / pull[i] for end in (low, high))
            moved, mass = squeeze(NORMAL, z[..., i], *room)
            offsets, chance = offsets + moved.unsqueeze(-1) * pull, chance * mass
        return self._spread_out(offsets), chance

    @property
    def has_bump(self) -> bool:
        return True

    def bump(self, A: Tensor, B: Tensor, sides: int, squared: Tensor) -> Tensor:
        # Convolving two Gaussians adds their covariances.
        squared = squared[..., self.columns]
        whiten = inverse_factor(torch.diag_embed(squared) + sides * self._factor @ self._factor.mT, 0.0)
        height = (squared.sqrt() * whiten.diagonal(0, -2, -1)).prod(-1, keepdim=True)
        gaps = A[..., :, None, self.columns] - B[..., None, :, self.columns]
        distances = matmul(gaps.flatten(-3, -2).unsqueeze(-3), whiten).square().sum(-1)
        terms = height * (-0.5 * distances).clamp_min(-80).exp()
        return terms.unflatten(-1, gaps.shape[-3:-1]).transpose(-3, -2)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return X.new_zeros(len(self.columns)), self._factor @ self._factor.mT
