"""The one calibration: how far a GP errs near a point, as against what it expects to.

Every member is as rough everywhere, but a search ends where a response is least typical: on a kink, or at a
peak. So the size of the error has a posterior of its own at each point, from the leave-one-out residuals z of
about k runs nearby and a prior worth one run: s² = (1 + Σ z²) / χ², on k + 1 degrees of freedom.
"""

import torch
from torch import Tensor

from robustbo_torch.models.posterior.belief import Belief

NEIGHBOURS = 3
DEGREES = NEIGHBOURS + 1


@torch.no_grad()
def local_scale(belief: Belief, X: Tensor) -> Tensor:
    """√((1 + Σ z²) / (k + 1)) at each of `X` (`... x n x d`): `... x n`."""
    prior, runs = belief.output.prior, belief.output.X
    residual, variance = belief.left_out()
    squares = (residual.square() / variance).clamp_max(25)
    apart = (
        prior.variance(X).unsqueeze(-1) + prior.variance(runs).unsqueeze(-2) - 2 * prior.covariance(X, runs)
    )
    apart = apart.clamp_min(torch.finfo(X.dtype).tiny ** 0.5)
    reach = apart.kthvalue(min(NEIGHBOURS, runs.shape[-2]), keepdim=True).values
    # Weights that fade keep it continuous, so that the errors at two near points still cancel.
    weights = (1 + apart / reach) ** -4
    total = NEIGHBOURS * (weights * squares.unsqueeze(-2)).sum(-1) / weights.sum(-1)
    return ((1 + total) / DEGREES).sqrt()
