"""The sections of a spec: inputs, environment variables, outcomes and the table's reading options."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from robustbo_torch.study.errors import did_you_mean, quoted
from robustbo_torch.study.fields import (
    Chance,
    Flag,
    Level,
    Number,
    OpenRange,
    Positive,
    Probability,
    Range,
    Sd,
    Section,
    Text,
    Texts,
    Tolerance,
    Values,
    Width,
    items_of,
)
from robustbo_torch.study.widths import Span, span_of


class Variable(Section):
    """An environment variable, and what an input has in common with one."""

    range: Range | None = None
    values: Values | None = None
    log: Flag = False
    column: Text | None = None

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The labels, or None for a numeric variable."""
        return self.values if self.values and isinstance(self.values[0], str) else None

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest value of a numeric variable."""
        if self.labels:
            raise TypeError("A variable with labels has no bounds.")
        values = self.range or self.values or ()
        return min(values), max(values)

    @property
    def is_whole(self) -> bool:
        """Whether every allowed value is a whole number."""
        return bool(self.values) and not self.labels and all(v.is_integer() for v in self.values or ())

    def spaced(self, low: float, high: float, count: int) -> list[float]:
        """Up to `count` distinct values from `low` to `high`, evenly on the variable's own scale."""
        values = (np.geomspace if self.log else np.linspace)(low, high, count)
        return np.unique(values.clip(low, high)).tolist()

    def plain(self, value: Any) -> float | int | str:
        """A value as a user's function receives it: a label, an int if all values are whole, or a float."""
        if self.labels:
            return str(value)
        return int(value) if self.is_whole and float(value).is_integer() else float(value)

    @model_validator(mode="after")
    def _has_a_domain(self) -> Self:
        if (self.range is None) == (self.values is None):
            raise ValueError("needs either range = [low, high] or values = [...]. Give exactly one.")
        if self.log and (self.labels or min(self.range or self.values or ()) <= 0):
            raise ValueError("has log = true, which needs numbers above zero. Change them, or remove log.")
        return self


SCATTER_KEYS = ("sd", "tolerance", "mixup")


class Grade(Section):
    """Scatter that an input can be bought with, at a `cost`."""

    cost: Number
    sd: Sd = 0.0
    tolerance: Tolerance = 0.0
    mixup: Chance = 0.0
    name: Text | None = None

    @property
    def words(self) -> str:
        """Its name, or else its scatter."""

        def amount(width: Any) -> str:
            if isinstance(width, tuple):
                return " to ".join(map(amount, width))
            return width if isinstance(width, str) else f"{width:.10g}"

        stated = (f"{key} {amount(getattr(self, key))}" for key in SCATTER_KEYS if getattr(self, key))
        return self.name or ", ".join(stated) or "no scatter"


class Input(Variable):
    """A quantity that the user sets. `sd` and `tolerance` are its scatter, and they add.

    With `grades`, each kind of scatter that any of them has is that of the first.
    """

    step: Positive | None = None
    integer: Flag = False
    sd: Sd = 0.0
    tolerance: Tolerance = 0.0
    mixup: Chance = 0.0
    per_batch: Flag = False
    current: Level | None = None
    grades: Annotated[tuple[Grade, ...], BeforeValidator(items_of)] = ()

    @property
    def _graded_keys(self) -> list[str]:
        return [key for key in SCATTER_KEYS if any(getattr(grade, key) for grade in self.grades)]

    def in_grade(self, place: int) -> Self:
        """With the scatter of one of its grades."""
        return self.model_copy(update={key: getattr(self.grades[place], key) for key in self._graded_keys})

    @property
    def today(self) -> float | int | str | None:
        """`current`, which an input with one possible value need not state."""
        choices = set(self.values or self.bounds)
        value = next(iter(choices)) if self.current is None and len(choices) == 1 else self.current
        return None if value is None else self.plain(value)

    @property
    def can_be_zero(self) -> bool:
        if self.values:
            return 0 in self.values
        low, high = self.bounds
        return low <= 0 <= high and (not self.step or abs(math.remainder(low, self.step)) < 1e-9 * self.step)

    @property
    def sd_span(self) -> Span:
        return span_of(self.sd)

    @property
    def tolerance_span(self) -> Span:
        return span_of(self.tolerance)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest value that can be set. With a step, both lie on the grid."""
        low, high = super().bounds
        if self.integer:
            low, high = float(math.ceil(low)), float(math.floor(high))
        if self.step:
            last = low + self.step * math.floor((high - low) / self.step + 1e-9)
            high = high if high - last < 1e-9 * self.step else float(f"{last:.15g}")
        return low, high

    @property
    def is_whole(self) -> bool:
        """Whether every allowed value is a whole number."""
        return (self.step.is_integer() and self.bounds[0].is_integer()) if self.step else super().is_whole

    @model_validator(mode="before")
    @classmethod
    def _integers_step_by_one(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and data.get("integer") is True and data.get("step") is None:
            return {**data, "step": 1}
        return data

    @model_validator(mode="after")
    def _has_its_first_grade(self) -> Self:
        words = [grade.words for grade in self.grades]
        if len(set(words)) < len(words):
            raise ValueError("has two grades that are alike. Remove one, or give each a name.")
        for key in self._graded_keys:
            if getattr(self, key) not in (0, first := getattr(self.grades[0], key)):
                raise ValueError(f"has {key} both in grades and beside them. Make that one the first grade.")
            # The section is frozen for its users, and still being built here.
            vars(self)[key] = first
        return self

    @model_validator(mode="after")
    def _can_be_set_today(self) -> Self:
        current = self.current
        if current is None or current in (self.values or ()):
            return self
        if self.labels or (self.values and not isinstance(current, str)):
            known = [value if self.labels else f"{value:g}" for value in self.values or ()]
            remedy = did_you_mean(current, known)
            raise ValueError(f"has current = {quoted(current)}, which is none of its values. {remedy}")
        if isinstance(current, str):
            raise ValueError(f"has current = {quoted(current)}, which is not a number. Write a number.")
        if self.range and not self.range[0] <= current <= self.range[1]:
            raise ValueError(f"has current = {current:g}, outside its range. Correct it, or widen the range.")
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        keys = {key for key in SCATTER_KEYS if getattr(self, key)}.union(self._graded_keys)
        if self.labels and keys - {"mixup"}:
            raise ValueError("has labels, which cannot scatter. Remove sd and tolerance, or give a mixup.")
        if "mixup" in keys and len(self.labels or ()) < 2:
            raise ValueError(
                "has a mixup, which needs two or more labels. Give numbers an sd or a tolerance."
            )
        if self.step is None:
            return self
        if self.range is None:
            raise ValueError("lists its values, so step and integer have no meaning. Remove them.")
        low, high = self.range
        if self.integer and not self.step.is_integer():
            raise ValueError("is an integer with a fractional step. Remove integer or step.")
        if self.integer and math.ceil(low) > high:
            raise ValueError("is an integer, but its range holds no whole number. Widen the range.")
        if not self.integer and 0 < high - low < self.step * (1 - 1e-9):
            raise ValueError("has a step that is wider than its range. Make the step smaller.")
        if high - low > 1e15 * self.step:
            raise ValueError("has a step that is too fine to tell apart in its range. Remove the step.")
        return self


TRADE_OFF_KEYS = ("acceptable", "ideal", "weight")
_KEYS_OF_GOAL = {
    "maximize": TRADE_OFF_KEYS,
    "minimize": TRADE_OFF_KEYS,
    "target": ("target", *TRADE_OFF_KEYS),
    "yield": ("low", "high", *TRADE_OFF_KEYS),
    "limit": ("low", "high", "probability"),
}


class Outcome(Section):
    """A quantity that a run measures, and what is wanted of it."""

    goal: Literal["maximize", "minimize", "target", "yield", "limit"]
    target: Number | None = None
    weight: Positive = 1.0
    acceptable: Number | None = None
    ideal: Number | None = None
    low: Number | None = None
    high: Number | None = None
    probability: Probability = 0.95
    measurement_sd: Width = 0.0
    scale: Literal["auto", "linear", "log"] = "auto"
    range: OpenRange | None = None
    column: Text | None = None
    columns: Texts | None = None

    @model_validator(mode="after")
    def _fits_its_goal(self) -> Self:
        if self.columns == () or (self.columns and self.column):
            raise ValueError(
                "needs one column, or columns with the header of each repeat. Give one of the two."
            )
        for key in sorted(self.model_fields_set):
            goals = [f'"{goal}"' for goal, keys in _KEYS_OF_GOAL.items() if key in keys]
            if goals and key not in _KEYS_OF_GOAL[self.goal]:
                raise ValueError(
                    f'has {key}, which belongs to goal = {" or ".join(goals)}, not "{self.goal}". '
                    "Remove it, or change the goal."
                )
        if self.goal == "target" and self.target is None:
            raise ValueError('has goal = "target" but no target. Add target = the value to hit.')
        if self.goal in ("yield", "limit") and self.low is None and self.high is None:
            raise ValueError(f'has goal = "{self.goal}" but no limits. Add low, high or both.')
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(f"has low = {self.low:g} and high = {self.high:g}. Put low below high.")
        least, most = self.range or (-math.inf, math.inf)
        for key, value, low, high in (
            ("target", self.target, least, most),
            ("low", self.low, -math.inf, most),
            ("high", self.high, least, math.inf),
        ):
            if value is not None and not low <= value <= high:
                raise ValueError(f"has {key} = {value:g}, which its range rules out. Correct one of them.")
        return self

    @property
    def sign(self) -> int:
        """1 if a larger value is better, and -1 if a smaller one is."""
        return -1 if self.goal in ("minimize", "target") else 1

    @property
    def value_range(self) -> tuple[float, float]:
        """What its value can be."""
        return {"target": (0, math.inf), "yield": (0, 1)}.get(self.goal, (-math.inf, math.inf))

    @model_validator(mode="after")
    def _can_be_desired(self) -> Self:
        least, most = self.value_range
        what = {
            "target": "A target's value is its distance from the target, which is zero or more.",
            "yield": "A yield's value is a share from 0 to 1, such as 0.95.",
        }.get(self.goal, "Swap them, or change the goal.")
        for key, value in (("acceptable", self.acceptable), ("ideal", self.ideal)):
            if value is not None and not least <= value <= most:
                raise ValueError(f"has {key} = {value:g}. {what}")
        worst, best = (least, most)[:: self.sign]
        acceptable = worst if self.acceptable is None else self.acceptable
        ideal = best if self.ideal is None else self.ideal
        if self.sign * (ideal - acceptable) <= 0:
            raise ValueError(
                f"has acceptable = {acceptable:g} and ideal = {ideal:g}, but the ideal has to be "
                f"{'larger' if self.sign > 0 else 'smaller'}. {what}"
            )
        return self


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f'is {quoted(name)}, which is no encoding. Try "utf-8" or "cp1252".') from None
    return name


class TableOptions(Section):
    """How to read a table where the file itself does not say."""

    decimal: Literal[".", ","] | None = None
    separator: Literal[",", ";", "\t", "|"] | None = None
    encoding: Annotated[Text, AfterValidator(_encoding)] | None = None
    sheet: Text | None = None
