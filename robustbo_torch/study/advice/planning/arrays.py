"""Two-level orthogonal arrays. Past 16 runs an exchange seldom finds one, though it keeps one as a start."""

import math

import numpy as np


def hadamard(order: int) -> np.ndarray | None:
    """A square matrix of ±1 with orthogonal columns, of which the first is constant.

    It is Paley's where `order` - 1 is prime, or twice a smaller one. That leaves out 28, 36, 52 and others.
    """
    if order == 1:
        return np.ones((1, 1))
    prime = order - 1
    if order % 4 == 0 and all(prime % factor for factor in range(2, math.isqrt(prime) + 1)):
        places = np.arange(prime)
        is_square = np.isin(places, places**2 % prime)
        matrix = np.ones((order, order))
        matrix[1:, 1:] = np.where(is_square[(places - places[:, None]) % prime], -1, 1)
        return matrix
    half = hadamard(order // 2) if order % 2 == 0 else None
    return None if half is None else np.block([[half, half], [half, -half]])
