"""Where a new run goes in a workbook, and what grows or moves with it."""

import re
import zipfile

import openpyxl
import pytest
from openpyxl.utils import range_boundaries

from robustbo_torch import Study, StudyError
from robustbo_torch.study.tables.xlsx.formulas import moved
from tests.study.simulators import SPEC, double
from tests.study.workbooks import fill, needs_libreoffice, opened, part, respelled, save, saved_by_libreoffice

pytestmark = pytest.mark.filterwarnings("ignore:.*extension is not supported")

RUNS = [[0.25, 1], [0.5, 2], [0.75, 3]]
THIS_ROW = "=10*Runs[[#This Row],[reading]]"


def lab_book(path, has_totals=True):
    """A Table in B3:E7 with all that Excel hangs on one, and things below it that refer to it."""

    def finish(book, sheet):
        columns = [{"header": name} for name in ("x", "reading", "y", "so far")]
        columns[2]["formula"] = THIS_ROW
        if has_totals:
            columns[0]["total_string"] = "Total"
            columns[2] |= {"total_function": "sum"}
        sheet.add_table(
            2, 1, 5 + has_totals, 4, {"name": "Runs", "columns": columns, "total_row": has_totals}
        )
        rows = [[x, r, (THIS_ROW, 10 * r), ("=SUM(C$4:C@)", r * (r + 1) / 2)] for x, r in RUNS]
        # Excel names the Table in a total. XlsxWriter does not, and LibreOffice cannot calculate that.
        fill(sheet, rows + [[None, None, ("=SUBTOTAL(109,Runs[y])", 60)]] * has_totals, 3, 1)
        sheet.write(5, 1, 0.75, book.add_format({"num_format": "0.000"}))
        sheet.set_row(5, 24)
        sheet.data_validation("C4:C6", {"validate": "decimal", "criteria": ">", "value": "=$G$10"})
        sheet.conditional_format("D4:D6", {"type": "data_bar", "data_bar_2010": True})
        sheet.write("G10", 0)
        sheet.write_formula("G11", "=MAX($D$4:$D$6)+G10", None, 30)
        sheet.merge_range("G12:H12", "checked")
        sheet.write_comment("G10", "the least reading")
        chart = book.add_chart({"type": "scatter"})
        chart.add_series({"categories": "=runs!$B$4:$B$6", "values": "=runs!$D$4:$D$6"})
        sheet.insert_chart("J14", chart)
        sheet.print_area("A1:E6")
        book.define_name("best", "=runs!$G$11")

    return save(path, [["Pull tests"]], finish, summary=[[("=runs!G11*2", 60), ("=AVERAGE(Runs[x])", 0.5)]])


@pytest.mark.parametrize("has_totals", [False, True])
def test_new_runs_join_the_table_with_all_that_hangs_on_it(tmp_path, has_totals):
    study = Study(SPEC, path := lab_book(tmp_path / "runs.xlsx", has_totals))
    assert study.runs.y.tolist() == [10, 20, 30]
    settings = study.ask(2)
    sheet = opened(path)
    table = sheet.tables["Runs"]
    assert [sheet["B7"].value, sheet["B8"].value] == [setting["x"] for setting in settings]
    assert (table.ref, table.autoFilter.ref) == (f"B3:F{8 + has_totals}", "B3:F8")
    assert table.column_names == [cell.value for cell in sheet[3][1:6]] and table.column_names[-1] == "run"
    assert (sheet["D8"].value, sheet["E6"].value, sheet["E8"].value) == (
        THIS_ROW,
        "=SUM(C$4:C6)",
        "=SUM(C$4:C8)",
    )
    assert sheet["B8"].number_format == "0.000" and sheet.row_dimensions[8].height == 24
    assert [str(rule.sqref) for rule in sheet.data_validations.dataValidation] == ["C4:C8"]
    assert (
        re.findall(r'(?:Formatting sqref="|<xm:sqref>)([\w:]+)', part(path, "xl/worksheets/sheet1.xml"))
        == ["D4:D8"] * 2
    )
    assert "runs!$D$4:$D$8" in part(path, "xl/charts/chart1.xml") and sheet.print_area.endswith("$8")
    assert study.runs.y.fillna(-1).tolist() == [10, 20, 30, -1, -1]

    row = 10 + 2 * has_totals
    assert sheet["B9"].value == ("Total" if has_totals else None)
    assert (
        sheet[f"G{row + 1}"].value == f"=MAX($D$4:$D$8)+G{row}" and "least" in sheet[f"G{row}"].comment.text
    )
    assert sheet.data_validations.dataValidation[0].formula1 == f"$G${row}"
    assert str(sheet.merged_cells) == f"G{row + 2}:H{row + 2}"
    assert sheet.parent["summary"]["A1"].value == f"=runs!G{row + 1}*2"
    assert sheet.parent.defined_names["best"].value == f"runs!$G${row + 1}"
    assert f"<xdr:row>{row + 3}<" in part(path, "xl/drawings/drawing1.xml")


def plain_book(path):
    """No Table: a filter, a formula that was filled down, and a mean, its ratio and a note below a gap."""
    rows = [["x", "reading", "y"], *([x, r, ("=10*B@", 10 * r)] for x, r in RUNS), []]
    rows += [["Mean", None, ("=AVERAGE(C2:C4)", 20)], ["Half", None, ("=C6/2", 10)], [None, "Oven 2"]]
    return save(path, rows, lambda book, sheet: sheet.autofilter("A1:C4"))


def test_totals_without_a_table_are_no_runs_and_stay_below_covering_all(tmp_path):
    study = Study(SPEC, path := plain_book(tmp_path / "runs.xlsx"))
    study.ask()
    study.tell({"x": 0.1}, {"y": 5})
    sheet = opened(path)
    assert [cell.value for cell in sheet["C"][4:]] == ["=10*B5", 5, None, "=AVERAGE(C2:C6)", "=C8/2", None]
    assert sheet["B10"].value == "Oven 2" and sheet.auto_filter.ref == "A1:E6"
    assert "runs!$A$1:$E$6" in part(path, "xl/workbook.xml")
    assert study.runs.y.fillna(-1).tolist() == [10, 20, 30, -1, 5]


def test_rows_that_were_prepared_are_used_and_a_footnote_is_not(tmp_path):
    runs = [*RUNS, [None, None], [None, None]]
    rows = [[f"S-{i:02}", 10 * i, x, r, ("=10*D@", 10 * (r or 0))] for i, (x, r) in enumerate(runs, 1)]
    path = save(tmp_path / "runs.xlsx", [["sample", "run", "x", "reading", "y"], *rows, ["See the log."]])
    assert [setting.run for setting in Study(SPEC, path).ask(3)] == [40, 50, 51]
    assert [cell.value for cell in opened(path)["A"][4:]] == ["S-04", "S-05", None, "See the log."]
    assert [cell.value for cell in opened(path)["E"][4:]] == ["=10*D5", "=10*D6", "=10*D7", None]


def test_the_first_run_goes_below_a_row_of_units(tmp_path):
    path = save(tmp_path / "runs.xlsx", [["x", "y"], ["mm", "N"], [], [], ["# Oven 2"]])
    Study(SPEC, path).tell({"x": 0.5}, {"y": 1})
    assert [cell.value for cell in opened(path)["A"]] == ["x", "mm", 0.5, None, "# Oven 2"]


def test_an_array_formula_is_not_cut_to_make_room(tmp_path):
    def array(book, sheet):
        sheet.write_array_formula("E2:E9", "{=2*A2:A9}", None, 0.5)

    path = save(tmp_path / "runs.xlsx", [["x", "y"], *RUNS, [None, ("=SUM(B2:B4)", 6)]], array)
    before = path.read_bytes()
    with pytest.raises(StudyError, match=r"row 5: .* array formula in column 5"):
        Study(SPEC, path).ask()
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("before", "after"), [("A3:XFD4", "A3:XFD5"), ("A6:XFD6", "A7:XFD7"), ("B1:B1048576",) * 2]
)
def test_a_rule_on_whole_rows_or_columns_keeps_both_corners(tmp_path, before, after):
    def rule(book, sheet):
        sheet.data_validation(before, {"validate": "decimal", "criteria": ">", "value": 0})

    path = save(tmp_path / "runs.xlsx", [["x", "y"], *RUNS, [None, ("=SUM(B2:B4)", 6)]], rule)
    Study(SPEC, path).tell({"x": 0.1}, {"y": 5})
    assert [str(rule.sqref) for rule in opened(path).data_validations.dataValidation] == [after]


def test_an_empty_last_row_drops_off_the_sheet(tmp_path):
    rows = [["x", "y"], *RUNS, [None, ("=SUM(B2:B4)", 6)]]
    path = save(tmp_path / "tall.xlsx", rows, lambda book, sheet: sheet.set_row(2**20 - 1, 30))
    Study(SPEC, path).tell({"x": 0.1}, {"y": 5})
    assert re.findall(r'<row r="(\d+)"', part(path)) == list("123456")
    assert '<dimension ref="A1:D1048576"' in part(path)


@pytest.mark.long
def test_a_last_row_that_holds_something_is_not_pushed_off_the_sheet(tmp_path):
    rows = [["x", "y"], *RUNS, [None, ("=SUM(B2:B4)", 6)]]
    path = save(tmp_path / "full.xlsx", rows, lambda book, sheet: sheet.write("H1048576", "end"))
    before = path.read_bytes()
    with pytest.raises(StudyError, match="row 1,048,576: another run would push this row off"):
        Study(SPEC, path).tell({"x": 0.1}, {"y": 5})
    assert path.read_bytes() == before


@pytest.mark.parametrize(("x", "merged"), [(0.5, "B2:B3"), (0.75, "B3:B4")], ids=["old run", "new run"])
def test_no_value_is_written_under_a_merged_cell(tmp_path, x, merged):
    rows = [["x", "y"], [0.25, 1], [0.5]]
    path = save(tmp_path / "runs.xlsx", rows, lambda book, sheet: sheet.merge_range(merged, None))
    before = path.read_bytes()
    with pytest.raises(StudyError, match="column 2 lies under the merged cell B"):
        Study(SPEC, path).tell({"x": x}, {"y": 2})
    assert path.read_bytes() == before


def test_a_run_whose_number_would_be_hidden_goes_without(tmp_path):
    rows = [["x", "y", "run"], *RUNS[:2]]
    path = save(tmp_path / "runs.xlsx", rows, lambda book, sheet: sheet.merge_range("C2:C3", 1))
    Study(SPEC, path).tell({"x": 0.75}, {"y": 3})
    assert Study(SPEC, path).runs.run.fillna(0).tolist() == [1, 0, 2]


def test_a_table_without_data_gives_up_its_stand_in_row(tmp_path):
    def table(book, sheet):
        sheet.add_table("A1:B2", {"columns": [{"header": "x"}, {"header": "y"}]})

    path = respelled(save(tmp_path / "runs.xlsx", [], table), "<table ", '<table insertRow="true" ')
    Study(SPEC, path).ask()
    assert not opened(path).tables["Table1"].insertRow


@pytest.mark.parametrize(
    "formula",
    [
        "A{0}:INDEX(B:B,C{0})+INDEX(A:A,2):B{0}",
        "'it''s'!A{0}&\"A1\"&first:last!$B{0}&डेटा!A{0}",
        "A{0}\n+B{0}\r\n*  12.5E+3",
        "Runs[[#This Row],[a'[b]]+A{0}+Runs[a']b]",
        "IFERROR(A{0},#SPILL!)+raw!#REF!+LOG10(A$1)+{{1,2;3,4}}",
    ],
)
def test_a_copy_of_a_formula_differs_only_in_its_rows(formula):
    assert moved(formula.format(2), 7) == formula.format(9)


def as_excel_saves(path):
    """With one formula shared by its filled range, and a list of all formulas in their order."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace(
        "<f>10*B5</f>", '<f t="shared" ref="C5:C7" si="0">10*B5</f>'
    )
    parts["xl/worksheets/sheet1.xml"] = re.sub("<f>10.B[67]</f>", '<f t="shared" si="0"/>', sheet)
    parts["xl/calcChain.xml"] = '<calcChain><c r="C5" i="1"/></calcChain>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/calcChain"
    for name, end, entry in [
        (
            "[Content_Types].xml",
            "</Types>",
            '<Override PartName="/xl/calcChain.xml" ContentType="text/xml"/>',
        ),
        (
            "xl/_rels/workbook.xml.rels",
            "</Relationships>",
            f'<Relationship Id="c" Type="{kind}" Target="calcChain.xml"/>',
        ),
    ]:
        parts[name] = parts[name].replace(end, entry + end)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def test_a_closed_loop_fills_spare_rows_and_leaves_the_rest_of_a_shared_formula_whole(tmp_path):
    rows = [[x, r, ("=10*B@", 10 * (r or 0))] for x, r in [*RUNS, *[[None, None]] * 3]]
    path = as_excel_saves(save(tmp_path / "runs.xlsx", [["x", "reading", "y"], *rows]))
    Study(SPEC, path).run(double, 4, progress=False)
    sheet = opened(path)
    assert [cell.value for cell in sheet["C"][4:]] == [2 * sheet["A5"].value, "=10*B6", "=10*B7"]
    assert b"calcChain" not in path.read_bytes()
    assert "calcChain" not in part(path, "[Content_Types].xml") + part(path, "xl/_rels/workbook.xml.rels")


@needs_libreoffice
def test_libreoffice_calculates_what_was_added_and_the_study_reads_what_it_saves(tmp_path):
    paths = [lab_book(tmp_path / "table.xlsx"), plain_book(tmp_path / "plain.xlsx")]
    for path in paths:
        Study(SPEC, path).ask()
        Study(SPEC, path).tell({"x": 0.125}, {"y": 90})
    table, plain = saved_by_libreoffice(tmp_path, *paths)
    sheet = opened(table, data_only=True)
    assert [cell.value for cell in sheet["D"][3:9]] == [10, 20, 30, 0, 90, 150]
    assert sheet.parent["summary"]["A1"].value == 180 and sheet["E8"].value == 6
    assert range_boundaries(openpyxl.load_workbook(table)["runs"].tables["Runs"].ref) == (2, 3, 6, 9)
    assert [cell.value for cell in opened(plain, data_only=True)["C"][7:9]] == [30, 15]
    for path in (table, plain):
        Study(SPEC, path).tell({"x": 0.375}, {"y": 7})
        assert Study(SPEC, path).runs.y.fillna(-1).tolist() == [10, 20, 30, -1, 90, 7]
