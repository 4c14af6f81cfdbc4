"""The rule for a table whose outcomes are flat, as a yield is at zero, and so give a model no slope."""

from collections.abc import Iterator
from contextlib import suppress

from robustbo_torch.optim.domain import NoFeasibleSetting
from robustbo_torch.study.advice.designs import space_filling
from robustbo_torch.study.advice.planning.state import Run, State


def fill_while_flat(state: State) -> Iterator[Run]:
    """While every run has given the same, a model has nothing to choose by."""
    advisor = state.advisor
    if (advisor.finished[list(advisor.spec.measured)].nunique() <= 1).all():
        with suppress(NoFeasibleSetting):
            x = space_filling(state.encoding, state.safe_domain, state.taken, advisor.seed)
            yield Run(x, "fills the space, since every run has given the same outcome")
