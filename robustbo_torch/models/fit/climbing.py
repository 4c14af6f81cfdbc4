"""The most probable parameters, by a damped Newton's method. Each problem of a batch goes its own way."""

import math

import torch
from torch import Tensor

from robustbo_torch.models.fit.evidence import Evidence, Slopes
from robustbo_torch.models.fit.observations import Observations
from robustbo_torch.numerics import cholesky, in_chunks

_LONGEST_STEP, _MOST_STEPS = 2.5, 60
# Multiples of the typical lengthscale, with noise variances.
_STARTS = ((1, 1e-4), (1, 0.1), (0.35, 1e-3), (0.12, 1e-3), (1, 1e-7))


def starting_points(evidence: Evidence, data: Observations) -> Tensor:
    """`k x B x P`. Smooth and noisy, or wiggly and exact, are separate optima of the evidence."""
    starts = evidence.mean.repeat(len(_STARTS), len(data.X), 1)
    for start, (stretch, noise) in zip(starts, _STARTS, strict=True):
        start += math.log(stretch) * evidence.named("lengthscale")
        start[:, -1] = math.log(noise)
    degrees = data.degrees.sum(-1)
    repeated = (data.within.sum(-1) / degrees.clamp_min(1)).clamp_min(data.floor).log()
    starts[..., -1] = repeated.where(degrees > 0, starts[..., -1])
    return starts


def best_start(evidence: Evidence, data: Observations, starts: Tensor | None = None) -> Tensor:
    """The best of `starts` (`k x B x P`), by default the `starting_points`, each at its best variance."""
    starts = starting_points(evidence, data) if starts is None else starts
    if not evidence.named("lengthscale").any():
        return starts[1]

    def rescaled(thetas: Tensor) -> Tensor:
        rows = torch.arange(thetas.shape[1], device=thetas.device).repeat(len(thetas))
        moved, loss = evidence.rescaled(thetas.flatten(0, 1), data if len(thetas) == 1 else data[rows])
        return torch.cat([moved, loss[:, None]], dim=-1).unflatten(0, thetas.shape[:2])

    found = in_chunks(rescaled, starts, 4 * data.y.numel() * data.y.shape[-1])
    return found.take_along_dim(found[..., -1:].argmin(0, keepdim=True), dim=0)[0, :, :-1]


def climb(
    evidence: Evidence,
    data: Observations,
    start: Tensor,
    tolerance: float | Tensor,
    to_beat: Tensor | None = None,
) -> tuple[Tensor, Slopes]:
    """From `start` (`B x P`), until a step promises less than `tolerance` of log evidence.

    The tolerance grows for a loss far above `to_beat` (`B`), whose last digits will not matter.
    """
    theta = start.clamp(*evidence.limits)
    now = evidence.slopes(theta, data)
    damping = torch.full_like(now.loss, 0.3)
    # What the curvature misses, learnt from the change of the gradient along each step.
    missing = torch.zeros_like(now.curvature)
    for _ in range(_MOST_STEPS):
        step, promised = _step(theta, now.gradient, now.curvature + missing, damping, evidence.limits)
        behind = 0.0 if to_beat is None else (now.loss - to_beat).clamp(0, 100)
        rows = (promised > tolerance + 0.03 * behind).nonzero()[:, 0]
        if not len(rows):
            break
        step, before = step[rows], Slopes(*(part[rows] for part in now))
        trial = evidence.slopes(theta[rows] + step, data if len(rows) == len(theta) else data[rows])
        ratio = ((before.loss - trial.loss) / promised[rows]).nan_to_num(-1.0)
        factor = torch.where(ratio > 0.5, 0.25, torch.where(ratio > 0.1, 1.0, 4.0))
        damping[rows] = (damping[rows] + 0.5 * (ratio <= 0)) * factor
        missing[rows] = _secant(step, before, trial) * (ratio > 0)[:, None, None]
        # Indexing by a mask would wait for a GPU each time.
        better = ratio > 0
        theta[rows] += step.where(better[:, None], 0)
        for kept, old, found in zip(now, before, trial, strict=True):
            kept[rows] = found.where(better.view(-1, *[1] * (found.dim() - 1)), old)
    return theta, now


def _step(
    theta: Tensor, gradient: Tensor, curvature: Tensor, damping: Tensor, limits: Tensor
) -> tuple[Tensor, Tensor]:
    """The next step, and about how much it gains. A parameter that presses on a limit stays there."""
    free = ~((theta <= limits[0] + 1e-9) & (gradient > 0) | (theta >= limits[1] - 1e-9) & (gradient < 0))
    gradient = gradient * free
    # A steep slope with no curvature would ask for a leap, and draw the other parameters along.
    diagonal = (
        damping[:, None] + ~free + (gradient.abs() / _LONGEST_STEP - curvature.diagonal(0, -2, -1)).relu()
    )
    matrix = curvature * free[:, None] * free[..., None] + torch.diag_embed(diagonal)
    step = -torch.cholesky_solve(gradient.unsqueeze(-1), cholesky(matrix, 0.0)).squeeze(-1)
    step = step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp_min(1)
    return (theta + step).clamp(*limits) - theta, -0.5 * (gradient * step).sum(-1)


def _secant(step: Tensor, before: Slopes, after: Slopes) -> Tensor:
    """The BFGS correction to the new curvature, damped as Powell does so that it stays positive definite."""
    pushed = (after.curvature @ step.unsqueeze(-1)).squeeze(-1)
    change = (after.gradient - before.gradient).nan_to_num(0.0)
    expected, found = ((each * step).sum(-1, keepdim=True) for each in (pushed, change))
    change = pushed.lerp(change, (0.8 * expected / (expected - found)).where(found < 0.2 * expected, 1.0))
    gained, lost = (
        each.unsqueeze(-1) * (each / (each * step).sum(-1, keepdim=True)).unsqueeze(-2)
        for each in (change, pushed)
    )
    return (gained - lost).nan_to_num(0.0)
