import pytest
import torch
from botorch.acquisition import ExpectedImprovement, qExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from robustbo_torch import (
    ContextualExpectedImprovement,
    ContextualKnowledgeGradient,
    LogContextualKnowledgeGradient,
    optimize_in_context,
)
from tests.reference import UNIT, double, set_gp, uniform

MODEL = set_gp()
LINE = torch.linspace(0, 1, 201, dtype=torch.float64)


def slice_at(environment):
    return torch.stack([torch.full_like(LINE, environment), LINE], dim=-1)


def test_improvement_is_on_the_best_mean_under_the_present_environment():
    X = slice_at(0.9)
    for maximize, best in ((True, torch.max), (False, torch.min)):
        best_mean = best(MODEL.posterior(X).mean).detach()
        expected = ExpectedImprovement(MODEL, best_mean, maximize=maximize)(X[::20, None])
        ours = ContextualExpectedImprovement(MODEL, UNIT, {0: 0.9}, maximize)(X[::20, None])
        assert_close(ours, expected, rtol=1e-2, atol=1e-5)


def test_a_batch_improves_as_botorchs_does():
    X = slice_at(0.9)
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    expected = qExpectedImprovement(MODEL, MODEL.posterior(X).mean.max().detach(), sampler)(X[[120, 200]])
    assert_close(
        ContextualExpectedImprovement(MODEL, UNIT, {0: 0.9})(X[[120, 200]]), expected, rtol=0.05, atol=0
    )


def test_the_knowledge_gradient_is_the_mean_rise_of_each_environments_best():
    x = double([[0.4, 0.3]])
    z = torch.special.ndtri((torch.arange(2000, dtype=torch.float64) + 0.5) / 2000)
    rises = []
    for environment in (0.3, 0.6):
        posterior = MODEL.posterior(torch.cat([slice_at(environment), x]))
        mean = posterior.mean[:-1]
        slopes = posterior.distribution.covariance_matrix[:-1, -1:]
        slopes = slopes / MODEL.posterior(x, observation_noise=True).variance.sqrt()
        rises.append((mean + slopes * z).amax(0).mean() - mean.max())
    acquisition = ContextualKnowledgeGradient(MODEL, UNIT, [0], environments=double([[0.3], [0.6]]))
    assert_close(acquisition(x)[0], sum(rises) / 2, rtol=0.1, atol=0)


def test_a_pending_run_keeps_its_environment_and_is_not_asked_again():
    acquisition = LogContextualKnowledgeGradient(MODEL, UNIT, [0], X_pending=uniform(1, 2))
    X, _ = optimize_in_context(
        acquisition, UNIT, {0: 0.25}, q=2, sequential=True, raw_samples=32, num_restarts=3
    )
    assert (X[:, 0] == 0.25).all() and (X[0] - X[1]).abs().max() > 0.02
    assert torch.equal(acquisition.X_pending, uniform(1, 2))


@pytest.mark.parametrize("environments", [[0.3, 0.6], [[0.3, 0.6]], torch.zeros(0, 1), [[torch.nan]]])
def test_bad_environments_are_named(environments):
    with pytest.raises(ValueError, match=r"^environments (must be k x 1|has a NaN)"):
        ContextualKnowledgeGradient(MODEL, UNIT, [0], environments=environments)
