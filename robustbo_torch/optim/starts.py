"""The points from which a search climbs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from robustbo_torch.numerics import normal_draws
from robustbo_torch.optim.domain import Domain

Function = Callable[[Tensor], Tensor]
_GOLDEN = (5**0.5 - 1) / 2


def rank(X: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` best of the points `X` (`k x batch x d`) by `values` (`k x batch`), best first."""
    order = values.argsort(dim=0, descending=True, stable=True)[:count]
    return X.take_along_dim(order.unsqueeze(-1), 0), values.take_along_dim(order, 0)


def distance_to_nearest(domain: Domain, X: Tensor, others: Tensor, norm: float = 2.0) -> Tensor:
    """From each of `X` (`k x batch x d`) to `others` (`batch x n x d`), in units of the domain's ranges."""
    if not others.shape[-2]:
        return X.new_full(X.shape[:-1], torch.inf)
    low, span = domain.low.unsqueeze(-2), (domain.high - domain.low).where(domain.free, 1.0).unsqueeze(-2)
    A, B = ((points.detach() - low) / span for points in (X.movedim(0, -2), others))
    return torch.cdist(A, B, p=norm, compute_mode="donot_use_mm_for_euclid_dist").amin(-1).movedim(-1, 0)


def around(
    domain: Domain, X: Tensor, count: int, seed: int, scales: tuple[float, float] = (0.005, 0.3)
) -> Tensor:
    """`count` points near the settings `X` (`k x batch x d`) in turn, at distances across `scales`."""
    dim = X.shape[-1]
    sizes = torch.logspace(
        math.log10(scales[0]), math.log10(scales[1]), count, dtype=X.dtype, device=X.device
    )
    moves = (normal_draws(2 * count, dim, seed, X)[:count] * sizes[:, None]).view(
        count, *[1] * (X.dim() - 2), dim
    )
    centers = X[torch.arange(count, device=X.device) % len(X)]
    reach = (
        (domain.high - domain.low)
        * domain.ordered
        / domain.free.sum(-1, keepdim=True).clamp_min(1).to(X).sqrt()
    )
    return domain.snap(centers + moves * reach)


def spread_best(domain: Domain, X: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` good points (`count x batch x d`) that are not all on one hill, with their values."""
    X, values = rank(X, values, 16 * count)
    U = domain.to_unit(X).movedim(0, -2)
    distance = torch.cdist(U, U) / domain.free.sum(-1).clamp_min(1).to(X).sqrt()[..., None, None]
    is_better = torch.ones_like(distance, dtype=torch.bool).tril(-1)
    # The distance to the nearest better point is large at the top of a hill and small on its sides.
    isolation = distance.where(is_better, math.inf).amin(-1).movedim(-1, 0)
    position = torch.arange(len(X), dtype=X.dtype, device=X.device).view(-1, *[1] * (X.dim() - 2))
    merit = (isolation.clamp_max(0.2) / (position + 4).sqrt()).where(values > -math.inf, -1.0)
    chosen = rank(torch.cat([X, values.unsqueeze(-1).to(X)], dim=-1), merit, count)[0]
    return chosen[..., :-1], chosen[..., -1]


def lines_through(domain: Domain, x: Tensor, axes: Tensor, stops: int, seed: int) -> Tensor:
    """`x` (`1 x batch x d`) with each of the a `axes` alone at even stops: `a x stops x batch x d`."""
    ones = [1] * (x.dim() - 2)
    shares = (torch.arange(stops, dtype=x.dtype, device=x.device) + (seed * _GOLDEN + 0.5) % 1) / stops
    is_axis = (axes[:, None] == torch.arange(x.shape[-1], device=x.device)).view(len(axes), 1, *ones, -1)
    return domain.snap(domain.low.lerp(domain.high, shares.view(-1, *ones, 1)).where(is_axis, x))


def ordered_axes(domain: Domain) -> Tensor:
    """The columns along which a setting of any problem can move."""
    return domain.ordered.reshape(-1, domain.low.shape[-1]).any(0).nonzero()[:, 0]


def with_sweeps(
    judge: Function, domain: Domain, X: Tensor, values: Tensor, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """With about `count` more points: the best one with each input changed alone, and then together.

    Inputs that act separately make 2^d hills, of which no raw sample is on the highest.
    """
    axes = ordered_axes(domain)
    stops = min(count // max(len(axes), 1), 3 * count // 32, 12)
    if len(axes) < 3 or stops < 2:
        return X, values
    best, least = rank(X, values, 1)
    lines = lines_through(domain, best, axes, stops, seed)
    along = judge(lines.flatten(0, 1)).view(lines.shape[:-1])
    tops, stop = along.max(1, keepdim=True)
    moves = (lines.take_along_dim(stop.unsqueeze(-1), 1) - best).where((tops > least).unsqueeze(-1), 0)
    together = best + rank(moves[:, 0], tops[:, 0], len(axes))[0].cumsum(0)
    together = domain.snap(together[sorted({min(2**j, len(axes)) - 1 for j in range(1, 8)})])
    return torch.cat([X, lines.flatten(0, 1), together]), torch.cat(
        [values, along.flatten(0, 1), judge(together)]
    )
