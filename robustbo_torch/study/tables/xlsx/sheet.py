"""A worksheet's cells and formulas. Rows that are not changed are written back as they were."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape

from robustbo_torch.study.tables.grid import MAX_CELLS
from robustbo_torch.study.tables.xlsx.formulas import moved
from robustbo_torch.study.tables.xlsx.markup import (
    attributes_of,
    element,
    stored_text,
    tag,
    text_in,
    with_attributes,
)
from robustbo_torch.study.tables.xlsx.references import ROWS, Area, Place, address, read_area

_PLACE = re.compile(r"""\sr=["']([A-Za-z]*)([0-9]+)["']""")
_FORMULA = re.compile(r"<(?:\w+:)?f[\s/>]")


@dataclass
class Cell:
    """A cell's XML. `source` is its formula's element as it was read, for as long as that still holds."""

    attributes: dict[str, str] = field(default_factory=dict)
    content: str = ""
    formula: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    source: str = ""

    @property
    def result(self) -> str | None:
        """A formula's stored result, as it is spelled; None if it has none."""
        value = element("v").search(self.content)
        return value and (value["body"] or ("" if self.attributes.get("t") == "str" else None))

    @property
    def array(self) -> Area | None:
        """The cells that an array formula fills."""
        return read_area(self.options["ref"]) if self.options.get("t") in ("array", "dataTable") else None


def _numbered(name: str, xml: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Rows or cells with their index from 0. One that does not state its place follows the one before."""
    index = -1
    for match in element(name).finditer(xml):
        if place := _PLACE.search(match["attributes"]):
            index = read_area(f"{place[1].upper()}1").left if place[1] else int(place[2]) - 1
        else:
            index += 1
        yield index, match


class Sheet:
    """One worksheet.

    Attributes:
        head, tail: the XML before and after the cells.
        formulas: for each cell that a formula fills, the place of that formula: its own, or an array's first.
    """

    def __init__(self, xml: str) -> None:
        data = element("sheetData").search(xml)
        if not data:
            raise ValueError("a sheet has no place for cells")
        self.head, self.tail, self._prefix = xml[: data.start()], xml[data.end() :], data["prefix"]
        self._original, self._around = xml, (self.head, self.tail)
        self._rows = dict(_numbered("row", data["body"] or ""))
        self._cells: dict[int, dict[int, Cell]] = {}
        # The attributes of each row that has changed.
        self._changed: dict[int, dict[str, str]] = {}
        self._shared: dict[str, list[Place]] = defaultdict(list)
        self._patterns: dict[int, Counter[str]] = {}
        self.formulas: dict[Place, Place] = {}
        for row in [row for row, match in self._rows.items() if _FORMULA.search(match[0])]:
            for column, cell in self.cells(row).items():
                self._register((row, column), cell)
        for group in self._shared.values():
            # Only the first cell of a filled range spells its formula out.
            row, column = next((place for place in group if self.cell(*place).formula), group[0])
            text = self.cell(row, column).formula or ""
            for place in group:
                cell = self.cell(*place)
                cell.formula = cell.formula or moved(text, place[0] - row, place[1] - column)

    def _register(self, place: Place, cell: Cell) -> None:
        if cell.formula is None:
            return
        if (array := cell.array) and len(self.formulas) + array.height * len(array.columns) > MAX_CELLS:
            raise ValueError("an array formula fills too many cells")
        self.formulas |= dict.fromkeys(array.places() if array else [place], place)
        if cell.options.get("t") == "shared":
            self._shared[cell.options.get("si", "")].append(place)

    def cells(self, row: int) -> dict[int, Cell]:
        """A row's cells by column, to be read."""
        if row not in self._cells:
            self._cells[row] = {}
            for column, match in _numbered("c", (row in self._rows and self._rows[row]["body"]) or ""):
                cell = self._cells[row][column] = Cell(attributes_of(match), match["body"] or "")
                found = element("f").search(cell.content)
                # An empty one of no type only marks a cell of a volatile array.
                if found and (found["body"] or attributes_of(found).get("t", "normal") != "normal"):
                    cell.formula, cell.options, cell.source = text_in(found), attributes_of(found), found[0]
                    cell.content = cell.content.replace(found[0], "", 1)
        return self._cells[row]

    def cell(self, row: int, column: int) -> Cell:
        """A cell, to be read."""
        return self.cells(row).get(column) or Cell()

    def is_unused(self, row: int) -> bool:
        """Whether a row has at most formats."""
        return not any(cell.content or cell.formula is not None for cell in self.cells(row).values())

    def format_of(self, row: int) -> dict[str, str]:
        """A row's attributes, to be read."""
        return attributes_of(self._rows[row]) if row in self._rows else {}

    def pattern(self, row: int, column: int) -> str | None:
        """What all copies of a cell's formula down a column have in common. A wider array has no copies."""
        cell = self.cell(row, column)
        if cell.formula is None or (cell.array and cell.array[:4] != (row, column) * 2):
            return None
        return moved(cell.formula, -row)

    def is_copy(self, row: int, column: int) -> bool:
        """Whether another cell of the column has this cell's formula."""
        if column not in self._patterns:
            patterns = (self.pattern(*place) for place in self.formulas if place[1] == column)
            self._patterns[column] = Counter(filter(None, patterns))
        return self._patterns[column][self.pattern(row, column) or ""] > 1

    def edit_row(self, row: int) -> dict[str, str]:
        """A row's attributes, to be changed."""
        if row not in self._changed:
            self.cells(row)
            self._changed[row] = {key: value for key, value in self.format_of(row).items() if key != "spans"}
        return self._changed[row]

    def edit(self, row: int, column: int) -> Cell:
        """A cell, to be changed."""
        self.edit_row(row)
        return self._cells[row].setdefault(column, Cell())

    def edit_formula(self, row: int, column: int) -> Cell:
        """A cell whose formula is to be changed. Those that shared it each get their own."""
        cell = self.edit(row, column)
        for place in self._shared.pop(cell.options.get("si", ""), []) if "si" in cell.options else []:
            other = self.edit(*place)
            other.options, other.source = {}, ""
        cell.source = ""
        return cell

    def put(self, row: int, column: int, value: float | str | None) -> None:
        """Give a cell a value in place of whatever it held. It keeps its style."""
        cell, p = self.edit_formula(row, column), self._prefix
        self.formulas.pop((row, column), None)
        cell.formula, cell.options, cell.content = None, {}, ""
        cell.attributes = {key: text for key, text in cell.attributes.items() if key == "s"}
        if isinstance(value, str):
            # An inline string is text whatever it starts with.
            text = tag(f"{p}t", {"xml:space": "preserve"}, stored_text(value))
            cell.attributes["t"], cell.content = "inlineStr", tag(f"{p}is", {}, text)
        elif value is not None:
            cell.content = tag(f"{p}v", {}, repr(value))

    def put_formula(self, row: int, column: int, formula: str, is_array: bool) -> None:
        """Give a cell a formula, without a result."""
        self.put(row, column, None)
        cell = self.edit(row, column)
        cell.formula, cell.options = formula, {"t": "array", "ref": address(row, column)} if is_array else {}
        self.formulas[row, column] = row, column

    def forget_result(self, row: int, column: int) -> None:
        """Drop a formula's stored result, so that nothing takes it for fresh."""
        if self.cell(row, column).result is not None:
            cell = self.edit(row, column)
            cell.content = ""
            cell.attributes = {key: text for key, text in cell.attributes.items() if key not in ("t", "vm")}

    def insert_rows(self, row: int, count: int) -> None:
        """Move the cells from this row on down. What refers to them is the caller's to change."""
        for place in [place for place, first in self.formulas.items() if first == place and place[0] >= row]:
            cell = self.edit_formula(*place)
            if array := cell.array:
                cell.options["ref"] = array.pushed(row, count).corners
        for index in sorted((index for index in {*self._rows, *self._changed} if index >= row), reverse=True):
            self.edit_row(index)
            self._changed[index + count] = self._changed.pop(index)
            self._cells[index + count] = self._cells.pop(index)
            self._rows.pop(index, None)

        def pushed(place: Place) -> Place:
            return place[0] + count * (place[0] >= row), place[1]

        self.formulas = {pushed(place): pushed(first) for place, first in self.formulas.items()}

    def _row_xml(self, row: int) -> str:
        if row not in self._changed:
            return self._rows[row][0]
        p, cells = self._prefix, []
        for column, cell in sorted(self._cells[row].items()):
            formula = cell.source
            if cell.formula is not None and not formula:
                formula = tag(f"{p}f", cell.options, escape(cell.formula, quote=False))
            attributes = {"r": ""} | cell.attributes | {"r": address(row, column)}
            cells.append(tag(f"{p}c", attributes, formula + cell.content))
        return tag(f"{p}row", {"r": ""} | self._changed[row] | {"r": str(row + 1)}, "".join(cells))

    def xml(self) -> str:
        """The worksheet as it is now."""
        if not self._changed and (self.head, self.tail) == self._around:
            return self._original
        # Rows that were pushed off the sheet held nothing.
        rows = sorted(row for row in {*self._rows, *self._changed} if row < ROWS)
        right = max((column for row in self._changed for column in self._cells[row]), default=0)

        def grown(text: str) -> str:
            old = read_area(text)
            return Area(0, 0, max([old.bottom, *rows[-1:]]), max(old.right, right)).corners

        head = with_attributes(self.head, "dimension", "ref", grown)
        return head + tag(f"{self._prefix}sheetData", {}, "".join(map(self._row_xml, rows))) + self.tail
