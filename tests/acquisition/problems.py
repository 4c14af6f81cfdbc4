"""Small fitted problems, and dense references that share no code with the library."""

from functools import cache

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from scipy.stats import qmc

from robustbo_torch import fit_gp


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def unit_bounds(dim):
    return tensor([[0.0] * dim, [1.0] * dim])


def points(count, dim, seed=0):
    return tensor(qmc.LatinHypercube(dim, seed=np.random.default_rng(seed)).random(count))


def runs(count=14, dim=2, seed=0):
    X = points(count, dim, seed)
    return X, (torch.sin(7 * X + seed) + X).sum(-1, keepdim=True)


@cache
def fitted(count=14, dim=2, seed=0):
    return fit_gp(*runs(count, dim, seed), unit_bounds(dim))


def fixed_gp(X, Y, noise=1e-3, lengthscale=0.2, **options):
    """BoTorch's own GP with set hyperparameters, so that comparisons do not hang on a fit."""
    model = SingleTaskGP(X, Y, **options)
    model.covar_module.lengthscale, model.likelihood.noise = lengthscale, noise
    return model.eval()


def rescaled_pair(stretch, shift, gain):
    """One problem in two sets of units: the two models, and the bounds of the second."""
    X, Y = runs()
    bounds = shift + stretch * unit_bounds(2)
    return (
        fixed_gp(X, Y, input_transform=Normalize(2, bounds=unit_bounds(2))),
        fixed_gp(shift + stretch * X, gain * Y, input_transform=Normalize(2, bounds=bounds)),
        bounds,
    )


def batch_and_singles(count=3):
    data = [runs(seed=seed) for seed in range(count)]
    return fixed_gp(*map(torch.stack, zip(*data, strict=True))), [fixed_gp(*each) for each in data]


def log_outcome_gp():
    """A model whose posterior is not Gaussian."""
    X, Y = runs(8, 1)
    return fixed_gp(X, Y.exp(), outcome_transform=Log())


def dense_box(half_width, side=61):
    axes = [torch.linspace(-h, h, side if h else 1, dtype=torch.float64) for h in half_width]
    return torch.cartesian_prod(*axes).view(-1, len(axes))


def dense_disc(radius):
    angles = torch.linspace(0, 2 * torch.pi, 1501, dtype=torch.float64)
    square = dense_box([radius, radius])
    return torch.cat(
        [radius * torch.stack([angles.cos(), angles.sin()], -1), square[square.norm(dim=-1) < radius]]
    )


@torch.no_grad()
def mean_and_sd(model, X):
    """By BoTorch's own posterior, `... x d` to `...`."""
    posterior = model.posterior(X.reshape(-1, 1, X.shape[-1]))
    return posterior.mean.view(X.shape[:-1]), posterior.variance.sqrt().view(X.shape[:-1])


def gradient(function, X):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(function(X).sum(), X)[0]


@torch.no_grad()
def finite_differences(function, X, step=1e-5):
    """For `b x q x d` to `b`."""
    moves = step * torch.eye(X[0].numel(), dtype=X.dtype).view(-1, 1, *X.shape[1:])
    return ((function(X + moves) - function(X - moves)) / (2 * step)).T.reshape(X.shape)
