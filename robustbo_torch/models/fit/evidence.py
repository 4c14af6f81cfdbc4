"""How well a sum of structures, with noise, explains the runs of a batch of problems."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from robustbo_torch.models.fit.observations import IGNORED, Observations
from robustbo_torch.models.structures.structure import Inputs, Parameter, Settings, Structure
from robustbo_torch.numerics import cholesky, inverse_factor, tensor_like

# The noise variance, as a share of the outcomes'. The first prior allows anything down to none. The second is
# that of a physical experiment, whose noise is about a third of its outcomes' sd.
ANY_NOISE = Parameter("noise", 1e-3, 5.0, (0.0, 20.0))
USUAL_NOISE = ANY_NOISE._replace(typical=0.1, sd=1.3)


class Solved(NamedTuple):
    """The runs under one setting of the parameters. K is their covariance, noise included."""

    loss: Tensor  # B: minus the log of likelihood times prior, less constants
    constant: Tensor  # B: the best constant mean, whose prior is standard normal
    misfit: Tensor  # B: the sum of squared standardised residuals
    factor: Tensor  # B x s x s: of K
    weights: Tensor  # B x s: K⁻¹(y - constant)


class Slopes(NamedTuple):
    loss: Tensor  # B
    gradient: Tensor  # B x P
    curvature: Tensor  # B x P x P, positive definite


def nugget(diagonal: Tensor, floor: float) -> Tensor:
    """The variance (`B x 1`) that keeps a kernel with this `diagonal` (`B x s`) well conditioned."""
    return floor * (1 + diagonal.mean(-1, keepdim=True))


def left_out(covariance: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Each of `residuals` (`... x s`) less its prediction from the others, and the variance of that."""
    whiten = inverse_factor(covariance, 0.0)
    precision = whiten.square().sum(-1)
    return (whiten @ (whiten.mT @ residuals.unsqueeze(-1))).squeeze(-1) / precision, precision.reciprocal()


class Evidence:
    """A row θ holds the logarithms of P parameters: those of `structures`, then the variance of the shifts of
    each of the G kinds of block, and lastly that of the noise.
    """

    def __init__(
        self,
        structures: Sequence[Structure],
        inputs: Inputs,
        data: Observations,
        noise: Parameter | None = None,
    ) -> None:
        self.structures, self.inputs = tuple(structures), inputs
        self._named = [structure.parameters(inputs) for structure in structures]
        noise = noise or ANY_NOISE._replace(limits=(data.floor, ANY_NOISE.limits[1]))
        blocks = [Parameter("shift", 0.02, 3.0, (1e-12, 20.0))] * (
            0 if data.blocks is None else data.blocks.shape[-1]
        )
        # How many of the parameters are no structure's.
        self.nuisance = len(blocks) + 1
        everything = [*(parameter for named in self._named for parameter in named), *blocks, noise]
        sizes = [np.size(parameter.typical) for parameter in everything]
        self._names = np.repeat([parameter.name for parameter in everything], sizes)
        priors = [p.sd**2 * np.eye(n) + p.shared_sd**2 for p, n in zip(everything, sizes, strict=True)]
        limits = np.repeat([parameter.limits for parameter in everything], sizes, axis=0)
        # A label's columns share one value.
        members = [inputs.membership if isinstance(p.typical, tuple) else np.ones((1, 1)) for p in everything]
        self._widths = [member.shape[1] for member in members]
        self.mean = tensor_like(np.log(np.hstack([p.typical for p in everything])), data.X)
        self.precision = tensor_like(np.linalg.inv(block_diag(*priors)), data.X)
        self.limits = tensor_like(np.log(limits.T), data.X)
        moves = [
            np.diag(np.log(p.if_idle / np.array(p.typical))) if p.if_idle else np.zeros((inputs.count, n))
            for p, n in zip(everything, sizes, strict=True)
        ]
        # inputs x P: how the prior's mean moves for each input that is idle.
        self.if_idle = tensor_like(np.hstack(moves), data.X)
        self._columns = tensor_like(block_diag(*members), data.X)

    def named(self, name: str) -> Tensor:
        """`P`: one at the entries of θ that have this name, else zero."""
        return tensor_like(self._names == name, self.mean)

    def settings(self, theta: Tensor) -> list[Settings]:
        """Each structure's, from `... x P`."""
        parts = iter((theta.exp() @ self._columns).unsqueeze(-2).split(self._widths, dim=-1))
        return [{parameter.name: next(parts) for parameter in named} for named in self._named]

    def prior(self, data: Observations) -> tuple[Tensor, Tensor]:
        """The mean (`... x P`) and precision (`... x P x P`) of θ, by each row's noise and idle inputs."""
        mean = self.mean if data.idle is None else self.mean + data.idle[:, 0] @ self.if_idle
        if data.noise_prior is None:
            return mean, self.precision
        mean, precision = mean.expand(len(data.y), -1).clone(), self.precision.repeat(len(data.y), 1, 1)
        mean[:, -1], precision[:, -1, -1] = data.noise_prior[:, 0, 0], data.noise_prior[:, 0, 1] ** -2
        return mean, precision

    def penalty(self, theta: Tensor, data: Observations) -> Tensor:
        """Minus the log of the prior density, less a constant."""
        mean, precision = self.prior(data)
        gap = (theta - mean).unsqueeze(-2)
        return 0.5 * (gap @ precision * gap).sum((-2, -1))

    def shifts(self, theta: Tensor) -> Tensor:
        """The blocks' variances: `... x P` to `... x G`."""
        return theta[..., -self.nuisance : -1].exp()

    def matrix(self, theta: Tensor, data: Observations) -> Tensor:
        """The covariance among the settings, without the noise: `B x s x s`."""
        pairs = zip(self.structures, self.settings(theta), strict=True)
        terms = [structure.matrix(settings, data.X, data.X) for structure, settings in pairs]
        return reduce(torch.add, terms + data.shared(self.shifts(theta)))

    def solve(self, theta: Tensor, data: Observations, matrix: Tensor | None = None) -> Solved:
        gram = self.matrix(theta, data) if matrix is None else matrix.clone()
        diagonal, variance = gram.diagonal(dim1=-2, dim2=-1), theta[:, -1].exp()
        diagonal.add_(data.known + data.share * variance[:, None] + nugget(diagonal, data.floor))
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():
            factor = cholesky(gram, 0.0)
        solved = torch.cholesky_solve(torch.stack([data.y, torch.ones_like(data.y)], dim=-1), factor)
        constant = solved[..., 0].sum(-1) / (solved[..., 1].sum(-1) + 1)
        weights = solved[..., 0] - constant[:, None] * solved[..., 1]
        misfit = (weights * data.y).sum(-1) + data.within.sum(-1) / variance
        loss = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + self.penalty(theta, data)
        loss = loss + 0.5 * (misfit + data.degrees.sum(-1) * theta[:, -1])
        return Solved(loss, constant, misfit, factor, weights)

    def rescaled(self, theta: Tensor, data: Observations) -> tuple[Tensor, Tensor]:
        """`theta` with its signals and noise times the factor that suits the runs best, and its loss."""
        solved, count = self.solve(theta, data), data.count
        # A known variance would not follow.
        is_free = ((data.known == 0) | (data.known >= IGNORED / 2)).all(-1)
        ratio = (solved.misfit / count).clamp(1e-3, 1e4).where(is_free, 1.0)
        moved = theta + ratio.log()[:, None] * (
            self.named("signal") + self.named("shift") + self.named("noise")
        )
        change = 0.5 * (count * ratio.log() + solved.misfit * (1 / ratio - 1))
        return moved, solved.loss + change + self.penalty(moved, data) - self.penalty(theta, data)

    def slopes(self, theta: Tensor, data: Observations) -> Slopes:
        """The gradient is ½ tr((K⁻¹ - ααᵀ) ∂K), for the weights α.

        The curvature is the average information ½ (∂K α)ᵀ K⁻¹ (∂K α), which costs little more: Gilmour,
        Thompson and Cullis, "Average information REML".
        """
        pairs = zip(self.structures, self.settings(theta), strict=True)
        matrices, row_slopes = zip(*(s.matrix_and_slopes(values, data.X) for s, values in pairs), strict=True)
        shared = data.shared(self.shifts(theta))
        solved = self.solve(theta, data, reduce(torch.add, [*matrices, *shared]))
        alpha, variance = solved.weights, theta[:, -1].exp()
        inverse = torch.cholesky_inverse(solved.factor).mT

        def by_row(weights: Tensor, diagonal: Tensor) -> Tensor:
            found = zip((slopes(weights) for slopes in row_slopes), self._named, strict=True)
            parts = [slopes[parameter.name] for slopes, named in found for parameter in named]
            parts += [(weights * matrix).sum(-1, keepdim=True) for matrix in shared]
            by_noise = (diagonal * data.share * variance[:, None]).unsqueeze(-1)
            return torch.cat([*parts, by_noise], dim=-1) @ self._columns.mT

        moved = by_row(alpha.unsqueeze(-2), alpha)
        mean, precision = self.prior(data)
        curvature = 0.5 * moved.mT @ (inverse @ moved) + precision
        weights = inverse.addcmul_(alpha[:, :, None], alpha[:, None, :], value=-1)
        diagonal = weights.diagonal(dim1=-2, dim2=-1)
        own = diagonal.clone()
        # The floor grows with the kernel's diagonal.
        diagonal.add_(data.floor * own.mean(-1, keepdim=True))
        gradient = 0.5 * by_row(weights, own).sum(-2) + ((theta - mean).unsqueeze(-2) @ precision).squeeze(-2)
        within = data.within.sum(-1) / variance
        gradient[:, -1] += 0.5 * (data.degrees.sum(-1) - within)
        curvature[:, -1, -1] += 0.5 * within
        return Slopes(solved.loss, gradient, curvature)
