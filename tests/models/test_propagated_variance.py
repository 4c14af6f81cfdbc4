import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from robustbo_torch import (
    Box,
    Empirical,
    Gaussian,
    IntegratedGP,
    PropagatedVariance,
    ReplicateVariance,
    fit_gp,
)
from tests.reference import UNIT, double, product_rule, set_gp, uniform, waves

POINTS = double([[0.3, 0.6], [0.04, 0.9]])


def by_quadrature(model, **scatter):
    variances = []
    for x in POINTS:
        nodes, weights = (torch.as_tensor(part) for part in product_rule(x, **scatter))
        means, weights = model.posterior(nodes).mean.detach(), weights / weights.sum()
        variances.append(weights @ (means - weights @ means).square())
    return torch.stack(variances)


@pytest.mark.parametrize("std", [(0.05, 0.1), (0.3, 0.0)])
def test_an_rbf_kernel_under_gaussian_scatter_needs_no_nodes(std):
    X = uniform(15, 2)
    model = set_gp(X, torch.cat([waves(X), 100 * X.prod(-1, keepdim=True)], dim=-1), kernel="default")
    found = PropagatedVariance(model, Gaussian(std), num_nodes=1)(POINTS)
    assert_close(found, by_quadrature(model, std=np.array(std), count=48), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("options", "perturbation", "scatter"),
    [
        ({"kernel": MaternKernel(ard_num_dims=2)}, Gaussian(0.05), {"std": 0.05}),
        ({"outcome_transform": Log()}, Gaussian(0.05), {"std": 0.05}),
        ({}, Box(0.1), {"half_width": 0.1}),
        ({}, Gaussian(0.08).truncated(UNIT), {"std": 0.08, "bounds": UNIT}),
    ],
)
def test_other_models_and_scatter_match_quadrature(options, perturbation, scatter):
    model = set_gp(**options)
    found = PropagatedVariance(model, perturbation)(POINTS)
    assert_close(found, by_quadrature(model, **scatter), rtol=2e-3, atol=0)


def test_a_failure_outside_the_edge_counts_as_spread():
    model, deviations = set_gp(), double([[0.0, 0.05], [0.1, 0.0], [-0.1, 0.0]])
    outcomes = model.posterior(POINTS[1] + deviations).mean.detach()
    outcomes[2] = -4.0
    found = PropagatedVariance(model, Empirical(deviations).failing_outside(UNIT, -4.0))(POINTS[1])
    assert_close(found, outcomes.var(0, correction=0))


@pytest.mark.parametrize("std", [1e-8, 1e-4, 0.02])
def test_a_nearly_singular_kernel_and_a_narrow_scatter_keep_their_digits(std):
    X = uniform(40, 1)
    variance = PropagatedVariance(fit_gp(X, X.square(), UNIT[:, :1], kernel="rbf"), Gaussian(std))
    points = double([[0.3], [0.7]])
    assert_close(variance(points), 4 * points.square() * std**2 + 2 * std**4, rtol=2e-3, atol=0)


def test_no_scatter_gives_no_variance():
    assert (PropagatedVariance(set_gp(), Gaussian(0.0))(POINTS) == 0).all()


@pytest.mark.parametrize("perturbation", [Gaussian(0.05), Box(0.1)])
def test_a_batch_equals_its_problems_and_has_gradients(perturbation):
    X, points = uniform(3, 10, 2), uniform(4, 3, 2, 2, seed=1)
    model = set_gp(X, kernel="default", input_transform=None)
    with torch.device("meta"):
        variance = PropagatedVariance(model, perturbation)
        found = variance(points)
    for problem in range(3):
        alone = PropagatedVariance(set_gp(X[problem], kernel="default", input_transform=None), perturbation)
        assert_close(found[:, problem], alone(points[:, problem]))
    assert torch.autograd.gradcheck(variance, points[0, :, :1].requires_grad_())


def test_scatter_is_never_counted_twice():
    model = set_gp()
    found = PropagatedVariance(IntegratedGP(model, Gaussian(0.1)), Gaussian(0.1))(POINTS)
    assert_close(found, by_quadrature(model, std=0.1))
    with pytest.raises(UnsupportedError, match="twice"):
        PropagatedVariance(set_gp(input_transform=InputPerturbation(POINTS)), Gaussian(0.1))


def test_sources_of_variance_add():
    X = uniform(6, 2).repeat(2, 1)
    learnt, scatter = ReplicateVariance(X, uniform(12, 1), UNIT), PropagatedVariance(set_gp(), Gaussian(0.1))
    total = sum([learnt, scatter]) + 0.5 + (lambda X: X[..., 0])
    assert_close(total(POINTS), learnt(POINTS) + scatter(POINTS) + 0.5 + POINTS[:, :1])
