"""Where to run, once a region has been chosen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.numerics import join_rows, matmul, tensor_like
from robustbo_torch.optim.domain import Domain
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.worst_point import worst_point
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.region import Region
from robustbo_torch.variation.scatter import Scatter

PROBES = ("most_uncertain", "center", "worst_predicted", "random", "most_informative", "most_decisive")

Merit = Callable[[Tensor], Tensor]


class Sensitivity(NamedTuple):
    """For each output, the slopes (`... x S x k`) of a gain in its values at `points` (`... x k x d`)."""

    points: Tensor
    slopes: dict[int, Tensor]


@dataclass(frozen=True)
class Prober:
    """Applies one of `PROBES` among the points of a region that can be run."""

    criterion: Criterion
    domain: Domain
    rule: str
    incumbent: Callable[[Tensor], Tensor]
    sensitivity: Callable[[Tensor], Sensitivity]
    seed: int

    @torch.no_grad()
    def __call__(self, centers: Tensor) -> Tensor:
        """`... x q x d` to the same shape. Regions that overlap do not get the same probe."""
        if centers.dim() == self.domain.low.dim():
            return self(centers.unsqueeze(-2)).squeeze(-2)
        if self.rule == "center" or self.criterion.scatter.is_zero:
            return centers.clone()
        X = centers.movedim(-2, 0)
        probes = self._choose(X)
        close = 0.05 * (probes - X).abs().amax(0)
        for i in range(1, len(X)):
            is_taken = ((probes[:i] - probes[i]).abs() <= close).all(-1).any(0)
            if is_taken.any():
                later = replace(self, criterion=self.criterion.given(probes[:i].movedim(0, -2), exact=True))
                probes[i] = later._choose(X[i][None])[0].where(is_taken[..., None], probes[i])
        return probes.movedim(0, -2)

    def _choose(self, X: Tensor) -> Tensor:
        """For centres whose leading dimensions end with the domain's batch."""
        merit = self._merit(X)
        if self.domain.pool is not None:
            options = [self.domain.sample(0, 0).movedim(0, -2)]
        elif self.rule == "most_decisive":
            options = [*self._options(torch.stack([X, self.incumbent(X).expand_as(X)]), merit)]
        else:
            options = [self._options(X, merit)]
        points, can_run = self._runnable(join_rows(*options, X.unsqueeze(-2)))
        best = merit(points).where(can_run, -torch.inf).argmax(-1)
        return points.take_along_dim(best[..., None, None], dim=-2).squeeze(-2)

    def _options(self, X: Tensor, merit: Merit) -> Tensor:
        """Points (`... x k x d`) of the regions around `X` that are inside the bounds."""
        scatter = self.criterion.scatter
        low, high = (end.reshape(-1, X.shape[-1]) for end in (self.domain.low, self.domain.high))
        bounds = scatter.inside_edge(torch.stack([low.amin(0), high.amax(0)]))
        inside = Scatter(self.criterion.perturbation.truncated(bounds), X)
        if self.rule == "random" or not scatter.is_bounded:
            bulk = Cubature(inside, 256, smooth=False, seed=self.seed)(X)[0]
            # A rare failure is decided at its border, which lies beyond all of those.
            return (
                join_rows(bulk, self.criterion.nodes(X).points) if self.criterion.integrator.is_rare else bulk
            )
        region = Region(inside)
        climbed = worst_point(lambda points: -merit(points), region, X, starts=4, iterations=10)[0]
        return join_rows(climbed.unsqueeze(-2), region.place(X, region.cover(64)))

    def _runnable(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """`points` (`... x k x d`) moved onto settings of the domain, and where that worked."""
        domain, rows = self.domain, points.movedim(-2, 0)
        flat = rows.reshape(-1, *domain.low.shape)
        feasibility = Feasibility(domain, flat)
        if domain.pool is None:
            flat = feasibility.restore(flat)
        can_run = feasibility.violation(flat) == 0
        return flat.view(rows.shape).movedim(0, -2), can_run.view(rows.shape[:-1]).movedim(0, -1)

    def _merit(self, X: Tensor) -> Merit:
        """A function of points `... x k x d`, which is largest at the one to run."""
        criterion, beliefs = self.criterion, self.criterion.beliefs

        def badness(points: Tensor) -> Tensor:
            return -criterion.goal.utility([b.mean(points) for b in beliefs], criterion.noise(points))

        def luck(points: Tensor) -> Tensor:
            return tensor_like(np.random.default_rng(self.seed).random(points.shape[:-1]), points)

        simple: dict[str, Merit] = {
            "most_uncertain": criterion.log_variance,
            "worst_predicted": badness,
            "random": luck,
        }
        if self.rule in simple:
            return simple[self.rule]
        nodes, slopes = self.sensitivity(X)
        at_nodes = {output: criterion.values(beliefs[output], nodes) for output in slopes}

        def information(points: Tensor) -> Tensor:
            """The variance that a run would take from the linearised comparison, averaged over the draws."""
            total = points.new_zeros(())
            for output, slope in slopes.items():
                belief, values = beliefs[output], at_nodes[output]
                run = belief.at(points)
                effect = matmul(belief.covariance(run, values), slope.mT).square().mean(-1)
                total = total + effect / (belief.variance(run) + belief.run_variance(points))
            return total

        return information
