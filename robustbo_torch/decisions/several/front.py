"""The undominated settings: a search along many rays, and a choice of those that cover the most."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from robustbo_torch.decisions.draws import Assessment
from robustbo_torch.decisions.goals import Extremum
from robustbo_torch.decisions.recommendation import domain_of, runs_in
from robustbo_torch.decisions.several.compromise import Compromise
from robustbo_torch.decisions.several.rays import (
    Reach,
    climb_rays,
    edge_rays,
    even_rays,
    farthest,
    survey,
)
from robustbo_torch.decisions.several.trade_off import TradeOff, assess_goals
from robustbo_torch.models.noise.aleatoric import VarianceFunction
from robustbo_torch.numerics import tensor_like
from robustbo_torch.optim.domain import Domain
from robustbo_torch.perturbations import Perturbation
from robustbo_torch.risk import Risk

_FEWEST_RAYS, _MOST_RAYS, _RAYS_AT_ONCE = 32, 256, 32
# With many goals the boxes multiply, and further settings are chosen by their distance from the others.
_MOST_BOXES = 500
# In the unit cube: nearer than this, two settings are one.
_SAME = 2e-4


class Candidates(NamedTuple):
    trade_off: TradeOff  # with the ideal that the rays were scaled by
    domain: Domain
    X: Tensor  # k x batch x d
    merits: Tensor  # k x batch x w x m, by the estimate
    meets_limits: Tensor  # k x batch


def search_front(
    trade_off: TradeOff, domain: Domain, runs: Tensor | None, count: int, seed: int, is_rough: bool = False
) -> Candidates:
    """The best setting along each of `count` even rays, and along the axes."""
    spanned, domain, X, seen = survey(trade_off, domain, runs, 256 if is_rough else 1024, seed)
    goals, final = len(trade_off.goal.parts), replace(spanned, limits=trade_off.limits, rounding=0.0)
    rays = torch.cat([edge_rays(goals, X), even_rays(count, goals, seed, X)])
    reach = Reach.along(spanned, rays[: goals + _FEWEST_RAYS // 2])
    # Each pass starts a ray from the best that any has found, so that none stays on a lower hill.
    first = _in_turn(reach, domain, farthest(reach, X, seen), 30)
    if is_rough:
        X = first
    else:
        X = torch.cat([first, X])
        reach = Reach.along(_around_the_front(spanned, first), rays)
        X = _in_turn(reach, domain, farthest(reach, X, reach.foresee(X)), 25)
        seen = final.foresee(X)
        fineness = 2 if trade_off.risk.is_worst_case else 4 if trade_off.is_smooth else 8
        reach = replace(reach, limits=final.without_idle_limits(seen).limits)
        X = _in_turn(
            replace(reach, fineness=fineness, rounding=0.004), domain, farthest(reach, X, seen), 20, 4
        )
        final = replace(final, fineness=fineness)
    return Candidates(final, domain, X, final.merits_of(X), final.least_slack(final.foresee(X)) >= 0)


def _around_the_front(trade_off: TradeOff, X: Tensor) -> TradeOff:
    """Between the worst and best merits of the front's settings `X`. From far below, most rays miss it."""
    goal, merits = trade_off.goal, trade_off.merits_of(X)[..., 0, :]
    worst, best = merits.aminmax(dim=0)
    span = (best - worst).maximum(0.02 * (goal.ideal - goal.acceptable))
    is_acceptable = (merits > goal.acceptable).all(-1, keepdim=True).any(0)
    # With more than two goals, a few settings show less of where the front ends.
    corner = best - (1.05 + 0.2 * (len(goal.parts) - 2)) * span
    return trade_off.between(corner.maximum(goal.acceptable).where(is_acceptable, corner), best)


def _in_turn(reach: Reach, domain: Domain, X: Tensor, iterations: int, keep: int = 0) -> Tensor:
    """`climb_rays`, a few at a time, since a gradient keeps the kernel of every node with every run."""
    assert reach.rays is not None
    parts = zip(reach.rays.split(_RAYS_AT_ONCE), X.split(_RAYS_AT_ONCE), strict=True)
    return torch.cat(
        [climb_rays(replace(reach, rays=rays), domain, x, iterations, keep) for rays, x in parts]
    )


class Found(NamedTuple):
    """Rows in the order of the first goal. In a batch, a problem with fewer rows repeats its last."""

    X: Tensor  # k x batch x d
    merits: Assessment  # k x batch x m
    meets_limits: Tensor  # batch


def find_front(
    trade_off: TradeOff,
    domain: Domain,
    runs: Tensor | None,
    count: int,
    seed: int = 0,
    noise_doubt: VarianceFunction | None = None,
) -> Found:
    """At most `count` settings. Where none is acceptable, or meets the limits, they are the nearest."""
    rays = min(max(_FEWEST_RAYS, count + count // 4), _MOST_RAYS)
    found = search_front(trade_off, domain, runs, rays, seed)
    goal, meets_limits = found.trade_off.goal, found.meets_limits.any(0)
    counts = (found.meets_limits | ~meets_limits)[..., None, None]
    scaled = goal.scaled(found.merits).where(counts, -torch.inf)
    rows = _each_problem(partial(_covering, count), scaled, found.domain.to_unit(found.X))[..., :1]
    X = found.X.take_along_dim(rows, 0)
    # What is reported is worked out more carefully than what was searched, and may rank them otherwise.
    merits = assess_goals(trade_off, X, noise_doubt)
    chosen = _each_problem(partial(_covering, count), goal.scaled(merits.value), found.domain.to_unit(X))
    rows, ways = chosen[..., :1], chosen[..., 1:, None]
    picked = (part.take_along_dim(rows[..., None], 0).take_along_dim(ways, -2).squeeze(-2) for part in merits)
    return Found(X.take_along_dim(rows, 0), Assessment(*picked), meets_limits)


def _each_problem(choose: Callable[[Tensor, Tensor], Tensor], scaled: Tensor, U: Tensor) -> Tensor:
    """`choose` for each problem of `k x batch x w x m` and `k x batch x d`: `j x batch x 2`."""
    own = (scaled.reshape(len(U), -1, *scaled.shape[-2:]), U.reshape(len(U), -1, U.shape[-1]))
    chosen = [choose(*problem) for problem in zip(*(part.unbind(1) for part in own), strict=True)]
    places = torch.arange(max(map(len, chosen)), device=U.device)
    return torch.stack([c[places.clamp_max(len(c) - 1)] for c in chosen], dim=1).view(-1, *U.shape[1:-1], 2)


def _covering(count: int, scaled: Tensor, U: Tensor) -> Tensor:
    """At most `count` undominated pairs of a setting and a way (`j x 2`), each adding the most hypervolume.

    `scaled` (`k x w x m`) has the reference point at zero, and `U` (`k x d`) has the settings.
    """
    points, ways = scaled.flatten(0, 1), scaled.shape[1]
    is_open = points.isfinite().all(-1)
    if not (points > 0).all(-1).any():
        points = points - points[is_open].amin(0) + 0.1
    is_open &= (points > 0).all(-1)
    is_open[is_open.clone()] = is_non_dominated(points[is_open])
    boxes = FastNondominatedPartitioning(torch.zeros_like(points[0]))
    low, high = torch.zeros_like(points[:1]), torch.full_like(points[:1], torch.inf)
    chosen: list[int] = []
    while len(chosen) < count and is_open.any():
        options = is_open.nonzero()[:, 0]
        if len(low) <= _MOST_BOXES:
            gains = (points[options, None].minimum(high) - low).clamp_min(0).prod(-1).sum(-1)
        else:
            gains = torch.cdist(points[options], points[chosen]).amin(-1)
        chosen.append(int(options[gains.argmax()]))
        is_open &= ((U - U[chosen[-1] // ways]).abs().amax(-1) > _SAME).repeat_interleave(ways)
        if len(low) <= _MOST_BOXES:
            boxes.update(points[chosen[-1:]])
            low, high = boxes.get_hypercell_bounds()
    order = torch.tensor(chosen, device=U.device)[points[chosen, 0].argsort(descending=True)]
    return torch.stack([order // ways, order % ways], dim=-1)


@dataclass(frozen=True)
class RobustFront:
    """`x` is `batch x k x d`. `value` and its 90% credible interval are `batch x k x m`, with signs."""

    x: Tensor
    value: Tensor
    interval: tuple[Tensor, Tensor]


def with_signs(merits: Assessment, signs: Tensor) -> Assessment:
    """Merits (`... x m`) as values in the user's terms."""
    value, *ends = (part * signs for part in merits)
    return Assessment(value, torch.minimum(*ends), torch.maximum(*ends))


def extrema_trade_off(
    model: Model,
    like: Tensor,
    perturbation: Perturbation,
    ref_point: Tensor | Sequence[float],
    risk: Risk,
    maximize: bool | Sequence[bool],
) -> TradeOff:
    """For a model each of whose outputs should be large, or small."""
    count, reference = model.num_outputs, tensor_like(ref_point, like)
    if count < 2:
        raise UnsupportedError(
            "A front needs a model with two or more outputs, but this has one. Use recommend, or join "
            "a model of each outcome in a ModelListGP."
        )
    if reference.shape[-1:] != (count,) or not reference.isfinite().all():
        raise ValueError(f"ref_point must have a finite value for each of the {count} outputs: {ref_point}.")
    larger = torch.as_tensor(maximize, device=like.device)
    if larger.shape not in ((), (count,)):
        raise ValueError(f"maximize must be one flag, or one for each of the {count} outputs: {maximize}.")
    signs = 2 * larger.bool().to(like).expand(count) - 1
    goals = tuple(Extremum(output, sign) for output, sign in enumerate(signs.tolist()))
    acceptable = signs * reference
    ideal = acceptable + acceptable.abs() + 1
    return TradeOff.of(model, like, perturbation, Compromise(goals, acceptable, ideal, signs.abs()), risk)


def recommend_front(
    model: Model,
    perturbation: Perturbation,
    bounds: Tensor,
    ref_point: Tensor | Sequence[float],
    risk: str | RiskMeasureMCObjective = "expectation",
    level: float = 0.9,
    maximize: bool | Sequence[bool] = True,
    n: int = 20,
    *,
    context: Mapping[int, float | Tensor] | None = None,
    inequalities: Sequence[Callable[[Tensor], Tensor]] = (),
    seed: int = 0,
) -> RobustFront:
    """At most `n` undominated settings, whose risks of f(x + δ) cover the most hypervolume between them.

    They are in the order of the first output, best first. If none is believed to beat `ref_point` in every
    output, they are the nearest. In a batch, a problem with fewer settings repeats its last.

    Args:
        model: A model with m outputs, two or more.
        perturbation: How the inputs vary.
        bounds: `2 x d`, the settings that can be chosen.
        ref_point: `m`, the value of each output at which a setting is of no use, in the output's own sign.
        risk: "expectation", "worst_case" or "cvar", of each output apart; or "var", under which a setting's
            values are reached together.
        level: Of "var" and "cvar": the share of cases that are at least as good.
        maximize: Whether large outputs are good: one flag, or one for each.
        n: The most settings to give.
        context: `{column: value}`, the present values of measured columns.
        inequalities: Each maps `... x d` to `... x c`, and must be at least zero.
        seed: Of the search.
    """
    if n < 1:
        raise ValueError(f"n must be at least 1, but is {n}.")
    domain = domain_of(model, bounds, inequalities).within(context)
    trade_off = extrema_trade_off(model, domain.low, perturbation, ref_point, Risk(risk, level), maximize)
    X, merits, _ = find_front(trade_off, domain, runs_in(model, domain), n, seed)
    value, low, high = (part.movedim(0, -2) for part in with_signs(merits, trade_off.goal.signs))
    return RobustFront(X.movedim(0, -2), value, (low, high))
