"""The search for the setting that a criterion likes best."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import expected_score
from robustbo_torch.decisions.integrators import Stage
from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.ascent import FIRST_STEP
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.search import maximize
from robustbo_torch.optim.starts import Function, lines_through, ordered_axes, rank
from robustbo_torch.variation.region import Region

Score = Callable[[Criterion, Tensor], Tensor]


class _Effort(NamedTuple):
    restarts: int
    raw_samples: int
    iterations: int
    tolerance: float
    first_step: float = FIRST_STEP
    relaxes: bool = True


# A recommendation is made once, and an incumbent at every step.
_THOROUGH, _QUICK = _Effort(8, 512, 50, 1e-5), _Effort(4, 128, 20, 2e-4)
# The worst points that a first search finds are not yet the true ones.
_FOR_WORST_POINTS = _Effort(3, 128, 8, 2e-3)
# Where a search on finer nodes follows, it is enough to find the hills. Limits make each step dear.
_FOR_HILLS, _WITHIN_LIMITS = _Effort(8, 512, 25, 1e-3), _Effort(6, 192, 20, 1e-3)
# A pending run moves the incumbent only a little, or to itself.
_FROM_NEARBY = _Effort(2, 0, 7, 1e-3)
# Along the lines through an optimum: so many points in all, and at most so many on each.
_ON_LINES, _ON_A_LINE, _FROM_LINES = 256, 48, _Effort(2, 0, 25, 1e-5)
# An incumbent's worst points are found twice, each time with sharper creases.
_FOR_AN_INCUMBENT = [
    Stage(starts, None, 6, rounding / 30, 2 * rounding, rounding, refines=3)
    for rounding, starts in ((0.006, 2), (0.002, 1))
]


class Best(NamedTuple):
    criterion: Criterion  # with the nodes that the search ended on
    X: Tensor  # k x batch x d: local optima, the best first
    meets_limits: Tensor  # batch: where it is false, X comes as close as it can


def best_setting(
    criterion: Criterion,
    domain: Domain,
    runs: Tensor | None,
    seed: int = 0,
    is_of_use: Callable[[Best], bool] = lambda best: True,
) -> Best:
    """The recommendation. `runs` (`batch x n x d`) give the search starts.

    It is left rough if the caller can already tell that it `is_of_use` to nobody.
    """
    is_final = criterion.is_gaussian and not criterion.limits
    effort = _WITHIN_LIMITS if criterion.limits else _FOR_HILLS
    effort = _THOROUGH if is_final or criterion.risk.is_worst_case else effort
    best, domain = _explore(criterion, type(criterion).estimate, domain, runs, effort, seed)
    if is_final or not is_of_use(best):
        return best
    if criterion.integrator.has_worst_points and not criterion.limits:
        best = _off_the_plateau(best, domain, seed)
        with torch.no_grad():
            best = best._replace(X=rank(best.X, expected_score(criterion, best.X), len(best.X))[0])
    best = best._replace(criterion=criterion.with_its_tail(best.X[0]))
    return polished(best, domain)


def _off_the_plateau(best: Best, domain: Domain, seed: int) -> Best:
    """With the climbs from the lines through the first optimum, in place of the last optima.

    While a region holds the bottom of a hollow, moving it changes nothing. A climb stops on that plateau,
    though a better setting may lie just beyond its end.
    """
    criterion, axes = best.criterion, ordered_axes(domain)
    if criterion.scatter.is_zero or domain.pool is not None or not len(axes):
        return best
    stops = min(math.ceil(_ON_LINES / len(axes)), _ON_A_LINE)
    starts = torch.cat([best.X[:1], lines_through(domain, best.X[:1], axes, stops, seed).flatten(0, 1)])
    found = _search(criterion, type(criterion).estimate, domain, starts, _FROM_LINES, seed)
    return best._replace(X=torch.cat([found.X, best.X[1:-1]]))


def polished(best: Best, domain: Domain, last: int = 0) -> Best:
    """From the optima of a global search, on ever finer nodes.

    Those of a like criterion need only so many of the `last` stages.
    """
    optima, is_blurred = int(_repeats_last(domain, best.X)[1].max()), best.criterion.is_blurred(best.X[0])
    stages = best.criterion.integrator.stages(optima, is_blurred, domain.pool is not None)
    for turn, stage in enumerate(stages[-last:]):
        X = _repeats_last(domain, best.X)[0][: stage.starts]
        score_of = expected_score if stage.by_draws else type(best.criterion).estimate
        best = _polish(_for_stage(best.criterion, stage, X), score_of, domain, X, stage, relaxes=not turn)
    return best


def _for_stage(criterion: Criterion, stage: Stage, X: Tensor) -> Criterion:
    """With the nodes and the smoothing of a search from `X` (`k x batch x d`)."""
    if stage.resolution is not None:
        criterion = criterion.at_resolution(stage.resolution)
    if stage.refines is not None:
        criterion = criterion.refined(X, stage.refines)
    if stage.rounding is not None:
        criterion = criterion.smoothed(rounding=stage.rounding)
    return criterion.corrected(X[0]) if stage.corrects else criterion


def nearby_best(criterion: Criterion, domain: Domain, X: Tensor) -> Best:
    """A quick stand-in for `best_setting`, from the settings `X` (`k x d`) that won like problems."""
    criterion, domain = criterion.with_its_tail(X), criterion.settings(domain)
    stage = criterion.integrator.quick_stage
    effort = _Effort(stage.starts, 0, stage.iterations, stage.tolerance)
    return _search(_for_stage(criterion, stage, X), type(criterion).estimate, domain, X, effort, seed=0)


def find_incumbent(
    criterion: Criterion,
    domain: Domain,
    runs: Tensor | None,
    holds_a_run: bool = False,
    seed: int = 0,
    among: Tensor | None = None,
) -> Best:
    """The best setting by the estimate, on few enough nodes for an acquisition function to share them.

    On any other nodes, a neighbour would surely beat the incumbent, by an error of discretisation.
    With `holds_a_run`, only settings whose region holds one of the `runs` count, in a plain box.
    If it is known to be near one of the settings `among` (`batch x j x d`), the search starts from those.
    """
    holds_a_run &= not (domain.is_constrained or domain.levels or domain.one_hot) and domain.pool is None
    holds_a_run &= not criterion.scatter.has_factors

    def held(X: Tensor) -> Tensor:
        if not holds_a_run or runs is None:
            return X
        return Region(criterion.scatter).holding_a_run(X, runs).clamp(domain.low, domain.high)

    def score_of(criterion: Criterion, X: Tensor) -> Tensor:
        return criterion.estimate(held(X))

    has_worst_points = criterion.integrator.has_worst_points and not criterion.scatter.is_zero
    effort = _FOR_WORST_POINTS if has_worst_points and not criterion.limits else _QUICK
    if among is not None and domain.pool is None:
        runs, effort = among, _FROM_NEARBY
    best, domain = _explore(criterion, score_of, domain, runs, effort, seed)
    if has_worst_points:
        for stage in _FOR_AN_INCUMBENT:
            X = _repeats_last(domain, best.X)[0][: stage.starts]
            best = _polish(_for_stage(best.criterion, stage, held(X)), score_of, domain, X, stage)
    elif (sure := criterion.with_its_tail(best.X[0])).accuracy.is_sure:
        best = _polish(sure, score_of, domain, best.X[:2], Stage(2, iterations=12))
    return best._replace(X=held(best.X))


def promising_runs(criterion: Criterion, domain: Domain, runs: Tensor, count: int) -> Tensor:
    """The nominally best of the `runs` (`batch x n x d`), moved into the domain: `j x batch x d`."""
    with torch.no_grad():
        f = [belief.mean(runs) for belief in criterion.beliefs]
        utility = criterion.goal.utility(f, criterion.noise(runs))
    X = rank(runs.expand(*utility.shape, -1).movedim(-2, 0), utility.movedim(-1, 0), count)[0]
    X = X.view(len(X), *[1] * (domain.low.dim() + 1 - X.dim()), *X.shape[1:])
    return domain.snap(X)


def _explore(
    criterion: Criterion,
    score_of: Score,
    domain: Domain,
    runs: Tensor | None,
    effort: _Effort,
    seed: int,
) -> tuple[Best, Domain]:
    """A global search, and the part of the domain to go on in."""
    domain, count = criterion.settings(domain), max(effort.raw_samples // 4, 16)
    starts = None if runs is None else promising_runs(criterion, domain, runs, count)
    search = partial(_search, criterion, score_of, starts=starts, effort=effort, seed=seed)
    if not criterion.risk.is_worst_case or criterion.scatter.fail_value is None:
        return search(domain), domain
    return _on_the_brink(search(domain), domain, search, score_of)


def _on_the_brink(
    best: Best, domain: Domain, search: Callable[[Domain], Best], score_of: Score
) -> tuple[Best, Domain]:
    """A worst case drops off a cliff where its region touches an edge that fails, and is often best there."""
    criterion = best.criterion
    low, high = Region(criterion.scatter).safe_bounds(torch.stack([domain.low, domain.high]))
    inner = replace(domain, low=low.minimum(high), high=high)
    try:
        safe = search(inner)
    except NoFeasibleSetting:
        return best, domain
    with torch.no_grad():
        is_better = score_of(criterion, safe.X[0]) >= score_of(criterion, best.X[0])
    use = (is_better & safe.meets_limits | ~best.meets_limits).unsqueeze(-1)
    best = Best(criterion, safe.X.where(use, best.X), safe.meets_limits | best.meets_limits)
    return best, replace(
        domain, low=inner.low.where(use, domain.low), high=inner.high.where(use, domain.high)
    )


def _repeats_last(domain: Domain, X: Tensor) -> tuple[Tensor, Tensor]:
    """The optima `X` (`k x batch x d`) in their order, but with repeats last, and how many differ (`batch`).

    Most restarts end on one hill, and finer nodes may prefer another.
    """
    U = domain.to_unit(X).movedim(0, -2)
    is_repeat = (torch.cdist(U, U, p=torch.inf) < 5e-3).tril(-1).any(-1).movedim(-1, 0)
    return X.take_along_dim(is_repeat.argsort(dim=0, stable=True).unsqueeze(-1), 0), (~is_repeat).sum(0)


def _polish(
    criterion: Criterion, score_of: Score, domain: Domain, X: Tensor, stage: Stage, relaxes: bool = True
) -> Best:
    """A local search from each of `X` (`k x batch x d`)."""
    if domain.pool is not None and not domain.batch_shape:
        domain = replace(domain, pool=X)
    effort = _Effort(len(X), 0, stage.iterations, stage.tolerance, stage.first_step, relaxes)
    return _search(criterion, score_of, domain, X, effort, seed=0)


def _search(
    criterion: Criterion,
    score_of: Score,
    domain: Domain,
    starts: Tensor | None,
    effort: _Effort,
    seed: int,
) -> Best:
    """Where no setting meets the limits, they are relaxed until the nearest one does."""
    size = criterion.averaged.cost if criterion.averaged and criterion.is_gaussian else criterion.cost

    def chunked(function: Function, size: int) -> Function:
        return lambda X: in_chunks(function, X, size * X[0, ..., 0].numel())

    def climb(
        function: Function, domain: Domain, starts: Tensor | None, screen: Function | None = None
    ) -> Tensor:
        X, values = maximize(function, domain, starts, seed=seed, screen=screen, **effort._asdict())
        return X.where(values.isfinite().unsqueeze(-1), X[0])

    score = chunked(lambda X: criterion.level(score_of(criterion, X)), size)
    meets_limits = torch.ones_like(domain.free[..., 0])
    if not criterion.limits:
        has_outline = criterion.warps_last and not criterion.scatter.is_zero
        screen = chunked(criterion.rough, size // 4) if has_outline else None
        return Best(criterion, climb(score, domain, starts, screen), meets_limits)
    slacks = chunked(criterion.estimate_slacks, criterion.cost)
    try:
        return Best(criterion, climb(score, domain.where(slacks, is_costly=True), starts), meets_limits)
    except NoFeasibleSetting:
        nearest = climb(lambda X: slacks(X).amin(-1), domain, starts)
    with torch.no_grad():
        shortfall = slacks(nearest[:1])[0].amin(-1, keepdim=True).clamp_max(0)
    relaxed = domain.where(lambda X: slacks(X) - 1.001 * shortfall, is_costly=True)
    return Best(criterion, climb(score, relaxed, nearest), shortfall[..., 0] == 0)
