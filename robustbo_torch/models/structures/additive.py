"""A sum of curves, one for each input. Every run teaches about all of them, however many there are."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from robustbo_torch.models.structures.smoothing import SmoothedKernel, sum_of_bumps
from robustbo_torch.models.structures.structure import (
    LENGTHSCALE_LIMITS,
    SIGNAL_LIMITS,
    Inputs,
    Integral,
    Parameter,
    RowSlopes,
    Settings,
    Structure,
)
from robustbo_torch.variation.scatter import Scatter


@dataclass(frozen=True)
class Additive(Structure):
    """Σ signalᵢ exp(-(aᵢ - bᵢ)² / 2 lengthscaleᵢ²)."""

    # A quadratic passes through any three levels, and does not sag between them.
    least_levels: ClassVar[int] = 4

    def __str__(self) -> str:
        return "a curve for each input"

    def parameters(self, inputs: Inputs) -> list[Parameter]:
        return [
            Parameter("lengthscale", inputs.each(0.5), 0.7, LENGTHSCALE_LIMITS, 0.7),
            Parameter(
                "signal", inputs.each(1 / inputs.count), 2.0, (1e-12, SIGNAL_LIMITS[1]), 2.0, if_idle=1e-8
            ),
        ]

    def matrix(self, settings: Settings, A: Tensor, B: Tensor) -> Tensor:
        rate = 0.5**0.5 / settings["lengthscale"]
        return sum_of_bumps(A * rate, B * rate, settings["signal"])

    def matrix_and_slopes(self, settings: Settings, X: Tensor) -> tuple[Tensor, RowSlopes]:
        Z = (X * (0.5**0.5 / settings["lengthscale"])).mT.contiguous()
        squared = (Z.unsqueeze(-1) - Z.unsqueeze(-2)).square_().clamp_max_(80)
        terms = (settings["signal"].log().mT.unsqueeze(-1) - squared).exp_()

        def slopes(weights: Tensor) -> Settings:
            weighted = terms * weights.unsqueeze(-3)
            by_signal = weighted.sum(-1).mT
            return {"lengthscale": 2 * weighted.mul_(squared).sum(-1).mT, "signal": by_signal}

        return terms.sum(-3), slopes

    def features(self, settings: Settings, X: Tensor, normals: Tensor) -> Tensor:
        phases = (X / settings["lengthscale"]).unsqueeze(-1) * normals
        heights = (settings["signal"] / len(normals)).sqrt().unsqueeze(-1)
        return (heights * torch.cat([phases.sin(), phases.cos()], dim=-1)).flatten(-2)

    def integral(self, settings: Settings, origin: Tensor, span: Tensor, scatter: Scatter) -> Integral:
        smoothed = SmoothedKernel(settings["lengthscale"] * span, origin, scatter)
        return _AdditiveIntegral(smoothed, settings["signal"])


class _AdditiveIntegral(Integral):
    def __init__(self, smoothed: SmoothedKernel, signal: Tensor) -> None:
        self._smoothed, self._signal, self.cost = smoothed, signal, smoothed.cost + signal.shape[-1]

    def __call__(self, A: Tensor, B: Tensor, sides: int) -> Tensor:
        return self._smoothed.summed(A, B, sides, self._signal)
