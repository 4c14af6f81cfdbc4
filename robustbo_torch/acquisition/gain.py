"""What acquisition functions of an expected gain share."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from robustbo_torch.acquisition.chunked import ChunkedAcquisition


class ExpectedGain(ChunkedAcquisition):
    """Works in logarithms, and gives the plain value unless `_log` is set."""

    def _score(self, X: Tensor) -> Tensor:
        value = self._log_gain(X)
        return value if self._log else value.exp()

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending if X_pending is not None and X_pending.numel() else None)
        with torch.no_grad():
            self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Works out all that depends on the pending points but not on the candidate."""

    @abstractmethod
    def _log_gain(self, X: Tensor) -> Tensor:
        """`k x batch x q x d` to `k x batch`."""


def smoothing_width(draws: int) -> float:
    """As a share of the spread of so many draws."""
    return min(0.2, 0.8 / draws**0.5)


def log_positive_part(gains: Tensor, scale: Tensor | None = None) -> Tensor:
    """log max(g, 0) for draws `S x ...`, smoothed so that it keeps a slope where no draw gains.

    The smoothing is a share of the draws' spread, so it has no units, and stands in for the tail that S draws
    cannot reach. Where the gain has a ceiling, the spread says little of it, and `scale` caps that.
    """
    spread = (gains.var(0) + (1e-9 * gains[0]).square() + torch.finfo(gains.dtype).tiny ** 0.5).sqrt()
    if scale is not None:
        spread = spread * scale / (spread + scale)
    width = spread * smoothing_width(len(gains))
    return _LogFatPlus.apply(gains / width) + width.log()


class _LogFatPlus(torch.autograd.Function):
    """BoTorch's `log_fatplus`, log(softplus(x) + 0.1 / (1 + x²)), with its slope written out."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        cauchy = x.square().add_(1).reciprocal_()
        value = torch.nn.functional.softplus(x).add_(cauchy, alpha=0.1)
        if ctx.needs_input_grad[0]:
            ctx.save_for_backward(x.sigmoid().addcmul_(x * cauchy, cauchy, value=-0.2).div_(value))
        return value.log_()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0]


def log_mean(log_values: Tensor) -> Tensor:
    """Over the first dimension."""
    return log_values.logsumexp(0) - math.log(len(log_values))
