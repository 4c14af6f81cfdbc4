"""One number from the outcomes over a perturbation. Larger outcomes are better, and so are larger risks."""

import math

import torch
from botorch.acquisition.objective import IdentityMCObjective
from botorch.acquisition.risk_measures import RiskMeasureMCObjective, WorstCase
from torch import Tensor

RISKS = ("expectation", "worst_case", "var", "cvar")


class Risk:
    """Maps values and their weights (both `... x k`) to `...`.

    VaR at `level` is the largest value that is reached with that probability, and CVaR is the mean of the
    worst `1 - level`. A BoTorch risk measure is handed `n_w` equally likely quantiles of the values.
    """

    def __init__(self, risk: str | RiskMeasureMCObjective, level: float = 0.9) -> None:
        if isinstance(risk, WorstCase) and isinstance(risk.preprocessing_function, IdentityMCObjective):
            risk = "worst_case"
        if not isinstance(risk, RiskMeasureMCObjective) and risk not in RISKS:
            raise ValueError(f"risk must be one of {RISKS} or a BoTorch risk measure, but is {risk!r}.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, but is {level}.")
        self.measure = risk if isinstance(risk, RiskMeasureMCObjective) else None
        self.name = risk if isinstance(risk, str) else "measure"
        self.level = level

    @property
    def is_worst_case(self) -> bool:
        return self.name == "worst_case"

    @property
    def is_tail(self) -> bool:
        """Whether the process noise counts through its whole distribution, not just through its mean."""
        return self.name in ("var", "cvar", "measure")

    def __call__(self, values: Tensor, weights: Tensor, smooth: bool = False) -> Tensor:
        """With `smooth`, VaR averages a narrow band of quantiles, which steadies its gradient."""
        if self.name == "expectation":
            return (values * weights).sum(-1)
        if self.is_worst_case:
            return values.where(weights > 0, math.inf).amin(-1)
        values, weights = torch.broadcast_tensors(values, weights)
        ordered, order = values.sort(dim=-1)
        return self._of_ordered(ordered, weights.gather(-1, order), smooth)

    def of_the_least(self, values: Tensor, weights: Tensor, lost: Tensor, count: int, smooth: bool) -> Tensor:
        """For a tail that lies among the `count` least values, which spares sorting the rest.

        The weight `lost` (`... x 1`) is added to that of the very least.
        """
        values, weights = torch.broadcast_tensors(values, weights)
        ordered, order = values.topk(count, largest=False)
        weights = weights.gather(-1, order)
        return self._of_ordered(ordered, torch.cat([weights[..., :1] + lost, weights[..., 1:]], -1), smooth)

    def _of_ordered(self, ordered: Tensor, weights: Tensor, smooth: bool) -> Tensor:
        reached = weights.cumsum(-1)
        tail = 1 - self.level
        if self.measure is not None:
            count = self.measure.n_w
            shares = (torch.arange(count, dtype=ordered.dtype, device=ordered.device) + 0.5) / count
            return self.measure(_quantiles(ordered, reached, shares).unsqueeze(-1)).squeeze(-1)
        if self.name == "var" and not smooth:
            share = ordered.new_full((1,), tail + 64 * torch.finfo(ordered.dtype).eps)
            return _quantiles(ordered, reached, share).squeeze(-1)
        margin = min(tail, self.level) / 8
        start, stop = (0.0, tail) if self.name == "cvar" else (tail - margin, tail + margin)
        counted = reached.clamp(start, stop) - (reached - weights).clamp(start, stop)
        return (ordered * counted).sum(-1) / (stop - start)


def _quantiles(ordered: Tensor, reached: Tensor, shares: Tensor) -> Tensor:
    index = torch.searchsorted(reached.contiguous(), shares.expand(*reached.shape[:-1], -1).contiguous())
    return ordered.gather(-1, index.clamp_max(ordered.shape[-1] - 1))
