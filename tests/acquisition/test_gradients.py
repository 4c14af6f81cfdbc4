"""The gradients that are written out, against finite differences or BoTorch's autograd."""

import numpy as np
import pytest
import torch
from botorch.utils.safe_math import log_fatplus
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustbo_torch import Gaussian
from robustbo_torch.acquisition.envelope import log_envelope_gain
from robustbo_torch.acquisition.gain import _LogFatPlus
from robustbo_torch.models.structures.smoothing import SmoothedKernel
from robustbo_torch.models.structures.stationary import RBF, Creased, Matern
from robustbo_torch.variation.scatter import Scatter
from tests.reference import double, uniform


def points():
    """With leading dimensions that have to be broadcast both ways."""
    return uniform(2, 1, 3, 2).requires_grad_(), uniform(2, 4, 2, seed=1).requires_grad_()


@pytest.mark.parametrize("structure", [RBF(), Matern(), Creased()], ids=repr)
def test_of_a_correlation(structure):
    assert gradcheck(structure.correlation, points())


@pytest.mark.parametrize("sides", [0, 1, 2])
def test_of_an_averaged_kernel(sides):
    one = double([[1, 1]])
    kernel = SmoothedKernel(0.4 * one, 0.5 * one, Scatter(Gaussian(0.1), one), Matern().mixture(one))
    assert gradcheck(lambda A, B: kernel(A, B, sides), points())


@pytest.mark.parametrize("spread", [1, 30, 3000])
def test_of_the_envelopes_gain_however_deep_in_the_tail(spread):
    intercepts, slopes = double(np.random.default_rng(0).normal(size=(2, 3, 8)))
    inputs = intercepts.requires_grad_(), slopes.requires_grad_()
    assert gradcheck(lambda a, b: log_envelope_gain(spread * a, b), inputs)


def test_the_smoothed_gain_is_botorchs():
    x = double([-1e6, -30, -1, 0, 0.5, 15, 1e6]).requires_grad_()
    ours, theirs = _LogFatPlus.apply(x), log_fatplus(x)
    assert_close(ours, theirs)
    assert_close(torch.autograd.grad(ours.sum(), x), torch.autograd.grad(theirs.sum(), x))
