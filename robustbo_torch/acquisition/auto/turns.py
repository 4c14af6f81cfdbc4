"""Where `auto` searches. Once the best setting is known, some runs go to other optima."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from robustbo_torch.acquisition.auto.methods import automatic, where_runs_reach
from robustbo_torch.acquisition.auto.situation import Situation
from robustbo_torch.acquisition.long_shot import LongShot
from robustbo_torch.decisions.hills import another_hill
from robustbo_torch.optim.domain import Domain

_OF_THE_WHOLE_RANGE = "promises the most, by the model"
_OF_ANOTHER_HILL = "looks for another optimum, since the best one is known"
_OF_A_LONG_SHOT = "tests where the model could most easily have missed a better setting"


class Search(NamedTuple):
    """What to maximise, where and why, with the best setting so far if the method knows it."""

    acquisition: Callable[[Tensor], Tensor]
    domain: Domain
    incumbent: Tensor | None
    reason: str

    @classmethod
    def of(cls, acquisition: Callable[[Tensor], Tensor], domain: Domain) -> "Search":
        return cls(acquisition, domain, getattr(acquisition, "incumbent", None), _OF_THE_WHOLE_RANGE)


def _is_a_turn(now: Situation, every: int) -> bool:
    """Of a rule that takes one in `every` runs, for one outcome without limits and a readable model."""
    criterion = now.criterion
    is_plain = criterion.goal.is_outcome and not (criterion.limits or now.wants_a_front)
    return bool(every) and now.step % every == 0 and is_plain and criterion.beliefs[0].is_exact


def _is_another_hills_turn(now: Situation) -> bool:
    domain, runnable = now.domain, now.runnable or now.domain
    is_box = runnable.pool is None and domain.pool is None and not (domain.equalities or domain.sparse)
    every = now.defaults.runs_a_turn_in_an_environment if now.measured else now.defaults.runs_a_turn
    return _is_a_turn(now, every) and now.criterion.averaged is not None and is_box


def automatic_search(now: Situation) -> Search:
    """`automatic`, and the part of `now.runnable` to search."""
    runnable = now.runnable or now.domain
    if not _is_another_hills_turn(now):
        return Search.of(automatic(now), runnable)
    focus = another_hill(now.informed, runnable, now.runs, now.seed)
    acquisition = automatic(replace(now, domain=focus(now.domain), runnable=runnable))
    # Until the best is known, a focus narrows nothing.
    reason = _OF_ANOTHER_HILL if focus.columns.any() else _OF_THE_WHOLE_RANGE
    return Search(acquisition, focus(runnable), focus.best, reason)


def long_shot(now: Situation, incumbent: Tensor | None) -> Search | None:
    """The search for a setting that beats the `incumbent` against the model's odds, if it is its turn.

    It pays under a tail. A mean has `another_hill`, and a worst case explores enough by its optimism.
    """
    is_tail = now.criterion.risk.is_tail and now.criterion.averaged is None
    if incumbent is None or not (is_tail and _is_a_turn(now, now.defaults.runs_a_long_shot)):
        return None
    criterion, runnable = where_runs_reach(now, now.informed), now.runnable or now.domain
    shot = LongShot(criterion, incumbent, now.defaults.long_shot_margin, runnable, now.seed)
    return Search(shot, runnable, incumbent, _OF_A_LONG_SHOT)
