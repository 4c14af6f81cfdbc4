"""Settings and recommendations as text for a person."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from robustbo_torch.study.errors import printable
from robustbo_torch.study.spec import Spec
from robustbo_torch.study.variables import Outcome, Variable

if TYPE_CHECKING:
    from robustbo_torch.study.results import Recommendation


def value_text(variable: Variable, value: Any, digits: int) -> str:
    """The value to `digits` digits of its range, so that a coordinate near 6.5e6 keeps its metres."""
    if variable.labels:
        return printable(value)
    low, high = variable.bounds
    if variable.values or low == high or getattr(variable, "step", None):
        return f"{value:.12g}"
    if variable.log:
        return f"{value:.{digits + 1}g}"
    return f"{round(value, digits - math.floor(math.log10(high - low))) + 0.0:.15g}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def settings_text(spec: Spec, settings: Sequence[Mapping[str, Any]], runs: Sequence[int | None] = ()) -> str:
    """A table with a line for each setting, after its run's number if it has one."""
    rows = [[printable(spec.headers[name]) for name in spec.variables]]
    rows += [[value_text(v, setting[name], 6) for name, v in spec.variables.items()] for setting in settings]
    if runs:
        rows = [[str(run), *row] for run, row in zip(("run", *runs), rows, strict=True)]
    return "\n".join(_aligned(rows))


def _meaning(spec: Spec, wanted: Mapping[str, Outcome]) -> str:
    """What the value of the outcomes `wanted` is."""
    goal, names, is_tail = next(iter(wanted.values())).goal, printable(", ".join(wanted)), spec.is_tail
    if spec.is_trade_off and len(wanted) > 1:
        return "the desirability: 0 if any goal is not acceptable, and 1 if all are ideal"
    if goal == "target":
        quantity = f"{'distance' if is_tail else 'root mean squared error'} of {names} from target"
    else:
        quantity = f"share of runs with {names} within limits" if goal == "yield" else names
    if spec.is_trade_off and spec.risk == "var":
        risk, quantity = (
            "",
            f"{quantity} that is reached, with the other goals, in {spec.level * 100:g}% of runs",
        )
    elif is_tail:
        risk = f"{spec.level * 100:g}% {'VaR' if spec.risk == 'var' else 'CVaR'} of the "
    else:
        risk = "worst-case " if spec.risk == "worst_case" else "mean " if goal.endswith("imize") else ""
    return f"the {risk}{quantity}; {'smaller' if goal in ('minimize', 'target') else 'larger'} is better"


def estimate_text(value: float, interval: Sequence[float]) -> tuple[str, str]:
    """A value and its interval, with enough digits to tell the interval's ends apart."""
    low, high = interval
    ratio = abs(value) / (high - low) if high > low else 0
    digits = min(max(4, math.ceil(math.log10(ratio)) + 2), 10) if 0 < ratio < math.inf else 4
    return f"{value:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"


def goal_meanings(spec: Spec) -> list[str]:
    """What each goal's value is, in a trade-off."""
    return [f"For {printable(n)} the value is {_meaning(spec, {n: o})}." for n, o in spec.wanted.items()]


def _goals(spec: Spec, found: "Recommendation") -> list[str]:
    rows = [["goal", "value", "90% interval", "acceptable", "ideal", "desirability"]]
    for name, goal in found.goals.items():
        ends = (f"{goal.acceptable:.4g}", f"{goal.ideal:.4g}", f"{goal.desirability:.2f}")
        rows.append([printable(name), *estimate_text(goal.value, goal.interval), *ends])
    return ["", *_aligned(rows), "", *goal_meanings(spec)] if found.goals else []


def recommendation_text(spec: Spec, found: "Recommendation", environment: Mapping[str, Any]) -> str:
    """The recommended setting beside the nominal one, and what each outcome is expected to do there."""
    choices = (found, found.nominal)
    rows = [["", "recommended", "nominal"]]
    for name, variable in spec.inputs.items():
        rows.append([printable(name), *(value_text(variable, choice.inputs[name], 4) for choice in choices)])
    values, intervals = zip(
        *(estimate_text(choice.value, choice.interval) for choice in choices), strict=True
    )
    rows += [["", "", ""], ["value", *values], ["90% interval", *intervals]]
    lines = (
        [printable(f"For {', '.join(f'{k} = {v}' for k, v in environment.items())}:"), ""]
        if environment
        else []
    )
    lines += [*_aligned(rows), "", f"The value is {_meaning(spec, spec.wanted)}."]
    lines.append("Nominal is the setting that ignoring variation would pick, with its value under variation.")

    lines += _goals(spec, found)
    titles = {"mean": "mean", "bias": "bias", "spread": "spread (sd)", "share": "within limits"}
    keys = [key for key in titles if any(getattr(o, key) is not None for o in found.outcomes.values())]
    rows = [["outcome", *(titles[key] for key in keys)]]
    for name, outcome in found.outcomes.items():
        numbers = {key: getattr(outcome, key) for key in keys}
        cells = ["" if v is None else format(v, ".2%" if k == "share" else ".5g") for k, v in numbers.items()]
        rows.append([printable(name), *cells])
    warnings = [f"\nWarning: {printable(warning)}" for warning in found.warnings]
    return "\n".join([*lines, "", *_aligned(rows), *warnings])
