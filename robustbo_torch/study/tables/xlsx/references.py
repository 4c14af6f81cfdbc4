"""Cells and rectangles of cells, and how they are spelled."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from openpyxl.utils import column_index_from_string, get_column_letter

ROWS, COLUMNS = 1_048_576, 16_384

# A row and a column, counted from 0.
Place = tuple[int, int]
# A sheet's key, and a place on it.
Spot = tuple[str, Place]

_COLUMN, _ROW = r"\$?[A-Z]{1,3}", r"\$?[1-9][0-9]{0,6}"
AREA = rf"{_COLUMN}{_ROW}(?::{_COLUMN}{_ROW})?|{_COLUMN}:{_COLUMN}|{_ROW}:{_ROW}"
_CORNER = re.compile(r"(?:(\$?)([A-Z]+))?(\$?)([0-9]*)")


class Area(NamedTuple):
    """A rectangle, both ends included. `fixed` says which of the four sides have a $, or no limit."""

    top: int
    left: int
    bottom: int
    right: int
    fixed: tuple[bool, bool, bool, bool] = (False, False, False, False)
    is_range: bool = True

    def __str__(self) -> str:
        top, left, bottom, right = ("$" * is_fixed for is_fixed in self.fixed)
        rows = f"{top}{self.top + 1}", f"{bottom}{self.bottom + 1}"
        columns = left + get_column_letter(self.left + 1), right + get_column_letter(self.right + 1)
        if self.height == ROWS:
            return ":".join(columns)
        if self.right - self.left + 1 == COLUMNS:
            return ":".join(rows)
        is_cell = not self.is_range and (self.top, self.left) == (self.bottom, self.right)
        return columns[0] + rows[0] + ("" if is_cell else f":{columns[1]}{rows[1]}")

    @property
    def corners(self) -> str:
        """As an attribute spells it. Unlike a formula, that cannot leave out the rows or the columns."""
        first, last = address(self.top, self.left), address(self.bottom, self.right)
        return first if first == last and not self.is_range else f"{first}:{last}"

    @property
    def height(self) -> int:
        return self.bottom - self.top + 1

    @property
    def columns(self) -> range:
        return range(self.left, self.right + 1)

    def holds(self, row: int, column: int) -> bool:
        return self.top <= row <= self.bottom and self.left <= column <= self.right

    def places(self) -> Iterator[Place]:
        return ((row, column) for row in range(self.top, self.bottom + 1) for column in self.columns)

    def moved(self, rows: int, columns: int) -> "Area":
        """As in a copy of its formula that lies so far away. Like Excel, it wraps around the sheet's edge."""
        steps = zip(self[:4], self.fixed, (rows, columns) * 2, (ROWS, COLUMNS) * 2, strict=True)
        top, left, bottom, right = (side if fixed else (side + by) % size for side, fixed, by, size in steps)
        return Area(top, left, bottom, right, self.fixed, self.is_range)

    def pushed(self, row: int, count: int) -> "Area":
        """After `count` rows have been inserted above `row`."""
        if self.height == ROWS:
            return self
        top, bottom = (min(side + count * (side >= row), ROWS - 1) for side in (self.top, self.bottom))
        return self._replace(top=top, bottom=bottom)


@lru_cache(maxsize=4096)
def read_area(text: str) -> Area:
    """From `B2`, `$B$2:C9`, `B:C` or `2:9`."""
    first, colon, last = text.partition(":")
    sides, fixed = [], []
    for corner, row, column in ((first, 0, 0), (last or first, ROWS - 1, COLUMNS - 1)):
        match = _CORNER.fullmatch(corner)
        if not match:
            raise ValueError(f"{text} is no range of cells")
        sides += [
            int(match[4]) - 1 if match[4] else row,
            column_index_from_string(match[2]) - 1 if match[2] else column,
        ]
        fixed += [bool(match[3]) or not match[4], bool(match[1]) or not match[2]]
    return Area(sides[0], sides[1], sides[2], sides[3], (fixed[0], fixed[1], fixed[2], fixed[3]), bool(colon))


def address(row: int, column: int) -> str:
    """A cell's name, such as B2."""
    return f"{get_column_letter(column + 1)}{row + 1}"
