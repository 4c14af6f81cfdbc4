"""The noise of a process, learnt from the spread between repeated runs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from robustbo_torch.models.fit.pooling import pool_repeats
from robustbo_torch.models.noise.log_variance import LogVariance, fit_log_variance
from robustbo_torch.models.variances import Variance
from robustbo_torch.numerics import check_bounds, check_runs, in_chunks, tensor_like

# Corrections to the GP's prediction, the first of which is none. Floors and ceilings go by the average.
_SLOPES = (1.0, 0.4, 0.55, 0.7, 0.85, 1.15)
_INVERSE_CEILINGS = (0.0, 0.5, 2.0)
_FLOORS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
# The degrees of freedom of the rows that pad a batch to one length.
_PADDING = 1e-9


class ReplicateVariance(Variance):
    """One run's noise variance, learnt from repeats: rows with equal inputs.

    Calling it maps `... x d` to `... x m`, in squared units of the outcomes. It adds with `+` to other
    variances. The log variance is a GP, fitted by the χ² likelihood of each setting's sum of squares, and
    calibrated on each setting left out in turn. A setting that ran once gets that of its surroundings.

    Args:
        X: `batch x n x d`, the settings.
        Y: `batch x n x m`, their outcomes.
        bounds: `2 x d`, the inputs' ranges.

    Raises:
        ValueError: If no setting ran twice.

    Example:
        >>> import torch
        >>> from robustbo_torch import ReplicateVariance
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> X = torch.linspace(0, 1, 6, dtype=torch.float64).repeat(8).unsqueeze(-1)
        >>> errors = torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
        >>> noise = ReplicateVariance(X, X + (0.1 + X) * errors, bounds)
        >>> quiet, loud = noise(bounds)
        >>> bool(loud > 10 * quiet)
        True
    """

    def __init__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> None:
        check_runs(X, Y)
        X, Y = X.detach().double(), Y.detach().double()
        low, high = check_bounds(bounds, X)
        # An input that the bounds hold constant cannot tell settings apart.
        varies = high > low
        scale = torch.diag((high - low).reciprocal().where(varies, 0))
        self._center, self._scale = (low + high) / 2, scale[:, varies] if varies.any() else scale
        self._shape = (*X.shape[:-2], Y.shape[-1])

        settings, degrees, squares = _repeated_settings(X, Y)
        rounding = (torch.finfo(Y.dtype).eps * Y.abs().amax(-2)).square().clamp_min(1e-36)
        variances = _sample_variances(degrees, squares, rounding.reshape(-1, 1))
        log, mean, uncertainty = fit_log_variance(
            (settings - self._center) @ self._scale, degrees / 2, variances
        )
        calibration, luck = _calibrate(mean, uncertainty, degrees / 2, variances, log.scales[..., -1])
        log = log.with_lasting(degrees / (degrees + 2 * luck))
        self._log = LogVariance(*(tensor.unflatten(0, self._shape) for tensor in log))
        self._calibration = _Calibration(*(tensor.unflatten(0, self._shape) for tensor in calibration))

    def __call__(self, X: Tensor) -> Tensor:
        """With a batch of problems, `X` is `... x batch x q x d`."""
        return self._of(self._at, X)

    def log_error(self, X: Tensor) -> Tensor:
        """The posterior sd of the log variance, with the shapes of a call."""
        level = self._log.whiten.sum(-2).square().sum(-1, keepdim=True).reciprocal()
        return self._of(lambda unit: (self._log.at(unit.unsqueeze(-3))[1] + level).sqrt().mT, X)

    def _of(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        if X.shape[-1:] != self._center.shape:
            raise ValueError(f"X must be ... x {len(self._center)}, but has shape {tuple(X.shape)}.")
        unit = (X.double() - self._center) @ self._scale
        if len(self._shape) > 1:
            variance = function(unit)
        else:
            rows = unit.reshape(-1, unit.shape[-1])
            variance = in_chunks(function, rows, self._log.weights.numel()).view(*X.shape[:-1], *self._shape)
        return variance.to(X.dtype) if X.is_floating_point() else variance

    def _at(self, unit: Tensor) -> Tensor:
        mean, uncertainty = self._log.at(unit.unsqueeze(-3))
        slopes, ceilings, shares, floor, usual_uncertainty = self._calibration
        calibrated = ((_curves(mean, uncertainty, slopes, ceilings) * shares).sum(-1) + floor).log()
        # The calibration is for settings that have not run. Where repeats pin it down, they decide.
        unseen = (uncertainty / usual_uncertainty).clamp(0, 1)
        direct = self._log.constant + mean + uncertainty / 2
        return direct.lerp(calibrated, unseen.square() * (3 - 2 * unseen)).exp().mT


class _Calibration(NamedTuple):
    """The variance Σ shareᵢ · curveᵢ + floor, over c curves."""

    slopes: Tensor  # B x 1 x c
    inverse_ceilings: Tensor  # B x 1 x c
    shares: Tensor  # B x 1 x c
    floor: Tensor  # B x 1
    usual_uncertainty: Tensor  # B x 1: the GP's variance at a setting left out, lowered where tails are heavy


def _curves(mean: Tensor, uncertainty: Tensor, slopes: Tensor, inverse_ceilings: Tensor | float) -> Tensor:
    """E exp(slope · g) for a normal g, levelling off at a ceiling: `... x c`."""
    exponent = slopes * (mean.unsqueeze(-1) + slopes / 2 * uncertainty.unsqueeze(-1))
    return ((-exponent).exp() + inverse_ceilings).reciprocal()


def _calibrate(
    mean: Tensor, uncertainty: Tensor, half: Tensor, variances: Tensor, local: Tensor
) -> tuple[_Calibration, Tensor]:
    """Averages over corrections, by how well each predicts the settings left out in turn (`B x s`).

    Real log variances are not normal. Near-ties give a long lower tail and rare failures disturb the
    quietest settings, so the GP alone is too extreme both ways. Also returns how much more than under
    Gaussian noise each setting's spread may owe to luck (`B x s`).
    """
    trust = half / (1 + half * local)
    total = trust.sum(-1, keepdim=True)

    def average(values: Tensor) -> Tensor:
        return (values * trust).sum(-1, keepdim=True) / total

    slopes = tensor_like(_SLOPES * len(_INVERSE_CEILINGS), mean).expand(len(mean), 1, -1)
    typical = average(_curves(mean, uncertainty, slopes, 0.0).movedim(-1, 0)).movedim(0, -1)
    ceilings = tensor_like(_INVERSE_CEILINGS, mean).repeat_interleave(len(_SLOPES)) / typical
    curves = _curves(mean, uncertainty, slopes, ceilings).movedim(-1, 0)
    floors = tensor_like(_FLOORS, mean).view(-1, 1, 1, 1)
    shares = (1 - floors) / average(curves)
    shapes = shares * curves + floors
    levels = average(variances / shapes)
    evidence = -total * average((levels * shapes).log())
    # Noise with heavy tails scatters the sample variances more than a χ² does, and so tells less.
    uncorrected = levels[0, 0] * shapes[0, 0]
    dispersion = average(half.clamp_max(1) * (variances / uncorrected - 1).square()).clamp_min(1)
    levels = levels * (evidence / dispersion).flatten(0, 1).softmax(0).view_as(levels)
    # A few repeats can all miss a heavy tail. With many, a surprise is real: a step in the noise, say.
    luck = (dispersion - 1) * (2 - 2 * half).exp2().clamp_max(1)
    shares, floor = (levels * shares).sum(0).movedim(0, -1), (levels * floors).sum((0, 1))
    return _Calibration(slopes, ceilings, shares, floor, average(uncertainty) / (1 + average(luck))), luck


def _repeated_settings(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The settings that ran more than once (`B x s x d`), their degrees of freedom and sums of squares."""
    settings: list[Tensor] = []
    degrees: list[Tensor] = []
    squares: list[Tensor] = []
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
