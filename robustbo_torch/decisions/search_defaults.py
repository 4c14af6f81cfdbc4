"""The tuned numbers that a study and `suggest` share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchDefaults:
    """The tuned numbers of a search for a run. A distance is in the unit cube, along the widest gap."""

    apart_from_pending: float = 0.02
    """A run nearer than this to a pending one would tell much the same."""
    apart_from_done: float = 2e-4
    """Without noise, a run nearer than this to a finished one is that run again."""
    runs_a_turn: int = 3
    """Once the best optimum is known, one in so many runs looks for another. At zero, none does."""
    runs_a_turn_in_an_environment: int = 2
    """More do there, since each new environment draws a run to the best optimum anyway."""
    runs_a_long_shot: int = 2
    """Under a tail, one in so many runs is a long shot, if the method's own would tell little."""
    long_shot_margin: float = 0.1
    """It looks for a gain of this share of the runs' sd. A smaller one keeps it near the best setting."""
    spent_on_trust: float = 1.0
    """A source gets so many real runs' worth of cost before real runs have shown that it helps."""
    least_cost: float = 0.05
    """Towards that, a run counts as at least this, since choosing it takes time too."""


SEARCH_DEFAULTS = SearchDefaults()
