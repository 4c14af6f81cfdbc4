"""Which combinations of goal, risk, variation and method have a meaning."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from robustbo_torch.study.errors import did_you_mean, listed, quoted

if TYPE_CHECKING:
    from robustbo_torch.study.spec import Spec


class Scope(NamedTuple):
    """The problems that a method solves, in words and as a test."""

    words: str
    covers: Callable[["Spec"], bool]


def _only_outcome(spec: "Spec", *goals: str) -> bool:
    return len(spec.outcomes) == 1 and all(outcome.goal in goals for outcome in spec.outcomes.values())


_ALWAYS = Scope("nothing", lambda spec: True)
_EXPECTATION = Scope(
    'one outcome to maximize or minimize, risk = "expectation" and no limit outcomes',
    lambda spec: _only_outcome(spec, "maximize", "minimize") and spec.risk == "expectation",
)
_WORST_CASE = Scope(
    'one outcome to maximize or minimize, risk = "worst_case", no limit outcomes and no environment',
    lambda spec: (
        _only_outcome(spec, "maximize", "minimize") and spec.risk == "worst_case" and not spec.environment
    ),
)
_TARGET = Scope(
    'exactly one target outcome, risk = "expectation", no limit outcomes and an edge other than "fail"',
    lambda spec: _only_outcome(spec, "target") and spec.risk == "expectation" and spec.edge != "fail",
)

METHODS = {
    "auto": _ALWAYS,
    "sweet_spot": _ALWAYS,
    "space_filling": _ALWAYS,
    "knowledge_gradient": _EXPECTATION,
    "expected_improvement": _EXPECTATION,
    "robust_expected_improvement": _WORST_CASE,
    "stable_opt": _WORST_CASE,
    "target_expected_improvement": _TARGET,
    "target_confidence_bound": _TARGET,
}


def conflicts(spec: "Spec") -> Iterator[str]:
    """Why the spec has no meaning, each reason with its remedy; nothing for a sound spec."""
    kinds = {outcome.goal for outcome in spec.wanted.values()}
    if not kinds:
        yield 'outcomes has only limits. Give one the goal "maximize", "minimize", "target" or "yield".'
    if len(spec.wanted) > 1 and kinds not in ({"target"}, {"yield"}):
        yield (
            f"the outcomes {listed(spec.wanted)} compete. A study has one outcome to maximize or minimize, "
            'or several targets, or several yields. Give the others goal = "limit", with low or high.'
        )

    if "level" in spec.model_fields_set and not spec.is_tail:
        yield f'level has no meaning with risk = "{spec.risk}". Remove it, or use risk = "var" or "cvar".'
    if "yield" in kinds and spec.is_tail:
        yield (
            f'risk = "{spec.risk}" has no meaning for a yield, which is a probability already. '
            'Use risk = "expectation" or "worst_case".'
        )
    if spec.risk == "worst_case":
        for name, variable in spec.inputs.items():
            if variable.sd:
                yield (
                    f"inputs.{name} has an sd, and Gaussian scatter has no worst case. "
                    'Give it a tolerance, or use risk = "var".'
                )
            if variable.tolerance and spec.varies == "always":
                yield (
                    f'risk = "worst_case" needs runs at known inputs, but varies = "always" hides where '
                    f'{name} was within its tolerance. Use varies = "in_use", or risk = "var".'
                )

    if spec.fail_value is not None and spec.edge != "fail":
        yield 'fail_value has no meaning without edge = "fail". Add that, or remove fail_value.'
    if spec.fail_value is not None and "yield" in kinds:
        yield "fail_value has no meaning for a yield, where outside counts as out of limits. Remove it."
    if spec.edge == "fail" and spec.fail_value is None and "yield" not in kinds:
        yield 'edge = "fail" needs fail_value, the outcome of an input that leaves its range. Add it.'

    if spec.method not in METHODS:
        yield f"method is {quoted(spec.method)}, which is unknown. {did_you_mean(spec.method, METHODS)}"
    elif not METHODS[spec.method].covers(spec):
        yield f'method = "{spec.method}" needs {METHODS[spec.method].words}. Use method = "auto".'
