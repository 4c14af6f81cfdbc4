"""The search among structures and warps. Fitting every pair would cost twenty times as much."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from robustbo_torch.models.fit.candidates import Candidate, fit_candidate
from robustbo_torch.models.fit.climbing import best_start, starting_points
from robustbo_torch.models.fit.evidence import Evidence
from robustbo_torch.models.fit.families import Family, families
from robustbo_torch.models.fit.observations import Lead, Observations
from robustbo_torch.models.fit.propagation import propagate
from robustbo_torch.models.fit.scales import Catalogue
from robustbo_torch.models.structures.stationary import RBF, Stationary
from robustbo_torch.models.structures.structure import Inputs, Structure
from robustbo_torch.numerics import chunk_size

# The search sees at most the first number of settings, and the finalists the second.
MOST_SEARCHED, MOST_FITTED = 300, 1000
_TOLERANCE, _FEW = 0.05, 50
_MANY_INPUTS, _FINE_TOLERANCE = 10, 1e-3
# Among so many inputs, slight effects that are fitted to noise add up to a gain that is not there.
_SOME_MAY_IDLE = 8
# So many candidates are leads, unless they are this far behind in log evidence.
_LEADS, _IN_THE_RUNNING = 3, 8.0


def fit_candidates(everything: Observations, catalogue: Catalogue, inputs: Inputs) -> list[Candidate]:
    """For the observations under every warp of `catalogue` (WB rows)."""
    may_idle = inputs.count >= _SOME_MAY_IDLE and everything.y.shape[-1] <= MOST_SEARCHED
    if may_idle:
        everything = replace(everything, idle=everything.y.new_zeros(len(everything.y), 1, inputs.count))
    search = _Search(everything.thinned(MOST_SEARCHED), catalogue)
    listed = {Evidence(family.structures, inputs, everything): family for family in families(inputs)}
    warps, alive = search.first_warps(next(iter(listed)))
    for evidence, family in listed.items():
        wanted = (
            alive & search.log_prior(family).gather(0, warps).isfinite() & search.is_promising(family, warps)
        )
        if wanted.any():
            # Each problem's warps move to the front, so that a batch fits no more rows than it must.
            order = wanted.argsort(dim=0, descending=True, stable=True)[: int(wanted.sum(0).max())]
            own = warps.gather(0, order)
            search.fit(evidence, family, own, wanted.gather(0, order), search.start(evidence, family, own))
    for _ in range(2):
        search.try_other_warps(listed)
    if may_idle:
        search.try_fewer_inputs(listed)
    if everything.y.shape[-1] <= MOST_SEARCHED:
        return search.found
    return _finalists(search, everything, listed)


def leads_among(candidates: Sequence[Candidate]) -> tuple[Lead, ...]:
    """Each problem's few best, which a few more runs are unlikely to dethrone all at once."""
    scores = torch.stack([candidate.score for candidate in candidates])
    best = scores.topk(min(_LEADS, len(scores)), dim=0).values
    is_live = (scores >= best[-1]) & (scores >= best[0] - _IN_THE_RUNNING)
    leads = []
    for structures in dict.fromkeys(candidate.evidence.structures for candidate in candidates):
        own = [i for i, candidate in enumerate(candidates) if candidate.evidence.structures == structures]
        order = is_live[own].argsort(dim=0, descending=True, stable=True)[: int(is_live[own].sum(0).max())]
        if len(order):
            warps, theta = (torch.stack([getattr(candidates[i], n) for i in own]) for n in ("warp", "theta"))
            theta = theta.take_along_dim(order.unsqueeze(-1), 0)
            idle = torch.stack([candidates[i].idle for i in own]).take_along_dim(order[..., None, None], 0)
            leads.append(Lead(structures, warps.gather(0, order), theta, is_live[own].gather(0, order), idle))
    return tuple(leads)


def follow_leads(
    everything: Observations, catalogue: Catalogue, inputs: Inputs, leads: Sequence[Lead]
) -> list[Candidate]:
    """In place of `fit_candidates`: only the `leads` are tuned, from where they were."""
    search, priors = _Search(everything, catalogue), catalogue.log_prior
    listed = {family.structures: family for family in families(inputs)}
    for structures, warps, theta, is_live, idle in leads:
        # A new outcome may lie where a warp does not reach.
        warps = warps.where(priors.gather(0, warps).isfinite(), priors.argmax(0))
        evidence = Evidence(structures, inputs, everything)
        search.fit(evidence, listed[structures], warps, is_live, theta.flatten(0, 1), idle.flatten(0, 1))
    return search.found


class _Search:
    def __init__(self, data: Observations, catalogue: Catalogue) -> None:
        self.data, self.catalogue = data, catalogue
        self.found: list[Candidate] = []
        self.problems = torch.arange(catalogue.log_prior.shape[1], device=data.y.device)
        self._levels = data[self.problems].most_levels

    @property
    def leading(self) -> Tensor:
        return torch.stack([candidate.score for candidate in self.found]).amax(0)

    def log_prior(self, family: Family) -> Tensor:
        return self.catalogue.with_family(family, self._levels)

    def rows(self, warps: Tensor) -> Tensor:
        return (warps * len(self.problems) + self.problems).flatten()

    def best_by_warp(self, evidence: Evidence | None = None) -> Tensor:
        """`W x B`: the best score so far, of all structures or of one."""
        found = [candidate for candidate in self.found if evidence in (None, candidate.evidence)]
        warps, scores = (torch.stack([getattr(each, name) for each in found]) for name in ("warp", "score"))
        return torch.full_like(self.catalogue.log_prior, -torch.inf).scatter_reduce(0, warps, scores, "amax")

    def alone(self, structure: Structure, warps: Tensor | None = None) -> Candidate:
        """Each problem's best candidate with this kind of structure and no other.

        With `warps` (`k x B`) there is a row for each, under that warp where there is one.
        """
        found = [each for each in self.found if [*map(type, each.evidence.structures)] == [type(structure)]]
        score, warp, theta = (
            torch.stack([getattr(c, name) for c in found]) for name in ("score", "warp", "theta")
        )
        ranks = score if warps is None else score[:, None] + 1e6 * (warp[:, None] == warps)
        best = (ranks.argmax(0), self.problems)
        return replace(found[0], score=score[best], warp=warp[best], theta=theta[best])

    def is_promising(self, family: Family, warps: Tensor) -> Tensor:
        """`k x B`: the `warps` under which to fit `family`."""
        wanted = (self._levels >= max(each.least_levels for each in family.structures)).expand_as(warps)
        # The right warp can make a trend or a sum of curves exact. It matters less to a general surface.
        if not (
            self.found and wanted.any() and any(isinstance(each, Stationary) for each in family.structures)
        ):
            return wanted
        settings, scores = self.data.y.shape[-1], self.best_by_warp().gather(0, warps)
        margin = 8 + 0.1 * settings
        # A few runs leave the warp uncertain, and cost little to fit under each.
        is_near = scores > self.leading - margin if settings < _FEW else scores == scores.amax(0)
        if len(family.structures) > 1:
            is_near |= self.alone(family.structures[0]).warp == warps
        if family.follows is not None:
            is_near &= self.alone(family.follows).score > self.leading - margin
        return wanted & is_near

    def start(self, evidence: Evidence, family: Family, warps: Tensor) -> Tensor:
        """`kB x P`."""
        data, structures = self.data[self.rows(warps)], family.structures
        if family.follows is not None:
            return self.alone(family.follows, warps).theta.flatten(0, 1)
        starts = starting_points(evidence, data)
        if len(structures) > 1:
            # From a fresh start alone, a sum tends to settle where one part explains some and noise the rest.
            parts = [self.alone(structure, warps).theta.flatten(0, 1) for structure in structures]
            end = -evidence.nuisance
            noise = torch.stack([part[:, end:] for part in parts]).amin(0)
            joined = torch.cat([*(part[:, :end] for part in parts), noise], dim=-1)
            faint = joined.clone()
            faint[:, end - 1] -= 4
            starts = torch.stack([joined, faint, starts[0]])
        elif structures == (RBF(sparse=True),):
            starts[3] = self.alone(RBF(), warps).theta.flatten(0, 1)
        return best_start(evidence, data, starts)

    def first_warps(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The likeliest warp of each tier (`k x B`), and whether it can serve."""
        scores = self.catalogue.log_prior
        if len(scores) > 1:
            starts = starting_points(evidence, self.data[: len(self.problems)])[:3]
            scores = torch.stack([self.screen(evidence, start) for start in starts]).amax(0) + scores
        tier = self.catalogue.tier[:, None]
        best, warps = torch.stack([scores.where(tier == each, -torch.inf) for each in tier.unique()]).max(1)
        alive = best.isfinite()
        return warps[alive.any(-1)], alive[alive.any(-1)]

    def screen(self, evidence: Evidence, theta: Tensor) -> Tensor:
        """`W x B`: each warp's evidence under the kernel of `theta`, at the variance that suits it best."""
        problems, settings = len(self.problems), self.data.y.shape[-1]
        matrix, scores = evidence.matrix(theta, self.data[:problems]), []
        step = problems * max(1, 2 * chunk_size(theta) // (problems * settings**2))
        for start in range(0, len(self.data.y), step):
            data = self.data[start : start + step]
            thetas, matrices = (
                each[self.problems.repeat(len(data.y) // problems)] for each in (theta, matrix)
            )
            data, gained = propagate(data, matrices, thetas[:, -1].exp())
            solved = evidence.solve(thetas, data, matrices)
            count = data.count
            ratio = (solved.misfit / count).clamp_min(1e-12)
            scores.append(
                data.offset.sum(-1) + gained - solved.loss + 0.5 * count * (ratio - 1 - ratio.log())
            )
        return torch.cat(scores).view(-1, problems).nan_to_num(-1e300)

    def fit(
        self,
        evidence: Evidence,
        family: Family,
        warps: Tensor,
        alive: Tensor,
        start: Tensor,
        idle: Tensor | None = None,
    ) -> None:
        """Under each of `warps` (`k x B`) at once, which costs little more than one.

        `idle` is `kB x 1 x inputs`. Beforehand, none is idle in half of all cases, and any number alike.
        """
        priors = self.log_prior(family).gather(0, warps).where(alive, -torch.inf).flatten()
        leading = self.leading.repeat(len(warps)) if self.found else None
        data, size = self.data[self.rows(warps)], len(self.problems)
        if idle is not None:
            data, count, inputs = replace(data, idle=idle), idle.sum((-2, -1)), evidence.inputs.count
            log_ways = math.lgamma(inputs + 1) - (count + 1).lgamma() - (inputs - count + 1).lgamma()
            priors = priors - log_ways - math.log(inputs) * (count > 0).to(count)
        tolerance = _TOLERANCE
        if evidence.inputs.count >= _MANY_INPUTS and evidence.structures == (RBF(),):
            # A long plateau, on which all is noise, lies before the few inputs that matter.
            tolerance, leading = _FINE_TOLERANCE, None
        stacked = fit_candidate(evidence, data, warps.flatten(), priors, tolerance, start, leading)
        self.found += [stacked[first : first + size] for first in range(0, len(priors), size)]

    def try_other_warps(self, listed: dict[Evidence, Family]) -> None:
        """Fits each problem's best structure under the untried warp that its kernel likes best."""
        if len(self.catalogue.warps) == 1:
            return
        winners = torch.stack([candidate.score for candidate in self.found]).argmax(0)
        for index in winners.unique().tolist():
            winner = self.found[index]
            priors = self.log_prior(listed[winner.evidence])
            scores = self.screen(winner.evidence, winner.theta) + priors
            best, warps = scores.where(self.best_by_warp(winner.evidence).isinf(), -torch.inf).max(0, True)
            alive = (winners == index) & (best > scores.gather(0, winner.warp[None]) - 2)
            if alive.any():
                self.fit(winner.evidence, listed[winner.evidence], warps, alive, winner.theta)

    def try_fewer_inputs(self, listed: dict[Evidence, Family]) -> None:
        """Fits each problem's best structure with only the inputs that matter most to it.

        They are those before each of the two widest gaps in relevance, and one more than the first.
        """
        winners = torch.stack([candidate.score for candidate in self.found]).argmax(0)
        for index in winners.unique().tolist():
            winner = self.found[index]
            moves = winner.evidence.if_idle
            idleness, order = ((winner.theta - winner.evidence.mean) @ moves.sign().mT).sort(-1)
            widest = idleness.diff().topk(2).indices.mT + 1
            sizes = torch.cat([widest, widest[:1] + 1])
            alive = (winners == index) & (sizes < len(moves))
            alive[2] &= sizes[2] != sizes[1]
            idle = (order.argsort(-1) >= sizes.unsqueeze(-1)).to(moves).flatten(0, 1)
            shifted = idle @ moves
            start = (winner.evidence.mean + shifted).where(shifted != 0, winner.theta.repeat(3, 1))
            warps = winner.warp.expand(3, -1)
            self.fit(winner.evidence, listed[winner.evidence], warps, alive, start, idle.unsqueeze(-2))


def _finalists(search: _Search, everything: Observations, listed: dict[Evidence, Family]) -> list[Candidate]:
    """The two best structures under the best warp, fitted to more of a large table."""
    warp = search.best_by_warp().argmax(0)
    scores = torch.stack([each.score.where(each.warp == warp, -torch.inf) for each in search.found])
    best = scores.topk(min(2, len(scores)), dim=0).indices
    finalists = []
    for index in best.unique().tolist():
        candidate = search.found[index]
        log_prior = search.log_prior(listed[candidate.evidence])[warp, search.problems]
        log_prior = log_prior.where((best == index).any(0) & scores[index].isfinite(), -torch.inf)
        data = everything[search.rows(warp)].thinned(MOST_FITTED)
        finalists.append(fit_candidate(candidate.evidence, data, warp, log_prior, 0.1, candidate.theta))
    return finalists
