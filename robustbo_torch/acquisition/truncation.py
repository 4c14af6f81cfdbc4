"""Gaussians that are known to lie below limits, approximated by Gaussians."""

import math

import torch
from torch import Tensor

from robustbo_torch.numerics import inverse_factor


def truncated_moments(limit: Tensor) -> tuple[Tensor, Tensor]:
    """How far the mean of a standard normal falls, and its variance, once it lies below `limit`."""
    # Above 8 nothing changes, and below -30 the variance would be lost in rounding.
    limit = limit.clamp(-30, 8)
    fall = math.sqrt(2 / math.pi) / torch.special.erfcx(-limit / math.sqrt(2))
    return fall, (fall * (fall + limit)).clamp(0, 1 - 1e-4)


def truncate_entry(
    mean: Tensor, covariance: Tensor, index: int, limit: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """The exact moments (`... x n`, `... x n x n`) once entry `index` lies below `limit` (`...`).

    `least` (`...`) is the variance that rounding could account for.
    """
    sd = (covariance[..., index, index].clamp_min(0) + least).sqrt()
    fall, shrink = truncated_moments((limit - mean[..., index]) / sd)
    loading = covariance[..., index] / sd.unsqueeze(-1)
    outer = loading.unsqueeze(-1) * loading.unsqueeze(-2)
    return mean - fall.unsqueeze(-1) * loading, covariance - shrink[..., None, None] * outer


def propagate_limits(correlation: Tensor, limits: Tensor, sweeps: int = 8) -> tuple[Tensor, Tensor]:
    """Expectation propagation for u ~ N(0, `correlation`), given u ≤ `limits` (`... x n`).

    Returns a (`... x n x 1`) and W (`... x n x n`). Any variables whose covariance with u is C then have
    their mean moved by C a, and their covariance lessened by (C W)(C W)ᵀ.
    """
    like = limits
    correlation, limits = correlation.double(), limits.double()
    covariance = correlation.expand(*limits.shape, -1).clone()
    mean, precision, shift = (torch.zeros_like(limits) for _ in range(3))
    # One site at a time: runs cluster, and updating all of a cluster together overshoots.
    for _ in range(sweeps):
        before = mean
        for site in range(limits.shape[-1]):
            column = covariance[..., site].clone()
            variance = column[..., site]
            cavity_variance = variance / (1 - variance * precision[..., site]).clamp_min(1e-12)
            cavity_mean = cavity_variance * (mean[..., site] / variance - shift[..., site])
            sd = cavity_variance.sqrt()
            fall, shrink = truncated_moments((limits[..., site] - cavity_mean) / sd)
            remaining = cavity_variance * (1 - shrink)
            more_precision = shrink / remaining - precision[..., site]
            more_shift = (shrink * cavity_mean - fall * sd) / remaining - shift[..., site]
            precision[..., site] += more_precision
            shift[..., site] += more_shift
            gain = column / (1 + more_precision * variance).unsqueeze(-1)
            mean = mean + gain * (more_shift - more_precision * mean[..., site]).unsqueeze(-1)
            covariance -= (gain * more_precision.unsqueeze(-1)).unsqueeze(-1) * column.unsqueeze(-2)
        if (mean - before).abs().max() < 1e-6:
            break
    root = precision.clamp_min(0).sqrt().unsqueeze(-1)
    whiten = root * inverse_factor(root * correlation * root.mT, 1.0)
    return (shift - precision * mean).unsqueeze(-1).to(like), whiten.to(like)
