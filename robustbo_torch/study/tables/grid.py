"""A rectangle of cells, which is all that the rest of a study knows of a file's format."""

from collections.abc import Callable, Collection
from typing import Any

from robustbo_torch.study.errors import StudyError

MAX_BYTES = 100_000_000
MAX_ROWS = 250_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000
# The header is looked for in this many rows.
TOP_ROWS = 200

Rows = list[list[Any]]
# How well a sheet's or a separator's top rows suit the reader, from 0 to 1, which is a perfect match.
Score = Callable[[Rows], float]

# Beside white space: the byte-order mark of a second file, zero-width spaces and DOS's end of file.
_PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\u200b\x1a\x00"


class Uncalculated:
    """A formula whose result the file does not hold."""

    def __str__(self) -> str:
        return "a formula that was never calculated, or not since its cells changed"


def text_of(cell: Any) -> str:
    """The cell as text, without padding."""
    return "" if cell is None else str(cell).strip(_PADDING)


def is_blank(row: list[Any]) -> bool:
    """Whether a spreadsheet would show nothing in the row."""
    return not any(map(text_of, row))


def used_width(row: list[Any]) -> int:
    """The number of cells up to the last one that holds something."""
    width = len(row)
    while width and not text_of(row[width - 1]):
        width -= 1
    return width


def check_size(where: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table that is past a limit."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise StudyError(
                f"{where}: has more than the limit of {limit:,} {what}. Check that it is the right table, "
                "and remove what the study does not need."
            )


class Grid:
    """Cells in memory, counted from 0. Rows may differ in length, and None is an empty cell."""

    # What parts the cells of a text file; None where cells have types of their own.
    separator: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __init__(self, where: str, rows: Rows) -> None:
        self.where, self.rows = where, rows
        # What a user should know of how the cells were read.
        self.notes: list[str] = []

    def get(self, row: int, column: int) -> Any:
        """A cell, which may lie beyond the last one."""
        cells = self.rows[row] if row < len(self.rows) else []
        return cells[column] if column < len(cells) else None

    def set(self, row: int, column: int, value: float | str | None, decimal: str = ".") -> None:
        """Change a cell, growing the grid to reach it. Only text files use the decimal mark."""
        self.rows.extend([] for _ in range(row + 1 - len(self.rows)))
        self.rows[row].extend([None] * (column + 1 - len(self.rows[row])))
        self.rows[row][column] = value

    def storable(self, text: str) -> str:
        """The text, with a stand-in for each character that the file cannot hold."""
        return text

    def end(self) -> tuple[int, int]:
        """The first row and the first column past everything in use."""
        height = len(self.rows)
        while height and is_blank(self.rows[height - 1]):
            height -= 1
        return height, max(map(used_width, self.rows), default=0)

    # The rest matters only in a workbook.

    def settle(self, header_row: int, settings: Collection[int], outcomes: Collection[int]) -> None:
        """Learn the study's columns, and empty their cells that show a value which is no run's."""

    def has_formula(self, row: int, column: int) -> bool:
        return False

    def is_hidden(self, row: int, column: int) -> bool:
        """Whether the cell lies under a merged one."""
        return False

    def free_row(self) -> int:
        """Where the next run belongs. Further ones follow it."""
        return self.end()[0]

    def free_column(self) -> int:
        """Where another column belongs."""
        return self.end()[1]

    def open_row(self, row: int, may_reuse: bool) -> None:
        """Make room for a new run. Unless `may_reuse`, what was prepared in the row is moved down."""

    def take_over(self, row: int) -> None:
        """Let values replace the formulas that were filled down into a run which the study makes itself."""


class FileGrid(Grid):
    """Cells that came from a file, and can go back to it."""

    # Whether an outcome's formula that lacks its result reads as empty, and whether one has.
    is_lenient = has_overlooked = False

    def render(self) -> bytes:
        """The file, as it was but for the cells that were set."""
        raise NotImplementedError
