"""Inputs that do next to nothing, by the models. Runs that differ only in those are no alternatives."""

from dataclasses import replace

import torch
from torch import Tensor

from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.domain import Domain
from robustbo_torch.study.advice.surrogate import Surrogate

# The settings at which each input is moved. Enough to tell a strong input from an idle one.
_BASES = 16


@torch.no_grad()
def idle_columns(surrogate: Surrogate, box: Domain, share: float) -> Tensor:
    """Which numeric columns (`d`) have under this `share` of the strongest's variance, in every outcome."""
    X, others = replace(box, pool=None).sample(2 * _BASES, 0).chunk(2)
    eye = torch.eye(X.shape[-1], dtype=torch.bool, device=X.device)
    moved = others.where(eye.unsqueeze(-2), X)
    is_idle = box.ordered
    for model in surrogate.outcomes.values():
        belief = model.belief
        change = in_chunks(belief.mean, moved.flatten(0, 1), belief.cost).view(-1, len(X)) - belief.mean(X)
        effects = change.square().mean(-1)
        is_idle = is_idle & (effects < share * effects.max())
    return is_idle


@torch.no_grad()
def may_be_equal(surrogate: Surrogate, pair: Tensor, negligible: float) -> bool:
    """Whether no outcome differs at `pair` (`2 x d`) by two sd, plus a `negligible` share of its spread."""
    contrast = pair.new_tensor([1.0, -1.0])
    for model in surrogate.outcomes.values():
        values = model.belief.at(pair)
        sd = (contrast @ model.belief.covariance(values, values) @ contrast).clamp_min(0).sqrt()
        if (contrast @ values.mean).abs() > 2 * sd + negligible * model.latent_scale:
            return False
    return True
