import shutil
from pathlib import Path

import pytest

from robustbo_torch import Study

STORED = Path(__file__).parent / "fixtures" / "format_1"


@pytest.fixture(params=["runs.csv", "runs.xlsx"])
def study(request, tmp_path):
    return Study(STORED / "study.toml", shutil.copy(STORED / request.param, tmp_path))


def test_a_stored_study_opens(study):
    runs = study.runs
    assert (study.spec.risk, study.spec.inputs["heat"].sd, study.spec.outcomes["warp"].high) == ("cvar", 2, 2)
    assert runs["heat (°C)"].tolist() == [160, 200, 200, 245, 180, 220, 170]
    assert runs.resin[1] == "=blend" and runs.note[2] == "gauge broke, no warp"
    assert runs.strength[:5].tolist() == [10.5, 14.25, 14.75, "failed", 12] and runs.strength[5:].isna().all()


def test_a_stored_study_resumes(study):
    study.run(lambda s: {"strength": s["heat"] / 10, "warp": 1}, 6, environment={"ambient": 21})
    runs = study.runs
    assert runs.loc[5, ["run", "ambient", "strength", "status"]].tolist() == [6, 21, 22, ""]
    assert len(runs) == 7 and runs.strength.isna().tolist() == [False] * 6 + [True]
