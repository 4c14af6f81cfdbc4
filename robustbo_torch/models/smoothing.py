"""Closed forms for RBF and Matérn 5/2 kernels averaged over Gaussian and box scatter."""

import math

import torch
from scipy.special import roots_legendre
from torch import Tensor

from robustbo_torch.models.kernels import Choice
from robustbo_torch.numerics import matmul, tensor_like
from robustbo_torch.perturbations import Scatter


def has_closed_form(scatter: Scatter) -> bool:
    """Whether the average of an RBF kernel factors into one closed form for each input."""
    if scatter.balls or scatter.deviations is not None or scatter.logged is not None:
        return False
    besides_gaussian = scatter.parts_per_input - (scatter.std > 0).long()
    return bool(((scatter.parts_per_input if scatter.has_edge else besides_gaussian) <= 1).all())


def _scale_mixture(matern: Choice, like: Tensor) -> tuple[Tensor, Tensor]:
    """Scales u and weights w (`batch x J`) with k(r) = Σ w exp(-r²/2u), to 5e-5 for Matérn 5/2.

    Matérn 5/2 is that mixture over u ~ Gamma(5/2, rate 5/2). This is the trapezoid rule in log u, with the
    long left tail drawn in.
    """
    if matern is False:
        return like.new_ones(1), like.new_ones(1)
    grid = 1.35 - 0.6 * torch.arange(11, dtype=like.dtype, device=like.device)
    pull = torch.exp(-(grid + 2.5) / 1.5)
    scales = (grid - pull).exp()
    weights = scales.pow(2.5) * torch.exp(-2.5 * scales) * (1 + pull / 1.5)
    if isinstance(matern, Tensor):
        scales = scales.where(matern.squeeze(-1), 1.0)
    return scales, weights / weights.sum()


def _box_once(low: Tensor, high: Tensor, z: Tensor, rate: Tensor) -> Tensor:
    """The mean of exp(-(rate·(t - z))²) over t in [low, high]."""
    return (torch.erf((high - z) * rate) - torch.erf((low - z) * rate)) * (
        math.sqrt(math.pi) / 2 / (rate * (high - low))
    )


def _box_twice(low: Tensor, high: Tensor, other_low: Tensor, other_high: Tensor, rate: Tensor) -> Tensor:
    """`_box_once`, averaged over z in [other_low, other_high]: a second difference."""

    def primitive(gap: Tensor) -> Tensor:
        z = gap * rate
        return math.sqrt(math.pi) * z * torch.erf(z) + torch.expm1(-z.square())

    total = (
        primitive(high - other_low)
        - primitive(high - other_high)
        - primitive(low - other_low)
        + primitive(low - other_high)
    )
    return total / (2 * rate.square() * (high - low) * (other_high - other_low))


class SmoothedKernel:
    """The correlation between f or F = E f(x + δ) at two sets of points, as a sum of J RBF kernels.

    `lengthscale` is `batch x 1 x d`, and points are measured from `origin`, of the same shape. Matérn's
    mixture serves for f as well, because a posterior variance is a small difference of these terms.
    """

    def __init__(self, lengthscale: Tensor, matern: Choice, origin: Tensor, scatter: Scatter) -> None:
        self.scatter, self.origin = scatter, origin
        scales, self._weights = _scale_mixture(matern, lengthscale)
        self._squared = lengthscale.square() * scales.unsqueeze(-1)
        self._half_width = sum(scatter.boxes, torch.zeros_like(scatter.std))
        self._is_cut = (scatter.std > 0) & scatter.has_edge
        self._boxed = (self._half_width > 0).nonzero()[:, 0]
        self._cut = self._is_cut.nonzero()[:, 0]
        self._terms = [self._gaussian_terms(sides) for sides in range(3)]
        self.cost = len(self._weights) * (1 + len(self._boxed) + len(self._cut))

    def __call__(self, A: Tensor, B: Tensor, sides: int) -> Tensor:
        """`... x a x d` and `... x b x d` to `... x a x b`. With one side A is averaged, and with two both."""
        precision, log_weight, widened = self._terms[sides]
        a, b = A - self.origin, (B - self.origin).unsqueeze(-3)
        # Expanding the square turns every Gaussian factor of every component into one product of matrices.
        precision = precision.unsqueeze(-2)
        constant = log_weight[..., None, None] - 0.5 * (precision * b.square()).sum(-1, keepdim=True)
        right = torch.cat(torch.broadcast_tensors(-0.5 * precision, precision * b), dim=-1)
        right = torch.cat([right, constant], dim=-1).flatten(-3, -2)
        left = torch.cat([a.square(), a, torch.ones_like(a[..., :1])], dim=-1)
        terms = matmul(left, right.mT).clamp_min_(-80).exp_().unflatten(-1, (len(self._weights), B.shape[-2]))
        if sides and len(self._boxed):
            terms = terms * self._box_factor(A, B, sides, widened)
        if sides and len(self._cut):
            terms = terms * self._cut_factor(A, B, sides)
        return terms.sum(-2)

    def _gaussian_terms(self, sides: int) -> tuple[Tensor, Tensor, Tensor]:
        # Convolving two Gaussians adds their variances.
        widened = self._squared + sides * (self.scatter.std * ~self._is_cut).square()
        log_weight = self._weights.log() + 0.5 * (self._squared / widened).log().sum(-1)
        has_own_factor = (self._is_cut | (self._half_width > 0)) & (sides > 0)
        return widened.reciprocal() * ~has_own_factor, log_weight, widened

    def _interval(self, X: Tensor, columns: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centres, and the ends of what they reach inside the edge, in `columns`, from the origin."""
        origin = self.origin[..., columns]
        low, high = self.scatter.low[columns] - origin, self.scatter.high[columns] - origin
        center = X[..., columns] - origin
        if not self.scatter.has_edge:
            return center, center - reach, center + reach
        inside = center.clamp(low, high)
        return inside, (inside - reach).clamp_min(low), (inside + reach).clamp_max(high)

    def _box_factor(self, A: Tensor, B: Tensor, sides: int, widened: Tensor) -> Tensor:
        """`... x a x J x b`, from tensors that end in a, J, b and the boxed columns."""
        columns = self._boxed
        half_width = self._half_width[columns]
        squared = widened[..., None, :, None, columns]
        rate = (2 * squared).rsqrt()
        low, high = (end[..., None, None, :] for end in self._interval(A, columns, half_width)[1:])
        if sides == 1:
            other_low = other_high = (B - self.origin)[..., None, None, :, columns]
            exact = _box_once(low, high, other_low, rate)
        else:
            other_low, other_high = (
                end[..., None, None, :, :] for end in self._interval(B, columns, half_width)[1:]
            )
            exact = _box_twice(low, high, other_low, other_high, rate)
        narrow = half_width * rate < torch.finfo(A.dtype).eps ** (1 / 5)
        if narrow.any():
            # The differences above cancel for a narrow box, which then acts as a Gaussian of its variance.
            total = squared + ((high - low).square() + (other_high - other_low).square()) / 12
            gap = (low + high - other_low - other_high) / 2
            exact = ((squared / total).sqrt() * torch.exp(-0.5 * gap.square() / total)).where(narrow, exact)
        return _product(exact)

    def _cut_factor(self, A: Tensor, B: Tensor, sides: int) -> Tensor:
        """As `_box_factor`, for truncated Gaussians. The second average has no closed form: it is by quadrature."""
        columns = self._cut
        std, squared = self.scatter.std[columns], self._squared[..., None, :, None, columns]
        center, low, high = (end[..., None, None, :] for end in self._interval(A, columns, 8 * std))
        total = squared + std.square()
        rate = (total / (2 * squared)).sqrt() / std
        mass = torch.erf((high - center) / (math.sqrt(2) * std)) - torch.erf(
            (low - center) / (math.sqrt(2) * std)
        )

        def once(z: Tensor) -> Tensor:
            middle = center + (z - center) * (std.square() / total)
            inside = torch.erf((high - middle) * rate) - torch.erf((low - middle) * rate)
            return (
                torch.exp(-0.5 * (z - center).square() / total) * inside * ((squared / total).sqrt() / mass)
            )

        if sides == 1:
            return _product(once((B - self.origin)[..., None, None, :, columns]))
        other, start, stop = (end[..., None, None, :, :] for end in self._interval(B, columns, 6 * std))
        average, weight = 0 * other, 0 * other
        for node, share in zip(*(tensor_like(part, A) for part in roots_legendre(32)), strict=True):
            z = start.lerp(stop, (node + 1) / 2)
            density = share * torch.exp(-0.5 * ((z - other) / std).square())
            average, weight = average + density * once(z), weight + density
        return _product(average / weight)


def _product(factors: Tensor) -> Tensor:
    # The gradient of `prod` takes a slow path whenever a factor is zero, as far tails are.
    return math.prod(factors.unbind(-1)[1:], start=factors[..., 0])
