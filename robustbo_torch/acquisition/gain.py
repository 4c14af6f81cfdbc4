"""What acquisition functions of an expected gain share."""

import math
from abc import abstractmethod

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.safe_math import log_fatplus
from torch import Tensor

from robustbo_torch.models.reading import problem_shape
from robustbo_torch.numerics import in_chunks


class ExpectedGain(AcquisitionFunction):
    """Works in logarithms, and gives the plain value unless `_log` is set."""

    X_pending: Tensor | None

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._batch_shape = problem_shape(model)
        self.X_pending = None

    def forward(self, X: Tensor) -> Tensor:
        """`batch x q x d` to `batch`."""
        X = X.unsqueeze(0) if X.dim() == 2 else X
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self._batch_shape), -1, -1)
        if X.dim() > len(self._batch_shape) + 2:
            value = in_chunks(self._log_gain, X, self._cost(X.shape[-2]) * X[0, ..., 0, 0].numel())
        else:
            value = self._log_gain(X)
        return value if self._log else value.exp()

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending = None if X_pending is None or not X_pending.numel() else X_pending.detach().clone()
        with torch.no_grad():
            self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Works out all that depends on the pending points but not on the candidate."""

    @abstractmethod
    def _log_gain(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def _cost(self, q: int) -> float:
        """About how many numbers one batch of q candidates takes."""


def log_positive_part(gains: Tensor) -> Tensor:
    """log max(g, 0) for draws `S x ...`, smoothed so that it keeps a slope where no draw gains.

    The smoothing follows the spacing of the best draws. So it has no units, is slight where the gain has a
    ceiling, and stands in for the tail that S draws cannot reach.
    """
    top = gains.topk(max(2, len(gains) // 16), dim=0).values
    width = 0.25 * (top.mean(0) - top[-1]) + 1e-9 * top[0].abs() + torch.finfo(gains.dtype).tiny ** 0.25
    return log_fatplus(gains / width) + width.log()


def log_mean(log_values: Tensor) -> Tensor:
    """Over the first dimension."""
    return log_values.logsumexp(0) - math.log(len(log_values))
