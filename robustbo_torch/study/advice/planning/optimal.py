"""The rule for a screening or a quadratic design, and what it says that the design can estimate."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.optim.domain import NoFeasibleSetting
from robustbo_torch.study.advice.designs import count_settings, main_effects
from robustbo_torch.study.advice.planning.conflicts import named, tying
from robustbo_torch.study.advice.planning.exchange import D_OPTIMAL, I_OPTIMAL, Exchange, Optimality
from robustbo_torch.study.advice.planning.moves import Moves, region_of
from robustbo_torch.study.advice.planning.start import has_too_few_runs
from robustbo_torch.study.advice.planning.state import Run, State
from robustbo_torch.study.advice.planning.terms import Terms
from robustbo_torch.study.errors import StudyError

# That is a quadratic in 30 inputs. Past it a design takes many minutes.
_MOST_TERMS = 500


class _Kind(NamedTuple):
    degree: int
    optimality: Optimality


_KINDS = {"screening": _Kind(1, D_OPTIMAL), "quadratic": _Kind(2, I_OPTIMAL)}


def optimal_design(state: State) -> Iterator[Run]:
    """All the runs that are wanted, while those so far are too few for the design's terms or for a model."""
    if design := _Design.if_wanted(state):
        X = design.runs(design.terms, state.wanted)
        reason = design.describe(torch.cat([state.runs, X]))
        yield from state.shuffled([Run(x, reason) for x in X])


def shared_by_design(state: State) -> Tensor | None:
    """A run (`d`) whose hard-to-change inputs are the next of an optimal design in those inputs alone."""
    design = _Design.if_wanted(state)
    return design.runs(design.of_batches, 1)[0] if design else None


def _counted(count: int, one: str, several: str) -> str:
    return f"{count} {one if count == 1 else several}"


class _Design:
    """The spec's design, in all that a run sets: not the environment, nor a crossed array's columns."""

    def __init__(self, state: State) -> None:
        encoding, spec = state.encoding, state.encoding.spec
        self._state, self._kind = state, _KINDS[spec.design]
        if (most := Terms.most(main_effects(encoding), self._kind.degree)) > _MOST_TERMS:
            raise StudyError(
                f'design = "{spec.design}" has up to {most:,} terms to estimate here, and the limit is '
                f"{_MOST_TERMS}. Use fewer inputs or labels, or another design."
            )
        self._region = region_of(encoding.runs_in(state.environment))
        if not len(self._region):
            raise NoFeasibleSetting
        self._columns = encoding.columns_of(
            name for name in [*spec.inputs, *spec.noise] if name not in spec.by_column
        )
        self.terms = self._terms(self._columns, self._kind.degree)
        self.of_batches = self._terms(encoding.shared, self._kind.degree)
        self._ties = tying(encoding, state.environment, self._region, self._columns)
        if self.terms.count == 1 and self._ties:
            raise StudyError(
                f'design = "{spec.design}" is impossible: only one setting meets {named(self._ties)}. '
                "Loosen that, or widen the ranges."
            )

    @classmethod
    def if_wanted(cls, state: State) -> "_Design | None":
        if state.encoding.spec.design not in _KINDS:
            return None
        # The rest of an ask follows its first run: either all are of the design, or none.
        if len(state.pending) > len(state.advisor.pending):
            return None
        design = cls(state)
        return design if design.terms.missing(state.taken) or has_too_few_runs(state) else None

    def _terms(self, columns: Sequence[int], degree: int) -> Terms:
        return Terms(self._region, self._state.encoding.bounds, columns, degree)

    def runs(self, terms: Terms, count: int) -> Tensor:
        """`count x d`. Too few for the `terms` are part of a full design, for later asks to finish."""
        state = self._state
        moves = Moves(state.domain, terms.degree, state.advisor.failures.failed, state.generator())
        exchange = Exchange(terms, self._kind.optimality, moves, state.runs)
        # One batch cannot finish a design whose runs differ in the inputs that it shares.
        is_shared = terms is self.terms and count > 1 and self.of_batches.count > 1
        planned = count if is_shared else max(count, terms.missing(state.runs))
        X = exchange.best(planned)
        return X if planned == count else exchange.first(X, count)

    def describe(self, X: Tensor) -> str:
        """What the runs `X` (`n x d`) can estimate, and how many more would do where they cannot."""
        linear, spec = self._terms(self._columns, 1), self._state.encoding.spec
        mains = _counted(linear.count - 1, "main effect", "main effects")
        curved = _counted(
            self.terms.count - linear.count, "interaction or square", "interactions and squares"
        )
        everything = f"{mains} and {curved}" if self.terms.count > linear.count else mains
        if not (missing := self.terms.missing(X)):
            runs = count_settings(self._state.encoding, X) if spec.by_column else len(X)
            spare = _counted(runs - self.terms.count, "run", "runs")
            ability = f"can estimate {everything}, with {spare} to spare"
        else:
            ability = f"cannot yet estimate {everything}"
            if not linear.missing(X):
                ability = f"can estimate {mains}, but not yet {curved}"
            ability += f"; {_counted(missing, 'more run', 'more runs')} would do"
            if batches := self.of_batches.missing(X):
                ability += f", in at least {_counted(batches, 'more batch', 'more batches')}"
        ties = f". Other effects cannot be told apart under {named(self._ties)}" if self._ties else ""
        return f"a {spec.design} design, which {ability}{ties}"
