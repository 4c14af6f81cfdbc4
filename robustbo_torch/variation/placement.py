"""Where a setting lands, for any case and any values of the standard factors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.variation.scatter import Scatter, combinations


def squeezed(
    scatter: Scatter, center: Tensor, shifts: Tensor, values: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Confines each part in turn to where the later ones can still land inside, weighed by that chance.

    Points and weights then move continuously with the setting, so the edge shows in the gradient. `shifts`
    are of the finite parts, and `values` has the factors of each continuous one.
    """
    point = center + shifts
    extents = [part.extent(center, 6) for part in scatter.continuous]
    is_moved = torch.stack([part.varies for part in scatter.continuous]).any(0)
    share = (is_moved | (point >= scatter.low) & (point <= scatter.high)).all(-1).to(center)
    for i, (part, z) in enumerate(zip(scatter.continuous, values, strict=True)):
        low = scatter.low - point - sum(most for _, most in extents[i + 1 :])
        high = scatter.high - point - sum(least for least, _ in extents[i + 1 :])
        offsets, chance = part.confined(z, center, low, high)
        point, share = point + offsets, share * chance
    return point, share


class Placement:
    """For a scatter with continuous parts. Its finite parts make at `most` so many cases, with `chances`."""

    def __init__(self, scatter: Scatter, most: int) -> None:
        self.scatter = scatter
        self._finite = [part.thinned(most, False, 0) for part in scatter.finite]
        cases, chances = combinations(self._finite, most, 0)
        self._cases = torch.as_tensor(cases, device=scatter.zero.device)
        self.chances = tensor_like(chances, scatter.zero)
        self.factors = tuple(factor for part in scatter.continuous for factor in part.factors)

    def __call__(self, X: Tensor, case: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Settings `... x d`, cases `... x k` and factors `... x k x f`, to points `... x k x d`.

        The factors stand for their quantiles inside any edge, and the chance of that (`... x k`) comes too.
        """
        scatter, center = self.scatter, self.scatter.center(X)
        picks = zip(self._finite, self._cases[case].unbind(-1), strict=True)
        shifts = sum((part.offsets(index, center) for part, index in picks), torch.zeros_like(center))
        values = z.split([len(part.factors) for part in scatter.continuous], dim=-1)
        if scatter.has_edge:
            points, share = squeezed(scatter, center, shifts, values)
            return scatter.to_model(points.clamp(scatter.low, scatter.high), center), share
        offsets = (part.offsets(each, center) for part, each in zip(scatter.continuous, values, strict=True))
        return scatter.to_model(sum(offsets, center + shifts), center), z.new_ones(())
