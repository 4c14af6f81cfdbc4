"""Runs that test a model which may be too sure of itself."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq

from benchmarks.suites.noise_problems import branin_williams
from benchmarks.suites.rules import PLANNERS
from robustbo_torch import NoiseFactors, Study, recommend
from robustbo_torch.acquisition.long_shot import LongShot
from robustbo_torch.decisions.composite import Composite
from robustbo_torch.decisions.recommendation import criterion_of, domain_of
from robustbo_torch.risk import Risk
from robustbo_torch.study.advice import planner
from tests.reference import UNIT, double, set_gp, uniform, waves

CASES, MARGIN = double([0.1, 0.35, 0.6, 0.75, 0.9]), 0.1
FACTOR = NoiseFactors([1], CASES)
PROBLEM, COLUMNS = branin_williams("var"), ["x1", "x2", "w1", "w2"]
# Of five even cases at a level of 0.6: the third worst, and the mean of the worst two.
TAILS = {"var": lambda y: np.sort(y)[2], "cvar": lambda y: np.sort(y)[:2].mean()}


def at_each_case(a):
    return torch.stack([torch.full_like(CASES, a), CASES], dim=-1)


def shot_of(model, risk, maximize):
    domain = domain_of(model, UNIT)
    criterion = criterion_of(model, domain, FACTOR, maximize, Risk(risk, 0.6), Composite(None, None, 0.95))
    best = recommend(model, FACTOR, UNIT, risk, level=0.6, maximize=maximize).x
    return LongShot(criterion, best, MARGIN, domain, 0)


def moments(model, a, sign):
    posterior = model.posterior(at_each_case(a).unsqueeze(-2))
    return sign * posterior.mean.detach().numpy().ravel(), posterior.variance.detach().numpy().ravel() ** 0.5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("risk", TAILS)
def test_its_value_is_the_error_that_a_setting_needs(risk, sign):
    model, tail = set_gp(), TAILS[risk]
    shot = shot_of(model, risk, sign > 0)
    lead = MARGIN * float(waves(uniform(15, 2)).std(correction=0))
    to_beat = tail(moments(model, float(shot.best[0]), sign)[0]) + lead
    settings, exact = np.linspace(0, 1, 21), []
    for mean, sd in (moments(model, a, sign) for a in settings):
        exact.append(max(0, brentq(lambda z, mean=mean, sd=sd: tail(mean + z * sd) - to_beat, -1e3, 1e3)))
    found = (-shot(double([[[a, 0.5]] for a in settings]))).expm1().numpy()
    # Between two rungs a score is taken to be straight, which it is unless the worst cases change places.
    rungs = 2.0 ** np.arange(5)
    assert np.digitize(found, rungs).tolist() == np.digitize(exact, rungs).tolist()
    assert np.isclose(found, exact, rtol=1e-4).sum() >= 7 and max(exact) > 4


def from_a_wrong_basin(steps):
    """Goes on from 50 runs that ended around (0.46, 0.17). The best setting is (0.2, 0.17)."""
    study = Study(PROBLEM.spec(), pd.read_csv(Path(__file__).with_name("wrong_basin.csv")))
    rng, runs = np.random.default_rng(0), []
    for _ in range(steps):
        runs += study.ask()
        study.tell(runs[-1], {"y": PROBLEM.run([runs[-1][name] for name in COLUMNS], rng)})
    return study, runs


def has_left(run):
    return math.dist([run["x1"], run["x2"]], [0.46, 0.17]) > 0.15


def test_a_study_leaves_a_basin_that_it_knows_only_by_long_shots(monkeypatch):
    left = [run for run in from_a_wrong_basin(6)[1] if has_left(run)]
    assert left and "could most easily have missed" in left[0].reason
    monkeypatch.setattr(planner, "PLANNER", PLANNERS["without_long_shots"])
    assert not any(map(has_left, from_a_wrong_basin(6)[1]))


@pytest.mark.long
def test_a_study_finds_the_basin_that_its_model_had_ruled_out():
    study = from_a_wrong_basin(50)[0]
    # The wrong basins lose over 200.
    assert PROBLEM.regret(np.array(list(study.recommend().inputs.values()))) < 20
