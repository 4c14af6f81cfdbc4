"""The benchmarks outside the suites run at a tiny size. No timing is asserted."""

import json

import pytest
from click.testing import CliRunner

from benchmarks import piston, speed, target_intervals, workers


@pytest.mark.parametrize("part", speed.PARTS)
def test_each_speed_comparison_prints_a_figure(part):
    assert any(" s" in line for line in speed.PARTS[part](True))


def test_the_piston_is_never_better_than_the_least_error(tmp_path):
    result = CliRunner().invoke(piston.main, ["--repeats", "1", "--budget", "13", "--results", tmp_path])
    assert result.exit_code == 0, result.output
    assert json.loads((tmp_path / "piston.auto.json").read_text())["excess"][0] > 0


def test_a_targets_interval_is_judged_after_the_design_and_after_the_study(tmp_path):
    words = ["--repeats", "1", "--steps", "1", "--problem", "cubic", "--results", tmp_path]
    assert CliRunner().invoke(target_intervals.main, words).exit_code == 0
    covered = json.loads((tmp_path / "intervals.json").read_text())["covered"]
    assert [type(answer) for answer in covered["cubic"][0]] == [bool, bool]


def test_the_workers_benchmark_compares_two_studies():
    result = CliRunner().invoke(workers.main, ["--workers", "2", "--budget", "2", "--seconds", "0"])
    assert result.exit_code == 0 and "2 workers finish 2 runs" in result.output
