"""The block of a sheet that holds the runs: where it ends, what sums it up, and where it has room."""

import re
from collections.abc import Collection
from functools import cached_property
from itertools import count

from robustbo_torch.study.errors import StudyError
from robustbo_torch.study.spec import RUN, STATUS
from robustbo_torch.study.tables.cells import is_number
from robustbo_torch.study.tables.grid import Grid, text_of
from robustbo_torch.study.tables.layout import match_columns, run_rows
from robustbo_torch.study.tables.xlsx.book import Book
from robustbo_torch.study.tables.xlsx.formulas import moved
from robustbo_torch.study.tables.xlsx.markup import attributes_of, element
from robustbo_torch.study.tables.xlsx.references import ROWS, Area, Place, read_area


class Block:
    """The rows below a header, in the headed columns around the study's. Rows count as the file has them.

    Attributes:
        own: the columns that the study keeps for itself.
        table: the Excel Table that has this header, if any.
        totals: the rows that sum the runs up, each with the last row that it covers.
        overlooked: the outcomes that read as empty only because a result is being stored.
        runs: the rows that hold runs.
        start, stop: the first new run's row, and the row below the last.
        inserted: the new rows that push what was there down.
    """

    def __init__(
        self,
        book: Book,
        key: str,
        grid: Grid,
        header: int,
        settings: Collection[int],
        outcomes: Collection[int],
    ) -> None:
        self.book, self.key, self.sheet, self.grid, self.header = book, key, book.sheet(key), grid, header
        self.settings, self.outcomes, self.used = settings, outcomes, [*settings, *outcomes]
        own = match_columns(grid.rows[header], {RUN: RUN, STATUS: STATUS})
        self.own = {columns[0] for columns in own.values()} - set(settings)
        self.added_columns: list[int] = []
        self.overlooked: set[Place] = set()
        self._tables = [table for table in book.tables.values() if table.sheet == key]
        self.table = next(
            (t for t in self._tables if t.data.top == header + 1 and set(t.area.columns) & set(self.used)),
            None,
        )
        left, right = min(self.used), max(self.used)
        while left and text_of(grid.get(header, left - 1)) and not self.table:
            left -= 1
        while text_of(grid.get(header, right + 1)) and not self.table:
            right += 1
        self.columns = {*range(left, right + 1), *self.own, *(self.table.area.columns if self.table else ())}
        self.totals = self._find_totals()
        self.runs: list[int] = []
        self.start = self.stop = header + 1
        self.inserted = range(0)

    def typed(self, row: int, columns: Collection[int]) -> list[int]:
        """Those of the columns in which the row has something other than a formula."""
        return [c for c in columns if (row, c) not in self.sheet.formulas and text_of(self.grid.get(row, c))]

    def is_filled(self, row: int, column: int) -> bool:
        """Whether the cell's formula is a copy, so that its column would still have it without the cell."""
        if self.table and column in self.table.formulas and self.table.data.holds(row, column):
            return self.sheet.pattern(row, column) is not None
        return self.sheet.is_copy(row, column)

    def _find_totals(self) -> dict[int, int]:
        table, sheet = self.table, self.sheet
        totals = (
            {table.area.bottom: table.data.bottom} if table and table.data.bottom < table.area.bottom else {}
        )
        for row, column in sorted(place for place, first in sheet.formulas.items() if place == first):
            if row <= self.header + 1 or column not in self.columns:
                continue
            if any(is_number(self.grid.get(row, c)) for c in self.typed(row, self.used)):
                continue
            for key, area in self.book.precedents(
                sheet.cell(row, column).formula or "", self.key, (row, column)
            ):
                is_above = key == self.key and column in area.columns and self.header < area.bottom < row
                # A running total is filled down, and a total is not.
                if is_above and (area.height > 1 or area.top in totals) and not self.is_filled(row, column):
                    totals[row] = min(totals.get(row, row), area.bottom if area.top not in totals else row)
        return totals

    def find_end(self) -> None:
        """Find the last run, once the cells that belong to no run are empty."""
        self.runs = list(run_rows(self.grid, self.header, self.used, ()))
        if self.runs and not any(
            is_number(cell := self.grid.get(self.runs[0], column)) or re.match(r"\W?\d", text_of(cell))
            for column in self.used
        ):
            # A row of units, or of labels alone. Either way new runs go below it, and take nothing from it.
            self.start = self.stop = self.runs.pop(0) + 1
        self.start = self.stop = max([self.start, *(row + 1 for row in self.runs[-1:])])

    @cached_property
    def _merged(self) -> list[Area]:
        return [
            read_area(attributes_of(match)["ref"]) for match in element("mergeCell").finditer(self.sheet.tail)
        ]

    def merge_over(self, row: int, column: int) -> Area | None:
        """The merged cell that hides a place, which counts rows as they are once the block has grown."""
        areas = (area.pushed(self.inserted.start, len(self.inserted)) for area in self._merged)
        return next((area for area in areas if area.holds(row, column) and area[:2] != (row, column)), None)

    def _is_spare(self, row: int) -> bool:
        """Whether the row holds nothing, or only what was filled down in advance."""
        if any(
            total >= self.start and row > max(last, self.start - 1) for total, last in self.totals.items()
        ):
            return False
        taken = [*self._merged, *(table.area for table in self._tables if table is not self.table)]
        if row in self.totals or any(area.holds(row, c) for area in taken for c in (*self.used, *self.own)):
            return False
        if any(
            (row, c) in self.sheet.formulas and not self.is_filled(row, c)
            for c in (*self.settings, *self.own)
        ):
            return False

        def form(row: int, column: int) -> str:
            return re.sub(r"[\d.]+", "0", text_of(self.grid.get(row, column)))

        # "S-07" below "S-06" waits for its run. A footnote looks like neither of its neighbours.
        return all(
            column not in self.used and form(row, column) in (form(row - 1, column), form(row + 1, column))
            for column in self.typed(row, self.columns)
        )

    def is_inserted(self, row: int) -> bool:
        return row in self.inserted

    def add_row(self, may_reuse: bool) -> bool:
        """Take the row at `stop` for a run. True if it has to be inserted."""
        row = self.stop
        self.stop += 1
        is_spare = not self.inserted and may_reuse and self._is_spare(row)
        last = ROWS - 1 - len(self.inserted)
        if row >= ROWS or not (is_spare or self.sheet.is_unused(last)):
            raise StudyError(
                f"{self.grid.where}, row {last + 1:,}: another run would push this row off the sheet. "
                "Move its cells up, or clear them."
            )
        if is_spare:
            return False
        if not self.inserted:
            for place, first in self.sheet.formulas.items():
                if place[0] == row and first[0] < row:
                    raise StudyError(
                        f"{self.grid.where}, row {row + 1}: the next run belongs here, but the array "
                        f"formula in column {place[1] + 1} would be lost or cut in two. Fill it down as an "
                        "ordinary formula."
                    )
        self.inserted = range(self.inserted.start if self.inserted else row, self.stop)
        return True

    def add_column(self) -> int:
        """Take the nearest column on the right that is empty from the header down."""
        rows = enumerate(self.grid.rows[self.header :], self.header)
        taken = {column for _, cells in rows for column, cell in enumerate(cells) if text_of(cell)}
        taken |= {column for row, column in self.sheet.formulas if row >= self.header}
        for area in (*self._merged, *(table.area for table in self._tables)):
            taken.update(area.columns if area.bottom >= self.header else ())
        # Outside a Table, only a gap tells the runs from whatever lies beside them.
        gap = 0 if self.table else 1
        column = next(c for c in count(max(self.columns) + 1) if not taken & {c, c + gap})
        self.added_columns.append(column)
        self.own.add(column)
        self.columns.add(column)
        return column

    def fill_for(self, column: int, row: int) -> tuple[str, bool] | None:
        """The formula that a new run gets in a column, and whether it is an array."""
        last = self.runs[-3:]
        patterns = {self.sheet.pattern(run, column) for run in last}
        # Equal text would be a sum of typed readings, unless it is a Table's own formula.
        texts = {self.sheet.cell(run, column).formula or "" for run in last}
        is_relative = len(texts) > 1 or any("[" in text or "ROW(" in text for text in texts)
        if len(last) > 1 and len(patterns) == 1 and None not in patterns and is_relative:
            cell = self.sheet.cell(last[-1], column)
            return moved(cell.formula or "", row - last[-1]), bool(cell.array)
        # The book's own record of the Table has followed the rows that moved.
        for table in self.book.tables.values():
            if self.table and table.part == self.table.part and column in table.formulas:
                formula, is_array = table.formulas[column]
                return moved(formula, row - table.data.top), is_array
        return None
