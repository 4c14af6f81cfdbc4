"""The section of a spec for an outcome."""

import math
from typing import TYPE_CHECKING, Literal, Self

from pydantic import model_validator

from robustbo_torch.study.spec.fields import (
    Number,
    OpenRange,
    Positive,
    Probability,
    Section,
    Text,
    Texts,
    Width,
)
from robustbo_torch.study.spec.goals import GOALS, kind_of
from robustbo_torch.study.spec.goals.kind import TRADE_OFF_KEYS, GoalKind

if TYPE_CHECKING:
    GoalName = str
else:
    GoalName = Literal[*GOALS]

_KEYS_OF_GOALS = {"target", "low", "high", "probability", *TRADE_OFF_KEYS}


class Outcome(Section):
    """A quantity that a run measures, and what is wanted of it."""

    goal: GoalName
    """What is wanted of it. A limit has to hold, and is no part of the value."""
    target: Number | None = None
    """The value to hit."""
    weight: Positive = 1.0
    """Among several targets, or in the compromise between goals that compete."""
    acceptable: Number | None = None
    """Where goals compete: the value at which it is of no use."""
    ideal: Number | None = None
    """Where goals compete: the value past which nothing is gained."""
    low: Number | None = None
    """For a yield or a limit: the least that is allowed."""
    high: Number | None = None
    """For a yield or a limit: the most that is allowed."""
    probability: Probability = 0.95
    """For a limit: the share of cases in which it has to hold."""
    measurement_sd: Width = 0.0
    """The part of the spread between repeats that is the gauge's, and not the process's."""
    repeat_sd: Width | None = None
    """The sd between repeats, the gauge's part included, where it is known. 0 says that runs are exact."""
    scale: Literal["auto", "linear", "log"] = "auto"
    """The scale that the model works on. Goals and results stay in your units."""
    range: OpenRange | None = None
    """What it can physically be, such as [0, 100] or [0, inf]."""
    column: Text | None = None
    """The table's header, where it differs from the name."""
    columns: Texts | None = None
    """The headers of repeats that stand side by side."""

    @property
    def kind(self) -> GoalKind:
        return kind_of(self.goal)

    @model_validator(mode="after")
    def _fits_its_goal(self) -> Self:
        if self.columns == () or (self.columns and self.column):
            raise ValueError(
                "needs one column, or columns with the header of each repeat. Give one of the two."
            )
        for key in sorted(self.model_fields_set & _KEYS_OF_GOALS - {*self.kind.keys}):
            goals = " or ".join(f'"{goal}"' for goal in GOALS if key in kind_of(goal).keys)
            raise ValueError(
                f'has {key}, which belongs to goal = {goals}, not "{self.goal}". '
                "Remove it, or change the goal."
            )
        if lacking := self.kind.lacks(self):
            raise ValueError(f'has goal = "{self.goal}" but {lacking}')
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"has low = {self.low:g} and high = {self.high:g}. Put low below high.")
        if self.repeat_sd is not None and self.repeat_sd < self.measurement_sd:
            raise ValueError(
                f"has repeat_sd = {self.repeat_sd:g}, below its measurement_sd of {self.measurement_sd:g}. "
                "Repeats differ by the gauge's error at least, so correct one of them."
            )
        least, most = self.range or (-math.inf, math.inf)
        for key, value, low, high in (
            ("target", self.target, least, most),
            ("low", self.low, -math.inf, most),
            ("high", self.high, least, math.inf),
        ):
            if value is not None and not low <= value <= high:
                raise ValueError(f"has {key} = {value:g}, which its range rules out. Correct one of them.")
        return self

    @model_validator(mode="after")
    def _can_be_desired(self) -> Self:
        (least, most), sign, what = self.kind.value_range, self.kind.sign, self.kind.about_range
        for key, value in (("acceptable", self.acceptable), ("ideal", self.ideal)):
            if value is not None and not least <= value <= most:
                raise ValueError(f"has {key} = {value:g}. {what}")
        worst, best = (least, most)[::sign]
        acceptable = worst if self.acceptable is None else self.acceptable
        ideal = best if self.ideal is None else self.ideal
        if sign * (ideal - acceptable) <= 0:
            raise ValueError(
                f"has acceptable = {acceptable:g} and ideal = {ideal:g}, but the ideal has to be "
                f"{'larger' if sign > 0 else 'smaller'}. {what}"
            )
        return self
