"""A few of many settings, chosen to cover the most hypervolume."""

import torch
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from robustbo_torch.decisions.several.compromise import Compromise

# With many goals the boxes multiply, and further settings are chosen by their distance from the others.
_MOST_BOXES = 500
# In the unit cube: nearer than this, two settings are one.
_SAME = 2e-4


def best_cover(count: int, goal: Compromise, merits: Tensor, U: Tensor, has_compromise: bool) -> Tensor:
    """`_covering` for each problem of `k x batch x w x m` and `k x batch x d`: `j x batch x 2`."""
    scaled = goal.scaled(merits).reshape(len(U), -1, *merits.shape[-2:])
    own = [scaled, U.reshape(len(U), -1, U.shape[-1])]
    if has_compromise:
        own.append(goal.desirability(merits).view(scaled.shape[:-1]))
    # BoTorch makes some of its tensors on the default device.
    with torch.device(U.device):
        chosen = [_covering(count, *each) for each in zip(*(part.unbind(1) for part in own), strict=True)]
    places = torch.arange(max(map(len, chosen)), device=U.device)
    return torch.stack([c[places.clamp_max(len(c) - 1)] for c in chosen], dim=1).view(-1, *U.shape[1:-1], 2)


def _covering(count: int, scaled: Tensor, U: Tensor, desirability: Tensor | None = None) -> Tensor:
    """At most `count` undominated pairs of a setting and a way (`j x 2`), each adding the most hypervolume.

    `scaled` (`k x w x m`) has the reference point at zero, and `U` (`k x d`) has the settings. With their
    `desirability` (`k x w`), the most desirable is chosen first.
    """
    points, ways = scaled.flatten(0, 1), scaled.shape[1]
    is_open = points.isfinite().all(-1)
    if not (points > 0).all(-1).any():
        points = points - points[is_open].amin(0) + 0.1
    is_open &= (points > 0).all(-1)
    is_open[is_open.clone()] = is_non_dominated(points[is_open])
    boxes = FastNondominatedPartitioning(torch.zeros_like(points[0]))
    low, high = torch.zeros_like(points[:1]), torch.full_like(points[:1], torch.inf)
    chosen: list[int] = []
    while len(chosen) < count and is_open.any():
        options = is_open.nonzero()[:, 0]
        if desirability is not None and not chosen:
            gains = desirability.flatten()[options]
        elif len(low) <= _MOST_BOXES:
            gains = (points[options, None].minimum(high) - low).clamp_min(0).prod(-1).sum(-1)
        else:
            gains = torch.cdist(points[options], points[chosen]).amin(-1)
        chosen.append(int(options[gains.argmax()]))
        is_open &= ((U - U[chosen[-1] // ways]).abs().amax(-1) > _SAME).repeat_interleave(ways)
        if len(low) <= _MOST_BOXES:
            boxes.update(points[chosen[-1:]])
            low, high = boxes.get_hypercell_bounds()
    order = torch.tensor(chosen, device=U.device)[points[chosen, 0].argsort(descending=True)]
    return torch.stack([order // ways, order % ways], dim=-1)
