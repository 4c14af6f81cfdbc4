"""What a study recommends, in the user's terms."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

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
    the `share` that is expected within its limits, and the parts per million outside, `ppm`, with a 90%
    credible interval. Those are of the real distribution. `cpk` is the distance from the mean to the nearer
    limit, in units of three spreads.
    """

    mean: float
    spread: float
    bias: float | None
    share: float | None
    _: KW_ONLY
    cpk: float | None = None
    ppm: float | None = None
    ppm_interval: tuple[float, float] | None = None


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
class Current(Choice):
    """Today's setting, against the recommended one.

    `gain` is how much better the recommendation's value is, with a 90% credible interval, and `chance_beaten`
    is the chance that it is better at all. `is_allowed` says if today's meets the limits and constraints.
    """

    chance_beaten: float
    gain: float
    gain_interval: tuple[float, float]
    is_allowed: bool
    outcomes: dict[str, Forecast]


@dataclass(frozen=True)
class Verdict:
    """What the evidence supports, and why.

    `action` is to "use" the recommendation, to "keep" today's setting, or to "confirm" it first with `runs`.
    Or else it is "too_early" to say, or what the spec asks for is "unmet" by every setting.
    """

    action: Literal["use", "keep", "confirm", "too_early", "unmet"]
    reasons: list[str]
    runs: list[NamedValues]


@dataclass(frozen=True)
class Recommendation(Choice):
    """The best setting. `nominal` is the one that ignoring variation would pick, and `current` is today's.

    With 90% belief, no setting's value is better by more than `potential`. That is infinite while the runs
    are too few to say.
    """

    nominal: Choice
    warnings: list[str]
    outcomes: dict[str, Forecast]
    current: Current | None = None
    potential: float = math.inf
    verdict: Verdict = field(default_factory=lambda: Verdict("too_early", [], []))

    @property
    def goals(self) -> dict[str, GoalForecast]:
        """Those of `outcomes` that are traded against each other."""
        return {name: each for name, each in self.outcomes.items() if isinstance(each, GoalForecast)}
