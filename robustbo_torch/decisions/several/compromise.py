"""Several goals as one: the weighted geometric mean of their linear desirabilities.

A goal's merit is its value times its sign, so that a larger one is always better.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from robustbo_torch.decisions.goals import Goal, Outputs, root
from robustbo_torch.models.fit.warps import Warp

# What a search gives for merit that desirability ignores, so that it never ends on a dominated setting.
CREDIT = 1e-3


@dataclass(frozen=True, eq=False)
class Compromise(Goal):
    """`acceptable` and `ideal` (`batch x m`) are the merits of desirability 0 and 1. `weights` is `m`."""

    goals: tuple[Goal, ...]
    acceptable: Tensor
    ideal: Tensor
    weights: Tensor

    @property
    def parts(self) -> tuple[Goal, ...]:
        return self.goals

    @property
    def outputs(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(output for goal in self.goals for output in goal.outputs)

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return all(goal.is_smooth for goal in self.goals)

    @property
    def signs(self) -> Tensor:
        return self.weights.new_tensor([goal.sign for goal in self.goals])

    def on(self, warps: Sequence[Warp]) -> Self:
        return replace(self, goals=tuple(goal.on(warps) for goal in self.goals))

    def scaled(self, merits: Tensor) -> Tensor:
        """`... x batch x k x m`, from 0 where they are just acceptable to 1 where they are ideal."""
        return (merits - self.acceptable.unsqueeze(-2)) / (self.ideal - self.acceptable).unsqueeze(-2)

    def desirability(self, merits: Tensor, rounding: float = 0.0) -> Tensor:
        """`... x k x m` to `... x k`. Where it would be zero, it is minus the distance from acceptable.

        With `rounding`, for a search, the corner at the ideal is rounded by about so much.
        """
        scaled, weights = self.scaled(merits), self.weights / self.weights.sum()
        capped = scaled.clamp_max(1)
        if rounding:
            capped = scaled - rounding * torch.nn.functional.softplus((scaled - 1) / rounding)
        mean = (weights * capped.clamp_min(torch.finfo(merits.dtype).tiny ** 0.5).log()).sum(-1).exp()
        shortfall = root((weights * scaled.clamp_max(0).square()).sum(-1))
        score = mean.where((scaled > 0).all(-1), -shortfall)
        return score + CREDIT * scaled.asinh().mean(-1) if rounding else score

    def utility(self, f: Outputs, variance: Outputs) -> Tensor:
        return self.desirability(stacked([goal.merit(goal.utility(f, variance)) for goal in self.goals]))

    def guided(self, f: Outputs, variance: Outputs, spread: Callable[[], Outputs]) -> Tensor:
        merits = stacked([goal.merit(goal.guided(f, variance, spread)) for goal in self.goals])
        return self.desirability(merits, rounding=0.003)

    def failed(self, value: float) -> float:
        return 0.0

    def report(self, utility: Tensor) -> Tensor:
        return utility.clamp(0, 1)


def stacked(merits: Sequence[Tensor]) -> Tensor:
    """One tensor `...` for each goal, to `... x m`."""
    # Each goal's numbers stay side by side in memory, which makes all later passes over them faster.
    return torch.stack(torch.broadcast_tensors(*merits)).movedim(0, -1)
