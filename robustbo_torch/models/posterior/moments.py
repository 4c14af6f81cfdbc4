"""The mean and covariance of any BoTorch posterior."""

import math
from functools import partial
from typing import Any, TypeGuard, cast

import torch
from botorch.models import KroneckerMultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from botorch.sampling.get_sampler import get_sampler
from scipy.special import eval_hermitenorm, roots_hermitenorm
from torch import Tensor

from robustbo_torch.numerics import tensor_like


def joint_moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """At `X` (`... x q x d`): the mean, `... x m x q`, and the covariance, `... x m x q x m x q`."""
    # A Kronecker model's own posterior has its covariance only in draws, and no gradient in a batch.
    posterior = (
        partial(GPyTorchModel.posterior, model)
        if isinstance(model, KroneckerMultiTaskGP)
        else model.posterior
    )
    with torch.device(X.device):
        return _moments(posterior(X))


def observation_variance(model: Model, X: Tensor, observation_noise: bool | Tensor = True) -> Tensor:
    """What `observation_noise` adds to the variance at `X` (`... x q x d`): `... x q x m`."""
    with torch.device(X.device):
        noisy: Any = model.posterior(X, observation_noise=observation_noise)
        latent: Any = model.posterior(X)
        difference = (_variance(noisy) - _variance(latent)).clamp_min(0)
    return difference.mean(-3) if isinstance(latent, GaussianMixturePosterior) else difference


def _variance(posterior: Any) -> Tensor:
    try:
        return posterior.variance
    except NotImplementedError:
        mean, covariance = _moments(posterior)
        return covariance.flatten(-4, -3).flatten(-2).diagonal(0, -2, -1).view_as(mean).mT


def is_gaussian(posterior: Posterior) -> TypeGuard[GPyTorchPosterior]:
    """With a covariance to read. That of a Kronecker model is only in its draws."""
    return isinstance(posterior, GPyTorchPosterior) and not isinstance(posterior, MultitaskGPPosterior)


def _moments(posterior: Posterior) -> tuple[Tensor, Tensor]:
    if is_gaussian(posterior):
        mean, covariance = gaussian_moments(posterior)
        if isinstance(posterior, GaussianMixturePosterior):
            spread = mean - mean.mean(-3, keepdim=True)
            between = spread[..., None, None] * spread[..., None, None, :, :]
            return mean.mean(-3), (covariance + between).mean(-5)
        return mean, covariance
    if isinstance(posterior, PosteriorList):
        return _independent([_moments(part) for part in posterior.posteriors])
    if isinstance(posterior, TransformedPosterior) and type(posterior._posterior) is GPyTorchPosterior:
        return _transformed(posterior)
    draws = get_sampler(cast(Any, posterior), torch.Size([1024]), seed=0)(posterior).mT
    spread = (draws - draws.mean(0)) / math.sqrt(len(draws))
    mean = posterior.mean.mT if isinstance(posterior, GPyTorchPosterior) else draws.mean(0)
    return mean, torch.einsum("s...ij,s...kl->...ijkl", spread, spread)


def gaussian_moments(posterior: GPyTorchPosterior) -> tuple[Tensor, Tensor]:
    mean, covariance = posterior.mean.mT, posterior.distribution.covariance_matrix
    batch, (m, q) = covariance.shape[:-2], mean.shape[-2:]
    if m > 1 and posterior.distribution._interleaved:
        return mean, covariance.reshape(*batch, q, m, q, m).transpose(-4, -3).transpose(-2, -1)
    return mean, covariance.reshape(*batch, m, q, m, q)


def _independent(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    mean = torch.cat([mean for mean, _ in parts], dim=-2)
    covariance = mean.new_zeros(*mean.shape, *mean.shape[-2:])
    start = 0
    for part_mean, part in parts:
        outputs = slice(start, start + part_mean.shape[-2])
        covariance[..., outputs, :, outputs, :] = part
        start = outputs.stop
    return mean, covariance


def _transformed(posterior: TransformedPosterior) -> tuple[Tensor, Tensor]:
    """For g(f) with f Gaussian, by Mehler's expansion: cov = Σ cₖ c'ₖ ρᵏ, with Hermite coefficients cₖ."""
    mean, covariance = gaussian_moments(cast(GPyTorchPosterior, posterior._posterior))
    flat = covariance.flatten(-4, -3).flatten(-2, -1)
    sd = flat.diagonal(dim1=-2, dim2=-1).clamp_min(torch.finfo(flat.dtype).tiny ** 0.5).sqrt()
    rho = (flat / sd.unsqueeze(-1) / sd.unsqueeze(-2)).clamp(-1, 1)
    nodes, weights = roots_hermitenorm(32)
    z = tensor_like(nodes, mean).view(-1, *[1] * mean.dim())
    values = posterior._sample_transform((mean + z * sd.view_as(mean)).mT).mT.flatten(-2).movedim(0, -1)
    coefficients = [
        values
        @ tensor_like(
            weights / weights.sum() * eval_hermitenorm(k, nodes) / math.sqrt(math.factorial(k)), mean
        )
        for k in range(11)
    ]
    total = torch.zeros_like(rho)
    for coefficient in reversed(coefficients[1:]):
        total = rho * (total + coefficient.unsqueeze(-1) * coefficient.unsqueeze(-2))
    return coefficients[0].view_as(mean), total.view_as(covariance)
