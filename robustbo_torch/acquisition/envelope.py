"""E max(a + bZ) - max a for many sets of lines at once, exactly."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from robustbo_torch.models.fit.warps import gauss_rule
from robustbo_torch.numerics import in_chunks, log_normal_tail

# Far below where exp underflows. Past it the logarithm is compressed: a huge value ruins a choice of starts.
_DEEP = -1e4
_FARTHEST, _ENDLESS = 1e3, 1e12


def log_envelope_gain(intercepts: Tensor, slopes: Tensor) -> Tensor:
    """log Σ Δslope · h(-|crossing|) over the kinks of the upper envelope: `... x s` to `...`.

    The envelope is found without gradients, which then flow through its lines alone.
    """
    return _EnvelopeGain.apply(*torch.broadcast_tensors(intercepts, slopes))


class _EnvelopeGain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, intercepts: Tensor, slopes: Tensor) -> Tensor:
        before, after, is_kink = _kinks(intercepts, slopes)
        least = torch.finfo(slopes.dtype).tiny ** 0.25
        rise = slopes.gather(-1, after) - slopes.gather(-1, before)
        turn = rise.abs().clamp_min(least)
        crossing = ((intercepts.gather(-1, before) - intercepts.gather(-1, after)) / turn).clamp(0, _ENDLESS)
        log_density, bracket, mills = log_normal_tail(crossing)
        terms = (turn.log() + bracket.log() + log_density).where(is_kink, -(_ENDLESS**2))
        total = terms.logsumexp(-1, keepdim=True)
        if any(ctx.needs_input_grad):
            # A kink's gain grows by Φ(-c) with the later line's height, and by φ(c) with the turn.
            counts = is_kink & (turn > least) & (crossing < _ENDLESS)
            share = (terms.softmax(-1) * (_DEEP / total.clamp_max(_DEEP)) / bracket / turn).where(counts, 0)
            ctx.save_for_backward(
                torch.cat([after, before], dim=-1), torch.stack([share * mills, share * rise.sign()])
            )
            ctx.size = slopes.shape[-1]
        return _compressed(total.squeeze(-1))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        lines, by_kink = ctx.saved_tensors
        by_kink = by_kink * gradient.unsqueeze(-1)
        by_line = by_kink.new_zeros(*by_kink.shape[:-1], ctx.size)
        return by_line.scatter_add_(
            -1, lines.expand(2, *lines.shape), torch.cat([by_kink, -by_kink], dim=-1)
        ).unbind()


def log_warped_gain(
    intercepts: Tensor, slopes: Tensor, best: Tensor, warp: Callable[[Tensor], Tensor]
) -> Tensor:
    """log E[g(max of the lines) - g(line `best`)] for a rising g, by quadrature: `... x s` to `...`.

    `best` is `... x 1`. The gain lies in two tails, beyond where a steeper line first passes that one and
    where a shallower one does. `warp` takes values `... x k`.
    """
    intercepts, slopes = torch.broadcast_tensors(intercepts, slopes)
    best = best.expand(*slopes.shape[:-1], 1)
    base, base_slope = intercepts.gather(-1, best), slopes.gather(-1, best)
    lead, turn = intercepts - base, slopes - base_slope
    limits = torch.finfo(slopes.dtype)
    with torch.no_grad():
        crossing = (-lead / turn.abs()).nan_to_num(_FARTHEST)
        right, left = (
            crossing.where(side, _FARTHEST).amin(-1, keepdim=True) for side in (turn >= 0, turn < 0)
        )
        # A line that is never on top leaves the two tails overlapping, and they meet halfway.
        overlap = (right + left).clamp(-2 * _FARTHEST, 0) / 2
        starts = torch.stack([right - overlap, left - overlap], dim=-2).clamp(-7, _FARTHEST)
        lengths = (starts.relu().square() + 56).sqrt() - starts
        shares, weights = (part.flatten() for part in gauss_rule(False, 24, slopes))
        z = starts + lengths * (shares + 1) / 2
        log_weights = ((lengths * weights).log() - 0.5 * (z.square() + math.log(2 * math.pi))).flatten(-2)
        z = torch.cat([z[..., 0, :], -z[..., 1, :]], dim=-1)
        on_top = torch.addcmul(lead.unsqueeze(-2), turn.unsqueeze(-2), z.unsqueeze(-1)).argmax(-1)
    gap = (lead.gather(-1, on_top) + turn.gather(-1, on_top) * z).clamp_min(limits.tiny**0.5)
    lower = base + base_slope * z
    # A difference of g over a tiny gap would be rounding alone.
    step = gap.maximum(limits.eps**0.5 * (lower.detach().abs() + 1e-3))
    secant = ((warp(lower + step) - warp(lower)) / step).clamp_min(limits.tiny**0.25)
    return _compressed((gap.log() + secant.log() + log_weights).logsumexp(-1))


def _compressed(total: Tensor) -> Tensor:
    return total.where(total > _DEEP, _DEEP * (1 + (total.clamp_max(_DEEP) / _DEEP).log()))


def _kinks(intercepts: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The indices of the lines on either side of each kink, and which entries are kinks and not padding."""
    highest, top = intercepts.max(-1, keepdim=True)
    drop, rise = highest - intercepts, slopes - slopes.gather(-1, top)
    # Take the lines in the order in which they pass the top one. Only one that is steeper than all before it
    # can be on the envelope, and few are. The side with Z < 0 is the side with Z > 0 of the mirrored lines.
    order = (drop / rise.abs()).nan_to_num(math.inf).argsort(dim=-1)
    rise = rise.gather(-1, order)
    rise = torch.stack([rise, -rise]).clamp_min(0)
    is_record = rise.cummax(-1).values.diff(dim=-1, prepend=torch.zeros_like(rise[..., :1])) > 0
    place = is_record.cumsum(-1)
    size = int(place[..., -1].max()) + 1
    index = top.new_zeros(*place.shape[:-1], size).scatter_(-1, place * is_record, order.expand_as(place))
    index[..., :1] = top
    position = torch.arange(size, device=slopes.device)
    is_line = position <= place[..., -1:]
    a, b = (values.expand_as(rise).gather(-1, index) for values in (intercepts, slopes))
    lines = torch.stack([a, torch.stack([b[0], -b[1]]).where(is_line, math.nan)], dim=-2)
    on_top = in_chunks(_is_on_top, lines.flatten(0, -3), 2 * size**2).view_as(index) & is_line
    previous = (position * on_top).cummax(-1).values.roll(1, dims=-1)
    before, after, is_kink = index.gather(-1, previous), index, on_top & (position > 0)
    return torch.cat([*before], dim=-1), torch.cat([*after], dim=-1), torch.cat([*is_kink], dim=-1)


def _is_on_top(lines: Tensor) -> Tensor:
    """For `n x 2 x k` intercepts and rising slopes, padded with NaN: whether each is ever the highest."""
    a, b = lines.unbind(-2)
    crossing = (a.unsqueeze(-1) - a.unsqueeze(-2)) / (b.unsqueeze(-2) - b.unsqueeze(-1))
    # Above the diagonal is where each column's line passes each row's.
    unused = a.new_full(crossing.shape[-2:], math.inf).tril()
    crossing = crossing.nan_to_num_(torch.finfo(a.dtype).max)
    return (crossing - unused).amax(-2) < (crossing + unused).amin(-1)
