"""From any BoTorch model to beliefs."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from robustbo_torch.models.fit.model import SurrogateGP
from robustbo_torch.models.following import clear_caches
from robustbo_torch.models.posterior.belief import Belief
from robustbo_torch.models.posterior.moments import joint_moments, observation_variance
from robustbo_torch.models.posterior.priors import Prior
from robustbo_torch.models.posterior.reading import (
    ExactOutput,
    problem_shape,
    read_exact,
    refuse_perturbing_transforms,
    refuse_scattered_categories,
    training_inputs,
)
from robustbo_torch.models.posterior.warped import believe
from robustbo_torch.numerics import join_rows
from robustbo_torch.perturbations import Perturbation
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.scatter import Scatter


def read_beliefs(
    model: Model,
    like: Tensor,
    perturbation: Perturbation | None = None,
    maximize: bool = True,
    nodes: int = 128,
    verified: bool = False,
) -> list[Belief]:
    """One belief for each output of any model, whose inputs are like `like` (`... x d`).

    `nodes` is the size of the cubature where there is no closed form.
    """
    refuse_perturbing_transforms(model)
    runs = training_inputs(model)
    if runs is not None and runs.shape[-1] != like.shape[-1] and read_exact(model) is not None:
        raise ValueError(
            f"The model has {runs.shape[-1]} inputs, but the bounds or points have {like.shape[-1]}."
        )
    cubature = Cubature(Scatter(Perturbation() if perturbation is None else perturbation, like), nodes)
    refuse_scattered_categories(model, cubature.scatter)
    sign = 1.0 if maximize else -1.0
    outputs = read_exact(model)
    if outputs is not None and (verified or _agrees(model, outputs)):
        return [_conditioned(output, cubature, sign) for output in outputs]
    return [_matched_belief(model, index, like, cubature, sign) for index in range(model.num_outputs)]


def read_belief(
    model: Model,
    like: Tensor,
    perturbation: Perturbation | None = None,
    maximize: bool = True,
    nodes: int = 128,
) -> Belief:
    """`read_beliefs` for a method that takes a single output."""
    require_one_output(model)
    return read_beliefs(model, like, perturbation, maximize, nodes)[0]


def require_one_output(model: Model) -> None:
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"This method needs a model with one output, but the model has {model.num_outputs}. "
            "Fit one to the outcome that you want, or state the problem as a Study."
        )


def is_readable(model: Model, warped: bool = False) -> bool:
    """Whether beliefs come from the model's own kernel, which also makes its outputs independent.

    Unless `warped` is allowed, the outcomes themselves have to be Gaussian.
    """
    outputs = read_exact(model)
    return (
        outputs is not None
        and (warped or all(each.warp.is_linear for each in outputs))
        and _agrees(model, outputs)
    )


def _conditioned(output: ExactOutput, cubature: Cubature, sign: float) -> Belief:
    with torch.set_grad_enabled(
        torch.is_grad_enabled() and (output.X.requires_grad or output.y.requires_grad)
    ):
        return believe(output, cubature, sign)


@torch.no_grad()
def _agrees(model: Any, outputs: list[ExactOutput]) -> bool:
    """Guards against misreading: compares the posterior between a few runs with the model's own."""
    if isinstance(model, ModelList):
        return all(_agrees(part, read_exact(part) or []) for part in model.models)
    if isinstance(model, SurrogateGP):
        # It is made of the very parts that are read, and GPyTorch would take longer than all the rest.
        return True
    if _is_close(model, outputs):
        return True
    clear_caches(model)
    return _is_close(model, outputs)


def _is_close(model: Model, outputs: list[ExactOutput]) -> bool:
    runs = outputs[0].X
    X = 0.37 * runs[..., :4, :] + 0.63 * runs.flip(-2)[..., :4, :]
    mean, covariance = joint_moments(model, X)
    for index, output in enumerate(outputs):
        belief = _conditioned(output, Cubature(Scatter(Perturbation(), X), 1), 1.0)
        values = belief.at(X)
        scale = output.prior.variance(X).sqrt()
        tolerance = 1e-5 if X.dtype == torch.float64 else 1e-2
        errors = (
            (values.mean - mean[..., index, :]) / scale,
            (belief.variance(values) - covariance[..., index, :, index, :].diagonal(dim1=-2, dim2=-1))
            / scale.square(),
        )
        if not all((error.abs() <= tolerance).all() for error in errors):
            return False
    return True


def _matched_belief(model: Model, index: int, like: Tensor, cubature: Cubature, sign: float) -> Belief:
    """The Gaussian with the mean and covariance of an output's posterior, as a prior with no runs."""
    prior, nothing = _PosteriorPrior(model, index), like.new_zeros(*problem_shape(model), 0)
    runs = like.new_zeros(0, like.shape[-1])
    return Belief(ExactOutput(prior, runs, nothing, nothing, prior.run_variance), cubature, sign)


class _PosteriorPrior(Prior):
    _BLOCK = 256

    def __init__(self, model: Model, index: int) -> None:
        self._model, self._index = model, index

    def mean(self, X: Tensor) -> Tensor:
        means = [joint_moments(self._model, block)[0] for block in X.split(self._BLOCK, dim=-2)]
        return torch.cat(means, dim=-1)[..., self._index, :]

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        def cross(A: Tensor, B: Tensor) -> Tensor:
            joint = joint_moments(self._model, join_rows(A, B))[1]
            return joint[..., self._index, : A.shape[-2], self._index, A.shape[-2] :]

        rows, columns = A.split(self._BLOCK, dim=-2), B.split(self._BLOCK, dim=-2)
        return torch.cat([torch.cat([cross(a, b) for b in columns], dim=-1) for a in rows], dim=-2)

    def run_variance(self, X: Tensor) -> Tensor:
        return observation_variance(self._model, X)[..., self._index]
