"""The kinds of value that a spec's keys take, and the base of its sections."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from robustbo_torch.study.errors import did_you_mean, quoted
from robustbo_torch.study.widths import Amount, percentage, span_of

MAX_VALUES = 10_000
_TOP_KEYS = (
    "constraints",
    "risk",
    "level",
    "probability",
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


def probability_of(value: float) -> float:
    if not 0.5 <= value <= 0.999999:
        raise ValueError(
            f"is {value:.10g}. Write the share of good cases, from 0.5 to 0.999999, such as 0.95."
        )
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


def _level(value: Any) -> float | str:
    return value.strip() if isinstance(value, str) else number_of(value)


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
Probability = Annotated[Number, AfterValidator(probability_of)]
Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(items_of)]
Flag = Annotated[bool, Field(strict=True)]
Range = Annotated[tuple[float, float], BeforeValidator(_range)]
OpenRange = Annotated[tuple[float, float], BeforeValidator(_open_range)]
Values = Annotated[tuple[Any, ...], BeforeValidator(_values)]
Level = Annotated[float | str, BeforeValidator(_level)]
Sd = Annotated[Amount, BeforeValidator(_scatter)]
Tolerance = Annotated[Amount | tuple[Amount, Amount], BeforeValidator(_tolerance)]
Chance = Annotated[float, BeforeValidator(_chance)]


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
