"""What the acquisition functions that read a belief have in common."""

import math
from abc import abstractmethod

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from robustbo_torch.models.following import refresh
from robustbo_torch.numerics import broadcast_shapes, check_pending, in_chunks


class ChunkedAcquisition(AcquisitionFunction):
    """Scores candidates a few at a time, for a `batch` of problems with `dim` inputs.

    `cost` is about how many numbers one point of one problem takes.
    """

    def __init__(self, model: Model, batch: torch.Size, dim: int, cost: float) -> None:
        super().__init__(model)
        self._batch, self._dim, self._cost = batch, dim, cost
        super().set_X_pending(None)

    def forward(self, X: Tensor) -> Tensor:
        """`... x q x d` to `...`, where the leading dimensions end with those of the model's batch."""
        refresh(self)
        self._check_inputs("X", X)
        if X.dim() < 2 or X.shape[-2] == 0:
            raise ValueError(
                f"X must be ... x q x d, with at least one point, but has shape {tuple(X.shape)}."
            )
        rows, shape = self._as_rows(X.unsqueeze(0) if X.dim() == 2 else X)
        points = X.shape[-2] + (0 if self.X_pending is None else self.X_pending.shape[-2])
        return in_chunks(self._score, rows, self._cost * points * math.prod(rows.shape[1:-2])).reshape(shape)

    @abstractmethod
    def _score(self, X: Tensor) -> Tensor:
        """`k x batch x q x d` to `k x batch`."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """The runs (`p x d`, or `batch x p x d`) that are under way."""
        if X_pending is not None:
            self._check_inputs("X_pending", X_pending)
        super().set_X_pending(check_pending(X_pending))

    def _as_rows(self, X: Tensor) -> tuple[Tensor, torch.Size]:
        """`... x q x d` as `k x batch x q x d`, and the leading shape to restore."""
        shape = broadcast_shapes(X.shape[:-2], self._batch)
        problems = shape[len(shape) - len(self._batch) :]
        return X.expand(*shape, -1, -1).reshape(-1, *problems, *X.shape[-2:]), shape

    def _check_inputs(self, name: str, X: Tensor) -> None:
        if X.shape[-1:] != (self._dim,):
            raise ValueError(f"{name} has shape {tuple(X.shape)}, but there are {self._dim} inputs.")
