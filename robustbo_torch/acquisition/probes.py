"""Where to run, once a region has been chosen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.cubature import Cubature
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.numerics import join_rows, tensor_like
from robustbo_torch.optim.domain import Domain
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.worst_point import worst_point
from robustbo_torch.perturbations import Scatter
from robustbo_torch.region import Region

PROBES = ("most_uncertain", "center", "worst_predicted", "random", "most_informative")


class Sensitivity(NamedTuple):
    """The slopes (`... x S x k`, for each output) of what matters in the outcomes at `points` (`... x k x d`)."""

    points: Tensor
    slopes: list[Tensor]


@dataclass(frozen=True)
class Prober:
    """Applies one of `PROBES` among the points of a region that can be run."""

    criterion: Criterion
    domain: Domain
    rule: str
    seed: int

    @torch.no_grad()
    def __call__(self, centers: Tensor, sensitivity: Callable[[Tensor], Sensitivity]) -> Tensor:
        """`... x q x d` to the same shape. Regions that overlap do not get the same probe."""
        if centers.dim() == self.domain.low.dim():
            return self(centers.unsqueeze(-2), sensitivity).squeeze(-2)
        if self.rule == "center" or self.criterion.scatter.is_zero:
            return centers.clone()
        X = centers.movedim(-2, 0)
        probes = self._choose(X, sensitivity)
        close = 0.05 * (probes - X).abs().amax(0)
        for i in range(1, len(X)):
            is_taken = ((probes[:i] - probes[i]).abs() <= close).all(-1).any(0)
            if is_taken.any():
                later = replace(self, criterion=self.criterion.given(probes[:i].movedim(0, -2), exact=True))
                probes[i] = later._choose(X[i][None], sensitivity)[0].where(is_taken[..., None], probes[i])
        return probes.movedim(0, -2)

    def _choose(self, X: Tensor, sensitivity: Callable[[Tensor], Sensitivity]) -> Tensor:
        """For centres whose leading dimensions end with the domain's batch."""
        scatter = self.criterion.scatter
        bounds = torch.stack(
            [self.domain.low.view(-1, X.shape[-1]).amin(0), self.domain.high.view(-1, X.shape[-1]).amax(0)]
        )
        natural = scatter.to_natural(bounds).clamp(scatter.low, scatter.high)
        inside = Scatter(self.criterion.perturbation.truncated(natural), X)
        merit = self._merit(X, sensitivity)
        if self.domain.pool is not None:
            points = self.domain.sample(0, 0).movedim(0, -2).expand(*X.shape[:-1], -1, -1)
        elif self.rule == "random" or scatter.std.any():
            points = Cubature(inside, 256, smooth=False, seed=self.seed)(X)[0]
        else:
            region = Region(inside)
            points = region.place(X, region.cover(128))
            points = join_rows(worst_point(lambda P: -merit(P), region, X)[0].unsqueeze(-2), points)
        points, can_run = self._runnable(join_rows(points, X.unsqueeze(-2)))
        best = merit(points).where(can_run, -torch.inf).argmax(-1)
        return points.take_along_dim(best[..., None, None], dim=-2).squeeze(-2)

    def _runnable(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """`points` (`... x k x d`) moved onto settings of the domain, and where that worked."""
        domain = self.domain
        P = points.movedim(-2, 0)
        flat = P.reshape(-1, *domain.low.shape)
        feasibility = Feasibility(domain, flat)
        if domain.pool is None:
            # Only what scatters is moved, so a centre from another context keeps that context.
            flat = feasibility.restore(flat).where(domain.free, flat)
        return flat.view_as(P).movedim(0, -2), (feasibility.violation(flat) == 0).view(P.shape[:-1]).movedim(
            0, -1
        )

    def _merit(self, X: Tensor, sensitivity: Callable[[Tensor], Sensitivity]) -> Callable[[Tensor], Tensor]:
        """A function of points `... x k x d`, which is largest at the one to run."""
        beliefs = self.criterion.beliefs

        def uncertainty(points: Tensor) -> Tensor:
            return torch.stack([belief.variance(belief.at(points)).log() for belief in beliefs]).sum(0)

        def badness(points: Tensor) -> Tensor:
            return -self.criterion.goal.utility(
                [b.mean(points) for b in beliefs], self.criterion.noise(points)
            )

        def luck(points: Tensor) -> Tensor:
            draws = np.random.default_rng(self.seed).random((len(X), *[1] * (X.dim() - 2), points.shape[-2]))
            return tensor_like(draws, points).expand(points.shape[:-1])

        if self.rule != "most_informative":
            return {"most_uncertain": uncertainty, "worst_predicted": badness, "random": luck}[self.rule]
        nodes, slopes = sensitivity(X)
        at_nodes = [self.criterion.values(belief, nodes) for belief in beliefs]

        def information(points: Tensor) -> Tensor:
            """The variance that a run would remove from the linearised comparison, averaged over the draws."""
            total = points.new_zeros(())
            for belief, values, slope in zip(beliefs, at_nodes, slopes, strict=True):
                run = belief.at(points)
                effect = (belief.covariance(run, values) @ slope.mT).square().mean(-1)
                total = total + effect / (belief.variance(run) + belief.run_variance(points))
            return total

        return information
