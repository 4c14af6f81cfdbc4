"""What is found out about a study, and how it bears on a verdict."""

from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from functools import wraps
from typing import NamedTuple, ParamSpec

Arguments = ParamSpec("Arguments")


class Bearing(IntEnum):
    """In the order in which a user should read them."""

    UNMET = 0  # what is asked cannot be had
    TOO_EARLY = 1  # the runs show too little for any answer
    DOUBT = 2  # the model may be wrong where it matters
    NOTE = 3  # worth knowing, and no reason to hold back


class Finding(NamedTuple):
    bearing: Bearing
    text: str


def finds(
    bearing: Bearing,
) -> Callable[[Callable[Arguments, Iterator[str]]], Callable[Arguments, list[Finding]]]:
    """Marks a function all of whose sentences have this bearing."""

    def decorate(sentences: Callable[Arguments, Iterator[str]]) -> Callable[Arguments, list[Finding]]:
        @wraps(sentences)
        def found(*args: Arguments.args, **kwargs: Arguments.kwargs) -> list[Finding]:
            return [Finding(bearing, text) for text in sentences(*args, **kwargs)]

        return found

    return decorate


def sentences(findings: Iterable[Finding], *only: Bearing) -> list[str]:
    """The weightiest first, each once."""
    ordered = sorted(findings, key=lambda finding: finding.bearing)
    return list(dict.fromkeys(text for bearing, text in ordered if bearing in only or not only))
