"""What a formula's stored result means: a value, a run that waits for its readings, or nothing any more."""

import math

import pandas as pd
import pytest

from robustbo_torch import Study, StudyError
from robustbo_torch.study.spec import load_spec
from robustbo_torch.study.tables.table import open_table
from tests.study.simulators import SPEC
from tests.study.workbooks import TWO_OUTCOMES, opened, respelled, save

RAW = [["sample", "force"], ["a", 4], ["b", None], ["c", 0]]


def outcome_of(path, formula, shown, readings):
    """Of a run in row 2, with x in A, readings in B to D, the outcome in E, and a constant in G1."""
    rows = [
        ["x", "p", "q", "r", "y", None, 10],
        [0.5, *readings, (formula, shown)],
        [0.1, 1, 1, 1, ("=1+1", 2)],
    ]
    save(path, rows, lambda book, _: book.define_name("reading", "=runs!$B$2:$B$9"), raw=RAW)
    return Study(SPEC, path).runs.y[0]


@pytest.mark.parametrize(
    ("formula", "shown", "readings"),
    [
        ("=10*B2", 0, [None, 1, 1]),
        ("=$G$1*B2+A2", 0.5, [None, 1, 1]),
        ("=B2-C2", 7, [7, None, 1]),
        ("=B2/C2", "#DIV/0!", [7, None, 1]),
        ("=AVERAGE(B2:D2)", "#DIV/0!", [None, None, None]),
        ("=MAX(B2,C2,0)", 0, [None, None, 1]),
        ("=SUM(A2:B2)*C2", 0, [None, None, 1]),
        ("=SUM(B2:D2)/3", 1, [1, 2, None]),
        ("=B2*2", "#VALUE!", ["NA", 1, 1]),
        ('=IF(B2="",0,B2*$G$1)', 0, [None, 1, 1]),
        ('=IF(OR(B2="",C2=""),0,B2-C2)', 0, [7, None, 1]),
        ('=IF(D2="skip",0,B2)*C2', 0, [None, 3, None]),
        ("=IF(B2>5,1,0)", 0, [None, 1, 1]),
        ("=IF(B2>C2,1,0)", 1, [7, None, 1]),
        ("=IFERROR(B2/C2,0)", 0, [7, None, 1]),
        ("=10*reading", 0, [None, 1, 1]),
        ("=10*B:B", 0, [None, 1, 1]),
        ("=raw!B3*2", 0, [1, 1, 1]),
        ("='raw'!$B$3", 0, [1, 1, 1]),
        ("=C2*2", 0, [None, ("=B2/3", 0), 1]),
        ("=AVERAGE(C2:D2)", 2, [None, ("=B2/3", 0), 4]),
        ("=VLOOKUP(B2,raw!A:B,2,FALSE)", 0, ["b", 1, 1]),
        ("=VLOOKUP(B2,raw!A:B,2,0)", "#N/A", ["new", 1, 1]),
        ("=INDEX(raw!$B$2:$B$9,MATCH(B2,raw!$A$2:$A$9,0))", 0, ["B", 1, 1]),
        ("=_xlfn.XLOOKUP(B2,raw!A:A,raw!B:B,0)", 0, ["b", 1, 1]),
        ("=SUMIF(raw!A:A,B2,raw!B:B)", 0, ["new", 1, 1]),
        ('=SUMIFS(raw!B:B,raw!A:A,B2,raw!A:A,"c")', 0, ["a", 1, 1]),
    ],
)
def test_a_formula_that_lacks_a_reading_is_pending(tmp_path, formula, shown, readings):
    assert math.isnan(outcome_of(tmp_path / "runs.xlsx", formula, shown, readings))


@pytest.mark.parametrize(
    ("formula", "shown", "readings"),
    [
        ("=10*B2", 0, [0, None, None]),
        ("=A2*8", 4, [None, None, None]),
        ("=1.5+2", 3.5, [None, None, None]),
        ("=B2*$G$1+$G$2", 70, [7, None, None]),
        ("=AVERAGE(B2:D2)", 1.5, [1, 2, None]),
        ("=SUM(B2:D2)/COUNT(B2:D2)", 1.5, [1, 2, None]),
        ("=MIN(B2,C2)", 7, [7, None, None]),
        ('=IF(C2="",B2,C2)', 7, [7, None, None]),
        ("=IF(C2>0,C2,B2)", 7, [7, None, None]),
        ('=IF(D2="left",B2,C2)', 7, [7, None, "left"]),
        ('=B2+IF(C2="",0,C2)+N(D2)', 7, [7, None, None]),
        ('=IF(D2="broke","failed",B2)', "failed", [None, None, "broke"]),
        ('=LEN("C2")*LOG10(B2)', 2, [10, None, None]),
        ("=AVERAGE(C2:D2)", 4, [None, ('=IF(B2="","",B2)', " "), 4]),
        ("=VLOOKUP(B2,raw!A:B,2,FALSE)", 0, ["c", None, None]),
        ("=SUMIF(raw!A:A,B2,raw!B:B)", 4, ["a", None, None]),
    ],
)
def test_a_formula_that_has_its_readings_gives_its_result(tmp_path, formula, shown, readings):
    assert outcome_of(tmp_path / "runs.xlsx", formula, shown, readings) == shown


def test_a_formula_over_a_failed_reading_has_failed(tmp_path):
    assert outcome_of(tmp_path / "runs.xlsx", "=10*B2", "#VALUE!", ["Failed", 1, 1]) == "failed"


def test_gaps_in_a_sum_are_zeros_where_most_runs_have_them(tmp_path):
    tallies = [[1, None], [None, 3], [2, 2], [None, None]]
    rows = [[0.5, *row, ("=SUM(B@:C@)", sum(filter(None, row)))] for row in tallies]
    save(tmp_path / "runs.xlsx", [["x", "dents", "cracks", "y"], *rows])
    assert Study(SPEC, tmp_path / "runs.xlsx").runs.y.fillna(-1).tolist() == [1, 3, 4, -1]


def test_a_run_that_is_left_out_for_one_empty_cell_is_named(tmp_path):
    rows = [[x / 10, x, 1 if x < 6 else None, ("=B@-C@", x - (x < 6))] for x in range(7)]
    save(tmp_path / "runs.xlsx", [["x", "gross", "tare", "y"], *rows])
    warnings = Study(SPEC, tmp_path / "runs.xlsx").recommend().warnings
    assert any(warning.startswith("Row 8: the formula for y") and "C8" in warning for warning in warnings)


def test_an_input_over_an_empty_cell_is_refused(tmp_path):
    save(tmp_path / "runs.xlsx", [["dial", "x", "y"], [None, ("=0.1+A2/10", 0.1), 3]])
    with pytest.raises(StudyError, match='row 2: x is "a formula over the empty cell A2"'):
        Study(SPEC, tmp_path / "runs.xlsx")


def test_each_element_of_an_array_formula_waits_for_its_own_reading_and_is_never_overwritten(tmp_path):
    def array(book, sheet):
        sheet.write_array_formula("C2:C4", "{=10*B2:B4}", None, 30)

    path = save(tmp_path / "runs.xlsx", [["x", "reading", "y"], [0.1, 3], [0.2]], array)
    study = Study(SPEC, path)
    assert study.runs.y.fillna(-1).tolist() == [30, -1]
    before = path.read_bytes()
    for x in (0.2, 0.9):
        with pytest.raises(StudyError, match="column 3 holds a formula"):
            study.tell({"x": x}, {"y": 1})
    assert path.read_bytes() == before
    (setting,) = study.ask()
    assert opened(path)["A4"].value == setting["x"] and opened(path)["C2"].value.ref == "C2:C4"
    assert study.runs.y.fillna(-1).tolist() == [30, -1, -1]


def test_an_outcome_that_follows_from_the_inputs_finishes_no_run(tmp_path):
    rows = [["x", "y", "z"], [0.25, 5, ("=8*A@", 2)], [0.5, None, ("=8*A@", 4)]]
    study = Study(TWO_OUTCOMES, save(tmp_path / "runs.xlsx", rows))
    assert study.runs.z.fillna(-1).tolist() == [2, -1]
    study.tell({"x": 0.5}, {"y": 6, "z": None})
    assert study.runs[["y", "z"]].to_numpy().tolist() == [[5, 2], [6, 4]]


def test_a_result_that_tell_outdates_is_dropped_on_every_sheet_and_no_other_is(tmp_path):
    rows = [
        ["x", "y", "half", "z"],
        *([x, y, ("=A@/2", x / 2), ("=8*C@", 4 * x)] for x, y in [(0.25, 5), (0.5, None)]),
    ]
    summary = [[("=SUM(runs!D2:D3)", 3), ("=A1+1", 4), ("=runs!D2", 1)]]
    path = save(tmp_path / "runs.xlsx", rows, summary=summary)
    study = Study(TWO_OUTCOMES, path)
    study.tell({"x": 0.3}, {"y": 1, "z": 1})
    study.tell({"x": 0.75}, {"y": 6, "z": None}, run=2)
    assert study.runs.z.fillna(-1).tolist() == [1, -1, 1] and study.runs.y.tolist() == [5, 6, 1]
    assert [cell.value for cell in opened(path, data_only=True).parent["summary"][1]] == [None, None, 1]
    assert opened(path)["D3"].value == "=8*C3"


@pytest.mark.parametrize("formula", ["=B@-AVERAGE(A:A)", '=B@-AVERAGE(INDIRECT("A:A"))', "=B@-centre"])
def test_finished_runs_that_a_write_outdates_bar_questions_but_not_results(tmp_path, formula):
    rows = [["x", "reading", "y"], [0.25, 5, (formula, 4.5)], [0.75, 6, (formula, 5.5)]]
    path = save(
        tmp_path / "runs.xlsx", rows, lambda book, _: book.define_name("centre", "=AVERAGE(runs!$A:$A)")
    )
    study = Study(SPEC, path)
    study.tell({"x": 0.1}, {"y": 1})
    study.tell({"x": 0.2}, {"y": 2})
    with pytest.raises(StudyError, match=r"row 2: y is .* since its cells changed.*save it"):
        study.recommend()
    assert [cell.value for cell in opened(path)["C"][3:]] == [1, 2]


def test_a_change_that_would_outdate_an_input_is_refused(tmp_path):
    spec = {**SPEC, "environment": {"e": {"range": [0, 1]}}}
    path = save(tmp_path / "runs.xlsx", [["run", "x", "e", "y"], [1, 0.25, ("=1-B2", 0.75)]])
    with pytest.raises(StudyError, match=r"is unchanged.*row 2: e is"):
        Study(spec, path).tell({"x": 0.5, "e": 0.75}, {"y": 1}, run=1)
    assert Study(spec, path).runs.x.tolist() == [0.25]


def test_a_told_value_replaces_the_formula_only_in_a_run_that_the_study_added(tmp_path):
    rows = [["x", "reading", "y"], [0.1, 1, ("=10*B@", 10)], [0.2, None, ("=10*B@", 0)]]
    study = Study(SPEC, path := save(tmp_path / "runs.xlsx", rows))
    settings = study.ask(2)
    assert [cell.value for cell in opened(path)["C"][3:]] == ["=10*B4", "=10*B5"]
    for setting in settings:
        study.tell(setting, {"y": setting.run})
    with pytest.raises(StudyError, match="row 3: column 3 holds a formula"):
        study.tell({"x": 0.2}, {"y": 7})
    pd.testing.assert_series_equal(study.runs.y, pd.Series([10, None, 3, 4], name="y"))


def test_the_zeros_that_xlsxwriter_stores_for_every_formula_are_no_results(tmp_path):
    save(tmp_path / "runs.xlsx", [["x", "reading", "y"], [0.1, 1, ("=10*B2", 0)]])
    with pytest.raises(StudyError, match="never calculated"):
        Study(SPEC, tmp_path / "runs.xlsx")


def test_an_average_that_passes_over_a_bound_is_warned_of(tmp_path):
    mean = "=AVERAGE(B@:C@)"
    rows = [["x", "p", "q", "y"], [0.1, 1, 3, (mean, 2)], [0.5, "<0.01", 4, (mean, 4)]]
    warnings = Study(SPEC, save(tmp_path / "runs.xlsx", rows)).recommend().warnings
    assert [text[:5] for text in warnings if "a bound" in text] == ["Row 3"]


def read(path):
    """The outcomes, with None for a pending one, and what the user is told of them."""
    records = open_table(load_spec(SPEC), path).read()
    return [None if math.isnan(y) else y for y in records.data.y], records.grid.notes


@pytest.mark.parametrize(
    "formula",
    ["=MAX({}!B:B)", "=MIN({}!$B$1:$B$50)/A@", "=MAX({}!C:C)", "={}!$D$1", "=3*{}!$B$3", "=LARGE({}!B:B,1)"],
)
def test_a_run_waits_for_a_sheet_of_its_own(tmp_path, formula):
    def log(force):
        return [[0, "force", "twice", ("=MAX(B:B)", force or 0)], [], [1, force, ("=2*B3", 2 * (force or 0))]]

    rows = [["x", "y"], [0.5, (formula.format("made"), 4)], [0.25, (formula.format("தரவு"), 0)]]
    path = save(tmp_path / "runs.xlsx", rows, **{"made": log(4), "தரவு": log(None)})
    assert read(path)[0] == [4, None]


def test_constants_that_all_runs_share_may_be_empty(tmp_path):
    rows = [["x", "reading", "y"], *([x, 4 * x, ("=B@+SUM(extra!$A:$A)", 4 * x)] for x in (0.25, 0.5))]
    outcomes, notes = read(save(tmp_path / "runs.xlsx", rows, extra=[["offsets"]]))
    assert outcomes == [1, 2] and "uses extra!A2, which is empty" in notes[0]


@pytest.mark.parametrize(
    ("formula", "shown", "expected", "note"),
    [
        ("=SUMIF(raw!A:A,C2,raw!B:B)", 6, 6, "cannot follow"),
        # LibreOffice, unlike Excel, finds no row for these.
        ("=SUMIF(raw!A:A,C2,raw!B:B)", 0, None, "spell them alike"),
        ("=AVERAGEIFS(raw!B:B,raw!A:A,C2)", "#DIV/0!", None, "spell them alike"),
        ("=IFERROR(VLOOKUP(C2,raw!A:B,2,0),-1)", -1, None, "spell them alike"),
    ],
)
def test_a_key_that_is_a_number_here_and_text_there(tmp_path, formula, shown, expected, note):
    rows = [["x", "y", "id"], [0.5, (formula, shown), 7], [0.1, ("=1+1", 2)]]
    outcomes, notes = read(save(tmp_path / "runs.xlsx", rows, raw=[["07", 6]]))
    assert outcomes == [expected, 2] and note in notes[0]


@pytest.mark.parametrize(
    ("formula", "note"),
    [
        ("=AVERAGE(B@:C@)", "uses C2, which is empty"),
        ("=IF(A@>0,B@,2*C@)", "uses C2, which is empty"),
        ('=INDIRECT("B"&ROW())', "cannot follow"),
        ("=[1]log!B@", "cannot follow"),
        ("=SUMPRODUCT((raw!$A$2:$A$4=B@)*raw!$B$2:$B$4)", "cannot follow"),
    ],
)
def test_a_result_that_may_lack_a_reading_is_told_once_a_column_and_for_each_zero(tmp_path, formula, note):
    rows = [["x", "p", "q", "y"], *([0.5, y, None, (formula, y)] for y in (3, 4, 0))]
    outcomes, notes = read(save(tmp_path / "runs.xlsx", rows, raw=RAW))
    assert outcomes == [3, 4, 0] and [text[:5] for text in notes] == ["Row 2", "Row 4"] and note in notes[0]


def test_a_result_that_has_all_its_readings_needs_no_word(tmp_path):
    formula = "=ERF(AVERAGE(B@:C@)/MAX(raw!$B:$B))"
    rows = [["x", "p", "q", "y"], [0.5, 0, 0, (formula, 0)], [0.25, 3, 5, (formula, 0.84)]]
    assert read(save(tmp_path / "runs.xlsx", rows, raw=RAW)) == ([0, 0.84], [])


def test_the_marked_cells_of_a_volatile_array_wait_for_their_own_readings(tmp_path):
    def array(book, sheet):
        sheet.write_array_formula("C2:C4", "{=B2:B4+0*NOW()}", None, 3)

    path = save(tmp_path / "runs.xlsx", [["x", "reading", "y"], [0.1, 3], [0.2], [0.3, 0]], array)
    respelled(path, '(<c r="C[34]">)', r'\1<f ca="1"/>')
    assert read(path)[0] == [3, None, 0]
    Study(SPEC, path).tell({"x": 0.4}, {"y": 8})
    assert read(path)[0] == [3, None, 0, 8]


@pytest.mark.parametrize(("properties", "is_told"), [("", 1), ("<calcPr/>", 1), ('<calcPr calcId="9"/>', 0)])
def test_zeros_that_a_spreadsheet_saved_are_results(tmp_path, properties, is_told):
    path = save(tmp_path / "runs.xlsx", [["x", "rejects", "y"], [0.1, 0, ("=B2/20", 0)]])
    outcomes, notes = read(respelled(path, "<calcPr.*?>", properties))
    assert outcomes == [0] and ["Recalculate Hard" in note for note in notes] == [True] * is_told


def test_empty_text_is_a_result_and_no_value_is_none(tmp_path):
    path = save(tmp_path / "runs.xlsx", [["x", "y"], [0.1, ('=IF(A2<1,"",2)', "blank")]])
    assert read(respelled(path, "<v>blank</v>", "<v></v>"))[0] == [None]
    with pytest.raises(StudyError, match="never calculated"):
        read(respelled(path, "<v></v>", ""))
