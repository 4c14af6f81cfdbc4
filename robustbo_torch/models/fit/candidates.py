"""One explanation of the runs: a sum of structures under a warp, at its most probable parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from robustbo_torch.models.fit.climbing import best_start, climb
from robustbo_torch.models.fit.evidence import Evidence
from robustbo_torch.models.fit.observations import Observations
from robustbo_torch.models.fit.propagation import propagate
from robustbo_torch.numerics import cholesky


@dataclass(frozen=True)
class Candidate:
    """For B problems."""

    evidence: Evidence
    data: Observations  # on the warp's scale
    warp: Tensor  # B: an index into a catalogue
    theta: Tensor  # B x P
    curvature: Tensor  # B x P x P
    constant: Tensor  # B
    loss: Tensor  # B: at `theta`
    score: Tensor  # B: the log of its chance, less a constant that all candidates share

    def __getitem__(self, rows: Tensor | slice) -> Candidate:
        return replace(
            self, **{name: value[rows] for name, value in vars(self).items() if name != "evidence"}
        )

    @property
    def idle(self) -> Tensor:
        """As in `Observations`."""
        none = self.theta.new_zeros(len(self.theta), 1, self.evidence.inputs.count)
        return none if self.data.idle is None else self.data.idle

    @staticmethod
    def joined(parts: Sequence[Candidate]) -> Candidate:
        """The rows of all `parts`, which share their evidence."""
        names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
        rows: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], data=Observations.joined([part.data for part in parts]), **rows)


def fit_candidate(
    evidence: Evidence,
    data: Observations,
    warp: Tensor,
    log_prior: Tensor,
    tolerance: float,
    start: Tensor | None = None,
    leading: Tensor | None = None,
) -> Candidate:
    """Its score integrates over the parameters by Laplace's method, which charges for each that is tuned.

    `leading` (`B`) is the best score so far. A row whose `log_prior` is minus infinity is not climbed.
    """
    theta = best_start(evidence, data) if start is None else start
    tolerances = torch.full_like(log_prior, tolerance).where(log_prior.isfinite(), torch.inf)
    is_flat = data.is_flat
    for _ in range(1 if data.likelihood.is_normal else 4):
        data, gained = _settled(evidence, data, theta)
        head_start = data.offset.sum(-1) + gained + log_prior
        theta, slopes = climb(
            evidence, data, theta, tolerances, None if leading is None else head_start - leading
        )
    # Outcomes that never differ would drive the signal to zero, and with it all uncertainty about the unseen.
    theta = theta.where(~is_flat[:, None], torch.cat([evidence.mean[:-1], evidence.limits[0, -1:]]))
    data, gained = _settled(evidence, data, theta)
    solved = evidence.solve(theta, data)
    narrowing = _log_root(slopes.curvature) - _log_root(evidence.prior(data)[1])
    score = data.offset.sum(-1) + gained + log_prior - solved.loss - narrowing
    score = score.nan_to_num(-torch.inf, neginf=-torch.inf)
    return Candidate(evidence, data, warp, theta, slopes.curvature, solved.constant, solved.loss, score)


def _settled(evidence: Evidence, data: Observations, theta: Tensor) -> tuple[Observations, Tensor | float]:
    if data.likelihood.is_normal:
        return data, 0.0
    return propagate(data, evidence.matrix(theta, data), theta[:, -1].exp())


def _log_root(matrix: Tensor) -> Tensor:
    return cholesky(matrix, 0.0).diagonal(dim1=-2, dim2=-1).log().sum(-1)
