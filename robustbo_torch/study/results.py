"""What a study recommends, in the user's terms."""

from collections.abc import Mapping
from dataclasses import dataclass

NamedValues = dict[str, float | int | str]
Environment = Mapping[str, float | str]


@dataclass(frozen=True)
class Choice:
    """A setting, what it is believed to deliver under variation, and the 90% credible interval of that."""

    inputs: NamedValues
    value: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Forecast:
    """One outcome in use, over the inputs' scatter and the process noise.

    `spread` is a standard deviation. A target has a `bias`, the mean less the target. A yield or a limit has
    the `share` that is expected within its limits.
    """

    mean: float
    spread: float
    bias: float | None
    share: float | None


@dataclass(frozen=True)
class GoalForecast(Forecast):
    """One goal of a trade-off: its `value` in the compromise, with a 90% credible interval.

    `desirability` goes from 0 at the `acceptable` value to 1 at the `ideal` one, stated or assumed.
    """

    value: float
    interval: tuple[float, float]
    acceptable: float
    ideal: float
    desirability: float


@dataclass(frozen=True)
class Recommendation(Choice):
    """The best setting. `nominal` is the one that ignoring variation would pick."""

    nominal: Choice
    warnings: list[str]
    outcomes: dict[str, Forecast]

    @property
    def goals(self) -> dict[str, GoalForecast]:
        """Those of `outcomes` that are traded against each other."""
        return {name: each for name, each in self.outcomes.items() if isinstance(each, GoalForecast)}
