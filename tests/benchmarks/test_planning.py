"""The suites on how a study chooses its runs."""

import itertools

import numpy as np
from pytest import approx

from benchmarks.suites.designs import d_efficiency, face_centred_composite, prediction_variance


def test_the_scores_of_designs_have_their_known_values():
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
    assert d_efficiency(corners) == approx(1) and d_efficiency(corners / 2) == approx(0.25**0.75)
    # Through three points, the Lagrange polynomials' squares have the means 2/15, 8/15 and 2/15.
    assert prediction_variance(np.array([[-1.0], [0.0], [1.0]])) == approx(0.8)


def test_a_composite_has_the_usual_runs_and_no_aliased_pairs():
    assert [len(face_centred_composite(inputs)) for inputs in (3, 5, 8)] == [17, 29, 83]
    corners = face_centred_composite(8)[:64]
    pairs = np.column_stack([corners, *(a * b for a, b in itertools.combinations(corners.T, 2))])
    assert pairs.T @ pairs == approx(64 * np.eye(36))
