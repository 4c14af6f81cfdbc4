"""A candidate's hyperparameters and noise from their posterior, by sequential Monte Carlo.

Particles start in Laplace's approximation q, and are led to the posterior p through q^(1 - t) p^t: Del Moral,
Doucet and Jasra, "Sequential Monte Carlo samplers". Their moves leave q as it is, so they stay long however
many parameters the runs say nothing about: Cotter et al., "MCMC methods for functions".
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.models.fit.candidates import Candidate
from robustbo_torch.numerics import cholesky, in_chunks, normal_draws, tensor_like

# The powers t, with one move at each.
_POWERS = (0.15, 0.4, 0.7, 1.0, 1.0, 1.0, 1.0)
_FIRST_STRIDE, _ACCEPTED = 0.7, 0.4


class Particles(NamedTuple):
    """N equally likely draws for each of B problems, in the order of their noise."""

    theta: Tensor  # N x B x P
    constant: Tensor  # N x B
    score: Tensor  # B: the candidate's, with the evidence that the particles found in place of Laplace's


@torch.no_grad()
def sample(candidate: Candidate, count: int) -> Particles:
    evidence, mode = candidate.evidence, candidate.theta
    problems, settings = candidate.data.y.shape
    factor, rng = cholesky(candidate.curvature, 0.0), np.random.default_rng(0)
    # Outcomes that never differ would drive the signal to zero, and with it all uncertainty about the unseen.
    moves_at_all = ~candidate.data.is_flat

    def solve(thetas: Tensor) -> Tensor:
        data = candidate.data[torch.arange(problems, device=mode.device).repeat(len(thetas))]
        drawn = thetas.flatten(0, 1)
        allowed = drawn.clamp(*evidence.limits)
        solved = evidence.solve(allowed, data)
        # Beyond a limit the likelihood is that on the limit, but the prior keeps falling.
        loss = solved.loss + evidence.penalty(drawn, data) - evidence.penalty(allowed, data)
        return torch.cat([allowed, solved.constant[:, None], loss[:, None]], -1).unflatten(
            0, thetas.shape[:2]
        )

    def at(z: Tensor) -> tuple[Tensor, Tensor]:
        """For standard normals of q (`N x B x P`): the parameters with the constant, and log p / q."""
        offsets = torch.linalg.solve_triangular(factor, z.movedim(0, 1), upper=False, left=False)
        found = in_chunks(solve, mode + moves_at_all[:, None] * offsets.movedim(1, 0), problems * settings**2)
        log_ratio = candidate.loss - found[..., -1:].squeeze(-1) + 0.5 * z.square().sum(-1)
        return found[..., :-1], log_ratio.nan_to_num(-1e30, neginf=-1e30) * moves_at_all

    z = normal_draws(count, mode.shape[-1], 0, mode).unsqueeze(1).expand(-1, problems, -1)
    found, log_ratio = at(z)
    score, stride, reached = candidate.score, torch.full_like(mode[:, :1], _FIRST_STRIDE), 0.0
    for power in _POWERS:
        if power > reached:
            log_weight, reached = (power - reached) * log_ratio, power
            score = score + log_weight.logsumexp(0) - math.log(count)
            kept = evenly(log_weight.softmax(0), count)
            z, found = (each.take_along_dim(kept.unsqueeze(-1), 0) for each in (z, found))
            log_ratio = log_ratio.gather(0, kept)
        tried = (1 - stride.square()).sqrt() * z + stride * tensor_like(rng.normal(size=z[:, :1].shape), z)
        new, new_ratio = at(tried)
        moves = power * (new_ratio - log_ratio) > tensor_like(np.log(rng.random((count, 1))), z)
        z, found = tried.where(moves.unsqueeze(-1), z), new.where(moves.unsqueeze(-1), found)
        log_ratio = new_ratio.where(moves, log_ratio)
        stride = (stride * (2 * (moves.to(z).mean(0) - _ACCEPTED)).exp().unsqueeze(-1)).clamp_max(1)
    found = found.take_along_dim(found[..., -2:-1].argsort(dim=0, stable=True), 0)
    return Particles(found[..., :-1], found[..., -1], score)


def evenly(weights: Tensor, count: int) -> Tensor:
    """`count x B` indices, each about as often as its share of the `weights` (`N x B`)."""
    shares = (torch.arange(count, device=weights.device).to(weights) + 0.5) / count
    return (weights.cumsum(0) < shares[:, None, None]).sum(1)
