"""What the finished runs say about each outcome."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.models import ModelListGP
from pandas import DataFrame
from torch import Tensor

from robustbo_torch.models.fit.model import SurrogateGP
from robustbo_torch.models.fit.pooling import RunVariance, pool_repeats
from robustbo_torch.models.fit.scales import beyond_support
from robustbo_torch.models.fit.surrogate import Recipe
from robustbo_torch.models.noise.propagated_variance import PropagatedVariance
from robustbo_torch.models.noise.replicate_variance import ReplicateVariance
from robustbo_torch.models.posterior.belief import Belief
from robustbo_torch.models.posterior.beliefs import read_belief
from robustbo_torch.models.posterior.posterior import posterior_of
from robustbo_torch.models.variances import OneOutput, VarianceFunction
from robustbo_torch.study.advice.encoding import Encoding, tensor
from robustbo_torch.study.advice.sources import perturbation_of
from robustbo_torch.study.advice.validation import (
    Cells,
    CrossValidation,
    Drift,
    chance_of_a_shift,
    cross_validate,
    drift_of,
)
from robustbo_torch.study.errors import StudyError, printable
from robustbo_torch.study.spec import ROW, SIDE, Spec

# Past this an exact GP takes minutes a step, and GPyTorch would switch to approximate solves.
MAX_SETTINGS = 4000
# With fewer degrees of freedom among repeats, a constant noise is all that they can support.
_DEGREES_FOR_A_TREND = 4


class Suspect(NamedTuple):
    """A run that was discounted as stray."""

    place: int  # among the advisor's runs
    row: int  # as a spreadsheet counts
    x: Tensor  # d
    value: float
    expected: float
    outcome: str


@dataclass(frozen=True)
class _Gauge:
    """A measurement's `variance`, on the latent scale of `belief`: `... x d` to `... x 1`."""

    variance: float
    belief: Belief

    def __call__(self, X: Tensor) -> Tensor:
        if not self.variance or self.belief.warp.unclipped.is_linear:
            return torch.full_like(X[..., :1], self.variance)
        slope = self.belief.warp.unclipped.slope(self.belief.mean(X.unsqueeze(-2)))
        return self.variance / slope.square()


def _none(X: Tensor) -> Tensor:
    return torch.zeros_like(X[..., 0])


def _spread(X: Tensor, Y: Tensor) -> tuple[int, bool]:
    """The degrees of freedom among repeats, and whether any differ."""
    if not len(X):
        return 0, False
    repeats = pool_repeats(X, Y)
    return len(X) - len(repeats.X), bool(repeats.sum_of_squares.sum() > 1e-20 * Y.square().sum())


def _blocks(runs: DataFrame, spec: Spec) -> dict[str, Any]:
    """Each run's number in each kind of block. One that holds every run shifts nothing, and is left out."""
    return {name: runs[name].factorize()[0] for name in spec.blocks if runs[name].nunique() > 1}


def _scale(values: Tensor) -> float:
    return float(values.std(correction=0)) or float(values.abs().max()) or 1.0


class OutcomeModel:
    """A model of the outcome `name`, from those `runs` that have a value of it.

    `X` (`n x d`) and `Y` (`n x 1`) leave out the `suspects`. Variances are on the latent scale of `warp`.
    """

    def __init__(self, name: str, runs: DataFrame, encoding: Encoding) -> None:
        spec, outcome = encoding.spec, encoding.spec.outcomes[name]
        self._encoding, self._gauge = encoding, outcome.measurement_sd**2
        X, Y = encoding.encode(runs), tensor(runs[[name]])
        side = tensor(runs[[SIDE.format(name)]]) if SIDE.format(name) in runs else torch.zeros_like(Y)
        rows = runs[ROW].tolist() if ROW in runs else list(range(2, len(runs) + 2))
        labels = [encoding.columns[each] for each, variable in spec.variables.items() if variable.labels]
        outliers = "keep" if outcome.repeat_sd == 0 else spec.outliers
        recipe = Recipe.of(encoding.dim, outcome.scale, outcome.range, outliers, labels)
        if (beyond := beyond_support(Y, recipe.support)[:, 0] & (side[:, 0] == 0)).any():
            first, (low, high) = int(beyond.nonzero()[0]), recipe.support
            raise StudyError(
                f"row {rows[first]}: {printable(name)} is {float(Y[first]):g}, outside its range of "
                f"{low:g} to {high:g}. Correct the cell, or the range in the spec."
            )
        if (settings := len(X.unique(dim=0))) > MAX_SETTINGS:
            raise StudyError(
                f"The table has {settings:,} distinct settings, and the limit is {MAX_SETTINGS:,}. Keep the "
                "runs that matter most, or round inputs so that they repeat."
            )
        self.stated_sd = outcome.repeat_sd
        learns = self.stated_sd is None
        variance = self.stated_sd**2 if self.stated_sd is not None else self._gauge * (settings == len(X))
        known = RunVariance(Y.new_full((1,), variance)) if variance or not learns else None
        Y = Y.clamp(*recipe.support)
        blocks = _blocks(runs, spec)
        numbers = tensor(list(blocks.values())).T if blocks else None
        noise_model = self._known_noise if learns else None
        self.gp = recipe.fit(X, Y, encoding.bounds, known, side, learns and bool(known), noise_model, numbers)
        self.warp, self.blocks, self._block_numbers = self.gp.warp, list(blocks), numbers

        kept = torch.ones_like(Y[:, 0], dtype=torch.bool)
        kept[self.gp.suspects] = False
        self.X, self.Y, is_exact = X[kept], Y[kept], kept & (side[:, 0] == 0)
        self._cells = Cells(self.gp.group, self.warp.to_latent(Y[:, 0]), side[:, 0], kept, tensor(rows))
        self.repeats = pool_repeats(self.X, self.Y)
        self.degrees, self.repeats_differ = _spread(X[is_exact], Y[is_exact])
        self._measured = X[is_exact], Y[is_exact]
        self.scale, self.latent_scale = _scale(self.Y), _scale(self.warp.to_latent(self.Y[:, 0]))
        self.suspects = [
            Suspect(runs.index[i], rows[i], X[i], float(Y[i]), float(self.belief.outcome(X[[i]])), name)
            for i in self.gp.suspects
        ]

    def _known_noise(self, first: SurrogateGP, X: Tensor, Z: Tensor) -> VarianceFunction | None:
        """The part of a run's variance that the GP need not learn from its residuals."""
        spec, (degrees, differ) = self._encoding.spec, _spread(X, Z)
        suffers_scatter = spec.varies == "always" and self._encoding.scattering
        if differ and degrees >= _DEGREES_FOR_A_TREND and not (suffers_scatter and degrees < len(X) / 4):
            return ReplicateVariance(X, Z, self._encoding.bounds)
        if not suffers_scatter:
            return None
        # The runs are noisiest where the response is steepest, which the first fit shows.
        gauge = _Gauge(self._gauge, read_belief(first, X))
        scatter = perturbation_of(self._encoding, self._encoding.scattering)
        # With noise factors, this is asked for at each of their nodes.
        nodes = max(12, 4 * len(self._encoding.scattering)) if spec.noise else 256
        return PropagatedVariance(first.latent(), scatter, nodes) + gauge

    @property
    def is_constant(self) -> bool:
        return not self.Y.ne(self.Y[0]).any()

    @cached_property
    def belief(self) -> Belief:
        belief, varying = read_belief(self.gp, self.X), self.gp.run_variance.varying
        error = None
        if isinstance(varying, ReplicateVariance):
            error = OneOutput(varying.log_error, 0)
        elif belief.output.alternatives is None and self.stated_sd is None:
            # So many runs leave the structure in no doubt, and the noise in a little.
            error = OneOutput(RunVariance(self.Y.new_full((1,), math.sqrt(2 / len(self.Y)))), 0)
        belief.output = replace(belief.output, gauge=self._gauge, noise_error=error)
        return belief

    def new_run(self, X: Tensor) -> Tensor:
        """The mean and sd of one more run at each setting, in the user's units: `k x d` to `k x 2`."""
        posterior, points = posterior_of(self.belief), X[None]
        f, uncertainty = posterior.moments(points)
        noise = posterior.each(lambda member: member.output.run_variance(points))
        means, variances = posterior.warp.moments(f, uncertainty + noise)
        known = posterior.each(lambda member: (member.output.known_variance or _none)(points))
        variance = (variances + known).mean(0) + means.var(0, correction=0)
        return torch.stack([means.mean(0), variance.sqrt()], dim=-1)

    def process_variance(self, X: Tensor) -> Tensor:
        """The best fit's variance of a run, less the gauge's: `... x d` to `...`."""
        return self.belief.process_variance(X.unsqueeze(-2) if X.dim() == 1 else X).view(X.shape[:-1])

    def mean_outcome(self, X: Tensor) -> Tensor:
        """The mean over the noise, were the model's best estimate the truth: `k x d` to `k`."""
        return self.belief.to_outcome(self.belief.mean(X), X)

    @cached_property
    def noise_share(self) -> float:
        """The process noise's share of the outcome's variance."""
        return float(self.process_variance(self.repeats.X).mean()) / self.latent_scale**2

    @property
    def sd_among_repeats(self) -> float:
        """In the user's units, on `degrees` of freedom."""
        return math.sqrt(float(pool_repeats(*self._measured).sum_of_squares.sum()) / self.degrees)

    @cached_property
    @torch.no_grad()
    def drift(self) -> Drift:
        return drift_of(self.belief, self._cells)

    @torch.no_grad()
    def chance_of_a_shift(self, block: str) -> float:
        """The p-value of the runs, were this kind of block no more than a shift."""
        assert self._block_numbers is not None
        return chance_of_a_shift(self.belief, self._cells, self._block_numbers[:, self.blocks.index(block)])

    @cached_property
    def cross_validation(self) -> CrossValidation:
        return cross_validate(self.belief, self._cells, self.gp.step)


class Surrogate:
    """A model of each outcome, in the spec's order, from the `finished` runs."""

    def __init__(self, finished: DataFrame, encoding: Encoding) -> None:
        self.outcomes: dict[str, OutcomeModel] = {}
        for name in encoding.spec.outcomes:
            known = finished[finished[name].notna()]
            if known.empty:
                raise StudyError(
                    f"No finished run has a value of {name} yet. Get settings from robustbo suggest or "
                    "Study.ask, and enter their outcomes."
                )
            self.outcomes[name] = OutcomeModel(name, known, encoding)
        gps = [outcome.gp for outcome in self.outcomes.values()]
        self.model = gps[0] if len(gps) == 1 else ModelListGP(*gps)

    @property
    def is_idle(self) -> Tensor:
        """`d`: the columns that no outcome's best fit depends on."""
        return torch.stack([outcome.gp.is_idle for outcome in self.outcomes.values()]).all(0)

    def process_variance(self, X: Tensor) -> Tensor:
        """`... x d` to `... x m`."""
        return torch.stack([outcome.process_variance(X) for outcome in self.outcomes.values()], dim=-1)
