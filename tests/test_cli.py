import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from robustbo_torch import Study
from robustbo_torch.cli import main

SPEC = """method = "space_filling"
inputs.x = { range = [0, 1], sd = 0.02 }
environment.e.range = [0, 1]
outcomes.y.goal = "maximize"
"""
FILES = "study.toml runs.csv"


@pytest.fixture(autouse=True)
def ridge(tmp_path, monkeypatch):
    """A study in the working directory whose best x equals e."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("study.toml").write_text(SPEC)
    x, e = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 1, 6)))
    pd.DataFrame({"x": x, "e": e, "y": 3 - (x - e) ** 2}).to_csv("runs.csv", index=False)


def robustbo(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_help_and_mistakes_are_answered_without_torch():
    Path("bad.toml").write_text(SPEC.replace("sd", "sdd"))
    Path("bad.csv").write_text("x,e,y\n1,2,12o\n")
    lines = [
        "--help",
        "init runs.csv",
        "suggest bad.toml runs.csv",
        "suggest study.toml bad.csv",
        f"suggest {FILES}",
    ]
    code = (
        "import sys; from click.testing import CliRunner; from robustbo_torch.cli import main\n"
        f"print([CliRunner().invoke(main, line).exit_code for line in {lines}], 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[0, 0, 2, 2, 2] False\n"


def test_a_command_loads_only_what_it_needs():
    never = ["distributed", "matplotlib", "openpyxl", "pyro", "rich", "torch._dynamo"]
    to_suggest = ["robustbo_torch.acquisition", "scipy.optimize", "scipy.stats"]
    lines = [f"{words} {FILES} --env e=0.5" for words in ("recommend", "predict --at x=0.5", "suggest")]
    code = f"""
import sys
from click.testing import CliRunner
from robustbo_torch.cli import main
for line in {lines}:
    print(CliRunner().invoke(main, line).exit_code, [m for m in {never + to_suggest} if m in sys.modules])
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == ["0 []", "0 []", f"0 {to_suggest}"]


def test_a_drafted_spec_works_as_it_is():
    printed = robustbo("init runs.csv").stdout
    robustbo("init runs.csv -o draft.toml")
    assert Path("draft.toml").read_text() == printed
    assert json.loads(robustbo("recommend draft.toml runs.csv --json").stdout)["value"] == pytest.approx(
        3, abs=0.02
    )


def test_suggest_changes_the_table_only_with_append():
    before = Path("runs.csv").read_bytes()
    settings = json.loads(robustbo(f"suggest {FILES} -n 2 --env e=0.25 --json").stdout)
    assert Path("runs.csv").read_bytes() == before
    assert json.loads(robustbo(f"suggest {FILES} -n 2 --env e=0.25 --json --seed 1").stdout) != settings
    printed = pd.read_csv(
        io.StringIO(robustbo(f"suggest {FILES} -n 2 --env e=0.25 --append").stdout), sep=r"\s+"
    )
    added = pd.read_csv("runs.csv")[36:]
    assert added[["x", "e"]].to_numpy() == pytest.approx(pd.DataFrame(settings).to_numpy(), rel=1e-12)
    assert added.y.isna().all()
    assert printed.to_numpy() == pytest.approx(added[["run", "x", "e"]].to_numpy(), abs=1e-6)


def test_suggest_says_why_on_standard_error():
    assert robustbo(f"suggest {FILES} -n 3 --env e=0.25").stderr == "Settings 1 to 3: fills the space.\n"
    appended = robustbo(f"suggest {FILES} --env e=0.25 --append")
    assert appended.stderr.startswith("Run 37: fills the space.\n") and "fills" not in appended.stdout


def test_recommend_prints_the_setting_beside_the_nominal_one():
    found = json.loads(robustbo(f"recommend {FILES} --env e=0.3 --json").stdout)
    assert {"inputs", "value", "interval", "nominal", "warnings"} <= set(found)
    assert found["inputs"]["x"] == pytest.approx(0.3, abs=0.03)
    text = robustbo(f"recommend {FILES} --env e=0.3").stdout
    lines = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}
    both = found, found["nominal"]
    assert list(map(float, lines["x"])) == pytest.approx([choice["inputs"]["x"] for choice in both], abs=1e-4)
    assert list(map(float, lines["value"])) == pytest.approx([choice["value"] for choice in both], rel=1e-3)
    assert "90% interval" in text and float(lines["y"][0]) == pytest.approx(3, abs=0.02)


def test_the_policy_is_a_table_with_intervals():
    printed = pd.read_csv(io.StringIO(robustbo(f"policy {FILES} --points 3").stdout))
    robustbo(f"policy {FILES} --points 3 -o policy.xlsx")
    pd.testing.assert_frame_equal(pd.read_excel("policy.xlsx", engine="openpyxl"), printed, check_dtype=False)
    assert printed.x.tolist() == pytest.approx([0, 0.5, 1], abs=0.05)
    assert ((printed.low <= printed.value) & (printed.value <= printed.high)).all()


def test_run_finds_its_functions_in_the_working_directory_and_keeps_their_prints_out_of_the_results():
    Path("test_rig.py").write_text(
        "def f(s): print('chatter'); return {'y': s['e']}\ndef e(): return {'e': 0.75}"
    )
    result = robustbo("run study.toml new.csv --objective test_rig:f --measure test_rig:e --budget 3")
    assert pd.read_csv("new.csv").y.tolist() == [0.75] * 3
    assert "chatter" in result.stderr and "chatter" not in result.stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"recommend {FILES}", "--env e=VALUE"),
        (f"suggest {FILES} --env e", "NAME=VALUE"),
        (f"suggest {FILES} --env e=warm", 'e is "warm"'),
        (f"suggest {FILES} --env e=1 --env f=1", 'unknown name "f"'),
        (f"report {FILES} --env f=1", 'unknown name "f"'),
        (f"report {FILES} -o runs.csv", "one of the study's own files"),
        (f"policy {FILES} -o runs.csv", "one of the study's own files"),
        ("suggest runs.csv study.toml", "spec first"),
        ("suggest absent.toml runs.csv", "absent.toml: there is no such file"),
        ("recommend study.toml absent.csv --env e=1", "absent.csv: there is no such file"),
        ("suggest study.toml absent/runs.csv --env e=1 --append", "cannot be written"),
        ("init runs.csv -o study.toml", "exists already"),
        ("init runs.csv --encoding klingon", '--encoding is "klingon"'),
        (f"run {FILES} --objective rig --budget 1", "MODULE:FUNCTION"),
        (f"run {FILES} --objective absent:f --budget 1", "No module named 'absent'"),
        (f"run {FILES} --objective math:pi --budget 1", "not a function"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(line, message):
    before = Path("runs.csv").read_bytes()
    result = robustbo(line, status=2)
    assert message in result.stderr and not result.stdout and Path("runs.csv").read_bytes() == before


def test_the_example_overwrites_nothing():
    spec = Path("study.toml").read_text()
    assert "study.toml: exists already" in robustbo("example .", 2).stderr
    assert Path("study.toml").read_text() == spec and not Path("simulator.py").exists()
    assert "runs.csv: is a file" in robustbo("example runs.csv", 2).stderr
    assert "cannot be written" in robustbo("example runs.csv/below", 2).stderr


def test_the_examples_next_command_can_be_pasted():
    said = CliRunner().invoke(main, ["example", "my trial/a;b"]).stderr
    *_, spec, runs = shlex.split(said.splitlines()[-1])
    assert len(Study(spec, runs).runs) == 51


def test_the_schema_never_replaces_a_studys_file():
    assert "is not a .json file" in robustbo("schema -o study.toml", 2).stderr
    robustbo("schema -o spec.json")
    assert Path("spec.json").read_text() == robustbo("schema").stdout
