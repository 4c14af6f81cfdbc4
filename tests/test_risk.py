import numpy as np
import pytest
import torch
from botorch.acquisition.risk_measures import CVaR, Expectation, VaR, WorstCase
from torch.testing import assert_close

from robustbo_torch.risk import Risk
from tests.reference import double, uniform

VALUES = uniform(3, 4, 40)
EQUAL = double([1 / 40] * 40)


@pytest.mark.parametrize("measure", [Expectation(40), WorstCase(40), VaR(0.8, 40), CVaR(0.8, 40)])
def test_a_botorch_measure_gives_what_it_gives_in_botorch(measure):
    assert_close(Risk(measure)(VALUES, EQUAL), measure(VALUES.unsqueeze(-1)).squeeze(-1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("level", [0.1, 0.5, 0.75, 0.9, 0.93, 0.999])
def test_var_is_botorchs_var(level, dtype):
    values = VALUES.to(dtype)
    assert_close(
        Risk("var", level)(values, EQUAL.to(dtype)), VaR(level, 40)(values.unsqueeze(-1)).squeeze(-1)
    )


def test_weights_count_as_repeats():
    values, counts = VALUES[0, 0], np.random.default_rng(0).multinomial(100, [1 / 40] * 40)
    counts[values.argmax()] += counts[values.argmin()]
    counts[values.argmin()] = 0
    ordered = np.sort(np.repeat(values.numpy(), counts))
    expected = {
        "expectation": ordered.mean(),
        "worst_case": ordered[0],
        "var": ordered[20],
        "cvar": ordered[:20].mean(),
    }
    assert {name: Risk(name, 0.8)(values, double(counts / 100)).item() for name in expected} == pytest.approx(
        expected
    )


def test_smooth_var_of_a_uniform_outcome_is_its_quantile():
    values = double((np.arange(1000) + 0.5) / 1000)
    assert Risk("var", 0.9)(values, torch.full_like(values, 1e-3), smooth=True).item() == pytest.approx(0.1)


@pytest.mark.parametrize(("arguments", "message"), [(("worst",), "risk must"), (("var", 1.0), "level must")])
def test_a_mistake_names_its_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        Risk(*arguments)
