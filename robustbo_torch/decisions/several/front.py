"""The undominated settings, by a search along many rays."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.draws import Assessment
from robustbo_torch.decisions.several.cover import best_cover
from robustbo_torch.decisions.several.rays import (
    Reach,
    climb_rays,
    edge_rays,
    even_rays,
    farthest,
    survey,
)
from robustbo_torch.decisions.several.trade_off import TradeOff, assess_goals
from robustbo_torch.optim.domain import Domain

_FEWEST_RAYS, _MOST_RAYS, _RAYS_AT_ONCE = 32, 256, 32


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
    goals, final = len(trade_off.goal.parts), spanned.wanting(limits=trade_off.limits).smoothed(rounding=0.0)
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
        resolution = 2 if trade_off.risk.is_worst_case else 4 if trade_off.objective.is_smooth else 8
        reach = reach.wanting(limits=final.without_idle_limits(seen).limits).smoothed(rounding=0.004)
        X = _in_turn(reach.at_resolution(resolution), domain, farthest(reach, X, seen), 20, keep=4)
        if trade_off.is_joint and not trade_off.limits and trade_off.scatter.varies.sum() <= 3:
            # A quantile's error still moves the best setting. In so few inputs, more nodes mend that cheaply.
            resolution = 32
            X = _in_turn(reach.at_resolution(resolution), domain, X, 6)
        final = final.at_resolution(resolution)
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
    is_held_back: bool = False  # by whoever narrowed the domain


def find_front(
    trade_off: TradeOff,
    domain: Domain,
    runs: Tensor | None,
    count: int,
    seed: int = 0,
) -> Found:
    """At most `count` settings. Where none is acceptable, or meets the limits, they are the nearest."""
    rays = min(max(_FEWEST_RAYS, count + count // 4), _MOST_RAYS)
    found = search_front(trade_off, domain, runs, rays, seed)
    goal, meets_limits = found.trade_off.goal, found.meets_limits.any(0)
    counts = (found.meets_limits | ~meets_limits)[..., None, None]
    scaled = goal.scaled(found.merits).where(counts, -torch.inf)
    rows = best_cover(count, scaled, found.domain.to_unit(found.X))[..., :1]
    X = found.X.take_along_dim(rows, 0)
    # What is reported is worked out more carefully than what was searched, and may rank them otherwise.
    merits = assess_goals(trade_off, X)
    chosen = best_cover(count, goal.scaled(merits.value), found.domain.to_unit(X))
    rows, ways = chosen[..., :1], chosen[..., 1:, None]
    picked = (part.take_along_dim(rows[..., None], 0).take_along_dim(ways, -2).squeeze(-2) for part in merits)
    return Found(X.take_along_dim(rows, 0), Assessment(*picked), meets_limits)


def with_signs(merits: Assessment, signs: Tensor) -> Assessment:
    """Merits (`... x m`) as values in the user's terms."""
    value, *ends = (part * signs for part in merits)
    return Assessment(value, torch.minimum(*ends), torch.maximum(*ends))
