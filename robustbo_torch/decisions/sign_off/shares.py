"""How much of an outcome's variance each source of variation causes: Sobol's main effects."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from robustbo_torch.decisions.nodes import variance_over
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.scatter import Scatter

Response = Callable[[Tensor], Tensor]


@torch.no_grad()
def total_variance(response: Response, scatter: Scatter, x: Tensor) -> Tensor:
    """Of `response` (`k x d` to `k`) around the setting `x` (`d`), within any edge."""
    points, weights = Cubature(scatter, 8192, most=8192)(x)
    return variance_over(response(points), weights)[0]


@torch.no_grad()
def main_variance(
    response: Response, scatter: Scatter, x: Tensor, source: Scatter, columns: Sequence[int]
) -> Tensor:
    """Var E[response | `columns`], where those vary as in `source`, and all others as in `scatter`."""
    own, own_weights = Cubature(source, 32, most=128)(x)
    others, weights = Cubature(scatter, 128, most=128)(x)
    points = others.repeat(len(own), 1, 1)
    points[..., columns] = own[:, None, columns]
    means = response(points.flatten(0, 1)).view(len(own), -1) @ weights / weights.sum()
    return variance_over(means, own_weights)[0]
