import codecs
import csv
import os
import subprocess
import sys
import time
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import Font

from robustbo_torch import Study, StudyError
from robustbo_torch.study.spec import load_spec
from robustbo_torch.study.tables.table import open_table
from robustbo_torch.study.text import folded

XY = {"inputs": {"x": {"range": [0, 1]}}, "outcomes": {"y": {"goal": "maximize"}}}
posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals, limits or permissions")


def labelled(*labels):
    return {**XY, "inputs": {"x": {"values": list(labels)}}}


def teller(path, code):
    """A process that has `study` open on the table, and runs the code."""
    start = f"from robustbo_torch import Study\nstudy = Study({XY!r}, {str(path)!r})\n"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-c", start + code], text=True, **pipes)


@pytest.mark.parametrize(
    ("mark", "encoding"), [(b"", "cp1252"), (codecs.BOM_UTF8, "utf-8"), (b"\xff\xfe", "utf-16-le")]
)
def test_writing_keeps_the_encoding_the_separator_and_every_cell(tmp_path, mark, encoding):
    path = tmp_path / "runs.csv"
    before = 'sep=;\r\nVersuch für Mai\r\n Y ;Notiz;X\r\n1,50;"a;\nb";0,10\r\n\r\n;007; 0,2\r\n'
    path.write_bytes(mark + before.encode(encoding))
    study = Study(XY, path)
    study.tell({"x": 0.2}, {"y": 2.5})
    assert path.read_bytes() == mark + before.replace(";007", "2,5;007").encode(encoding)
    study.tell({"x": 0.75}, {"y": float("nan")})
    assert path.read_bytes() == mark + (
        'sep=;\r\nVersuch für Mai\r\n Y ;Notiz;X;run;status\r\n1,50;"a;\nb";0,10;1;\r\n\r\n2,5;007; 0,2;2;'
        "\r\nfailed;;0,75;3;failed: y is NaN\r\n"
    ).encode(encoding)


def test_a_users_own_run_and_status_cells_are_kept(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("Run,x,y,Status\nA-1,0.5,,ask the supplier\n7,0.6,1,ok\n")
    study = Study(XY, path)
    study.tell({"x": 0.5}, {"y": 3})
    study.tell({"x": 0.1}, {"y": 4})
    assert path.read_text() == "Run,x,y,Status\nA-1,0.5,3.0,ask the supplier\n7,0.6,1,ok\n8,0.1,4.0,\n"


@pytest.fixture
def lab_book(tmp_path):
    """A workbook with a style, a chart, another sheet, and a formula with its stored result."""
    book = openpyxl.Workbook()
    for row in (["x", "y"], [0.25, "=A2*8"], [0.5, None]):
        book.active.append(row)
    book.active["B3"].font = Font(bold=True)
    chart = BarChart()
    chart.add_data(Reference(book.active, 1, 2, 1, 3))
    book.active.add_chart(chart, "H2")
    book.create_sheet("notes")["A1"] = "=SUM(Sheet!A:A)"
    book.save(tmp_path / "raw.xlsx")
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as raw, zipfile.ZipFile(tmp_path / "runs.xlsx", "w") as saved:
        for name in raw.namelist():
            content = raw.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            saved.writestr(name, content.replace(b"A2*8</f><v/>", b"A2*8</f><v>2</v>"))
    return tmp_path / "runs.xlsx"


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_writing_a_workbook_keeps_its_sheets_charts_styles_and_formulas(lab_book):
    before, study = parts(lab_book), Study(XY, lab_book)
    study.tell({"x": 0.5}, {"y": 3})
    study.tell({"x": 0.1 + 0.2}, {"y": 4})
    after = parts(lab_book)
    assert [name for name in before if before[name] != after[name]] == ["xl/worksheets/sheet1.xml"]
    assert b"<drawing" in after["xl/worksheets/sheet1.xml"]
    sheet = openpyxl.load_workbook(lab_book).active
    rows = [("x", "y", "run", "status"), (0.25, "=A2*8", 1, None), (0.5, 3, 2, None), (0.1 + 0.2, 4, 3, None)]
    assert list(sheet.values) == rows and sheet["B3"].font.bold
    assert list(openpyxl.load_workbook(lab_book, read_only=True).active.values) == rows
    assert study.runs.y.tolist() == [2, 3, 4]


def test_a_label_that_starts_as_a_formula_stays_text(tmp_path):
    labels = ["=1+1", "+5V", "@home", "'=a", "-"]
    for name in ("runs.csv", "runs.xlsx"):
        for label in labels:
            Study(labelled(*labels), tmp_path / name).tell({"x": label}, {"y": -1})
        assert Study(labelled(*labels), tmp_path / name).runs.x.tolist() == labels
    cells = openpyxl.load_workbook(tmp_path / "runs.xlsx").active["B"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in labels]
    rows = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    assert [row["x"] for row in rows] == ["'=1+1", "'+5V", "'@home", "''=a", "-"]


def test_a_label_that_the_encoding_cannot_hold_changes_nothing(tmp_path):
    (tmp_path / "runs.csv").write_bytes(b"x,y\n\xe9,1\n")
    with pytest.raises(StudyError, match="Save the table as UTF-8"):
        Study(labelled("é", "速"), tmp_path / "runs.csv").tell({"x": "速"}, {"y": 1})
    assert (tmp_path / "runs.csv").read_bytes() == b"x,y\n\xe9,1\n"


NUMBERS = st.floats(-1e100, 1e100) | st.integers(-99_999, 99_999).map(lambda n: n / 1000)
LABELS = (
    st.text(st.sampled_from("ab1.,;\t\n\"'=+#<& é速"), min_size=1, max_size=5).map(str.strip).filter(folded)
)
STARTS = [
    ("a.csv", b""),
    ("a.tsv", b""),
    ("a.xlsx", b""),
    ("a.csv", b"y;k;x"),
    ("a.txt", "k\tx\ty\r".encode("utf-16")),
]


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.sampled_from(STARTS), st.lists(st.tuples(NUMBERS, LABELS, NUMBERS), min_size=1, max_size=3))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, start, runs):
    path = tmp_path_factory.mktemp("round_trip") / start[0]
    path.write_bytes(start[1])
    spec = {**XY, "inputs": {**XY["inputs"], "k": {"values": sorted({label for _, label, _ in runs})}}}
    for x, label, y in runs:
        Study(spec, path).tell({"x": x, "k": label}, {"y": y})
    assert list(Study(spec, path).runs[["x", "k", "y"]].itertuples(index=False, name=None)) == runs


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_two_processes_appending_lose_no_row(tmp_path, name):
    code = "print(flush=True); input()\nfor i in range(10): study.tell({{'x': 0.5}}, {{'y': {} + i}})"
    processes = [teller(tmp_path / name, code.format(first)) for first in (0, 10)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [process.communicate()[1] for process in processes] == ["", ""]
    runs = Study(XY, tmp_path / name).runs
    assert sorted(runs.y) == list(range(20)) and runs.run.tolist() == list(range(1, 21))


def test_an_edit_in_the_middle_of_a_write_is_kept(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("x,y\n0.5,1\n")

    def add(editor):
        path.write_text("x,y\n0.5,7\n")
        editor.add({"x": 0.25, "y": 2.0})

    open_table(load_spec(XY), path).edit(add)
    assert Study(XY, path).runs.y.tolist() == [7, 2]


def test_the_table_is_whole_at_every_moment_and_after_a_kill(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("run,x,y,status,note\n" + "".join(f"{i},0.5,{i},,{'n' * 500}\n" for i in range(1, 101)))
    with teller(
        path, "for i in range(101, 9999): study.tell({'x': 0.5}, {'y': i}); print(i, flush=True)"
    ) as process:
        try:
            count, deadline = 100, time.monotonic() + 120
            while count < 110 and time.monotonic() < deadline:
                content = path.read_bytes()
                assert content.endswith(b"\n") and content.count(b"\n") - 1 >= count
                count = content.count(b"\n") - 1
                time.sleep(0.002)
        finally:
            process.kill()
        confirmed = int(process.communicate()[0].split()[-1])
    study = Study(XY, path)
    study.tell({"x": 0.5}, {"y": len(study.runs) + 1})
    assert len(study.runs) > confirmed and study.runs.y.tolist() == list(range(1, len(study.runs) + 1))


@posix
def test_a_full_disk_leaves_the_table_as_it_was(tmp_path):
    path, before = tmp_path / "runs.csv", "x,y\n" + "0.5,1\n" * 100
    path.write_text(before)
    fill = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))\n"
    _, errors = teller(path, fill + "study.tell({'x': 0.5}, {'y': 2})").communicate()
    assert "runs.csv: cannot be written" in errors and "disk has room" in errors
    assert path.read_text() == before and not list(tmp_path.glob(".*.tmp"))


@posix
def test_writing_follows_a_link_and_respects_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o640)
    link.symlink_to(real)
    Study(XY, link).tell({"x": 0.5}, {"y": 1})
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640 and len(Study(XY, real).runs) == 1
    real.chmod(0o444)
    with pytest.raises(StudyError, match="read-only"):
        Study(XY, link).tell({"x": 0.5}, {"y": 1})
