"""Searches behind the true worst cases and their optima."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from robustbo_torch.test_functions.base import Array
from robustbo_torch.test_functions.quadrature import grid

Function = Callable[[Array], Array]


def highest_in_box(function: Function, low: Array, high: Array, count: int, peaks: int, rounds: int) -> Array:
    """Where a function is largest in each of `n` boxes of few dimensions: `n x d`.

    The `peaks` best local maxima of a grid with `count` points an axis each start a compass search of
    `rounds` steps. It needs no slope, so it also closes in on kinks and jumps.
    """
    n, d = low.shape
    low, span = low[:, None, None], (high - low)[:, None, None]
    nodes = grid([np.linspace(0, 1, count)] * d).reshape(-1, d)
    values = function(low + span * nodes)[:, 0]
    nearby = maximum_filter(values.reshape(n, *[count] * d), size=(1, *[3] * d)).reshape(values.shape)
    order = np.argsort(np.where(values == nearby, -values, np.inf), axis=1)[:, :peaks]
    point, value = nodes[order], np.take_along_axis(values, order, axis=1)
    step = np.full((n, peaks), 0.5 / (count - 1))
    compass = np.concatenate([np.eye(d), -np.eye(d)])
    for _ in range(rounds):
        trials = (point[:, :, None] + step[..., None, None] * compass).clip(0, 1)
        scores = function(low + span * trials)
        better = scores.max(-1) > value
        best = np.take_along_axis(trials, scores.argmax(-1)[..., None, None], axis=2)[:, :, 0]
        point, value = np.where(better[..., None], best, point), np.maximum(value, scores.max(-1))
        step = np.where(better, step, step / 2)
    return low[:, 0, 0] + span[:, 0, 0] * point[np.arange(n), value.argmax(1)]


def minimax(function: Function, worst_point: Function, start: Array, low: Array, high: Array) -> Array:
    """The `d` centre near `start` whose worst case is least.

    It minimises the largest value over the deviations met so far, adds the new centre's worst deviation, and
    repeats until that tells nothing new. The finite set bounds the local optimum from below throughout.
    """
    d = len(start)
    deviations = np.empty((0, d))
    center, bound, best, least = start, -np.inf, start, np.inf
    reach = 0.05 * (high - low)
    probes = 1e-6 * np.eye(d)[:, None]

    def values(x: Array) -> Array:
        return function((x + deviations).clip(low, high))

    def slopes(x: Array) -> Array:
        return (values(x + probes) - values(x - probes)).T / 2e-6

    for _ in range(60 * d):
        worst = worst_point(center[None])
        value = function(worst)[0]
        if value < least:
            best, least = center, value
        deviations = np.concatenate([deviations, worst - center])
        # The last variable is a level that no value may exceed.
        scale = 1 + abs(least)
        result = minimize(
            lambda z: z[-1],
            np.append(best, least / scale),
            jac=lambda z: np.eye(d + 1)[-1],
            method="SLSQP",
            bounds=[
                *zip(np.maximum(best - reach, low), np.minimum(best + reach, high), strict=True),
                (None, None),
            ],
            constraints={
                "type": "ineq",
                "fun": lambda z, scale: z[-1] - values(z[:-1]) / scale,
                "jac": lambda z, scale: np.insert(-slopes(z[:-1]) / scale, d, 1, axis=1),
                "args": (scale,),
            },
            options={"ftol": 1e-13, "maxiter": 200},
        )
        center = result.x[:-1]
        bound = values(center).max()
        if result.success and least - bound < 1e-9 * scale:
            break
    return best
