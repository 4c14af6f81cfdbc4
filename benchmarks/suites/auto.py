"""`suggest`, for all repeats at once."""

from dataclasses import replace
from typing import Any
from unittest.mock import patch

from torch import Tensor

from robustbo_torch import suggest
from robustbo_torch.acquisition.auto import suggestion
from robustbo_torch.benchmark.method import Runs
from robustbo_torch.decisions.search_defaults import SEARCH_DEFAULTS


def propose(runs: Runs, **stated: Any) -> Tensor:
    """`R x 1 x d`. What is `stated` goes to `suggest`."""
    trial = runs.trial
    stated = stated or {"risk": trial.problem.risk}
    return suggest(**runs.statement, inequalities=trial.inequalities, context=runs.context, **stated)


def propose_without_another_hill(runs: Runs) -> Tensor:
    without = replace(SEARCH_DEFAULTS, runs_a_turn=0, runs_a_turn_in_an_environment=0)
    with patch.object(suggestion, "SEARCH_DEFAULTS", without):
        return propose(runs)
