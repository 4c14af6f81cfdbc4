"""A front in polar coordinates: how far it reaches from the acceptable values, along each ray.

For lengths ρ along rays that are uniform on the unit sphere, the hypervolume is V E ρᵐ, where V is the unit
ball's volume in one orthant (Zhang and Golovin, "Random hypervolume scalarizations for provable
multi-objective black box optimization"). This holds for a multivariate VaR too, whose sets it never lists.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor
from torch.nn.functional import softplus

from robustbo_torch.decisions.best import promising_runs
from robustbo_torch.decisions.goals import Outputs
from robustbo_torch.decisions.nodes import Nodes
from robustbo_torch.decisions.several.compromise import CREDIT
from robustbo_torch.decisions.several.trade_off import Foreseen, TradeOff, fields_of
from robustbo_torch.numerics import sobol, soft_minimum, tensor_like
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.search import maximize

# Of the wall at a limit: its slope in the unit cube, and its thickness there for each unit of `rounding`.
_STEEPNESS, _THICKNESS = 30.0, 0.05


def even_rays(count: int, goals: int, seed: int, like: Tensor) -> Tensor:
    """`count x m` unit vectors, spread evenly over the positive orthant. Their squares are Dirichlet(½)."""
    shares = betaincinv(0.5, np.arange(goals - 1, 0, -1) / 2, sobol(count, goals - 1, seed))
    left = np.pad(np.cumprod(1 - shares, axis=-1), ((0, 0), (1, 0)), constant_values=1)
    squares = left * np.pad(shares, ((0, 0), (0, 1)), constant_values=1)
    return tensor_like(np.sqrt(squares).clip(1e-4), like)


def edge_rays(goals: int, like: Tensor) -> Tensor:
    """`m x m`: each nearly along one goal's axis, where the front ends."""
    return tensor_like(np.eye(goals).clip(0.003), like)


def log_unit_volume(goals: int) -> float:
    return goals * math.log(math.pi**0.5 / 2) - math.lgamma(goals / 2 + 1)


@dataclass(frozen=True)
class Reach(TradeOff):
    """Scores a setting by its length along its own ray, in units of the spans from acceptable to ideal.

    `rays` is `... x u x m`, and broadcasts with the settings. A score needs u = 1.
    """

    rays: Tensor | None = None

    @classmethod
    def along(cls, trade_off: TradeOff, rays: Tensor) -> Reach:
        return cls(**fields_of(trade_off, TradeOff), rays=rays)

    def lengths(self, f: Outputs, variance: Outputs, nodes: Nodes) -> Tensor:
        """Along every ray: `... x u`. One is negative where a value is not acceptable."""
        assert self.rays is not None
        if self.is_joint:
            cases = self.cases(f, variance, nodes)
            scaled = self.goal.scaled(cases.merits)
            lengths = self.reached(scaled, self.rays, cases)
        else:
            scaled = self.goal.scaled(self.merits(f, variance, nodes))
            lengths = (scaled / self.rays).amin(-1)
            if self.smoothing.rounding:
                # Any rising function has its best settings on the front, and this one has no crease.
                lengths = soft_minimum(
                    scaled / self.rays, scaled.new_tensor(self.smoothing.rounding)
                ).squeeze(-1)
        return lengths + CREDIT * scaled.mean((-2, -1)).unsqueeze(-1) if self.smoothing.rounding else lengths

    def score(self, f: Outputs, variance: Outputs, nodes: Nodes) -> Tensor:
        return self.lengths(f, variance, nodes).squeeze(-1)

    def level(self, score: Tensor) -> Tensor:
        # Along a ray near an axis, a length falls a thousand times faster than it rose.
        return score.asinh()

    def paired(self, batch: torch.Size) -> Reach:
        """For settings `... x u x batch x d`, each with one of the `u x m` rays."""
        assert self.rays is not None
        return replace(self, rays=self.rays.view(len(self.rays), *[1] * len(batch), 1, -1))


class Survey(NamedTuple):
    """Settings all over a domain, for searches to start from."""

    trade_off: TradeOff  # without idle limits, and with the best merits as its ideal
    domain: Domain  # of the settings
    X: Tensor  # k x batch x d
    seen: Foreseen


@torch.no_grad()
def survey(trade_off: TradeOff, domain: Domain, runs: Tensor | None, count: int, seed: int) -> Survey:
    """Of `count` even settings and the best `runs` (`batch x n x d`), or of the whole pool."""
    domain = trade_off.settings(domain)
    X = domain.sample(count, seed)
    if runs is not None and domain.pool is None:
        X = torch.cat([X, promising_runs(trade_off, domain, runs, count).expand(-1, *X.shape[1:])])
    feasibility = Feasibility(domain, X)
    X = X if domain.pool is not None else feasibility.restore(X)
    is_allowed = feasibility.violation(X) == 0
    if not is_allowed.any(0).all():
        raise NoFeasibleSetting
    X = X.where(is_allowed.unsqueeze(-1), X.take_along_dim(is_allowed.long().argmax(0)[None, ..., None], 0))
    seen = trade_off.foresee(X)
    return Survey(_spanning(trade_off.without_idle_limits(seen), seen), domain, X, seen)


def _counted(trade_off: TradeOff, seen: Foreseen) -> Tensor:
    """`k x batch x 1`: the settings that meet the limits, or else the one that comes nearest."""
    slack = trade_off.least_slack(seen)
    return (slack >= slack.amax(0).clamp_max(0)).unsqueeze(-1)


def _spanning(trade_off: TradeOff, seen: Foreseen) -> TradeOff:
    """With the best merits `seen` as the ideal, so that even rays meet the front evenly."""
    merits = trade_off.own_merits(*seen)
    acceptable = trade_off.goal.acceptable.expand_as(merits[0])
    best = merits.where(_counted(trade_off, seen), -torch.inf).amax(0)
    least = 0.1 * (merits.amax(0) - merits.median(0).values)
    span = (best - acceptable).maximum(least).maximum(1e-6 * acceptable.abs())
    return trade_off.between(acceptable, acceptable + span.where(span > 0, 1.0))


@torch.no_grad()
def farthest(reach: Reach, X: Tensor, seen: Foreseen) -> Tensor:
    """Of the settings `X` (`k x batch x d`), the farthest along each ray: `u x batch x d`."""
    assert reach.rays is not None
    lengths = torch.cat([replace(reach, rays=rays).lengths(*seen) for rays in reach.rays.split(16)], dim=-1)
    lengths = lengths.where(_counted(reach, seen), -torch.inf)
    return X.take_along_dim(lengths.argmax(0).movedim(-1, 0).unsqueeze(-1), 0)


def climb_rays(
    reach: Reach, domain: Domain, X: Tensor, iterations: int, keep: int = 0, steps_back: int = 0
) -> Tensor:
    """Improves each ray's setting (`u x batch x d`). A worst case first finds `keep` worst points for each.

    A soft wall just inside the limits stands in for them, at a sixth of the cost of multipliers. A setting
    that a steep ray pushes through it gets `steps_back` towards the border, or else stays where it started.
    """
    if domain.pool is not None:
        return X
    paired, domain = reach.paired(domain.batch_shape), domain.expand(X.shape[:-1])
    paired, thickness = (
        paired.refined(X[None], keep) if keep else paired,
        _THICKNESS * reach.smoothing.rounding,
    )
    limits = [paired.estimate_slacks] if reach.limits else []
    slopes = Feasibility(replace(domain, inequalities=limits, equalities=()), X[None]).scale

    def walled(X: Tensor) -> Tensor:
        nodes = paired.nodes(X)
        believed = paired.predict(X, nodes.points, list(paired.relevant))
        score = paired.level(paired.score(*believed, nodes))
        if not limits:
            return score
        inside = paired.slacks(*believed, nodes) / slopes
        return score - _STEEPNESS * thickness * softplus(-inside / thickness).sum(-1)

    better = maximize(walled, domain, X[None], 1, 0, iterations, tolerance=thickness / 10)[0][0]
    if not limits:
        return better
    if steps_back:
        within = Feasibility(domain.where(*limits, is_costly=True), X[None])
        restored = within.restore(better[None], steps_back)
        better = restored.where((within.violation(restored) == 0).unsqueeze(-1), better)[0]
    after, before = paired.least_slack(paired.foresee(torch.stack([better, X])))
    return better.where((after >= before.clamp_max(0)).unsqueeze(-1), X)
