"""Optimal designs by coordinate exchange (Meyer and Nachtsheim), from many starts at once.

With F the runs' terms, V = (FᵀF + εI)⁻¹ is the covariance of the coefficients. The prior precision ε ranks
designs that have too few runs, and is too small to matter for the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.study.advice.planning.moves import Moves
from robustbo_torch.study.advice.planning.terms import Terms

_PRIOR_PRECISION = 1e-3
# A sweep that gains less than this share ends a search, and a move that gains less than that is rounding.
_WORTH_A_SWEEP, _WORTH_A_MOVE = 5e-4, 1e-7
# The terms that a sweep may evaluate over all its starts, which keeps a design to seconds.
_WORK, _MOST_STARTS = 600_000, 48
# Each later round starts from the best so far, with this share of its runs drawn anew.
_ROUNDS, _SHAKEN = 4, 0.15
_RUNS_AT_ONCE = 64


class Optimality(NamedTuple):
    """`loss` maps V (`... x p x p`) to the logarithm of a variance, `...`.

    `gain` ranks the runs that could be added, from f (`... x m x p`) and V f, as `... x m`.
    """

    loss: Callable[[Tensor], Tensor]
    gain: Callable[[Tensor, Tensor], Tensor]


# The generalised variance of the coefficients. A run divides det V by 1 + fᵀVf.
D_OPTIMAL = Optimality(lambda V: V.logdet() / V.shape[-1], lambda f, Vf: (f * Vf).sum(-1))
# The mean variance of a prediction, which is tr V for orthonormal terms. A run takes |Vf|² / (1 + fᵀVf) off.
I_OPTIMAL = Optimality(
    lambda V: V.diagonal(dim1=-2, dim2=-1).sum(-1).log(),
    lambda f, Vf: Vf.square().sum(-1) / (1 + (f * Vf).sum(-1)),
)


def _updated(V: Tensor, f: Tensor, sign: int) -> Tensor:
    """V (`... x p x p`) with a run of terms `f` (`... x 1 x p`) added, or with `sign` -1 taken away."""
    Vf = f @ V
    return V - Vf.mT * (sign * Vf / (1 + sign * Vf @ f.mT))


class Exchange:
    """Finds the runs that add most to those that are `known` (`k x d`)."""

    def __init__(self, terms: Terms, optimality: Optimality, moves: Moves, known: Tensor) -> None:
        self._terms, self._optimality, self._moves = terms, optimality, moves
        F = terms(known)
        self._precision = F.T @ F + _PRIOR_PRECISION * torch.eye(terms.count, dtype=F.dtype, device=F.device)

    def best(self, count: int) -> Tensor:
        """`count x d`."""
        affordable = _WORK // (count * self._moves.count * self._terms.count)
        starts = min(max(affordable, 1), _MOST_STARTS)
        best = self._best_from(self._moves.starts(starts, count))
        shaken = max(1, round(_SHAKEN * count))
        for _ in range(_ROUNDS if affordable > 1 else 0):
            # The runs are in no order, so each start redraws another stretch of them.
            X = torch.stack([best.roll(start * shaken, 0) for start in range(starts)])
            X[1:, :shaken] = self._moves.random(starts - 1, shaken)
            best = self._best_from(X)
        return best

    def first(self, X: Tensor, count: int) -> Tensor:
        """The `count` runs of `X` (`n x d`) that tell most without the others, chosen one by one."""
        V, f, chosen = self._covariance(X[:0]), self._terms(X), []
        is_left = torch.ones_like(X[:, 0], dtype=torch.bool)
        for _ in range(count):
            chosen.append(int(self._optimality.gain(f, f @ V).where(is_left, -1).argmax()))
            V, is_left[chosen[-1]] = _updated(V, f[chosen[-1:]], 1), False
        return X[chosen]

    def _covariance(self, X: Tensor) -> Tensor:
        F = self._terms(X)
        return torch.linalg.inv(self._precision + F.mT @ F)

    def _best_from(self, X: Tensor) -> Tensor:
        """Sweeps each start (`s x n x d`) until it stops improving, and gives the best, `n x d`."""
        losses = self._optimality.loss(self._covariance(X))
        is_improving = torch.ones_like(losses, dtype=torch.bool)
        while is_improving.any():
            X[is_improving] = self._sweep(X[is_improving])
            before, losses = losses, self._optimality.loss(self._covariance(X))
            is_improving = losses < before - _WORTH_A_SWEEP
        return X[losses.argmin()]

    def _sweep(self, X: Tensor) -> Tensor:
        """Gives each run in turn the best of its moves."""
        V, swept = self._covariance(X), []
        for runs in X.split(_RUNS_AT_ONCE, dim=-2):
            for options in self._moves(runs).unbind(-3):
                f = self._terms(options)
                V = _updated(V, f[:, :1], -1)
                gains = self._optimality.gain(f, f @ V)
                gains[:, 0] *= 1 + _WORTH_A_MOVE
                best = gains.argmax(-1)[:, None, None]
                V = _updated(V, f.take_along_dim(best, -2), 1)
                swept.append(options.take_along_dim(best, -2))
        return torch.cat(swept, dim=-2)
