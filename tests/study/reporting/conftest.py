import logging

import pytest

from robustbo_torch import Study
from robustbo_torch.study.reporting.analysis import Analysis
from tests.study.reporting.studies import (
    MAXIMIZE,
    UNIT,
    Page,
    design,
    hill,
)


@pytest.fixture(scope="module")
def peak():
    return hill({"goal": "maximize"}, noise=0.02)


@pytest.fixture(scope="module")
def oven():
    """The best a is the measured e."""
    runs = design(40, "ae")
    runs["y"] = -((runs.a - runs.e) ** 2)
    return Study({"inputs": {"a": UNIT}, "environment": {"e": UNIT}, "outcomes": MAXIMIZE}, runs)


@pytest.fixture(scope="module")
def humid():
    """A high a flattens the effect of the noise factor w."""
    runs = design(20, "aw")
    runs["y"] = (1 - runs.a) * runs.w
    return Study({"inputs": {"a": UNIT}, "noise": {"w": UNIT}, "outcomes": MAXIMIZE}, runs)


@pytest.fixture
def report(tmp_path, recwarn, caplog):
    """Writes a study's page, which must come without a complaint from matplotlib or a NaN."""

    def write(study, environment=None):
        Analysis(study.advisor(), environment).found  # noqa: B018
        recwarn.clear()
        study.report(tmp_path / "report.html", environment)
        assert [str(warning.message) for warning in recwarn] == []
        assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []
        page = Page(tmp_path / "report.html")
        assert not {"nan", "inf"} & set(page.text.replace("%", " ").replace(".", " ").split())
        return page

    return write
