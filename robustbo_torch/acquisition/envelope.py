"""E max(a + bZ) - max a for many sets of lines at once, exactly."""

import math

import torch
from torch import Tensor

from robustbo_torch.numerics import in_chunks, log_normal_gain

# Far below where exp underflows. Past it the logarithm is compressed, as one huge value ruins a choice of starts.
_DEEP = -1e4


def log_envelope_gain(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """log Σ Δslope · h(-|crossing|) over the kinks of the upper envelope: `... x s` to `...`.

    The envelope is found without gradients, which then flow through its lines alone.
    """
    intercepts, slopes = torch.broadcast_tensors(intercepts, slopes)
    with torch.no_grad():
        order = intercepts.argsort(dim=-1, descending=True, stable=True)
        # The half with Z < 0 is the half with Z > 0 of the mirrored lines.
        sides = torch.stack([slopes, -slopes]).gather(-1, order.expand(2, *order.shape))
        before, after, is_kink = _kinks(intercepts.gather(-1, order).expand_as(sides), sides)
        before, after = (order.gather(-1, torch.cat([*side], dim=-1)) for side in (before, after))
        is_kink = torch.cat([*is_kink], dim=-1)
    least = torch.finfo(slopes.dtype).tiny ** 0.25
    turn = (slopes.gather(-1, after) - slopes.gather(-1, before)).abs().clamp_min(least)
    crossing = ((intercepts.gather(-1, before) - intercepts.gather(-1, after)) / turn).clamp_max(1e12)
    total = (turn.log() + log_normal_gain(-crossing)).where(is_kink, -1e24).logsumexp(-1)
    return total.where(total > _DEEP, _DEEP * (1 + (total.clamp_max(_DEEP) / _DEEP).log()))


def _kinks(intercepts: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For lines by falling intercept: the indices on either side of each kink at Z ≥ 0, and which are real."""
    # A line can only ever be on top if it is steeper than all that start above it. Few are.
    is_record = torch.ones_like(slopes, dtype=torch.bool)
    is_record[..., 1:] = slopes[..., 1:] > slopes.cummax(-1).values[..., :-1]
    size = int(is_record.sum(-1).max())
    index = (~is_record).argsort(dim=-1, stable=True)[..., :size]
    lines = torch.stack([intercepts.gather(-1, index), slopes.gather(-1, index)], dim=-2)
    lines = lines.where(is_record.gather(-1, index).unsqueeze(-2), math.nan)
    on_top = in_chunks(_is_on_top, lines.flatten(0, -3), size**2).view_as(index)
    position = torch.arange(size, device=slopes.device)
    previous = (position * on_top).cummax(-1).values.roll(1, dims=-1)
    return index.gather(-1, previous), index, on_top & (position > 0)


def _is_on_top(lines: Tensor) -> Tensor:
    """For `n x 2 x k` intercepts and rising slopes, padded with NaN: whether each line is ever the highest."""
    a, b = lines.unbind(-2)
    crossing = (a.unsqueeze(-1) - a.unsqueeze(-2)) / (b.unsqueeze(-2) - b.unsqueeze(-1))
    is_steeper = b.unsqueeze(-2) > b.unsqueeze(-1)
    enters = crossing.where(is_steeper, -math.inf).amax(-2)
    leaves = crossing.where(is_steeper, math.inf).amin(-1)
    return (enters < leaves) & ~a.isnan()
