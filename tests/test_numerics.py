import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import qmc
from torch.testing import assert_close

from robustbo_torch.numerics import (
    cholesky,
    in_chunks,
    inverse_factor,
    log_normal_gain,
    matmul,
    normal_draws,
    sobol,
    soft_minimum,
)
from tests.reference import double, uniform


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
@pytest.mark.parametrize("z", [-1e6, -500.0, -400.0, -15.0, -14.0, -3.0, -1e-9, 0.0, 2.0, 1e4])
def test_log_normal_gain_and_its_slope_match_mpmath(z, dtype, tolerance):
    x = torch.tensor(z, dtype=dtype, requires_grad=True)
    value = log_normal_gain(x)
    with mpmath.workdps(60):
        gain = z * mpmath.ncdf(z) + mpmath.npdf(z)
        assert value.item() == pytest.approx(float(mpmath.log(gain)), rel=tolerance)
        slope = float(mpmath.ncdf(z) / gain)
    assert torch.autograd.grad(value, x)[0].item() == pytest.approx(slope, rel=10 * tolerance)


def test_normal_draws_have_standard_moments():
    draws = normal_draws(1024, 3, 0, double(0))
    assert_close(draws.mean(0), double([0, 0, 0]))
    assert_close(draws.T.cov(), torch.eye(3).double(), atol=0.03, rtol=0)


def test_only_the_singular_matrix_of_a_batch_gets_jitter():
    matrices = double([[[2, 1], [1, 2]], [[1, 1], [1, 1]]])
    factor = cholesky(matrices, 0.0)
    assert torch.equal(factor[0], torch.linalg.cholesky(matrices[0]))
    assert_close(factor @ factor.mT, matrices, atol=1e-12, rtol=0)
    with pytest.raises(ValueError, match="NaN"):
        cholesky(matrices * torch.nan, 0.0)


def test_the_inverse_factor_multiplies_out_to_the_inverse():
    matrix = uniform(4, 20).cov()
    factor = inverse_factor(matrix, 0.1)
    assert_close(factor @ factor.T, (matrix + 0.1 * torch.eye(4).double()).inverse())


def test_chunks_and_folded_products_change_no_result():
    rows, matrices = uniform(7, 2, 3, 4), uniform(2, 4, 5)
    assert_close(in_chunks(lambda chunk: matmul(chunk, matrices), rows, 2**17), rows @ matrices)


@pytest.mark.parametrize("temperature", [double([0.3]), double([[1e-3], [2.0]])])
def test_the_soft_minimum_and_its_slopes_are_those_of_logsumexp(temperature):
    inputs = [uniform(3, 2, 5).requires_grad_(), temperature.clone().requires_grad_()]
    found = soft_minimum(*inputs)
    expected = -inputs[1] * (-inputs[0] / inputs[1]).logsumexp(-1, keepdim=True)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.square().sum(), inputs) for each in (found, expected)))


@pytest.mark.parametrize(("count", "dim", "seed"), [(1, 1, 0), (2, 3, 1), (100, 7, -5), (1024, 300, 2**40)])
def test_sobol_points_are_scipys(count, dim, seed):
    engine = qmc.Sobol(dim, seed=np.random.default_rng(seed % 2**64))
    np.testing.assert_allclose(sobol(count, dim, seed), engine.random_base2(10)[:count], atol=1e-9, rtol=0)
