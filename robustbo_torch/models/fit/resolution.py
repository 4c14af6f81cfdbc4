"""How finely outcomes are recorded. Outcomes are `B x n`, with NaN for a run that does not count."""

import torch
from torch import Tensor

# Over more steps than this, rounding is just a little more noise.
_MOST_STEPS = 10


def coarse_step(y: Tensor) -> Tensor:
    """`B x 1`: the step of a coarse gauge or a rating, or zero.

    It is 1, 2 or 5 times a power of ten. The outcomes take at least half of its multiples between their
    ends, and some more than once.
    """
    gaps = y.sort(-1).values.diff()
    step = gaps.where(gaps > 0, torch.inf)
    step = torch.cat([step, torch.full_like(y[:, :1], torch.inf)], -1).amin(-1, keepdim=True)
    digit = step / 10 ** (step.log10() + 1e-6).floor()
    is_round = torch.isclose(digit, y.new_tensor([1.0, 2.0, 5.0])).any(-1, keepdim=True)
    is_multiple = ((y / step - (y / step).round()).abs().nan_to_num(0.0) < 1e-4).all(-1, keepdim=True)
    steps, taken = (gaps.nansum(-1, keepdim=True) / step).round(), (gaps > 0).sum(-1, keepdim=True)
    is_coarse = (steps <= _MOST_STEPS) & (2 * taken >= steps) & (gaps == 0).any(-1, keepdim=True)
    return step.where(is_round & is_multiple & is_coarse, 0)


def neighbours(y: Tensor) -> tuple[Tensor, Tensor]:
    """The outcomes next below and above each, or itself at an end. Among m equal ones, they are m runs on.

    They bound a warp's Jacobian. Otherwise one value of 1e-200, or a heap of zeros, could have any density,
    and choose the scale for all the others.
    """
    ordered, last = y.nan_to_num(torch.inf).sort(-1).values, y.isfinite().sum(-1, keepdim=True) - 1
    own = y.where(y.isfinite(), ordered[:, :1]).contiguous()
    start, stop = (torch.searchsorted(ordered, own, right=right) for right in (False, True))
    below, above = (2 * start - stop).clamp_min(0), (2 * stop - start - 1).minimum(last)
    return ordered.gather(-1, below), ordered.gather(-1, above)
