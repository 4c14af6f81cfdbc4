"""The one calibration: how far a GP errs near a point, as against what it expects to.

Every member is as rough everywhere, but a search ends where a response is least typical: on a kink, or at a
peak. The standardised leave-one-out residuals r of k runs nearby, and a prior that is worth one more, give a
posterior for the factor on the variance there. It is typically (1 + Σ r²) / (k + 1), and has the mean
(1 + Σ r²) / (k - 1). The GP's own error keeps at most the first, and the whole is at least the second and at
least one. A GP that is wrong in this way is wrong alike all around, so all points share the rest.
"""

import torch
from torch import Tensor

from robustbo_torch.models.posterior.belief import Belief

# About so many runs count. No residual counts for more than five sd.
_NEIGHBOURS, _LARGEST = 3, 25
# Runs crowd where a response looks best, so their residuals flatter the rest of the domain. Without this
# factor on the errors there, twice as many loops stop short of their margin.
_ELSEWHERE = 1.4


@torch.no_grad()
def local_factors(belief: Belief, X: Tensor) -> Tensor:
    """On the sd of the shared error, and on that of the GP's own, at `X` (`... x n x d`): `... x n x 2`."""
    prior, runs = belief.output.prior, belief.output.X
    residual, variance = belief.left_out()
    total = 1 + _NEIGHBOURS * (residual.square() / variance).clamp_max(_LARGEST)
    factors = total.unsqueeze(-1) / X.new_tensor([_NEIGHBOURS + 1, _NEIGHBOURS - 1])
    # A residual says nothing of the GP as far as it is noise.
    factors = 1 + (factors - 1) * (1 - belief.output.noise / variance).unsqueeze(-1)
    apart = (
        prior.variance(X).unsqueeze(-1) + prior.variance(runs).unsqueeze(-2) - 2 * prior.covariance(X, runs)
    )
    apart = apart.clamp_min(torch.finfo(X.dtype).tiny ** 0.5)
    reach = apart.kthvalue(min(_NEIGHBOURS, runs.shape[-2]), keepdim=True).values
    # Weights that fade keep it continuous, so that the errors at two near points still cancel.
    weights = (1 + apart / reach) ** -4
    typical, mean = (weights @ factors / weights.sum(-1, keepdim=True)).unbind(-1)
    own = typical.clamp(0, 1)
    return torch.stack([mean.clamp_min(1) - own, own], dim=-1).sqrt()


def far_apart(factors: Tensor) -> Tensor:
    """`local_factors` for points all over a domain, where the whole error is the GP's own."""
    return torch.nn.functional.pad(_ELSEWHERE * factors.norm(dim=-1, keepdim=True), (1, 0))
