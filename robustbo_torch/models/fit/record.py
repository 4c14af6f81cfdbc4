"""What a fit weighed, kept so that its posterior can be drawn when it is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from robustbo_torch.models.fit.candidates import Candidate
from robustbo_torch.models.fit.sampling import Particles, evenly, sample
from robustbo_torch.models.fit.warps import Warp
from robustbo_torch.models.variances import VarianceFunction

MEMBERS = 32
# Laplace's estimate of a candidate's share, below which it is not sampled.
_LEAST_WEIGHT = 0.015
# With more settings than this a particle is dear, and half as many serve.
_FEW = 60


class Group(NamedTuple):
    """m members of one structure for each of B problems. A problem that needs fewer repeats its last."""

    members: Candidate  # mB rows, each at a draw of its parameters
    taken: Tensor  # B: how many of the `MEMBERS` are here


@dataclass(frozen=True)
class Fit:
    """What a fit saw and weighed, for B rows that are `shape` (`batch x m`) in the model.

    `fingerprint` is of the model as it was fitted. Once that has changed, this record is about another model.
    `known` is the noise that was not learnt: in the user's units, unless it `is_latent`.
    """

    candidates: Sequence[Candidate]
    warps: Sequence[Warp]
    support: tuple[float, float]
    bounds: Tensor
    shape: torch.Size
    fingerprint: Tensor
    known: VarianceFunction | None = None
    is_latent: bool = False

    @cached_property
    def groups(self) -> list[Group]:
        """`MEMBERS` equally likely GPs for each row."""
        size = MEMBERS if self.candidates[0].data.y.shape[-1] <= _FEW else MEMBERS // 2
        alike = self._alike()
        sampled = [sample(candidates, size) for candidates in alike]
        scores = [each.score.view(-1, self.shape.numel()) for each in sampled]
        chosen = evenly(torch.cat(scores).softmax(0), MEMBERS)
        counts = one_hot(chosen, sum(map(len, scores))).sum(0).mT.split([*map(len, scores)])
        return [_group(*parts) for parts in zip(alike, sampled, counts, strict=True) if parts[-1].any()]

    def _alike(self) -> list[Candidate]:
        """The likely candidates, joined by their structure, and by whether a mean has a closed form."""
        weights = torch.stack([candidate.score for candidate in self.candidates]).softmax(0)
        kinds: dict[object, list[Candidate]] = {}
        for candidate, is_live in zip(
            self.candidates, weights >= weights.amax(0).clamp_max(_LEAST_WEIGHT), strict=True
        ):
            if is_live.any():
                is_linear = all(self.warps[warp].is_linear for warp in candidate.warp.unique().tolist())
                live = replace(candidate, score=candidate.score.where(is_live, -torch.inf))
                kinds.setdefault((candidate.evidence.structures, is_linear), []).append(live)
        return [Candidate.joined(own) for own in kinds.values()]


def _group(candidates: Candidate, particles: Particles, counts: Tensor) -> Group:
    """With `counts` (`k x B`) evenly spaced particles of each of the k `candidates` (kB rows)."""
    total, ends = counts.sum(0), counts.cumsum(0)
    steps = (
        torch.arange(int(total.max()), device=total.device).unsqueeze(-1).minimum((total - 1).clamp_min(0))
    )
    owner = (steps.unsqueeze(1) >= ends).sum(1).clamp_max(len(counts) - 1)
    rows = (owner * len(total) + torch.arange(len(total), device=total.device)).flatten()
    count, size = counts.gather(0, owner).clamp_min(1), len(particles.theta)
    picks = (
        ((2 * (steps - ends.gather(0, owner) + count) + 1) * size // (2 * count)).clamp(0, size - 1).flatten()
    )
    theta, constant = particles.theta[picks, rows], particles.constant[picks, rows]
    return Group(replace(candidates[rows], theta=theta, constant=constant), total)
