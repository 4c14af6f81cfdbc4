"""Which runs to make next: an ordered list of rules, of which the first that applies decides."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from pandas import DataFrame
from torch import Tensor

from robustbo_torch.optim.domain import NoFeasibleSetting
from robustbo_torch.stages import stage
from robustbo_torch.study.advice.advisor import Advisor, in_the_users_terms
from robustbo_torch.study.advice.batches import best_to_share, sharing
from robustbo_torch.study.advice.defaults import DEFAULTS, Defaults
from robustbo_torch.study.advice.designs import has_untried_conditions, space_filling, starting_batches
from robustbo_torch.study.advice.methods import build
from robustbo_torch.study.advice.planning import (
    border,
    first_batch,
    floors,
    optimal,
    repeating,
    searching,
    sourcing,
    start,
)
from robustbo_torch.study.advice.planning.conflicts import conflicting, named
from robustbo_torch.study.advice.planning.state import Rule, Run, State
from robustbo_torch.study.errors import StudyError
from robustbo_torch.study.results import Environment
from robustbo_torch.study.running.evaluation import Setting
from robustbo_torch.study.spec import SOURCE

RULES: tuple[Rule, ...] = (
    sourcing.on_the_source_asked_for,
    sourcing.start_a_cheap_source,
    sourcing.compare_at_the_best,
    sourcing.on_a_cheaper_source,
    optimal.optimal_design,
    start.start_clear_of_failures,
    first_batch.large_first_batch,
    sourcing.start_where_others_point,
    start.start,
    start.untried_conditions,
    floors.fill_while_flat,
    repeating.repeat_a_suspect,
    repeating.repeat_for_the_noise,
    border.towards_the_border,
    searching.confirm_the_best,
    sourcing.screen_the_next_real_run,
    searching.vary_idle_inputs,
    searching.by_the_method,
    searching.least_known,
    border.likeliest_to_work,
)


@dataclass(frozen=True)
class Planner:
    """Rules in their order, and the numbers that they use."""

    rules: Sequence[Rule] = RULES
    defaults: Defaults = DEFAULTS

    @in_the_users_terms()
    def suggest(
        self, advisor: Advisor, n: int, environment: Environment, source: str | None = None
    ) -> list[Setting]:
        """`n` runs to make in `environment`, each chosen with the earlier ones as pending.

        Each has `source`, or else the source that suits it.
        """
        encoding, spec = advisor.encoding, advisor.spec
        state = State(
            advisor, self.defaults, environment, encoding.runs_in(environment), advisor.pending, n, source
        )
        try:
            return self._settings(state)
        except NoFeasibleSetting:
            if constraints := conflicting(encoding, environment):
                place = "in the pool" if spec.pool else "within the ranges"
                raise StudyError(
                    f"There is no feasible setting: nothing {place} meets {named(constraints)}. Loosen that, "
                    "or check the ranges and any environment that it uses."
                ) from None
            raise

    def _settings(self, state: State) -> list[Setting]:
        advisor, encoding, spec = state.advisor, state.encoding, state.encoding.spec
        if encoding.shared and state.wanted > 1:
            state = replace(state, domain=sharing(state.domain, encoding.shared, self._to_share(state)))
        across = {name: factor.conditions for name, factor in spec.by_column.items()}
        hard_to_change = [name for name, variable in spec.inputs.items() if variable.per_batch]
        settings: list[Setting] = []
        while state.wanted:
            with stage("choosing run", len(settings) + 1, of=len(settings) + state.wanted):
                runs = self._next_runs(state)
            for run in runs:
                values = {**advisor.decode_run(run.x), **(run.stated or {}), **state.environment}
                if settings:
                    # Rounding must not set them apart.
                    values |= {name: settings[0][name] for name in hard_to_change}
                if real := spec.real_source:
                    values[SOURCE] = run.source or real
                settings.append(Setting(values, None, run.reason))
                # A row of a crossed array is run under every condition.
                rows = encoding.encode(DataFrame(values | across if across else [values]))
                state = state.after(run, rows)
        return settings

    def _next_runs(self, state: State) -> list[Run]:
        for rule in self.rules:
            if runs := list(rule(state)):
                return runs
        raise NoFeasibleSetting

    @stage("choosing what the batch shares")
    def _to_share(self, state: State) -> Tensor:
        """A run (`d`) with the values of the hard-to-change inputs that suit the whole batch."""
        if (designed := optimal.shared_by_design(state)) is not None:
            return designed
        if first_batch.is_large_and_first(state) and (today := first_batch.todays_run(state)):
            return today.x
        encoding, taken = state.encoding, state.taken
        is_new = len(taken[:, encoding.shared].unique(dim=0)) < starting_batches(encoding)
        if is_new or start.is_starting(state) or has_untried_conditions(encoding, taken):
            return space_filling(encoding, state.domain, taken, state.advisor.seed, encoding.shared)
        with suppress(NoFeasibleSetting):
            now = state.situation
            acquisition = build(encoding.spec.method, now)
            return best_to_share(acquisition, state.safe_domain, encoding.shared, state.wanted, now.seed)
        return self._next_runs(state)[0].x


# Every study's. A benchmark puts another in its place.
PLANNER = Planner()
