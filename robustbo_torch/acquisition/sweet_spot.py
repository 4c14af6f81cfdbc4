"""Expected improvement of a region's risk: the sweet spots of Sanders et al., and the general method."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.models.model import Model
from botorch.utils.safe_math import fatmax, log_fatmoid
from scipy.special import ndtri
from torch import Tensor

from robustbo_torch.acquisition.gain import ExpectedGain, log_mean, log_positive_part
from robustbo_torch.acquisition.probes import PROBES, Prober, Sensitivity
from robustbo_torch.decisions.best import find_incumbent
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.goals import root
from robustbo_torch.decisions.recommendation import domain_of, extremum_criterion
from robustbo_torch.decisions.stencils import Nodes
from robustbo_torch.models.belief import Values
from robustbo_torch.models.reading import baseline_inputs, training_inputs
from robustbo_torch.numerics import cholesky, inverse_factor, join_rows, matmul, sobol, tensor_like
from robustbo_torch.optim.domain import Domain
from robustbo_torch.perturbations import Perturbation
from robustbo_torch.risk import Risk


class _Anchor(NamedTuple):
    """One output over the regions to beat, factorised once."""

    values: Values
    whiten: Tensor  # batch x a x a
    normals: Tensor  # a x S


class RiskImprovement(ExpectedGain):
    """E max(R(x) - R(incumbent), 0) for any criterion R, with both in the same draw of the outcomes.

    A draw in which x breaks a limit gains nothing. While no setting meets the limits, the gain is to meet them.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        criterion: Criterion,
        domain: Domain,
        runs: Tensor | None,
        probe: str,
        holds_a_run: bool = False,
        X_pending: Tensor | None = None,
        num_samples: int = 128,
        seed: int = 0,
    ) -> None:
        cost = criterion.stencil.size * max(num_samples, criterion.beliefs[0].cost)
        super().__init__(model, domain.batch_shape, domain.low.shape[-1], cost)
        if probe not in PROBES:
            raise ValueError(f"probe must be one of {PROBES}, but is {probe!r}.")
        self._seed = seed + (0 if runs is None else runs.shape[-2])
        best = find_incumbent(criterion, domain, runs, holds_a_run, self._seed)
        self.incumbent, self._has_incumbent = best.X[0], best.meets_limits
        # Averaging over the draws rounds a worst case's creases, at a fraction of the cost.
        self._criterion = replace(best.criterion, rounding=0.0)
        self._domain, self._rule, self._num_samples = domain, probe, num_samples
        self.set_X_pending(X_pending)

    def _prepare(self) -> None:
        X = self.incumbent.unsqueeze(-2)
        X = X if self.X_pending is None else join_rows(X, self.X_pending)
        self._held = self._nodes(X)
        self._anchors: list[_Anchor] = []
        self._held_draws = []
        points = _joined(self._held)
        for index, belief in enumerate(self._criterion.beliefs):
            values = self._criterion.values(belief, points)
            covariance = belief.covariance(values, values)
            whiten = inverse_factor(covariance, belief.rounding(values))
            normals = self._normals(index, False, points)
            self._anchors.append(_Anchor(values, whiten, normals))
            self._held_draws.append(
                _by_setting(values.mean, covariance @ whiten, normals, len(self._held.points))
            )
        self._to_beat = self._risks(self._held_draws, self._held).amax(1, keepdim=True)

    def _normals(self, output: int, is_candidate: bool, points: Tensor) -> Tensor:
        streams = 2 * len(self._criterion.beliefs)
        normals = _base_samples(
            2 * output + is_candidate, streams, points.shape[-2], self._num_samples, self._seed
        )
        return tensor_like(normals, points)

    def _nodes(self, X: Tensor) -> Nodes:
        """For `... x q x d`, with q as the first dimension."""
        return self._criterion.stencil(X.movedim(-2, 0))

    def _draws(self, nodes: Nodes) -> list[Tensor]:
        """Each output at the nodes, given the anchors' draws: `S x q x ... x k`."""
        points, draws = _joined(nodes), []
        for index, (belief, anchor) in enumerate(zip(self._criterion.beliefs, self._anchors, strict=True)):
            values = self._criterion.values(belief, points)
            shared = matmul(belief.covariance(values, anchor.values), anchor.whiten)
            own = cholesky(
                belief.covariance(values, values) - shared @ shared.mT, 4 * belief.rounding(values)
            )
            normals = torch.cat([anchor.normals, self._normals(index, True, points)])
            draws.append(_by_setting(values.mean, torch.cat([shared, own], -1), normals, len(nodes.points)))
        return draws

    def _risks(self, draws: list[Tensor], nodes: Nodes) -> Tensor:
        return self._criterion.score(draws, self._criterion.noise(nodes.points), nodes)

    def _slacks(self, draws: list[Tensor], nodes: Nodes) -> Tensor:
        """`S x q x ... x c`, in units of their spread over the draws."""
        slacks = self._criterion.slacks(draws, self._criterion.noise(nodes.points), nodes)
        return slacks / root(slacks.var(0) + 1e-12)

    def _log_gain(self, X: Tensor) -> Tensor:
        nodes = self._nodes(X)
        draws = self._draws(nodes)
        gain = log_positive_part(self._risks(draws, nodes) - self._to_beat.unsqueeze(2))
        if self._criterion.limits:
            gain = gain * self._has_incumbent + log_fatmoid(self._slacks(draws, nodes), tau=0.05).sum(-1)
        return log_mean(gain[:, 0] if X.shape[-2] == 1 else fatmax(gain, dim=1, tau=0.01))

    def probe(self, center: Tensor) -> Tensor:
        """Where to run for each chosen region: `... x d` to the same shape, always within the bounds."""
        prober = Prober(self._criterion.given(self.X_pending), self._domain, self._rule, self._seed)
        return prober(center.detach(), self._sensitivity)

    def _sensitivity(self, center: Tensor) -> Sensitivity:
        """How the comparison of `center` (`... x d`) with the incumbent moves with f, draw by draw."""
        X = join_rows(center.unsqueeze(-2), self.incumbent.unsqueeze(-2))
        with torch.no_grad():
            nodes = self._nodes(X)
            draws = self._draws(nodes)
        with torch.enable_grad():
            draws = [part.requires_grad_() for part in draws]
            scores = self._risks(draws, nodes)
            lead = scores[:, 0] - scores[:, 1]
            # A candidate that is the incumbent leaves nothing to compare, but its own risk is still worth knowing.
            lead = lead + 0.05 * scores[:, 0]
            total = (lead / root(lead.detach().var(0)) * self._has_incumbent).sum()
            if self._criterion.limits:
                slacks = self._criterion.slacks(draws, self._criterion.noise(nodes.points), nodes)[:, 0]
                holds = (slacks.detach() > 0).to(slacks).mean(0)
                doubt = (4 * holds * (1 - holds)).sqrt() + 0.05
                total = total + (doubt * slacks / root(slacks.detach().var(0))).sum()
            slopes = torch.autograd.grad(total, draws)
        return Sensitivity(_joined(nodes), [slope.movedim((0, 1), (-3, -2)).flatten(-2) for slope in slopes])


@lru_cache(maxsize=32)
def _base_samples(stream: int, streams: int, size: int, count: int, seed: int) -> np.ndarray:
    """`size x count` normals in opposite pairs, independent between streams.

    The first rows carry most of the variance, and are quasi-random. Later Sobol dimensions would correlate.
    """
    half = (count + 1) // 2
    leading = ndtri(sobol(half, 8 * streams, seed)[:, stream::streams].T)
    rest = np.random.default_rng([seed % 2**32, stream]).standard_normal((size, half))
    normals = np.concatenate([leading, rest])[:size]
    return np.concatenate([normals, -normals], axis=1)


def _joined(nodes: Nodes) -> Tensor:
    """`q x ... x k x d` to `... x qk x d`."""
    return nodes.points.movedim(0, -3).flatten(-3, -2)


def _by_setting(mean: Tensor, factor: Tensor, normals: Tensor, q: int) -> Tensor:
    """mean + factor · normals, from `... x qk`, `... x qk x r` and `r x S`, as `S x q x ... x k`."""
    # One product, because each pass over the draws costs as much as the algebra.
    draws = torch.cat([factor, mean.unsqueeze(-1)], dim=-1) @ torch.cat(
        [normals, torch.ones_like(normals[:1])]
    )
    return draws.unflatten(-2, (q, -1)).movedim((-1, -3), (0, 1))


class SweetSpotExpectedImprovement(RiskImprovement):
    """How much the risk of the region around x is expected to beat the incumbent's, in the same draw of f.

    Maximising it chooses a region, and `probe` then says where in that region to run. Under a bounded
    perturbation, `incumbent` is the best region by the posterior mean among those that hold a run. Under an
    unbounded one, or in a context, it is the best region of all.

    Args:
        model: A model of f, with one output.
        perturbation: How the inputs vary.
        bounds: `2 x d`, the settings that can be chosen and run.
        risk: "worst_case", "expectation", "var", "cvar", or one of BoTorch's risk measures.
        maximize: Whether a large f is good.
        level: Of "var" and "cvar": the share of cases that are at least as good.
        probe: "most_uncertain", "center", "worst_predicted", "random" or "most_informative". The default is the
            first, or under Gaussian scatter the last.
        context: `{column: value}`, the present values of measured columns.
        X_pending: `p x d`, regions already chosen, which a candidate has to beat too.
        X_baseline: `n x d`, the runs, by default the model's training inputs.
        num_samples: The number of draws of f.
        seed: Of the draws.
    """

    _log = False

    def __init__(
        self,
        model: Model,
        perturbation: Perturbation,
        bounds: Tensor,
        risk: str | RiskMeasureMCObjective = "worst_case",
        maximize: bool = True,
        *,
        level: float = 0.9,
        probe: str | None = None,
        context: Mapping[int, float | Tensor] | None = None,
        X_pending: Tensor | None = None,
        X_baseline: Tensor | None = None,
        num_samples: int = 128,
        seed: int = 0,
    ) -> None:
        domain = domain_of(model, bounds).within(context)
        criterion = extremum_criterion(model, domain.low, perturbation, maximize, Risk(risk, level))
        is_bounded = not criterion.scatter.std.any()
        holds_a_run = is_bounded and not context
        runs = (
            baseline_inputs(model, X_baseline)
            if holds_a_run or X_baseline is not None
            else training_inputs(model)
        )
        probe = probe or ("most_uncertain" if is_bounded else "most_informative")
        super().__init__(model, criterion, domain, runs, probe, holds_a_run, X_pending, num_samples, seed)


class LogSweetSpotExpectedImprovement(SweetSpotExpectedImprovement):
    """The logarithm of `SweetSpotExpectedImprovement`, which keeps a slope where no draw improves."""

    _log = True
