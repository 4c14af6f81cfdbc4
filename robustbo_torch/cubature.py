"""Points and weights that stand for a perturbation's distribution."""

import math
from functools import lru_cache, reduce

import numpy as np
import torch
from scipy import special
from torch import Tensor

from robustbo_torch.numerics import sobol, tensor_like
from robustbo_torch.perturbations import Scatter

# A factor is one independent variable: a standard normal, or the density (1 - z²)^a on [-1, 1], named by a.
_NORMAL = math.inf


def _gauss_rule(factor: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    rule = (
        special.roots_hermitenorm(count) if factor == _NORMAL else special.roots_jacobi(count, factor, factor)
    )
    return rule[0], rule[1] / rule[1].sum()


def _quantiles(factor: float, shares: np.ndarray) -> np.ndarray:
    if factor == _NORMAL:
        return special.ndtri(shares)
    return 2 * special.betaincinv(factor + 1, factor + 1, shares) - 1


def _with_covariance(points: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The centred `points` (`k x d`), moved as little as it takes to have exactly `covariance`."""

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        kept = values > 1e-12 * values.max()
        return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T

    return points @ power(points.T @ points / len(points), -0.5) @ power(covariance, 0.5)


@lru_cache(maxsize=128)
def _standard_nodes(
    factors: tuple[float, ...], count: int, smooth: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` values of the factors (`k x f`) with their weights (`k`)."""
    if not factors:
        return np.zeros((1, 0)), np.ones(1)
    per_factor = min(int(count ** (1 / len(factors)) + 1e-9), 48)
    if smooth and per_factor >= 4:
        nodes, weights = zip(*(_gauss_rule(factor, per_factor) for factor in factors), strict=True)
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        return grid.reshape(-1, len(factors)), reduce(np.multiply.outer, weights).ravel()
    if len(factors) == 1:
        shares = (np.arange(count)[:, None] + 0.5) / count
    else:
        half = sobol((count + 1) // 2, len(factors), seed)
        shares = np.concatenate([half, 1 - half])[:count]
    draws = np.stack([_quantiles(factor, shares[:, i]) for i, factor in enumerate(factors)], axis=-1)
    if smooth and count >= 4 * len(factors):
        # Opposite pairs with the right covariance integrate every cubic exactly.
        variances = [1 if factor == _NORMAL else 1 / (2 * factor + 3) for factor in factors]
        draws = _with_covariance(draws, np.diag(variances))
    return draws, np.full(count, 1 / count)


def _thinned(deviations: Tensor, count: int, smooth: bool, seed: int) -> Tensor:
    """At most `count` of the deviations; for a smooth integrand, with the mean and covariance of them all."""
    if len(deviations) <= count:
        return deviations
    everything = deviations.double().cpu().numpy()
    kept = np.random.default_rng(seed).choice(everything, count, replace=False)
    if smooth:
        scale = np.where(everything.std(0) > 0, everything.std(0), 1)
        covariance = np.atleast_2d(np.cov((everything / scale).T, bias=True))
        kept = everything.mean(0) + scale * _with_covariance((kept - kept.mean(0)) / scale, covariance)
    return tensor_like(kept, deviations)


class Cubature:
    """Maps settings (`... x d`) to points (`... x k x d`) and weights (`... x k`) that stand for x + δ.

    With `smooth`, the rule is for averages of smooth functions: a Gauss rule where `count` affords one,
    and moment-matched Sobol points elsewhere. Without, the points are equally likely, as tails need.
    Measured deviations are all used, up to eight times `count`.
    The weights sum to one, less the chance of landing outside where that fails.
    """

    def __init__(self, scatter: Scatter, count: int, smooth: bool = True, seed: int = 0) -> None:
        self.scatter = scatter
        self.offsets, self._weights = self._continuous_part(count, smooth, seed)
        self._shifts = torch.zeros_like(self.offsets)
        if scatter.deviations is not None:
            shifts = _thinned(scatter.deviations, 8 * count, smooth, seed)
            each = 1 if len(self.offsets) == 1 else max(1, count // len(shifts))
            if each >= 8 or len(self.offsets) == 1:
                offsets, weights = self._continuous_part(each, smooth, seed)
                self.offsets, self._weights = offsets.repeat(len(shifts), 1), weights.repeat(len(shifts))
                self._weights = self._weights / len(shifts)
            else:
                # Too few nodes to give each deviation a rule of its own: pair the two at random.
                offsets, self._weights = self._continuous_part(each * len(shifts), False, seed)
                self.offsets = offsets[np.random.default_rng(seed).permutation(len(offsets))]
            self._shifts = shifts.repeat_interleave(len(self.offsets) // len(shifts), dim=0)
        self.size = len(self.offsets)
        self._is_separable = (
            not scatter.balls and scatter.deviations is None and bool((scatter.parts_per_input <= 1).all())
        )

    def _continuous_part(self, count: int, smooth: bool, seed: int) -> tuple[Tensor, Tensor]:
        scatter = self.scatter
        widths = [scatter.std, *scatter.boxes, *scatter.balls]
        sizes = [int(width.count_nonzero()) for width in widths]
        first_ball = 1 + len(scatter.boxes)
        factors = [_NORMAL] * sizes[0] + [0.0] * sum(sizes[1:first_ball])
        for size in sizes[first_ball:]:
            factors += [(size - 1 - i) / 2 for i in range(size)]
        nodes, weights = (
            tensor_like(a, scatter.std) for a in _standard_nodes(tuple(factors), count, smooth, seed)
        )
        offsets = nodes.new_zeros(len(nodes), len(scatter.std))
        for part, (width, z) in enumerate(zip(widths, nodes.split(sizes, dim=-1), strict=True)):
            if part >= first_ball:
                # Each coordinate of a ball ranges over what the earlier ones leave of the radius.
                left = (1 - z.square()).clamp_min(0).sqrt().cumprod(-1)
                z = torch.cat([z[:, :1], z[:, 1:] * left[:, :-1]], dim=-1)
            offsets[:, width > 0] += z * width[width > 0]
        return offsets, weights

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        scatter = self.scatter
        center = scatter.to_natural(X).unsqueeze(-2)
        if not scatter.has_edge:
            points = center + (self._shifts + self.offsets)
            return scatter.to_model(points, center), self._weights.expand(points.shape[:-1])
        points, share = self._squeezed(center) if self._is_separable else self._folded(center)
        weights = self._weights * share
        if scatter.fail_value is None:
            # With nothing inside, the nearest points inside stand in.
            weights = weights + self._weights * (weights.sum(-1, keepdim=True) == 0)
            weights = weights / weights.sum(-1, keepdim=True)
        return scatter.to_model(points.clamp(scatter.low, scatter.high), center), weights

    def _squeezed(self, center: Tensor) -> tuple[Tensor, Tensor]:
        """Each node at the same quantile of the truncated distribution, and the chance of being inside."""
        scatter = self.scatter
        is_normal = scatter.std > 0
        width = sum(scatter.boxes, scatter.std).where(scatter.varies, 1)

        def cdf(offset: Tensor) -> Tensor:
            z = offset / width
            return torch.special.ndtr(z).where(is_normal, ((z + 1) / 2).clamp(0, 1))

        start = cdf((scatter.low - center).where(scatter.varies, -1))
        mass = cdf((scatter.high - center).where(scatter.varies, 1)) - start
        eps = torch.finfo(center.dtype).eps
        share = (start + mass * cdf(self.offsets)).clamp(eps, 1 - eps)
        z = torch.special.ndtri(share).where(is_normal, 2 * share - 1)
        return center + (z * width).where(scatter.varies, 0), mass.prod(-1)

    def _folded(self, center: Tensor) -> tuple[Tensor, Tensor]:
        """Mirrors each coordinate that lands outside, at half weight.

        The continuous parts are symmetric in every coordinate, so this is exact, and unlike rejection it
        keeps its nodes in a corner of many dimensions.
        """
        scatter = self.scatter
        ahead, mirrored = center + self._shifts + self.offsets, center + self._shifts - self.offsets
        ahead_in, mirrored_in = ((p >= scatter.low) & (p <= scatter.high) for p in (ahead, mirrored))
        return ahead.where(ahead_in, mirrored), ((ahead_in.to(center) + mirrored_in.to(center)) / 2).prod(-1)
