import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.publishing.sign_off import sign_off_tables
from benchmarks.suites.sign_off_problems import RandomProcess, youn_choi_failures
from benchmarks.timing import sign_off
from tests.benchmarks.test_experiments import stored


def test_youn_and_chois_optimum_fails_as_often_as_published():
    assert youn_choi_failures(3.439, 3.287) == pytest.approx([0.00148, 0.00114, 0], abs=6e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_process_truly_delivers_what_its_runs_do(seed):
    process, rng = RandomProcess(seed), np.random.default_rng(0)
    x, sds = rng.random(len(process.names)), [each["sd"] for each in process.inputs.values()]
    points = x + sds * rng.normal(size=(3000, len(x)))
    y = np.array([process.run(rng, dict(zip(process.names, point, strict=True)))["y"] for point in points])
    merits = [process.merit(goal, x[None])[0] for goal in ("mean", "var", "target")]
    assert merits == pytest.approx(
        [y.mean(), np.quantile(y, 0.1), -np.sqrt(np.mean((y - 0.5) ** 2))], abs=y.std() / 8
    )
    assert process.inside({0: tuple(np.quantile(y, [0.1, 0.8]))}, x[None])[0] == pytest.approx(0.7, abs=0.03)


def test_the_table_judges_only_the_studies_that_stopped():
    chances = {
        f"{key}_{i}": [value] * 3 for i in range(3) for key, value in (("chance", 0.7), ("beaten", i > 0))
    }
    final = {"miss": [1, 0, 0], "stopped": [1, 1, 0], "used": [10, 30, 80], "needed": [10, 10, 5]} | chances
    text = sign_off_tables([stored("sign_off", "stop_mean", "auto", **final)])
    assert "| mean | 3 | 2 | 50% | 20 | 2 |" in text and "| 0.6 to 0.8 | 9 | 70.0% | 66.7% |" in text


@pytest.mark.long
def test_the_timing_compares_limits_with_none():
    result = CliRunner().invoke(sign_off.main, ["limits", "--designs", "1"])
    assert result.exit_code == 0 and result.output.count("times") == 8
