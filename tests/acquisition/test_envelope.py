import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from robustbo_torch.acquisition.envelope import log_envelope_gain
from tests.reference import double


def by_quadrature(intercepts, slopes):
    z = np.linspace(-9, 9, 200_001)
    top = (np.asarray(intercepts)[:, None] + np.asarray(slopes)[:, None] * z).max(0)
    return np.trapezoid((top - max(intercepts)) * stats.norm.pdf(z), z)


def test_the_gain_of_random_lines_matches_quadrature():
    intercepts, slopes = double(np.random.default_rng(0).normal(size=(2, 12, 30)))
    expected = [by_quadrature(a.numpy(), b.numpy()) for a, b in zip(intercepts, slopes, strict=True)]
    assert_close(log_envelope_gain(intercepts, slopes).exp(), double(expected), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("intercepts", "slopes"),
    [
        ([0, 0, 0, 0], [-1, 0, 1, 2]),
        ([1, 0, -1, -2], [0, 1, 2, 3]),
        ([1, 1, 0, 0, 0.5], [0.5, 0.5, 2, 2, 2]),
        ([0, 0, -1], [1, -1, 1]),
        (-(np.linspace(-2, 2, 101) ** 2), np.linspace(-2, 2, 101)),
    ],
    ids=["equal intercepts", "through one point", "duplicates", "tie at the top", "all on the envelope"],
)
def test_ties_and_duplicates_lose_no_gain(intercepts, slopes):
    gain = log_envelope_gain(double(intercepts), double(slopes)).exp()
    assert gain.item() == pytest.approx(by_quadrature(intercepts, slopes), abs=1e-8)


def test_the_logarithm_is_exact_where_the_gain_underflows():
    with mpmath.workdps(60):
        expected = mpmath.log(0.5 * (mpmath.npdf(80) - 80 * mpmath.ncdf(-80)))
    assert log_envelope_gain(double([0, -40]), double([1, 1.5])).item() == pytest.approx(float(expected))


@pytest.mark.parametrize("slopes", [[1.0, 1.0], [0.0, 1e-200], [0.0, 1e-9]])
def test_lines_that_barely_cross_give_a_finite_logarithm_and_slope(slopes):
    slopes = double(slopes).requires_grad_()
    value = log_envelope_gain(double([0, -1]), slopes)
    assert -1e7 < value < -1e3
    assert torch.autograd.grad(value, slopes)[0].isfinite().all()
