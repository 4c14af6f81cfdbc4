import tomllib

import pandas as pd
import pytest

from robustbo_torch import Study, StudyError
from robustbo_torch.study.tables.draft import draft_spec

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
