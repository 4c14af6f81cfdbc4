"""All that a rule may read, and what it gives."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.acquisition.auto.picks import SAME, Pick, apart_from, automatic_pick, best_of
from robustbo_torch.acquisition.auto.situation import Situation
from robustbo_torch.acquisition.auto.turns import Search
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.models.fit.pooling import pool_repeats
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.starts import distance_to_nearest
from robustbo_torch.study.advice.advisor import Advisor
from robustbo_torch.study.advice.defaults import Defaults
from robustbo_torch.study.advice.encoding import Encoding
from robustbo_torch.study.advice.methods import build
from robustbo_torch.study.advice.planning.idle import idle_columns
from robustbo_torch.study.results import Environment, NamedValues


class Run(NamedTuple):
    x: Tensor  # d
    reason: str
    stated: NamedValues | None = None  # inputs that have to be as the user wrote them, to the last digit
    source: str | None = None  # by default the real one


@dataclass(frozen=True)
class State:
    """A study that has `wanted` more runs to choose in `domain`, after those `pending` (`p x d`).

    `domain` is within the `environment`, and the values that a batch shares. Nothing is fitted or searched
    until a rule asks for it, and then only once. The runs are to be of `source`, if that is set.

    All runs here are real ones, but for those `elsewhere`, which this batch has chosen for other sources.
    """

    advisor: Advisor
    defaults: Defaults
    environment: Environment
    domain: Domain
    pending: Tensor
    wanted: int
    source: str | None = None
    elsewhere: tuple[tuple[str, Tensor], ...] = ()
    incumbent: Tensor | None = None  # as the method found it for an earlier run of this batch

    @property
    def encoding(self) -> Encoding:
        return self.advisor.encoding

    @property
    def criterion(self) -> Criterion:
        return self.advisor.short_of_ideals

    @cached_property
    def settings(self) -> Domain:
        """Those that can be used, of which the study looks for the best."""
        return self.encoding.domain_in(self.environment)

    @cached_property
    def runs(self) -> Tensor:
        """Those that have an outcome or will have one, `n x d`."""
        return torch.cat([self.advisor.done, self.pending])

    @cached_property
    def taken(self) -> Tensor:
        """`runs`, and those that failed."""
        return torch.cat([self.runs, self.advisor.failed])

    def pending_on(self, source: str) -> Tensor:
        """`pending`, for any source."""
        if source == self.encoding.spec.real_source:
            return self.pending
        chosen = (rows for own, rows in self.elsewhere if own == source)
        return torch.cat([self.advisor.others.settings(source, "pending"), *chosen])

    def taken_on(self, source: str) -> Tensor:
        """`taken`, for any source."""
        if source == self.encoding.spec.real_source:
            return self.taken
        ended = (self.advisor.others.settings(source, state) for state in ("done", "failed"))
        return torch.cat([*ended, self.pending_on(source)])

    def after(self, run: Run, rows: Tensor) -> "State":
        """With `run` chosen, which adds these `rows` (`k x d`) to the table."""
        # Only if a rule has asked for it: to read `self.pick` would start a search.
        pick = vars(self).get("pick")
        state = replace(self, wanted=self.wanted - 1, incumbent=pick.incumbent if pick else self.incumbent)
        if run.source is None:
            return replace(state, pending=torch.cat([self.pending, rows]))
        return replace(state, elsewhere=(*self.elsewhere, (run.source, rows)))

    @cached_property
    def safe_domain(self) -> Domain:
        """The part of `domain` where a run is expected to work."""
        return self._safe(self.domain)

    def _safe(self, domain: Domain) -> Domain:
        failures = self.advisor.failures
        return domain.where(failures.safety) if failures else domain

    @cached_property
    def situation(self) -> Situation:
        advisor, encoding = self.advisor, self.encoding
        return Situation(
            advisor.surrogate.model,
            self.criterion,
            self._safe(self.settings),
            encoding.bounds,
            encoding.measured,
            pool_repeats(advisor.done, advisor.done[:, :1]).X,
            torch.cat([self.pending, advisor.failures.failed]),
            advisor.seed + len(self.runs),
            self.safe_domain,
            encoding.spec.wants_a_front,
            self.defaults,
            len(self.runs),
            self.incumbent,
        )

    @cached_property
    def pick(self) -> Pick | None:
        """What the spec's method asks for; None if no setting is allowed and safe."""
        method, now = self.encoding.spec.method, self.situation
        with suppress(NoFeasibleSetting):
            if method == "auto":
                return automatic_pick(now, self.is_an_alternative)
            return best_of(Search.of(build(method, now), self.safe_domain), now, self.is_an_alternative)
        return None

    @cached_property
    def idle(self) -> Tensor:
        """The columns (`d`) that matter too little to set a run apart from the pending ones."""
        box = self.encoding.domain
        if not len(self.pending):
            return torch.zeros_like(box.free)
        return idle_columns(self.advisor.surrogate, box, self.defaults.idle_share)

    def distance_to_pending(self, X: Tensor) -> Tensor:
        """From each of `X` (`k x d`), along the input that differs most of those that are not idle."""
        return distance_to_nearest(self.encoding.domain, X * ~self.idle, self.pending * ~self.idle, torch.inf)

    @cached_property
    def is_an_alternative(self) -> Callable[[Tensor], Tensor]:
        """`clear_of` the pending runs, in more than the idle inputs."""
        is_new = self.clear_of(self.pending)
        if not self.idle.any():
            return is_new
        return lambda X: is_new(X) & (self.distance_to_pending(X) > self.apart)

    @property
    def apart(self) -> float:
        """How far a run has to be from a pending one."""
        # Neighbouring levels and candidates are different settings, however close they lie.
        is_continuous = self.domain.pool is None and self.domain.continuous.any()
        return self.defaults.apart_from_pending if is_continuous else SAME

    def clear_of(self, claimed: Tensor) -> Callable[[Tensor], Tensor]:
        """Whether settings `k x d` are clear of those `claimed`, and unless runs are noisy, of all runs."""
        box, done, defaults = self.encoding.domain, self.advisor.done, self.defaults
        is_noisy = any(model.repeats_differ for model in self.advisor.surrogate.outcomes.values())
        done = done[:0] if is_noisy and box.pool is None else done.unique(dim=0)
        return apart_from(box, claimed, self.apart, done, defaults.apart_from_done)

    def can_run(self, X: Tensor) -> Tensor:
        """Which of the settings `X` (`k x d`) are in `domain`."""
        domain = self.domain
        allowed = domain.snap(X) if domain.pool is None else domain.sample(0, 0)
        is_listed = distance_to_nearest(domain, X, allowed) < SAME
        return is_listed & (Feasibility(domain, X).violation(X) == 0)

    def generator(self) -> torch.Generator:
        """A new one, which the seed and the table decide."""
        return torch.Generator().manual_seed(hash((self.advisor.seed, len(self.taken))) % 2**63)

    def shuffled(self, runs: list[Run]) -> list[Run]:
        """In random order, so that a drift passes for noise and not for an effect."""
        return [runs[place] for place in torch.randperm(len(runs), generator=self.generator(), device="cpu")]

    def times_run(self, X: Tensor) -> Tensor:
        """How often each of the settings `X` (`k x d`) is among `runs`."""
        return torch.cdist(X, self.runs, p=torch.inf).eq(0).sum(-1)


Rule = Callable[[State], Iterator[Run]]
"""One reason to make a run. It gives nothing where it does not apply, and at most `wanted` runs."""
