"""Where runs go once the best hill is known."""

import torch
from torch.testing import assert_close

from robustbo_torch import Box, Perturbation, fit_gp
from robustbo_torch.decisions.hills import another_hill, best_hill, close_to
from robustbo_torch.decisions.recommendation import domain_of, extremum_criterion
from robustbo_torch.risk import Risk
from tests.reference import UNIT, double, uniform

KNOWN, TOUCHED = double([0.25, 0.3]), double([0.8, 0.75])


def two_hills(X):
    return sum(
        h * (-((X - top) / 0.2).square().sum(-1, keepdim=True)).exp() for h, top in ((1, KNOWN), (2, TOUCHED))
    )


def around(top, count):
    return top + 0.3 * (uniform(count, 2) - 0.5)


def focus_of(turn, X, sign=1):
    model = fit_gp(X, sign * two_hills(X), UNIT)
    domain = domain_of(model, UNIT)
    return turn(extremum_criterion(model, UNIT[0], Perturbation(), sign > 0), domain, X, 0)(domain)


def holds(domain, x):
    return bool(((domain.low <= x) & (x <= domain.high)).all())


FOOT = torch.cat([around(KNOWN, 25), double([[0.95, 0.9], [0.55, 0.5], [0.1, 0.9], [0.9, 0.1], [0.5, 1]])])


def test_a_hill_whose_foot_was_touched_is_climbed_without_the_known_one():
    assert two_hills(FOOT).argmax() < 25
    box, mirrored = focus_of(another_hill, FOOT), focus_of(another_hill, FOOT, -1)
    assert holds(box, TOUCHED) and not holds(box, KNOWN)
    assert_close([box.low, box.high], [mirrored.low, mirrored.high])
    own = focus_of(best_hill, FOOT)
    assert holds(own, KNOWN) and not holds(own, TOUCHED)


def test_nothing_is_narrowed_while_the_best_is_unknown():
    for turn in (another_hill, best_hill):
        box = focus_of(turn, uniform(6, 2))
        assert_close(torch.stack([box.low, box.high]), UNIT)


def test_a_worst_case_is_pinned_only_where_its_rim_is_known():
    X = torch.stack([around(KNOWN, 25), around(TOUCHED, 25)])
    model = fit_gp(X, two_hills(X), UNIT)
    domain = domain_of(model, UNIT)
    criterion = extremum_criterion(model, domain.low, Box(0.1), True, Risk("worst_case"))
    box = close_to(criterion, domain, KNOWN.expand(2, -1))(domain)
    assert_close(box.high - box.low, double([[0.004] * 2, [1] * 2]))
    assert_close(box.low[0], KNOWN - 0.002)
