"""Joint posterior draws at many settings, under all the models that the runs allow.

Each draw has the mean and the spread of one such model, and the correlations of the best. That is exact for
each point alone, and spares a factorisation for every model.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import uncertain_noise
from robustbo_torch.decisions.goals import Outputs
from robustbo_torch.decisions.nodes import Nodes
from robustbo_torch.models.posterior.belief import Belief, Values
from robustbo_torch.models.posterior.calibration import local_stretch
from robustbo_torch.models.posterior.mixture import members
from robustbo_torch.models.variances import VarianceFunction
from robustbo_torch.numerics import inverse_factor, tensor_like

# With more runs than this, the models that they allow differ little, and each is dear.
_MOST_RUNS_FOR_MEMBERS = 150


@dataclass(frozen=True)
class JointDraws:
    """`count` of them, a multiple of 32. `is_rough` ones are of the best model alone, for screening.

    `widening` multiplies every error.
    """

    count: int
    noise_uncertainty: VarianceFunction | None = None
    is_rough: bool = False
    widening: float = 1.0

    @torch.no_grad()
    def merits(self, criterion: Criterion, X: Tensor) -> Tensor:
        """The value of each setting (`k x d`) times the goal's sign: `count x k`."""
        if criterion.averaged is not None:
            return criterion.goal.sign * self._of_the_mean(criterion, criterion.averaged, X)
        criterion = criterion.wanting(limits=criterion.needed_limits)
        criterion = criterion.smoothed(rounding=0.0, steps=not criterion.accuracy.is_sure)
        nodes = criterion.nodes(X)
        scores = criterion.score(*self.outcomes(criterion, X, nodes), nodes)
        if not (self.is_rough or criterion.risk.is_worst_case):
            # Draws afford few nodes, and smooth their steps. The estimate shows what that costs.
            fine = criterion.finer(8).unsmoothed()
            scores = scores + torch.cat([fine.estimate(some) for some in X.split(8)]) - criterion.estimate(X)
        return criterion.goal.sign * criterion.goal.report(scores)

    def outcomes(self, criterion: Criterion, X: Tensor, nodes: Nodes) -> tuple[Outputs, Outputs]:
        """The arguments of `score` at the `nodes` of the settings `X`, with `count` in front."""
        f, points = [X.new_zeros(1)] * len(criterion.beliefs), nodes.points.flatten(0, -2)
        for index in criterion.outputs:
            f[index] = self._latent(criterion, index, X, points).view(-1, *nodes.points.shape[:-1])
        return f, uncertain_noise(criterion.noise(nodes.points), X[:1], self.noise_uncertainty, self.count)

    def _of_the_mean(self, criterion: Criterion, belief: Belief, X: Tensor) -> Tensor:
        averaged, one = not criterion.scatter.is_zero, X.new_ones(1)
        values = belief.at(X, averaged)
        anchors = self._anchors(X)
        errors = self._errors(belief, values, values if anchors is X else belief.at(anchors, averaged), X, 0)
        draws = belief.quantiles(values, one, errors)
        for member, is_own in self._members(belief):
            own = member.at(X[None], averaged)
            draws = (
                member.quantiles(own, one, errors.view(-1, *own.mean.shape))
                .flatten(0, 1)
                .where(is_own, draws)
            )
        return draws

    def _latent(self, criterion: Criterion, index: int, X: Tensor, points: Tensor) -> Tensor:
        belief, anchors = criterion.beliefs[index], self._anchors(points)
        values = criterion.values(belief, points)
        errors = self._errors(belief, values, criterion.values(belief, anchors), X, index)
        draws = values.mean + belief.variance(values).sqrt() * criterion.signs[index] * errors
        for member, is_own in self._members(belief):
            if values.averaged and not member.warp.is_linear:
                continue
            own = criterion.values(member, points[None])
            latent = own.mean + member.variance(own).sqrt() * criterion.signs[index] * errors.view(
                -1, *own.mean.shape
            )
            # Far beyond the runs, another scale may give outcomes that this one cannot hold.
            latent = belief.warp.to_latent(member.warp.unclipped.to_outcome(latent)).flatten(0, 1)
            reach = 10 * belief.prior.prior.variance(points).sqrt()
            draws = latent.clamp(values.mean - reach, values.mean + reach).where(is_own, draws)
        return draws

    def _anchors(self, points: Tensor) -> Tensor:
        """The points whose errors fix all the others."""
        most = 96 if self.is_rough else 384
        return (
            points
            if len(points) <= most
            else points[np.random.default_rng(0).permutation(len(points))[:most]]
        )

    def _errors(self, belief: Belief, values: Values, anchors: Values, X: Tensor, seed: int) -> Tensor:
        """`count x n`, in standard deviations. They are as much larger as those near the first of `X`."""
        among = belief.covariance(anchors, anchors)
        cross = among if values is anchors else belief.covariance(values, anchors)
        factor = normalize(cross @ inverse_factor(among, belief.jitter(anchors, among)), dim=-1, eps=1e-300)
        half = np.random.default_rng(seed).standard_normal((self.count // 2, len(among)))
        stretch = self.widening * local_stretch(belief, X[:1]).clamp_min(1)
        return stretch * tensor_like(np.concatenate([half, -half]), X) @ factor.mT

    def _members(self, belief: Belief) -> list[tuple[Belief, Tensor]]:
        """Each with the draws (`count x 1`) that are its own, unless a later one takes them."""
        if self.is_rough or len(belief.output.y) > _MOST_RUNS_FOR_MEMBERS:
            return []
        shares = tensor_like(np.random.default_rng(1).permutation(self.count) / self.count, belief.output.y)
        found, reached = [], 0.0
        for member, weight in members(belief):
            found.append((member, (shares >= reached).unsqueeze(-1)))
            reached += float(weight)
        return found
