import codecs
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from robustbo_torch import Study, StudyError
from robustbo_torch.study.spec import ROW, SIDE, STATE, load_spec
from robustbo_torch.study.tables.grid import MAX_BYTES, MAX_COLUMNS, MAX_ROWS
from robustbo_torch.study.tables.table import open_table, read_pool
from tests.study.workbooks import part, respelled, save

SPEC = {
    "inputs": {
        "spin_speed": {"range": [0, 5000], "column": "speed (°/s)"},
        "resin": {"values": ["époxy", "PLA x"]},
    },
    "outcomes": {"y": {"goal": "maximize"}},
}
CLEAN = "speed (°/s),resin,y\n1250.5,époxy,-0.25\n3400,PLA x,1.125\n20,époxy,\n30,PLA x,failed\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TABS = CLEAN.replace(",", "\t")
ROWS = [line.split(",") for line in CLEAN.splitlines()]
EXPECTED = pd.DataFrame(
    {
        "spin_speed": [1250.5, 3400, 20, 30],
        "resin": ["époxy", "PLA x"] * 2,
        "y": [-0.25, 1.125, np.nan, np.nan],
        STATE: ["done", "done", "pending", "failed"],
    }
)
XY = {"inputs": {"x": {"range": [0, 2000]}}, "outcomes": {"y": {"goal": "maximize"}}}


def each_row(change):
    return "".join(",".join(change(row)) + "\n" for row in ROWS)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


TYPED = [[float(cell) if re.fullmatch(r"[-.\d]+", cell) else cell or None for cell in row] for row in ROWS]
VARIANTS = {
    "clean.csv": CLEAN,
    "mark.csv": codecs.BOM_UTF8 + CLEAN.encode(),
    "unicode_text.txt": TABS.replace("\n", "\r\n").encode("utf-16"),
    "utf16_big.csv": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf16_unmarked.csv": CLEAN.encode("utf-16-le"),
    "utf16_big_unmarked.csv": (CLEAN + ",,\n" * 9).encode("utf-16-be"),
    "dos_end.csv": GERMAN.encode("cp1252") + b"\x1a",
    "cp1252.csv": GERMAN.encode("cp1252"),
    "mac.csv": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "stray_byte.csv": each_row(lambda row: [*row, "NOTE"]).encode().replace(b"NOTE", b"caf\xe9"),
    "tabs.tsv": TABS,
    "tabs_with_commas.txt": TABS.replace(".", ","),
    "semicolons.csv": CLEAN.replace(",", ";"),
    "decimal_commas.csv": GERMAN,
    "quoted_decimal_commas.csv": each_row(lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]),
    "sep_line.csv": "sep=;\r\n" + GERMAN,
    "thousands.csv": CLEAN.replace("1250.5", '"1,250.5"').replace("3400", '"3,400"'),
    "thousands_points.csv": GERMAN.replace("1250,5", "1.250,5").replace("3400", "3.400"),
    "thousands_spaces.csv": GERMAN.replace("1250", "1\xa0250"),
    "typography.csv": CLEAN.replace("-0.25", "−2.5E-01").replace("3400", "３４００"),
    "units_in_cells.csv": CLEAN.replace("3400", "3400 °/s"),
    "doubled_returns.csv": CLEAN.replace("\n", "\r\r\n"),
    "no_last_line_end.csv": CLEAN.rstrip(),
    "title.csv": "Trial 7; y, by resin\n\n" + CLEAN,
    "units_row.csv": CLEAN.replace("y\n", "y\n°/s,,MPa\n", 1),
    "empty_rows.csv": CLEAN.replace("\n", "\n,,\n\n"),
    "comment.csv": CLEAN + "# new batch from here\n",
    "two_files_joined.csv": CLEAN.replace("20,", "\ufeffspeed (°/s),resin,y\n20,"),
    "empty_columns.csv": each_row(lambda row: ["", row[0], "", *row[1:], ""]),
    "case_and_spaces.CSV": each_row(lambda row: [f" {cell.upper()} " for cell in row]),
    "other_order.csv": each_row(lambda row: row[::-1]),
    "extra_columns.csv": each_row(lambda row: ['"a, ""b""\nc"', *row, '5" pipe']),
    "unclosed_quote.csv": each_row(lambda row: [*row, '"about' if row[0] == "3400" else "note"]),
    "nan.csv": CLEAN.replace("époxy,\n", "époxy,NaN\n"),
    "short_row.csv": CLEAN.replace("époxy,\n", "époxy\n"),
    "typed.xlsx": workbook(runs=TYPED),
    "numbers_as_text.xlsx": workbook(runs=ROWS),
    "later_sheet.xlsx": workbook(notes=[["y"], [3]], runs=[["Title"], [], *([None, *row] for row in TYPED)]),
}


@pytest.fixture
def read(tmp_path):
    def parsed(content, name="runs.csv", spec=XY, **table):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        data = open_table(load_spec({**spec, "table": table}), tmp_path / name).read().data
        sides = [SIDE.format(outcome) for outcome in spec["outcomes"]]
        assert not data[sides].any(axis=None)
        return data.drop(columns=[ROW, *sides])

    return parsed


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved_and_after_a_write(read, tmp_path, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name], name, SPEC), EXPECTED, check_dtype=False)
    Study(SPEC, tmp_path / name).tell({"spin_speed": 1.234, "resin": "époxy"}, {"y": 1234.5})
    after = read((tmp_path / name).read_bytes(), name, SPEC)
    pd.testing.assert_frame_equal(after[:4], EXPECTED, check_dtype=False)
    assert after[4:].to_numpy().tolist() == [[1.234, "époxy", 1234.5, "done"]]


@pytest.mark.parametrize(
    ("encoding", "header"),
    [("cp1251", "Скорость"), ("cp1250", "Rychlost ř"), ("cp932", "速度"), ("cp932", "ｿｸﾄﾞ"), ("cp850", "µ")],
)
def test_the_spec_tells_code_pages_apart(read, encoding, header):
    spec = {**XY, "inputs": {"x": {"range": [0, 1], "column": header}}}
    assert read(f"{header};y\n0,5;2\n".encode(encoding), spec=spec).x.tolist() == [0.5]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("first", ["lot", "BMI"])
def test_notes_are_read_although_no_word_of_the_spec_tells_the_encoding(tmp_path, encoding, first):
    text = f"{first},x,y,note\n" + "1,0.25,17.5,\n" * 30 + "2,0.5,2,résistance à la traction\n"
    (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
    assert Study(XY, tmp_path / "runs.csv").runs.note[30] == "résistance à la traction"


def test_a_byte_order_mark_outweighs_a_stray_byte_and_the_declared_encoding(read):
    content = codecs.BOM_UTF8 + b"x,y,note\n1,2,caf\xe9\n"
    assert read(content).x.tolist() == read(content, encoding="cp1251").x.tolist() == [1]


def test_headers_that_differ_only_in_case_stay_apart(read):
    spec = {**XY, "inputs": {"t": {"range": [0, 9]}, "T": {"range": [0, 9]}}}
    assert read("T,t,Y\n1,2,3\n", spec=spec).iloc[0].tolist() == [2, 1, 3, "done"]


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [('x,y\n"1,234",2\n', 1234, 1.234), ("x;y\n1,234;2\n", 1234, 1.234), ("x;y\n1.234;2\n", 1.234, 1234)],
)
def test_a_number_with_two_readings_is_settled_by_the_spec(read, content, as_point, as_comma):
    with pytest.raises(
        StudyError, match=r'runs.csv, row 2: x is "1.234", which could be 1.234 or 1234.*decimal ='
    ):
        read(content)
    assert (read(content, decimal=".").x[0], read(content, decimal=",").x[0]) == (as_point, as_comma)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nx,y\n1,2\n12o,3\n", 'runs.csv, row 5: x is "12o", which is not a number'),
        ('sep=,\nx,y,note\n1,2,"a\nb"\n3,n/a\n', 'row 3: y is "n/a"'),
        ("x,y\nlow,2\n", 'row 2: x is "low"'),
        ("x,y\n10²,2\n", 'x is "10²"'),
        ("x,y\n1_0,2\n", 'x is "1_0"'),
        ("x,y\n,2\n", "row 2: x is empty"),
        ("x,y\nnan,2\n", 'row 2: x is "nan"'),
        ("x,y\n1,inf\n", 'y is "inf"'),
        ("x,y\n1,1e999\n", "too large"),
        ("x,y\n1,5,2,5\n", "row 2: has 4 cells, and the header has 2"),
        ("x;y\n0,5;1\n1.234;2\n", "row 3: .* could be 1.234 or 1234"),
        ("x,yy\n1,2\n", 'no column "y". Did you mean "yy"'),
        ("x,y,y\n1,2,3\n", 'columns 2 and 3 are both headed "y"'),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", 'row 4: "Total" looks like a summary'),
        (b"\xd0\xcf\x11\xe0 old", "Save it as plain xlsx"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (workbook(runs=[["x", "y"], [datetime.date(2024, 5, 1), 2]]), "row 2: x is .* a date"),
        (workbook(runs=[["x", "y"], [1, "=A2*2"]]), "row 2: y is .* never calculated"),
        (workbook(a=[["x", "y"]], b=[["x", "y"]]), 'sheets "a", "b" .* sheet = "a"'),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(StudyError, match=message):
        read(content)


def test_an_unknown_label_is_named(read):
    with pytest.raises(StudyError, match=r'row 3: resin is "PLA y".*Did you mean "PLA x"'):
        read(CLEAN.replace("PLA x", "PLA y"), spec=SPEC)


def test_a_strict_workbook_is_named(tmp_path):
    path = save(tmp_path / "runs.xlsx", [["x", "y"], [1, 2]])
    respelled(
        path, r"schemas.openxmlformats.org/(officeDocument|spreadsheetml)/2006", r"purl.oclc.org/ooxml/\1"
    )
    with pytest.raises(StudyError, match=r"Strict Open XML.*Save As"):
        Study(XY, path)


@pytest.mark.parametrize("column", ["wall (mm)", "wall_x000D_\n(mm)"])
def test_control_characters_in_a_workbook_are_read_and_written_as_excel_spells_them(tmp_path, column):
    labels = ["one\rtwo", "lot_x0041_"]
    spec = {**XY, "inputs": {"x": {"range": [0, 1], "column": column}, "k": {"values": labels}}}
    path = save(tmp_path / "runs.xlsx", [["wall\r\n(mm)", "k", "y", "note"], [1, labels[0], 2, "a\r\nb"]])
    for label in labels:
        Study(spec, path).tell({"x": 0.5, "k": label}, {"y": 3})
    runs = Study(spec, path).runs
    assert runs.k.tolist() == [labels[0], *labels] and runs.note[0] == "a\r\nb"
    assert "one_x000D_two" in part(path) and "lot_x005F_x0041_" in part(path)


def test_the_spec_chooses_among_sheets(read):
    assert read(workbook(a=[["x", "y"], [1, 1]], b=[["x", "y"], [2, 2]]), sheet="B").x.tolist() == [2]


def test_old_runs_outside_the_ranges_and_partial_results_are_kept(read):
    spec = {
        "inputs": {"x": {"values": [1, 2]}},
        "outcomes": {**XY["outcomes"], "z": {"goal": "limit", "low": 0}},
    }
    data = read("x,y,z\n7,1,\n1,2,Failed\n", spec=spec)
    assert data.fillna(-1).to_numpy().tolist() == [[7, 1, -1, "done"], [1, -1, -1, "failed"]]


def test_a_pool_is_read_like_a_table(tmp_path):
    (tmp_path / "pool.csv").write_text(GERMAN, encoding="cp1252")
    pool = read_pool(load_spec({**SPEC, "pool": tmp_path / "pool.csv"}))
    pd.testing.assert_frame_equal(pool, EXPECTED[["spin_speed", "resin"]], check_dtype=False)


def test_a_hundred_thousand_rows_are_read_exactly(read):
    values = np.random.default_rng(0).random((100_000, 2))
    data = read("x,y\n" + "".join(f"{x!r},{y!r}\n" for x, y in values.tolist()))
    assert np.array_equal(data[["x", "y"]], values)


def test_tables_past_the_limits_are_refused(read, tmp_path):
    with pytest.raises(StudyError, match="limit of 250,000 rows"):
        read("x,y\n" + "1,2\n" * MAX_ROWS)
    with pytest.raises(StudyError, match="limit of 2,000 columns"):
        read("x,y" + ",z" * MAX_COLUMNS)
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(StudyError, match="limit of 100 MB"):
        Study(XY, tmp_path / "large.csv")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    file = io.BytesIO(workbook(runs=[["x", "y"]]))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/scan.bmp", bytes(2_000_000))
    monkeypatch.setattr("robustbo_torch.study.tables.workbook.MAX_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(StudyError, match="unpacks to more than the limit of 1 MB"):
        read(file.getvalue())
