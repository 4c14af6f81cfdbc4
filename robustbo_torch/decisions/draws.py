"""Posterior draws of a criterion: what a setting may really deliver."""

from dataclasses import replace
from functools import singledispatch
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.decisions.criterion import SURE, Criterion
from robustbo_torch.decisions.nodes import Nodes
from robustbo_torch.models.fit.warps import Mixed, Warp
from robustbo_torch.models.posterior.belief import Belief
from robustbo_torch.models.posterior.calibration import local_stretch
from robustbo_torch.models.posterior.mixture import members, mixture_quantiles, with_members
from robustbo_torch.models.posterior.warped import NodeError, WarpedBelief
from robustbo_torch.models.variances import VarianceFunction
from robustbo_torch.numerics import cholesky, in_chunks, matmul, normal_draws, tensor_like
from robustbo_torch.variation.cubature import Cubature

_TAIL = 0.05
# Half the width of an interval, in standard deviations.
REACH = NormalDist().inv_cdf(1 - _TAIL)


class Assessment(NamedTuple):
    """What settings deliver, in the user's terms, with the ends of the 90% credible interval."""

    value: Tensor
    low: Tensor
    high: Tensor


def outcome_draws(criterion: Criterion, nodes: Nodes, count: int) -> list[Tensor]:
    """Joint draws of each of the score's outputs at the nodes, `count x ... x k`; zero for other outputs."""
    draws = [nodes.points.new_zeros(1)] * len(criterion.beliefs)
    size = nodes.points.shape[-2]
    normals = normal_draws(count, size * len(draws), 2, nodes.points).view(count, size, -1)
    for index in criterion.outputs:
        draws[index] = _joint_draws(criterion, criterion.beliefs[index], nodes.points, normals[..., index])
    return draws


def _joint_draws(criterion: Criterion, belief: Belief, points: Tensor, normals: Tensor) -> Tensor:
    """From `... x k x d` and `... x S x k` to `S x ... x k`."""
    values = criterion.values(belief, points)
    covariance = belief.covariance(values, values)
    factor = cholesky(covariance, belief.jitter(values, covariance))
    return values.mean + matmul(factor, normals.mT).movedim(-1, 0)


def expected_score(criterion: Criterion, X: Tensor, count: int = 64) -> Tensor:
    """The posterior mean of the score of each setting (`... x d`). The worst of the mean is optimistic."""
    nodes = criterion.nodes(X)
    draws = outcome_draws(criterion, nodes, count)
    return criterion.score(draws, criterion.noise(nodes.points), nodes).mean(0)


@singledispatch
def assess(criterion: Criterion, X: Tensor, noise_uncertainty: VarianceFunction | None = None) -> Assessment:
    """For settings `k x batch x d`; the results are `k x batch`.

    `noise_uncertainty` maps `... x d` to the sd of the log of each output's process variance, `... x m`.
    """
    return assess_on(criterion, X, noise_uncertainty, resolution=4)


@torch.no_grad()
def assess_on(
    criterion: Criterion, X: Tensor, noise_uncertainty: VarianceFunction | None, resolution: int
) -> Assessment:
    """`assess` for a single goal, with joint draws on so many times the usual nodes."""
    resolution *= 2 if criterion.risk.is_worst_case else 1
    criterion = replace(criterion.wanting(limits=()), visible=None)
    criterion = criterion.unsmoothed().unrefined().at_resolution(resolution)
    measure = _of_the_mean if criterion.averaged is not None else _sampled
    cost = 16 * criterion.averaged.cost if criterion.averaged is not None else 512 * criterion.integrator.size
    utility = in_chunks(lambda X: measure(criterion, X, noise_uncertainty), X, cost * X[0, ..., 0].numel())
    if criterion.can_be_sure and criterion.scatter.continuous and utility.dim() == 2:
        # Plain nodes cannot tell such yields from 100%.
        rows, sure = utility[:, 0] > SURE, criterion.as_rare_event()
        if rows.any():
            utility[rows] = in_chunks(lambda X: _sampled(sure, X, noise_uncertainty), X[rows], cost)
    value, *ends = criterion.goal.report(utility).unbind(-1)
    # A posterior with nearly all its mass at one end, as a sure yield has, leaves its mean outside the rest.
    return Assessment(value, torch.minimum(*ends).minimum(value), torch.maximum(*ends).maximum(value))


def _of_the_mean(criterion: Criterion, X: Tensor, noise_uncertainty: VarianceFunction | None) -> Tensor:
    belief, points, averaged = criterion.averaged, X.unsqueeze(-2), not criterion.scatter.is_zero
    assert belief is not None
    fine = belief.over(Cubature(belief.scatter, 256)) if isinstance(belief, WarpedBelief) else belief
    node_error = NodeError(belief, points)
    values = node_error.corrected(fine.at(points, averaged), fine)
    ends = mixture_quantiles(belief, points, averaged, [_TAIL, 1 - _TAIL], True, node_error).movedim(-1, 0)
    # Nearly all other models may lie to one side of this one, which stays possible all the same.
    own = fine.quantiles(values, X.new_tensor([-REACH / 3, REACH / 3]))
    mean, ends = criterion.goal.report(fine.expected(values)), criterion.goal.report(torch.cat([ends, own]))
    return torch.cat([mean, ends.amin(0), ends.amax(0)], dim=-1)


def _sampled(
    criterion: Criterion, X: Tensor, noise_uncertainty: VarianceFunction | None, count: int = 512
) -> Tensor:
    criterion = criterion.refined(X[None], keep=8)
    is_worst_case = criterion.risk.is_worst_case
    # Joint draws afford few nodes. The estimate affords many, and shows what the few miss.
    is_fine = (
        is_worst_case
        or criterion.objective.is_smooth
        or (not criterion.accuracy.is_sure and criterion.is_blurred(X))
    )
    finer = 1 if is_fine else 4 if criterion.accuracy.is_sure else 64 / criterion.accuracy.resolution
    fine = criterion.finer(finer).estimate(X)

    def drawn(each: Criterion) -> tuple[Nodes, list[Tensor], list[Tensor], Tensor]:
        nodes = each.nodes(X)
        noise = uncertain_noise(each.noise(nodes.points), X, noise_uncertainty, count)
        return nodes, outcome_draws(each, nodes, count), noise, fine - each.estimate(X)

    nodes, draws, noise, missed = drawn(criterion)
    scores = [criterion.score(draws, noise, nodes) + missed]
    if any(members(criterion.beliefs[index]) for index in criterion.goal.outputs):
        if is_worst_case:
            scores.append(criterion.score(_in_lockstep(criterion, nodes, draws), noise, nodes))
        if criterion.accuracy.resolution > 1:
            # Every model has a matrix of its own to factorise, and so affords fewer still.
            criterion = criterion.finer(0.25 if is_worst_case else 0.5)
            nodes, draws, noise, missed = drawn(criterion)
        scores.append(_under_all_models(criterion, X, nodes, draws, noise) + missed)
    stacked = torch.stack(scores, dim=1)
    # A yield's estimate is its posterior mean, which a few hundred draws would miss in a far tail.
    return torch.stack(
        [fine if criterion.accuracy.is_sure else stacked[:, 0].mean(0), *_ends(stacked)], dim=-1
    )


def _ends(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Of the interval that holds those of several kinds of draws, `S x kinds x ...`."""
    low, high = scores.quantile(scores.new_tensor([_TAIL, 1 - _TAIL]), dim=0)
    return low.amin(0), high.amax(0)


def uncertain_noise(
    noise: list[Tensor], X: Tensor, noise_uncertainty: VarianceFunction | None, count: int
) -> list[Tensor]:
    """`count` draws of the process variances around the settings `X`, if they are uncertain."""
    if noise_uncertainty is None:
        return noise
    uncertainty = noise_uncertainty(X)
    normals = normal_draws(count, len(noise), 3, X)
    # Another order keeps these apart from the draws of f, which come from the same sequence.
    normals = normals[torch.arange(count, device=X.device).mul(197).remainder(count)]
    factors = (uncertainty * normals.view(count, *[1] * (X.dim() - 1), -1) - uncertainty.square() / 2).exp()
    return [variance * factors[..., [i]] for i, variance in enumerate(noise)]


def _in_lockstep(criterion: Criterion, nodes: Nodes, draws: list[Tensor]) -> list[Tensor]:
    """Draws that err by the same number of standard deviations everywhere.

    At the best setting the worst points tie, and roughness that f lacks makes every other draw pessimistic.
    """
    smooth = list(draws)
    for index in criterion.goal.outputs:
        belief, count = criterion.beliefs[index], len(draws[index])
        values = criterion.values(belief, nodes.points)
        normals = normal_draws(count, 1, 4, nodes.points)[np.random.default_rng(index).permutation(count)]
        smooth[index] = values.mean + belief.variance(values).sqrt() * normals.view(
            -1, *[1] * values.mean.dim()
        )
    return smooth


def _under_all_models(
    criterion: Criterion, X: Tensor, nodes: Nodes, draws: list[Tensor], noise: list[Tensor]
) -> Tensor:
    """The scores of as many `draws`, each from a structure, warp and hyperparameters that the runs allow."""
    draws, noise, goal = list(draws), list(noise), criterion.goal
    warps: list[Warp] = [belief.warp for belief in criterion.beliefs]
    for index in goal.outputs:
        belief, count = criterion.beliefs[index], len(draws[index])
        if not members(belief):
            continue
        shuffled = np.random.default_rng(index).permutation(count)
        shares = tensor_like((shuffled + 0.5) / count, nodes.points).view(-1, *[1] * (draws[index].dim() - 1))
        normals = normal_draws(count, nodes.points.shape[-2], 5 + index, nodes.points)
        axis, points = -belief.output.y.dim() - 1, with_members(nodes.points, belief)
        widening = local_stretch(belief, X.unsqueeze(-2)).unsqueeze(axis).unsqueeze(-1)
        choice, stretch, reached = torch.zeros_like(shares), torch.ones_like(shares), shares.new_zeros(1)
        for place, (member, weight) in enumerate(members(belief)):
            size = len(member.output.noise)
            own = normals.view(size, *[1] * (-axis - 2), count // size, -1)
            drawn = _joint_draws(criterion, member, points, widening * own).movedim(axis, 0).flatten(0, 1)
            is_own = shares >= reached
            draws[index], choice = drawn.where(is_own, draws[index]), choice.where(~is_own, place)
            ratio = member.output.run_variance(nodes.points) / belief.output.run_variance(nodes.points)
            stretch, reached = ratio.nan_to_num(1.0).where(is_own, stretch), reached + weight.unsqueeze(-1)
        kinds = tuple(member.warp for member, _ in members(belief))
        warps[index] = kinds[0] if all(kind.is_linear for kind in kinds) else Mixed(kinds, choice)
        if noise[index].dim():
            noise[index] = noise[index] * stretch
        goal = goal.noisier(stretch.mean(-1, keepdim=True))
    return criterion.wanting(goal=goal.on(warps)).score(draws, noise, nodes)
