"""The undominated ways to pick one option from each of several lists, by cost and a dear merit."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

Pick = tuple[int, ...]

_MOST_KEPT = 2000


def undominated(costs: Mapping[Pick, float], merits: Mapping[Pick, float], slight: float = 0.0) -> list[Pick]:
    """From the cheapest on, each with more than `slight` more merit than the one before."""
    kept: list[Pick] = []
    for pick in sorted(merits, key=lambda pick: (round(costs[pick], 9), -merits[pick])):
        if merits[pick] > (merits[kept[-1]] + slight if kept else -math.inf):
            kept.append(pick)
    return kept


def cost_of(costs: Sequence[Sequence[float]], pick: Pick) -> float:
    return math.fsum(options[place] for options, place in zip(costs, pick, strict=True))


def try_promising(
    costs: Sequence[Sequence[float]], merit: Callable[[Pick], float], budget: int
) -> dict[Pick, float]:
    """The merits of all picks, or of about `budget` that are likeliest to be undominated. -inf is of no use.

    Variances add, so some power of the merit that is lost is nearly a sum over the lists. That sum is fitted
    to the picks tried so far, and its own undominated picks are tried next.
    """
    dearest, cheapest = (tuple(int(end(options)) for options in costs) for end in (np.argmax, np.argmin))
    if math.prod(map(len, costs)) <= budget:
        others = itertools.product(*(range(len(options)) for options in costs))
        return {pick: merit(pick) for pick in dict.fromkeys([dearest, cheapest, *others])}
    singles = [
        (*dearest[:i], j, *dearest[i + 1 :]) for i, options in enumerate(costs) for j in range(len(options))
    ]
    known = {pick: merit(pick) for pick in dict.fromkeys([dearest, cheapest, *singles])}
    left = max(budget - len(known), budget // 2)
    for share in (0.25, 0.7, 1.0, 1.0):
        new = [pick for pick in _front_of_a_sum(costs, _effects(costs, known)) if pick not in known]
        new = _thinned(new, int(share * left))
        known, left = known | {pick: merit(pick) for pick in new}, left - len(new)
    return known


def _thinned(picks: list[Pick], most: int) -> list[Pick]:
    return [picks[int(i)] for i in np.linspace(0, len(picks) - 1, min(most, len(picks))).round()]


def _effects(costs: Sequence[Sequence[float]], known: Mapping[Pick, float]) -> list[np.ndarray]:
    """What each option adds to the power of the loss that is most nearly a sum."""
    merits, sizes = np.array(list(known.values())), [len(options) for options in costs]
    is_useful = np.isfinite(merits)
    if not is_useful.any():
        return [-np.array(options, dtype=float) for options in costs]
    losses = merits[is_useful].max() - merits
    losses = np.where(is_useful, losses / (losses[is_useful].max() or 1.0), 1.5)
    design = np.hstack(
        [np.eye(size)[places] for size, places in zip(sizes, np.array(list(known)).T, strict=True)]
    )

    def fit(power: float, shift: float) -> tuple[float, np.ndarray]:
        # Errors count as they would on the loss itself, and more where that is small.
        weights = (losses + shift) ** (1 - power) / np.sqrt(losses + 0.02) / power
        effects = np.linalg.lstsq(design * weights[:, None], (losses + shift) ** power * weights)[0]
        return float(np.square((design @ effects - (losses + shift) ** power) * weights).sum()), effects

    fits = (fit(power, shift) for power in (1, 2, 0.5, 0.25) for shift in (0.01, 0.03, 0.1, 0.3, 1.0))
    return np.split(min(fits, key=lambda each: each[0])[1], np.cumsum(sizes)[:-1])


def _front_of_a_sum(costs: Sequence[Sequence[float]], effects: Sequence[np.ndarray]) -> list[Pick]:
    """List by list: no undominated pick starts with a dominated one."""
    picks: list[Pick] = [()]
    for count, options in enumerate(costs, 1):
        longer = [(*pick, place) for pick in picks for place in range(len(options))]
        prices = {pick: cost_of(costs[:count], pick) for pick in longer}
        merits = {
            pick: -sum(each[place] for each, place in zip(effects, pick, strict=False)) for pick in longer
        }
        picks = _thinned(undominated(prices, merits, 1e-5), _MOST_KEPT)
    return picks
