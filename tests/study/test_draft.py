import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from robustbo_torch import Study, StudyError
from robustbo_torch.cli import main
from robustbo_torch.study.tables.draft import draft_spec
from tests.study.workbooks import save

TABLE = """Oven trials;May

No;Temp. (°C);passes;resin;gap;Cost [€];notes
1;180,5;1;Epoxy;2;3,5;first
2;200;2;PLA;;failed;
3;190;1;epoxy;;2,25;
4;210;2;PLA;1;;
5;185;1;Epoxy;;4;
6;195;2;PLA;;5;
"""


def test_a_draft_describes_its_table(tmp_path):
    (tmp_path / "runs.csv").write_text(TABLE, encoding="cp1252")
    text = draft_spec(tmp_path / "runs.csv")
    assert tomllib.loads(text)["inputs"] == {
        "Temp": {"column": "Temp. (°C)", "range": [180.5, 210]},
        "passes": {"values": [1, 2]},
        "resin": {"values": ["Epoxy", "PLA"]},
    }
    assert tomllib.loads(text)["outcomes"] == {"Cost": {"column": "Cost [€]", "goal": "minimize"}}
    assert "No: it numbers the rows" in text and "gap: numbers with gaps" in text
    assert Study(tomllib.loads(text.replace("# sd", "sd")), tmp_path / "runs.csv").spec.inputs["Temp"].sd > 0


@pytest.mark.parametrize(
    ("encoding", "headers"),
    [
        ("cp1251", ["Давление", "Прочность"]),
        ("cp1253", ["χρόνος", "αντοχή"]),
        ("cp1250", ["ciśnienie", "wytrzymałość"]),
        ("cp932", ["時間", "ひずみ量"]),
        ("cp1252", ["mise à froid", "m²"]),
    ],
)
def test_a_draft_spells_the_headers_of_any_code_page(tmp_path, encoding, headers):
    rows = [headers, *([f"{n / 7:.4f}", f"{n * n % 11 / 3:.4f}"] for n in range(40))]
    (tmp_path / "runs.csv").write_text("".join(",".join(row) + "\n" for row in rows), encoding=encoding)
    text = draft_spec(tmp_path / "runs.csv")
    assert list(Study(tomllib.loads(text)).spec.headers.values()) == headers
    assert f"read as {encoding}" in text


FACTORS = {"heat": [1, 2] * 8, "speed": [1, 1, 2, 2] * 4}
SHUFFLED = [(7 * i + 3) % 16 + 1 for i in range(16)]
READINGS = [n * n % 17 + n / 4 for n in SHUFFLED]


def init(path, columns=None):
    """The draft, the spec that it spells, and what the command says beside it."""
    if columns:
        pd.DataFrame(columns).to_csv(path, index=False)
    result = CliRunner().invoke(main, ["init", str(path)])
    assert result.exit_code == 0 and "is a guess" in result.stderr
    return result.stdout, tomllib.loads(result.stdout), result.stderr


@pytest.mark.parametrize(
    ("header", "cells", "reason"),
    [
        ("RunOrder", SHUFFLED, "it numbers the rows"),
        ("Std. order", SHUFFLED, "it numbers the rows"),
        ("Replicate", [1] * 8 + [2] * 8, "it numbers the repeats"),
    ],
)
def test_a_column_that_numbers_runs_is_no_input(tmp_path, header, cells, reason):
    text, spec, said = init(tmp_path / "runs.csv", {header: cells, **FACTORS, "force": READINGS})
    assert list(spec["inputs"]) == list(FACTORS) and f"{header}: {reason}" in text
    assert "drafted as an input" not in said


@pytest.mark.parametrize(
    ("header", "cells", "caveat"),
    [
        ("Reihenfolge", SHUFFLED, "it may be the order of the runs"),
        ("Block", [1] * 8 + [2] * 8, "it may only group the runs"),
        ("force1", [value + 100 for value in READINGS[::-1]], "it may be a repeat of the outcome"),
        ("mean_depth", [3, 4, 4, 5] * 4, "its name is that of a response"),
        ("gloss", READINGS[::-1], "it differs from run to run"),
    ],
)
def test_a_suspect_input_is_named_in_the_draft_and_by_the_command(tmp_path, header, cells, caveat):
    text, _, said = init(tmp_path / "runs.csv", {**FACTORS, header: cells, "force2": READINGS})
    assert f"[inputs.{header}]  # guessed to be an input, but {caveat}" in text
    assert "[inputs.heat]  # guessed to be an input\n" in text
    assert f"{header} is drafted as an input, but {caveat}" in said and said.count("drafted as") == 1


@pytest.mark.parametrize(("header", "goal"), [("WeightLoss", "minimize"), ("gloss", "maximize")])
def test_only_a_loss_is_to_be_minimised(tmp_path, header, goal):
    assert init(tmp_path / "runs.csv", {**FACTORS, header: READINGS})[1]["outcomes"][header]["goal"] == goal


def test_responses_may_stand_before_the_factors(tmp_path):
    text, spec, _ = init(tmp_path / "runs.csv", {"response": READINGS, "result": READINGS[::-1], **FACTORS})
    assert (list(spec["inputs"]), list(spec["outcomes"])) == (list(FACTORS), ["response"])
    assert "result: perhaps a repeat" in text


@pytest.mark.parametrize(
    ("pattern", "name", "is_first"),
    [("y{}", "y", True), ("Force {} (N)", "Force", False), ("Rep_{}", "Rep", False)],
)
def test_repeats_side_by_side_become_one_outcome(tmp_path, pattern, name, is_first):
    repeats = {pattern.format(i): [value + 0.01 * i for value in READINGS] for i in (1, 2, 3)}
    repeats[pattern.format(3)][4] = None
    text, spec, _ = init(tmp_path / "runs.csv", repeats | FACTORS if is_first else FACTORS | repeats)
    assert list(spec["inputs"]) == list(FACTORS) and spec["outcomes"][name]["columns"] == list(repeats)
    # The commented lines are a noise factor as they stand.
    marked = tomllib.loads(re.sub(r"^# (?=\[noise|values|by_column)", "", text, flags=re.MULTILINE))
    assert len(Study(marked, tmp_path / "runs.csv").advisor().runs["condition"]) == 3 * len(READINGS) - 1


def test_a_crossed_array_is_recognised_though_its_conditions_differ_and_so_is_its_empty_plan(tmp_path):
    films = {f"film {i}": np.roll(READINGS, 5 * i) for i in (1, 2, 3)}
    for repeats, name in ((films, "film"), ({"y1": None, "y2": None}, "y")):
        assert init(tmp_path / "runs.csv", FACTORS | repeats)[1]["outcomes"][name]["columns"] == list(repeats)


def test_numbered_inputs_and_coordinates_are_no_repeats(tmp_path):
    rng = np.random.default_rng(0)
    table = {name: rng.random(16).round(3) for name in ("x1", "y1", "x2", "y2", "power")}
    assert list(init(tmp_path / "runs.csv", table)[1]["inputs"]) == ["x1", "y1", "x2", "y2"]


def test_a_workbooks_totals_and_spare_rows_are_no_runs_and_its_formulas_are_questioned(tmp_path):
    rows = [[x, ("=A@^2", x * x), y] for x, y in [(1.5, 3), (2.5, 8), (4.5, 4)]]
    rows += [[None, ("=A@^2", 0)], [("=SUM(A2:A5)", 8.5), None, ("=SUM(C2:C5)", 15)]]
    _, spec, said = init(save(tmp_path / "runs.xlsx", [["x", "area", "y"], *rows]))
    assert spec["inputs"] == {"x": {"range": [1.5, 4.5]}, "area": {"range": [2.25, 20.25]}}
    assert "area is drafted as an input, but it is calculated" in said


def test_a_plan_without_results_and_awkward_headers_is_drafted(tmp_path):
    (tmp_path / "runs.csv").write_text('a (mm),a (in),"2""\\",温度,y\n1,2,3,4,\n2,4,7,9,\n', encoding="utf-8")
    spec = tomllib.loads(draft_spec(tmp_path / "runs.csv"))
    assert (list(spec["inputs"]), list(spec["outcomes"])) == (["a", "a_2", "x2", "温度"], ["y"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "needs a header"),
        ("x,y\n", "needs a header"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n1,2\n2,3\n3o,4\n", 'row 4: x is "3o"'),
        ("x;y\n1,234;2\n", "could be 1.234 or 1234"),
    ],
)
def test_a_table_that_gives_no_draft_says_why(tmp_path, content, message):
    (tmp_path / "runs.csv").write_text(content)
    with pytest.raises(StudyError, match=message):
        draft_spec(tmp_path / "runs.csv")


def test_reading_options_go_into_the_draft(tmp_path):
    (tmp_path / "runs.csv").write_text("x;y\n1,234;2\n5;3\n")
    spec = tomllib.loads(draft_spec(tmp_path / "runs.csv", {"decimal": ","}))
    assert (spec["inputs"]["x"]["range"], spec["table"]) == ([1.234, 5], {"decimal": ","})


@pytest.mark.parametrize("name", ["agnp", "crossed_barrel", "p3ht", "slump_test", "wind_farm_runs"])
def test_a_published_table_opens_with_its_draft(published_table, name):
    path = published_table(f"{name}.csv")
    spec = tomllib.loads(draft_spec(path))
    expected = pd.read_csv(path)
    pd.testing.assert_frame_equal(Study(spec, path).runs, expected, check_dtype=False, rtol=1e-14, atol=0)
    assert ("constraints" in spec) == (name == "p3ht")
