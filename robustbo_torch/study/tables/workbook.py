"""Tables in xlsx workbooks: read by openpyxl, and written by changing one sheet's cells in place."""

import re
import warnings
from io import BytesIO
from itertools import islice
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import openpyxl

from robustbo_torch.study.errors import StudyError, did_you_mean, listed, printable, quoted
from robustbo_torch.study.tables.grid import (
    TOP_ROWS,
    FileGrid,
    Rows,
    Score,
    Uncalculated,
    check_size,
    used_width,
)
from robustbo_torch.study.tables.sheet_xml import formula_results, with_changes
from robustbo_torch.study.text import folded

MAX_UNPACKED_BYTES = 500_000_000
_LAST_ROW = 1_048_576
_BOOK = "xl/workbook.xml"


def _new_workbook(sheet: str | None) -> bytes:
    book, file = openpyxl.Workbook(), BytesIO()
    book.active.title = sheet or "runs"
    book.save(file)
    return file.getvalue()


def _read_rows(where: str, sheet: Any, count: int) -> Rows:
    # Some programs state a wrong size, and openpyxl would believe it.
    sheet.reset_dimensions()
    rows, cells = [], 0
    for values in islice(sheet.iter_rows(values_only=True), count):
        cells += len(values)
        rows.append(list(values[: used_width(values)]))
        if values:
            check_size(where, columns=len(rows[-1]), cells=cells)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _choose_sheet(where: str, book: Any, name: str | None, score: Score) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        for title in sorted(sheets, key=lambda title: title != name):
            if folded(title) == folded(name):
                return sheets[title]
        raise StudyError(f"{where}: has no sheet {quoted(name)} (table.sheet). {did_you_mean(name, sheets)}")
    if len(sheets) == 1:
        return book.worksheets[0]
    scores = {title: score(_read_rows(where, sheet, TOP_ROWS)) for title, sheet in sheets.items()}
    if len(perfect := [title for title in sheets if scores[title] == 1]) > 1:
        raise StudyError(
            f"{where}: the sheets {listed(perfect)} all have the study's columns. "
            f"Choose one in the spec: under [table], write sheet = {quoted(perfect[0])}."
        )
    return sheets[max(sheets, key=scores.__getitem__)]


class WorkbookGrid(FileGrid):
    """One sheet of a workbook. Empty content is a new workbook."""

    def __init__(self, where: str, content: bytes, sheet: str | None, score: Score) -> None:
        self._changes: dict[int, dict[int, float | str | None]] = {}
        try:
            self._content = content or _new_workbook(sheet)
            with ZipFile(BytesIO(self._content)) as archive, warnings.catch_warnings():
                # They tell of features that openpyxl would drop on saving, which it is never asked to do.
                warnings.filterwarnings("ignore", module="openpyxl")
                self._read(where, archive, sheet, score)
        except StudyError:
            raise
        except Exception as error:  # openpyxl has no error of its own for a damaged file.
            raise StudyError(
                f"{where}: is not a readable xlsx workbook ({printable(error)[:100]}). "
                "Open it in a spreadsheet, and save it as xlsx or CSV."
            ) from None

    def _read(self, where: str, archive: ZipFile, name: str | None, score: Score) -> None:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise StudyError(
                f"{where}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                "Copy the runs to a workbook of their own."
            )
        book = openpyxl.load_workbook(
            BytesIO(self._content), read_only=True, data_only=True, keep_links=False
        )
        sheet = _choose_sheet(where, book, name, score)
        if len(book.worksheets) > 1:
            self.sheet, where = sheet.title, f"{where}, sheet {quoted(sheet.title)}"
        self._part = sheet._worksheet_path
        self._xml = archive.read(self._part).decode()
        check_size(where, rows=self._xml.count("</row>"))
        super().__init__(where, _read_rows(where, sheet, _LAST_ROW))
        check_size(where, rows=sum(map(bool, self.rows)))

        self._formulas = formula_results(self._xml)
        # XlsxWriter, known by this number, stores 0 as the result of every formula.
        are_placeholders = book.calculation and book.calculation.calcId == 124519
        are_placeholders = are_placeholders and set(self._formulas.values()) == {"0"}
        for (row, column), result in self._formulas.items():
            if result is None or are_placeholders:
                super().set(row, column, None)
                self.rows[row][column] = Uncalculated()

    def end(self) -> tuple[int, int]:
        height, width = super().end()
        for row, column in self._formulas:
            height, width = max(height, row + 1), max(width, column + 1)
        return height, width

    def set(self, row: int, column: int, value: float | str | None, decimal: str = ".") -> None:
        if (row, column) in self._formulas:
            raise StudyError(
                f"{self.where}, row {row + 1}: column {column + 1} holds a formula, which would be lost. "
                "Fill in the cells that it uses, or clear it."
            )
        super().set(row, column, value)
        self._changes.setdefault(row, {})[column] = value

    def render(self) -> bytes:
        file = BytesIO()
        with ZipFile(BytesIO(self._content)) as old, ZipFile(file, "w", ZIP_DEFLATED) as new:
            for part in old.infolist():
                content = old.read(part)
                if part.filename == self._part:
                    content = with_changes(self._xml, self._changes).encode()
                elif part.filename == _BOOK and b"fullCalcOnLoad" not in content:
                    # Formulas over the runs are out of date now.
                    content = re.sub(rb"<(?:\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', content)
                new.writestr(part, content)
        return file.getvalue()
