"""The gravity assist of Fröhlich et al. Points of the plane are complex numbers here."""

# BoTorch takes the bounds as a list on the class.
# ruff: noqa: RUF012

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from robustbo_torch.test_functions.base import Array, to_array
from robustbo_torch.test_functions.expectation import GaussianProblem
from robustbo_torch.test_functions.quadrature import grid, smooth_table

Plane = NDArray[Any]

_TARGET = 10.0
_BODIES = np.array([0, 4 + 0.2j, 5 - 1.5j, _TARGET])[:, None]
_MASSES = np.array([1.0, 2.0, 8.0, 10.0])
_TICK, _LAST_TICK = 0.001, 4000

# Yoshida's weights make seven leapfrog steps into one step of sixth order.
_OUTER = [0.784513610477560, 0.235573213359357, -1.17767998417887]
_KICKS = 0.15 * np.array([*_OUTER, 1 - 2 * sum(_OUTER), *_OUTER[::-1]])
_DRIFTS = np.convolve(_KICKS, [0.5, 0.5])

# The bounds and five standard deviations around them.
_AXES = (np.linspace(-25, 60, 341), np.linspace(3.85, 5.25, 141))


def _field(position: Plane) -> tuple[Array, Plane]:
    """The depth of the potential, and the acceleration."""
    offset = _BODIES - position
    inverse = 1 / abs(offset)
    pull = _MASSES[:, None] * inverse
    return pull.sum(0), (pull * inverse * inverse * offset).sum(0)


def _advance(time: Array, position: Plane, velocity: Plane, energy: Array) -> tuple[Array, Plane, Plane]:
    """One step of the logarithmic-Hamiltonian leapfrog.

    Its time step shrinks with the distance to a body, so that it follows even a head-on pass. Those are
    common: a slow particle falls back onto the body that it left.
    """
    for stage, drift in enumerate(_DRIFTS):
        elapsed = drift / (0.5 * (velocity.real**2 + velocity.imag**2) - energy)
        time, position = time + elapsed, position + elapsed * velocity
        if stage < len(_KICKS):
            depth, acceleration = _field(position)
            velocity = velocity + _KICKS[stage] / depth * acceleration
    return time, position, velocity


def _nearest_tick(before: tuple[Array, Plane, Plane], after: tuple[Array, Plane, Plane]) -> Array:
    """The least distance from the target at the ticks within one step; infinite if it has none."""
    (t0, z0, v0), (t1, z1, v1) = before, after
    span = t1 - t0
    closing, leaving = -((z0 - _TARGET).conj() * v0).real, ((z1 - _TARGET).conj() * v1).real
    turn = np.where(leaving > 0, closing.clip(0) / (abs(closing) + abs(leaving)), 1)
    first, last = np.ceil(t0 / _TICK), np.minimum(np.floor(t1 / _TICK), _LAST_TICK)
    u = (np.round((t0 + turn * span) / _TICK).clip(first, last) * _TICK - t0) / span
    chord = z1 - z0
    cubic = z0 + u * chord + u * (1 - u) * ((1 - u) * (span * v0 - chord) - u * (span * v1 - chord))
    return np.where(first <= last, abs(cubic - _TARGET), np.inf)


def _closest_approach(angle: Array, speed: Array) -> Array:
    state = np.zeros_like(speed), np.full(len(speed), 0.1 + 0j), speed * np.exp(1j * np.radians(angle))
    energy = speed**2 / 2 - _field(state[1])[0]
    distance, flying = np.full_like(speed, np.inf), np.arange(len(speed))
    while len(flying):
        time, position, velocity = after = _advance(*state, energy[flying])
        distance[flying] = np.minimum(distance[flying], _nearest_tick(state, after))
        going = time < _LAST_TICK * _TICK
        flying, state = flying[going], (time[going], position[going], velocity[going])
    return distance


def _score(x: Array) -> Array:
    rows = x.reshape(-1, 2)
    # Chunks that fit the processor's cache run faster than one long batch.
    distance = [_closest_approach(*chunk.T) for chunk in np.array_split(rows, len(rows) // 2048 + 1)]
    return -np.log10(np.concatenate(distance) + 2 * rows[:, 1]).reshape(x.shape[:-1])


@cache
def _table() -> Array:
    return _score(grid(_AXES)) * np.prod([axis[1] - axis[0] for axis in _AXES])


class GravityAssist(GaussianProblem):
    """Maximise −log₁₀(d + 2s) over a launch angle in degrees and a speed s, under Gaussian noise (3°, 0.05).

    A particle leaves (0.1, 0) among four fixed masses. d is its least distance from the last of them, taken
    every 0.001 up to time 4. There are no gradients. The first true value in a process flies 48,000
    trajectories, which all later ones reuse.
    """

    std = [3.0, 0.05]
    _is_minimization_by_default = False
    _bounds = [(-10.0, 45.0), (4.1, 5.0)]
    _best_point = (27.864739, 4.791123)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return X.new_tensor(_score(to_array(X)))

    def _robust_value(self, x: Array) -> Array:
        return smooth_table(_table(), _AXES, np.array(self.std), x)
