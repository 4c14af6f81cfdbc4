"""The sections of a spec: inputs, environment variables, outcomes and the table's reading options."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from robustbo_torch.study.errors import did_you_mean, quoted
from robustbo_torch.study.widths import Amount, Span, percentage, span_of

MAX_VALUES = 10_000
_TOP_KEYS = (
    "constraints",
    "risk",
    "level",
    "region",
    "edge",
    "fail_value",
    "varies",
    "method",
    "pool",
    "outliers",
    "correlations",
    "deviations",
)

# Validators word their errors to follow the key's name: "inputs.r.sd" + " is negative. ...".


def number_of(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"is {quoted(value)}, which is not a number. Write a number, such as 0.05.")
    if not abs(value) < 1e150:  # type: ignore[operator]
        raise ValueError("is infinite, NaN or too large. Write a finite number.")
    return float(value)


def _not_negative(value: float) -> float:
    if value < 0:
        raise ValueError(f"is {value:g}, which is negative. Write zero or more.")
    return value


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"is {value:g}. Write a number above zero.")
    return value


def _probability(value: float) -> float:
    if not 0.5 <= value <= 0.9999:
        raise ValueError(f"is {value:g}. Write the share of good cases, from 0.5 to 0.9999, such as 0.95.")
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"is {quoted(value)}. Write some text, in quotes.")
    return value


def items_of(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple | range):
        raise ValueError(f"is {quoted(value)}, which is not a list. Write it in square brackets.")
    if len(value) > MAX_VALUES:
        raise ValueError(f"has more than {MAX_VALUES:,} items. Use a range with a step, or a pool.")
    return list(value)


def _range(value: Any) -> tuple[float, float]:
    if len(items := items_of(value)) != 2:
        raise ValueError("needs two numbers. Write [low, high], with a point for decimals.")
    low, high = map(number_of, items)
    if low > high:
        raise ValueError(f"runs backwards. Write [{high:g}, {low:g}].")
    return low, high


def _open_range(value: Any) -> tuple[float, float]:
    """As `_range`, but an end may be infinite."""
    if len(items := items_of(value)) != 2:
        raise ValueError("needs two numbers. Write [low, high], with inf for an end that is open.")
    low, high = (_infinite(item) or number_of(item) for item in items)
    if low >= high:
        raise ValueError(f"is [{low:g}, {high:g}], which holds no outcomes. Put low below high.")
    return low, high


def _infinite(value: Any) -> float | None:
    return {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}.get(str(value).strip().lower())


def _values(value: Any) -> tuple[float, ...] | tuple[str, ...]:
    items = items_of(value)
    labels = [isinstance(item, str) for item in items]
    if not items:
        raise ValueError("is empty. List at least one number or label.")
    if any(isinstance(item, bool) for item in items):
        raise ValueError('has true or false in it. Write them as labels: ["true", "false"].')
    if any(labels) and not all(labels):
        raise ValueError("mixes numbers and labels. Put all of them in quotes, or none.")
    values: Any = tuple(_text(item).strip() if labels[0] else number_of(item) for item in items)
    if len(set(values)) < len(values):
        twice = next(item for i, item in enumerate(values) if item in values[:i])
        raise ValueError(f"lists {quoted(twice)} twice. Remove one.")
    return values


def _amount(value: Any) -> Amount:
    share = percentage(value)
    return number_of(value) if share is None else f"{number_of(share):.15g}%" if share else 0.0


def _scatter(value: Any) -> Amount:
    amount = _amount(value)
    _not_negative(span_of(amount).high)
    return amount


def _tolerance(value: Any) -> Amount | tuple[Amount, Amount]:
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return _scatter(value)
    if len(ends := [_amount(item) for item in items_of(value)]) != 2:
        raise ValueError(
            "needs one number, or two. Write [least, greatest] deviation, such as [-0.01, 0.05]."
        )
    if all(ends) and isinstance(ends[0], str) != isinstance(ends[1], str):
        raise ValueError("mixes a percentage and a number. Give both ends in the same way.")
    low, high, _ = span_of((ends[0], ends[1]))
    if low > high:
        raise ValueError("runs backwards. Put the least deviation first, with its sign.")
    return (ends[0], ends[1]) if any(ends) else 0.0


def _chance(value: Any) -> float:
    chance = span_of(_scatter(value)).high
    if chance >= 1:
        raise ValueError(f"is {chance:g}. Write a chance below 1, such as 0.02.")
    return chance


Number = Annotated[float, BeforeValidator(number_of)]
Width = Annotated[Number, AfterValidator(_not_negative)]
Positive = Annotated[Number, AfterValidator(_positive)]
Probability = Annotated[Number, AfterValidator(_probability)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(items_of)]
Flag = Annotated[bool, Field(strict=True)]


class Section(BaseModel):
    """A frozen part of a spec that refuses unknown keys."""

    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(f"has an unknown key {quoted(key)}. {cls._remedy_for(key)}")
        return {key: value for key, value in data.items() if value is not None}

    @classmethod
    def _remedy_for(cls, key: str) -> str:
        if key in _TOP_KEYS:
            return "Move it to the top of the spec, above the first [section]."
        return did_you_mean(key, cls.model_fields)


class Variable(Section):
    """An environment variable, and what an input has in common with one."""

    range: Annotated[tuple[float, float], BeforeValidator(_range)] | None = None
    values: Annotated[tuple[Any, ...], BeforeValidator(_values)] | None = None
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


class Input(Variable):
    """A quantity that the user sets. `sd` and `tolerance` are its scatter, and they add."""

    step: Positive | None = None
    integer: Flag = False
    sd: Annotated[Amount, BeforeValidator(_scatter)] = 0.0
    tolerance: Annotated[Amount | tuple[Amount, Amount], BeforeValidator(_tolerance)] = 0.0
    mixup: Annotated[float, BeforeValidator(_chance)] = 0.0
    per_batch: Flag = False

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
    def _is_consistent(self) -> Self:
        if self.labels and (self.sd or self.tolerance):
            raise ValueError("has labels, which cannot scatter. Remove sd and tolerance, or give a mixup.")
        if self.mixup and len(self.labels or ()) < 2:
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
    range: Annotated[tuple[float, float], BeforeValidator(_open_range)] | None = None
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
