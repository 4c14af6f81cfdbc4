"""The noise of a process, learnt from the spread between repeated runs."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from robustbo_torch.models.aleatoric import Variance
from robustbo_torch.models.evidence import Hyperparameters, Observations, fit_hyperparameters
from robustbo_torch.models.kernels import correlation
from robustbo_torch.models.pooling import pool_repeats
from robustbo_torch.numerics import check_bounds, check_finite, cholesky, in_chunks, inverse_factor, matmul

# The share of each range over which a setting's own departure from the trend fades.
_LOCAL_LENGTHSCALE = 0.02
# The degrees of freedom of the rows that pad a batch to one length.
_PADDING = 1e-9


class ReplicateVariance(Variance):
    """One run's variance, `... x d` to `... x m`, from `X` (`batch x n x d`) and `Y` (`batch x n x m`).

    The log variance is a GP: a trend, plus what is peculiar to each setting. The sum of squares of k repeats
    is the variance times a χ² of k - 1 degrees of freedom. Fitting that likelihood weighs settings by their
    counts, and has none of the bias of the logarithm of a small sample. The result is a mean, not a median.

    Rows with equal inputs are repeats. A setting that ran once says nothing, and gets the variance of its
    surroundings. With no repeats at all this raises a `ValueError`. Where no repeats ever differ, the
    variance is that of rounding.
    """

    def __init__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> None:
        if X.dim() < 2 or X.shape[:-1] != Y.shape[:-1] or 0 in (*X.shape, *Y.shape):
            raise ValueError(
                f"X must be batch x n x d and Y batch x n x m, but they have shapes {tuple(X.shape)} and "
                f"{tuple(Y.shape)}. For one outcome, use Y.unsqueeze(-1)."
            )
        check_finite(X=X, Y=Y)
        X, Y = X.detach().double(), Y.detach().double()
        low, high = check_bounds(bounds, X)
        # An input that the bounds hold constant cannot tell settings apart.
        self._center, self._scale = (low + high) / 2, (high - low).reciprocal().where(high > low, 0)
        self._shape = (*X.shape[:-2], Y.shape[-1])

        settings, degrees, squares = _repeated_settings(X, Y)
        self._settings = (settings - self._center) * self._scale
        rounding = (torch.finfo(Y.dtype).eps * Y.abs().amax(-2)).square().clamp_min(1e-36)
        self._fit(degrees, _sample_variances(degrees, squares, rounding.reshape(-1, 1)))

    def _fit(self, degrees: Tensor, variances: Tensor) -> None:
        """Both are `B x s`, with one row for each problem and output."""
        half = degrees / 2
        trust = half / (1 + half)
        level = (trust * variances).sum(-1, keepdim=True) / trust.sum(-1, keepdim=True)
        ratio = variances / level
        # The mean and variance of the logarithm of a χ² give a first, inefficient, Gaussian stand-in.
        rough = half.clamp_min(0.5)
        values = ratio.log() - rough.digamma() + rough.log()
        noise = rough.polygamma(1) * rough / half
        for _ in range(2):
            center = (trust * values).sum(-1, keepdim=True) / trust.sum(-1, keepdim=True)
            data = Observations(
                self._settings, values - center, noise, torch.ones_like(noise), 0 * level[:, 0], 0, 1e-6
            )
            self._found = fit_hyperparameters(data, kernels=(True,))
            gram = _covariance(self._settings, self._settings, self._found)
            values, noise, constant, self._weights = _laplace(gram, half, ratio, values, noise)

        # Doubt about a logarithm raises the mean, by exp(v/2) if it is normal. That tail can be far too
        # heavy, so it counts only as far as it lifts the variance of unseen settings to the average seen.
        prior = (self._found.signal + self._found.noise).unsqueeze(-1)
        lift = (-constant / prior).clamp(0, 0.5)
        self._whiten = inverse_factor(gram + torch.diag_embed(noise), 0.0) * lift.sqrt().unsqueeze(-1)
        self._unseen = level.log() + constant + lift * prior

        def shaped(tensor: Tensor) -> Tensor:
            return tensor.unflatten(0, self._shape)

        self._settings, self._weights, self._whiten, self._unseen = map(
            shaped, (self._settings, self._weights, self._whiten, self._unseen)
        )
        self._found = replace(self._found, **{name: shaped(t) for name, t in vars(self._found).items()})

    def __call__(self, X: Tensor) -> Tensor:
        """With a batch of problems, `X` is `... x batch x q x d`."""
        if X.shape[-1:] != self._center.shape:
            raise ValueError(f"X must be ... x {len(self._center)}, but has shape {tuple(X.shape)}.")
        unit = (X.double() - self._center) * self._scale
        if len(self._shape) > 1:
            variance = self._at(unit)
        else:
            rows = unit.reshape(-1, X.shape[-1])
            variance = in_chunks(self._at, rows, self._weights.numel()).view(*X.shape[:-1], *self._shape)
        return variance.to(X.dtype) if X.is_floating_point() else variance

    def _at(self, unit: Tensor) -> Tensor:
        cross = _covariance(unit.unsqueeze(-3), self._settings, self._found)
        known = matmul(cross, self._weights).squeeze(-1) - matmul(cross, self._whiten).square().sum(-1)
        return (self._unseen + known).exp().mT


def _repeated_settings(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The settings that ran more than once (`B x s x d`), their degrees of freedom and sums of squares."""
    settings, degrees, squares = [], [], []
    for runs, outcomes in zip(X.reshape(-1, *X.shape[-2:]), Y.reshape(-1, *Y.shape[-2:]), strict=True):
        repeats = pool_repeats(runs, outcomes)
        kept = repeats.weight[:, 0] > 1
        if not kept.any():
            raise ValueError(
                "No setting was run more than once, so the noise cannot be learnt from repeats. "
                "Repeat a few settings, or give the variance as a number."
            )
        settings += [repeats.X[kept]] * Y.shape[-1]
        degrees += (repeats.weight[kept] - 1).unbind(-1)
        squares += repeats.sum_of_squares[kept].unbind(-1)
    longest = max(map(len, settings))
    padded = [torch.cat([rows, rows[:1].expand(longest - len(rows), -1)]) for rows in settings]
    return torch.stack(padded), pad_sequence(degrees, True, _PADDING), pad_sequence(squares, True)


def _sample_variances(degrees: Tensor, squares: Tensor, rounding: Tensor) -> Tensor:
    """A tie may come of a coarse gauge, so it counts as well below the least spread, not as none."""
    pooled = (squares.sum(-1, keepdim=True) / degrees.sum(-1, keepdim=True)).maximum(rounding)
    differs = squares > 1e-14 * pooled
    least = squares.where(differs, torch.inf).amin(-1, keepdim=True)
    variances = squares.maximum(least / 100) / degrees
    return variances.where(differs.any(-1, keepdim=True) & (degrees >= 1), pooled)


def _covariance(A: Tensor, B: Tensor, found: Hyperparameters) -> Tensor:
    lengthscale = found.lengthscale.unsqueeze(-2)
    trend = correlation(A / lengthscale, B / lengthscale, True)
    local = correlation(A / _LOCAL_LENGTHSCALE, B / _LOCAL_LENGTHSCALE, True)
    return found.signal[..., None, None] * trend + found.noise[..., None, None] * local


def _laplace(
    gram: Tensor, half: Tensor, variances: Tensor, values: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Newton's method for the most probable log variances, from the Gaussian stand-ins `values` ± √`noise`.

    Returns the stand-ins that match the χ² likelihood there, the GP's constant (`B x 1`) and its weights.
    """
    previous = values
    for _ in range(30):
        factor = cholesky(gram + torch.diag_embed(noise), 0.0)
        solved = torch.cholesky_solve(torch.stack([values, torch.ones_like(values)], dim=-1), factor)
        constant = solved[..., :1].sum(-2) / solved[..., 1:].sum(-2)
        weights = solved[..., :1] - constant.unsqueeze(-1) * solved[..., 1:]
        mode = constant + (gram @ weights).squeeze(-1)
        excess = variances * (-mode).exp()
        # The larger of the observed and the expected curvature keeps every step short.
        curvature = excess.clamp_min(1)
        values, noise = mode + (excess - 1) / curvature, (half * curvature).reciprocal()
        if (mode - previous).abs().max() < 1e-3:
            break
        previous = mode
    return values, noise, constant, weights
