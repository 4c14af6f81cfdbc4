"""One GP from the candidates that explain the runs about equally well."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from robustbo_torch.models.fit.candidates import Candidate
from robustbo_torch.models.fit.evidence import nugget
from robustbo_torch.models.fit.observations import Observations
from robustbo_torch.models.fit.propagation import propagate
from robustbo_torch.models.structures.structure import Settings, Structure
from robustbo_torch.numerics import cholesky

# A runner-up this far behind in log evidence would slow every prediction, and hardly change one.
_CLOSE = 1.5
# Two terms are alike if the logarithms of their settings differ by less than this.
_ALIKE = 0.4


@dataclass(frozen=True)
class Blend:
    """For B problems: a prior with the mean and the covariance of a mixture of candidates."""

    terms: list[tuple[Structure, Settings]]
    data: Observations
    constant: Tensor  # B
    variance: Tensor  # B: of the noise that was learnt
    shifts: Tensor  # B x G: the variance of the shifts of each kind of block

    @property
    def nugget(self) -> Tensor:
        """`B x 1`."""
        diagonals = (structure.diagonal(settings, self.data.X) for structure, settings in self.terms)
        return nugget(reduce(torch.add, diagonals), self.data.floor)

    @property
    def noise(self) -> Tensor:
        """`B x s`: each setting's variance about its latent value."""
        return self.data.known + self.data.share * self.variance[:, None] + self.nugget

    def matrix(self) -> Tensor:
        """`B x s x s`: the covariance of the settings' latent values, with their blocks' shifts."""
        terms = [structure.matrix(settings, self.data.X, self.data.X) for structure, settings in self.terms]
        return reduce(torch.add, terms + self.data.shared(self.shifts))

    def block_effects(self) -> tuple[Tensor, Tensor]:
        """The covariance (`B x s x s`) of what blocks add, and its posterior mean (`B x s`)."""
        shared = reduce(torch.add, self.data.shared(self.shifts))
        factor = cholesky(self.matrix() + torch.diag_embed(self.noise), 0.0)
        weights = torch.cholesky_solve((self.data.y - self.constant[:, None]).unsqueeze(-1), factor)
        return shared, (shared @ weights).squeeze(-1)


def close_weights(candidates: Sequence[Candidate]) -> tuple[Tensor, Tensor]:
    """The best candidate's warp (`B`), and weights (`C x B`) for it and a close runner-up under that warp."""
    scores, warps = (torch.stack([getattr(each, name) for each in candidates]) for name in ("score", "warp"))
    warp = warps.gather(0, scores.argmax(0, keepdim=True))
    best, index = scores.where(warps == warp, -torch.inf).topk(min(2, len(scores)), dim=0)
    shares = best.where(best > best[0] - _CLOSE, -torch.inf).softmax(0)
    return warp[0], torch.zeros_like(scores).scatter(0, index, shares)


def blend(candidates: Sequence[Candidate], weights: Tensor, data: Observations) -> Blend:
    """`weights` is `C x B`, and `data` has all the settings, on the scale of the candidates with weight."""
    terms: list[tuple[Structure, Settings]] = []
    for candidate, weight in zip(candidates, weights[..., None, None], strict=True):
        evidence = candidate.evidence
        for structure, settings in zip(evidence.structures, evidence.settings(candidate.theta), strict=True):
            _add(terms, structure, settings | {"signal": weight * settings["signal"]})
    constant = (weights * torch.stack([each.constant for each in candidates])).sum(0)
    variance = (weights * torch.stack([each.theta[:, -1].exp() for each in candidates])).sum(0)
    shifts = (weights.unsqueeze(-1) * torch.stack([c.evidence.shifts(c.theta) for c in candidates])).sum(0)
    blended = Blend(terms, data, constant, variance, shifts)
    if data.likelihood.is_normal:
        return blended
    # Sites that start from nothing take longer to settle than those that follow a climb.
    for _ in range(2):
        data = propagate(data, blended.matrix(), variance)[0]
    return replace(blended, data=data)


def _add(terms: list[tuple[Structure, Settings]], structure: Structure, settings: Settings) -> None:
    """Keeps the terms few: problems of a batch share one of a kind, and two much alike become one."""
    for kind, existing in terms:
        if type(kind) is not type(structure):
            continue
        own, other = (each["signal"].sum(-1, keepdim=True) for each in (settings, existing))
        ratios = [
            (value / existing[name]).log().abs() for name, value in settings.items() if name != "signal"
        ]
        is_alike = torch.cat(ratios, dim=-1).amax(-1, keepdim=True) < _ALIKE
        joins = (own > 0) & (is_alike | (other == 0))
        share = (own / (own + other)).where(joins, 0)
        signal = existing["signal"] + joins * settings["signal"]
        existing.update(
            {name: existing[name].lerp(value, share) for name, value in settings.items()}, signal=signal
        )
        settings = settings | {"signal": ~joins * settings["signal"]}
    if settings["signal"].any():
        terms.append((structure, settings))
