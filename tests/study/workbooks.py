"""Workbooks whose formulas have stored results, as a spreadsheet leaves them."""

import re
import shutil
import subprocess
import zipfile

import openpyxl
import pytest
import xlsxwriter

from tests.study.simulators import SPEC

SHEET = "xl/worksheets/sheet1.xml"
TWO_OUTCOMES = {**SPEC, "outcomes": {**SPEC["outcomes"], "z": {"goal": "limit", "high": 100}}}
needs_libreoffice = pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")


def fill(sheet, rows, top=0, left=0):
    """A pair is a formula and its result. In the formula, @ stands for the number of its row."""
    for row, cells in enumerate(rows, top):
        for column, cell in enumerate(cells, left):
            if isinstance(cell, tuple):
                sheet.write_formula(row, column, cell[0].replace("@", str(row + 1)), None, cell[1])
            elif cell is not None:
                sheet.write(row, column, cell)


def save(path, rows, finish=None, **others):
    """The rows on a sheet "runs", and further sheets by name. `finish(book, sheet)` may add to it."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet("runs")
        for name, more in others.items():
            fill(book.add_worksheet(name), more)
        if finish:
            finish(book, sheet)
        fill(sheet, rows)
    return path


def opened(path, **options):
    return openpyxl.load_workbook(path, **options)["runs"]


def part(path, name=SHEET):
    with zipfile.ZipFile(path) as archive:
        return archive.read(name).decode()


def respelled(path, pattern, replacement):
    """The workbook as another program would spell it."""
    with zipfile.ZipFile(path) as archive:
        parts = {
            name: re.subn(pattern, replacement, archive.read(name).decode()) for name in archive.namelist()
        }
    assert any(count for _, count in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, (text, _) in parts.items():
            archive.writestr(name, text)
    return path


def saved_by_libreoffice(folder, *paths):
    """Copies that LibreOffice has opened and saved, with its default settings."""
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "saved", *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    return [folder / "saved" / path.name for path in paths]
