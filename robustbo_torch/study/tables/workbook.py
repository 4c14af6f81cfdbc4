"""Tables in xlsx workbooks: read by openpyxl, and written by changing one sheet's cells in place."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import islice
from typing import Any
from zipfile import ZipFile

import openpyxl

from robustbo_torch.study.errors import StudyError, did_you_mean, listed, printable, quoted
from robustbo_torch.study.tables.grid import (
    TOP_ROWS,
    FileGrid,
    Grid,
    Rows,
    Score,
    Uncalculated,
    check_size,
    used_width,
)
from robustbo_torch.study.tables.xlsx.block import Block
from robustbo_torch.study.tables.xlsx.book import Book
from robustbo_torch.study.tables.xlsx.markup import shown_text
from robustbo_torch.study.tables.xlsx.readings import Readings
from robustbo_torch.study.tables.xlsx.references import ROWS, Place
from robustbo_torch.study.tables.xlsx.sifting import is_put_off, sift
from robustbo_torch.study.tables.xlsx.writing import write
from robustbo_torch.study.text import folded

MAX_UNPACKED_BYTES = 500_000_000
# XlsxWriter, known by this number, stores 0 as the result of every formula.
_XLSXWRITER = "124519"
_ALL_ZEROS = (
    "Every formula shows 0. If a script wrote the workbook, LibreOffice may have kept its placeholders: "
    "choose Data > Calculate > Recalculate Hard, and save."
)


def _new_workbook(sheet: str | None) -> bytes:
    book, file = openpyxl.Workbook(), BytesIO()
    book.active.title = sheet or "runs"
    book.save(file)
    return file.getvalue()


def _read_rows(where: str, sheet: Any, count: int) -> Rows:
    # Some programs state a wrong size, and openpyxl would believe it.
    sheet.reset_dimensions()
    rows: Rows = []
    cells = 0
    # LibreOffice often ends a sheet with an empty row 1,048,576, so the rows before it must cost little.
    for row, values in enumerate(islice(sheet.iter_rows(values_only=True), count)):
        if values:
            cells += len(values)
            width = used_width(values)
            check_size(where, columns=width, cells=cells)
            if width:
                rows += [[] for _ in range(row - len(rows))]
                rows.append([shown_text(v) if isinstance(v, str) else v for v in values[:width]])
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


@contextmanager
def _reading(where: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They tell of features that openpyxl would drop on saving, which it is never asked to do.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except StudyError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file.
        raise StudyError(
            f"{where}: is not a readable xlsx workbook ({printable(error)[:100]}). "
            "Open it in a spreadsheet, and save it as xlsx or CSV."
        ) from None


class WorkbookGrid(FileGrid):
    """One sheet of a workbook. Empty content is a new workbook."""

    def __init__(self, where: str, content: bytes, sheet: str | None, score: Score) -> None:
        self._changes: dict[Place, float | str | None] = {}
        self._stored: dict[str, Grid] = {}
        self._block: Block | None = None
        self._own_rows: set[int] = set()
        with _reading(where):
            self._read(where, content or _new_workbook(sheet), sheet, score)

    def _read(self, where: str, content: bytes, name: str | None, score: Score) -> None:
        with ZipFile(BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise StudyError(
                    f"{where}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                    "Copy the runs to a workbook of their own."
                )
            if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
                raise StudyError(
                    f"{where}: is a Strict Open XML workbook, which cannot be read. In Excel, choose Save As "
                    'and the type "Excel Workbook".'
                )
        self._source = openpyxl.load_workbook(
            BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        title = _choose_sheet(where, self._source, name, score).title
        if len(self._source.worksheets) > 1:
            self.sheet, where = title, f"{where}, sheet {quoted(title)}"
        super().__init__(where, [])
        self._book, self._key = Book(content), title.casefold()
        check_size(where, rows=self._book.read(self._book.parts[self._key]).count("</row>"))
        self._sheet = self._book.sheet(self._key)
        self.rows = [list(row) for row in self._values(self._key).rows]
        check_size(where, rows=sum(map(bool, self.rows)))

    def _values(self, key: str) -> Grid:
        """A sheet's cells as the file has them."""
        if key not in self._stored:
            source = next(sheet for sheet in self._source.worksheets if sheet.title.casefold() == key)
            grid, sheet = Grid(source.title, _read_rows(self.where, source, ROWS)), self._book.sheet(key)
            results = {place: sheet.cell(*place).result for place in sheet.formulas}
            are_placeholders = self._book.calculator == _XLSXWRITER and set(results.values()) <= {"0", None}
            for (row, column), result in results.items():
                if result is None or are_placeholders:
                    grid.set(row, column, None)
                    grid.rows[row][column] = Uncalculated()
            self._stored[key] = grid
        return self._stored[key]

    def settle(self, header_row: int, settings: Collection[int], outcomes: Collection[int]) -> None:
        with _reading(self.where):
            block = self._block = Block(self._book, self._key, self, header_row, settings, outcomes)
            readings = Readings(self._book, self._values, self._key, {*settings, *block.own})
            sift(self, block, readings, lambda key: self._values(key).where)
            block.find_end()
            results = {self._sheet.cell(*place).result for place in self._sheet.formulas}
            is_used = any(self.get(*place) == 0 for place in self._sheet.formulas if place[1] in block.used)
            if is_used and results <= {"0", None} and not self._book.calculator:
                self.notes.append(_ALL_ZEROS)

    def has_formula(self, row: int, column: int) -> bool:
        is_inserted = self._block and self._block.is_inserted(row)
        return (row, column) in self._sheet.formulas and not is_inserted

    def is_hidden(self, row: int, column: int) -> bool:
        return bool(self._block and self._block.merge_over(row, column))

    def end(self) -> tuple[int, int]:
        height, width = super().end()
        for row, column in self._sheet.formulas:
            height, width = max(height, row + 1), max(width, column + 1)
        return height, width

    def free_row(self) -> int:
        return self._block.start if self._block else super().free_row()

    def free_column(self) -> int:
        return self._block.add_column() if self._block else super().free_column()

    def open_row(self, row: int, may_reuse: bool) -> None:
        self.take_over(row)
        if self._block and self._block.add_row(may_reuse):
            self.rows.insert(row, [])

    def take_over(self, row: int) -> None:
        self._own_rows.add(row)

    def set(self, row: int, column: int, value: float | str | None, decimal: str = ".") -> None:
        if self._block and (merged := self._block.merge_over(row, column)):
            raise StudyError(
                f"{self.where}, row {row + 1}: column {column + 1} lies under the merged cell {merged}, "
                "where nobody would see its value. Unmerge that cell."
            )
        if self.has_formula(row, column):
            is_ours = row in self._own_rows or is_put_off(self._sheet.cell(row, column))
            if not (is_ours and self._block and self._block.is_filled(row, column)):
                raise StudyError(
                    f"{self.where}, row {row + 1}: column {column + 1} holds a formula, which would be lost. "
                    "Fill in the cells that it uses, or clear it."
                )
        super().set(row, column, value)
        self._changes[row, column] = value

    def render(self) -> bytes:
        with _reading(self.where):
            write(self._book, self._key, self._block, self._changes)
            return self._book.content()
