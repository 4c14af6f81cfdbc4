"""Telling a run's values from the other things that formulas show: totals, spare rows and false zeros."""

from collections import defaultdict
from collections.abc import Callable

from robustbo_torch.study.errors import printable
from robustbo_torch.study.tables.cells import FAILED, is_empty, is_number
from robustbo_torch.study.tables.grid import FileGrid, Uncalculated, text_of
from robustbo_torch.study.tables.xlsx.block import Block
from robustbo_torch.study.tables.xlsx.readings import Basis, Readings
from robustbo_torch.study.tables.xlsx.references import ROWS, Place, Spot, address
from robustbo_torch.study.tables.xlsx.sheet import Cell

_ERRORS = ("#DIV/0!", "#VALUE!", "#NUM!", "#N/A")
_MOST_NOTES = 3
_LACKS = "uses {}, which is empty, so it is left out. Fill that in, if only with 0."
_FINDS_NOTHING = (
    "looks up a key that seems to have no row, so it is left out. If it has any, spell them alike."
)
_IS_PUT_OFF = "has no result yet, so it is left out. Open the workbook in a spreadsheet and save it."
_SKIPS_A_BOUND = "passes over a reading that is a bound, which biases it. Type the result, or a bound on it."
_HAS_GAPS = "uses {}, which is empty. Its result counts as it stands: check that no reading is to come."
_IS_UNCLEAR = "reads cells that the study cannot follow. Its result counts: check that its readings are in."


def is_put_off(cell: Cell) -> bool:
    """Whether the study has left this formula, which had no value for it yet, to the next spreadsheet."""
    return cell.options.get("ca") == "1" and cell.result is None


def sift(grid: FileGrid, block: Block, readings: Readings, title: Callable[[str], str]) -> None:
    """Empty the cells that are no run's value, and note what would surprise a user. `title` names a sheet."""
    sifter = _Sifter(grid, block, readings, title)
    for row in block.totals.keys() & range(len(grid.rows)):
        grid.rows[row] = [
            None if column in block.columns else cell for column, cell in enumerate(grid.rows[row])
        ]
    for row, column in block.sheet.formulas:
        if column not in block.used and isinstance(grid.get(row, column), Uncalculated):
            grid.rows[row][column] = None
    for row, bases in sifter.bases.items():
        sifter.sift_row(row, bases)
    notes = [*sifter.notes, *sifter.doubts]
    grid.notes = notes[:_MOST_NOTES]
    if len(notes) > _MOST_NOTES:
        grid.notes[-1] += f" There are {len(notes) - _MOST_NOTES:,} more such cells."


class _Sifter:
    def __init__(self, grid: FileGrid, block: Block, readings: Readings, title: Callable[[str], str]) -> None:
        self._grid, self._block, self._title = grid, block, title
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self._doubted: set[int] = set()
        self.bases: dict[int, dict[int, Basis]] = defaultdict(dict)
        # For each column, by how many the sums that are complete outnumber those that are not.
        self._completeness: dict[int, int] = defaultdict(int)
        for row, column in sorted(block.sheet.formulas):
            if row > block.header and row not in block.totals and column in block.used:
                basis = self.bases[row][column] = readings.of_formula(block.key, (row, column))
                self._completeness[column] += 0 if basis.lacking else -1 if basis.unsummed else 1

    def _lacking(self, place: Place, basis: Basis) -> str:
        """The address of an empty cell without which the formula's number means nothing, if there is one."""
        value = self._grid.get(*place)
        if isinstance(value, str) and value not in _ERRORS:
            return ""
        # Where most runs have gaps, as with tallies, a gap means zero.
        spots: frozenset[Spot] = basis.lacking or (
            basis.unsummed if self._completeness[place[1]] >= 0 else frozenset()
        )
        return self._first_of(spots) if spots else ""

    def _first_of(self, spots: frozenset[Spot]) -> str:
        sheet, cell = min(spots)
        return address(*cell) if sheet == self._block.key else f"{self._title(sheet)}!{address(*cell)}"

    def _put(self, row: int, column: int, value: str | None) -> None:
        if column < len(self._grid.rows[row] if row < len(self._grid.rows) else []):
            self._grid.rows[row][column] = value

    def _sentence(self, row: int, column: int, reason: str) -> str:
        header = text_of(self._grid.get(self._block.header, column))
        return printable(f"Row {row + 1}: the formula for {header} {reason}")

    def _note(self, row: int, column: int, reason: str) -> None:
        self.notes.append(self._sentence(row, column, reason))

    def sift_row(self, row: int, bases: dict[int, Basis]) -> None:
        grid, block = self._grid, self._block
        lacking = {column: self._lacking((row, column), basis) for column, basis in bases.items()}
        shown = {
            column for column in block.used if not (lacking.get(column) or is_empty(grid.get(row, column)))
        }
        # What follows from the settings alone is known before the run is made.
        derived = {c for c, basis in bases.items() if not basis.has_reading and block.is_filled(row, c)}
        has_setting = shown >= set(block.settings or block.outcomes)
        if shown <= derived and not has_setting and not block.typed(row, block.used):
            # The formulas were filled down for runs to come.
            for column in bases:
                self._put(row, column, None)
            return
        for column in bases.keys() & block.settings:
            if lacking[column]:
                self._put(row, column, f"a formula over the empty cell {lacking[column]}")
        put_off = {column for column in bases if is_put_off(block.sheet.cell(row, column))}
        measured = set(block.outcomes) - derived
        is_pending = bool(measured) and not measured & shown - put_off
        for column in sorted(bases.keys() & block.outcomes):
            value = grid.get(row, column)
            if bases[column].has_failure and (value in _ERRORS or isinstance(value, Uncalculated)):
                self._put(row, column, FAILED)
            elif lacking[column] or value == "#N/A" or (is_pending and column in derived and value != FAILED):
                self._put(row, column, None)
                # A look-up that finds no row rests on the sheet's last one.
                is_unmatched = lacking[column].endswith(str(ROWS))
                if is_unmatched and (bases[column].has_reading or (is_number(value) and value)):
                    self._note(row, column, _FINDS_NOTHING)
                elif lacking[column] and bases[column].has_reading:
                    self._note(row, column, _LACKS.format(lacking[column]))
            elif column in put_off:
                self._put(row, column, None)
                self._note(row, column, _IS_PUT_OFF)
            elif isinstance(value, Uncalculated) and grid.is_lenient:
                self._put(row, column, None)
                grid.has_overlooked = True
                block.overlooked.add((row, column))
            elif bases[column].skips_a_bound:
                self._note(row, column, _SKIPS_A_BOUND)
            elif is_number(value):
                self._doubt(row, column, bases[column], value == 0)

    def _doubt(self, row: int, column: int, basis: Basis, is_zero: bool) -> None:
        """Tell of a result that may lack a reading: a column's first, and any 0, which is what none gives."""
        if (basis.allowed or basis.is_unclear) and (is_zero or column not in self._doubted):
            self._doubted.add(column)
            reason = _HAS_GAPS.format(self._first_of(basis.allowed)) if basis.allowed else _IS_UNCLEAR
            self.doubts.append(self._sentence(row, column, reason))
