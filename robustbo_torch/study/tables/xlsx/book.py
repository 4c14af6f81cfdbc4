"""A workbook's parts: its sheets, Tables and names, and the cells that a formula's references mean."""

import posixpath
import re
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from io import BytesIO
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

from openpyxl.utils.escape import unescape

from robustbo_torch.study.tables.xlsx.formulas import Token, tokens
from robustbo_torch.study.tables.xlsx.markup import attributes_of, element, text_in
from robustbo_torch.study.tables.xlsx.references import COLUMNS, ROWS, Area, Place, read_area
from robustbo_torch.study.tables.xlsx.sheet import Sheet

_WHOLE_SHEET = Area(0, 0, ROWS - 1, COLUMNS - 1, (True, True, True, True))
_DEEPEST_NAME = 8


def _key(column: str) -> str:
    """A Table's column, whose line breaks are spelled out in one place and not in another."""
    return unescape(column).strip().casefold()


class ExcelTable(NamedTuple):
    """What Excel calls a Table. `formulas` has each calculated column's formula, and if it is an array."""

    part: str
    sheet: str
    area: Area
    data: Area
    columns: list[str]
    formulas: dict[int, tuple[str, bool]]

    def select(self, selector: str, row: int) -> Area:
        """The cells that a structured reference, such as `[#This Row],[mass]`, means in a row."""
        # Inside the brackets, an apostrophe escapes the next character.
        items = re.findall(r"\[((?:[^\[\]']|'.)*)\]", selector) or [selector.removeprefix("@")]
        marks = {item.casefold() for item in items if item.startswith("#")}
        names = [_key(re.sub("'(.)", r"\1", item)) for item in items if not item.startswith("#")]
        columns = [self.area.left + self.columns.index(name) for name in names if name in self.columns]
        left, right = min(columns, default=self.area.left), max(columns, default=self.area.right)
        if "#this row" in marks or selector.startswith("@"):
            return Area(row, left, row, right)
        spans = {
            "#all": (self.area.top, self.area.bottom),
            "#headers": (self.area.top, self.area.top),
            "#totals": (self.area.bottom, self.area.bottom),
        }
        rows = [side for mark in marks or ["#data"] for side in spans.get(mark, self.data[0:3:2])]
        return Area(min(rows), left, max(rows), right, _WHOLE_SHEET.fixed)


class Book:
    """An xlsx file. A sheet's key is its title in folded case.

    Attributes:
        main: the name of the part that lists the sheets.
        parts: the name of each worksheet's part.
    """

    def __init__(self, content: bytes) -> None:
        self._archive = ZipFile(BytesIO(content))
        self.names = self._archive.namelist()
        self._written: dict[str, str | None] = {}
        self._sheets: dict[str, Sheet] = {}
        self.main = next(part for _, kind, part in self.related("") if kind == "officeDocument")
        worksheets = {key: part for key, kind, part in self.related(self.main) if kind == "worksheet"}
        listed = [attributes_of(match) for match in element("sheet").finditer(self.read(self.main))]
        self._order = [sheet["name"].casefold() for sheet in listed]
        self.parts = {
            sheet["name"].casefold(): worksheets[value]
            for sheet in listed
            for key, value in sheet.items()
            if key.endswith(":id") and value in worksheets
        }

    def read(self, part: str) -> str:
        """A part's text as it is now. A worksheet is had from `sheet`."""
        return self._written.get(part) or self._archive.read(part).decode(errors="surrogateescape")

    def write(self, part: str, text: str | None) -> None:
        """Change a part, or with None remove it."""
        self._written[part] = text

    def related(self, part: str) -> Iterator[tuple[str, str, str]]:
        """The parts that a part uses: the identifier, the kind and the name of each."""
        folder, name = posixpath.split(part)
        if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) in self.names:
            for link in map(attributes_of, element("Relationship").finditer(self.read(listing))):
                target = posixpath.normpath(posixpath.join(folder, link["Target"])).lstrip("/")
                if target in self.names:
                    yield link["Id"], link["Type"].rpartition("/")[2], target

    def sheet(self, key: str) -> Sheet:
        if key not in self._sheets:
            self._sheets[key] = Sheet(self.read(self.parts[key]))
        return self._sheets[key]

    def with_formulas(self) -> list[str]:
        """The sheets that may have a formula, of a cell or of a rule. Sheets of raw data are not parsed."""
        sign = re.compile(r"<(?:\w+:)?(?:f[\s>]|formula|hyperlink)")
        return [
            key for key, part in self.parts.items() if key in self._sheets or sign.search(self.read(part))
        ]

    @cached_property
    def tables(self) -> dict[str, ExcelTable]:
        """By name, in folded case."""
        return dict(
            self._table(key, part)
            for key in self.parts
            for _, kind, part in self.related(self.parts[key])
            if kind == "table"
        )

    def _table(self, sheet: str, part: str) -> tuple[str, ExcelTable]:
        xml = self.read(part)
        (table,) = map(attributes_of, element("table").finditer(xml))
        area, columns = read_area(table["ref"]), list(element("tableColumn").finditer(xml))
        data = area._replace(
            top=area.top + int(table.get("headerRowCount", 1)),
            bottom=area.bottom - int(table.get("totalsRowCount", 0)),
        )
        formulas = {
            column: (text_in(found), attributes_of(found).get("array") in ("1", "true"))
            for column, match in enumerate(columns, area.left)
            if (found := element("calculatedColumnFormula").search(match[0])) and found["body"]
        }
        names = [_key(attributes_of(match)["name"]) for match in columns]
        return table["displayName"].casefold(), ExcelTable(part, sheet, area, data, names, formulas)

    @cached_property
    def definitions(self) -> dict[tuple[str | None, str], str]:
        """The formula of each defined name, by its sheet (None for the whole book) and its folded name."""
        found = {}
        for match in element("definedName").finditer(self.read(self.main)):
            name = attributes_of(match)
            scope = self._order[int(name["localSheetId"])] if "localSheetId" in name else None
            found[scope, name["name"].casefold()] = text_in(match)
        return found

    def areas(self, token: Token, home: str, place: Place, depth: int = 0) -> list[tuple[str, Area]]:
        """The sheets and cells that a token of the formula at a place refers to."""
        sheet, name = token.sheet or home, token.name
        if token.area:
            first, _, last = sheet.partition(":")
            ends = [self._order.index(key) for key in (first, last or first) if key in self._order]
            keys = self._order[min(ends) : max(ends) + 1] if ends else []
            # A name's relative references are written as seen from A1.
            area = token.area.moved(*place) if depth else token.area
            return [(key, area) for key in keys if key in self.parts]
        if not name and token.selector is None:
            return []
        for key, table in self.tables.items():
            if key == name or (not name and table.sheet == home and table.area.holds(*place)):
                return [(table.sheet, table.select(token.selector or "", place[0]))]
        formula = self.definitions.get((sheet, name)) or self.definitions.get((None, name), "")
        return self.precedents(formula, home, place, depth + 1) if depth < _DEEPEST_NAME else []

    def precedents(self, formula: str, home: str, place: Place, depth: int = 0) -> list[tuple[str, Area]]:
        """All that a formula may read. One that works out its own references may read anything."""
        pieces = tokens(formula)
        found = [area for token in pieces for area in self.areas(token, home, place, depth)]
        functions = {token.function for token in pieces}
        if "INDIRECT" in functions:
            return found + [(key, _WHOLE_SHEET) for key in self.parts]
        # In A1:INDEX(...), the colon spans cells that neither side names.
        if functions & {"OFFSET", "ANCHORARRAY"} or any(token.text == ":" for token in pieces):
            return found + [(key, _WHOLE_SHEET) for key in dict(found)]
        return found

    @cached_property
    def calculator(self) -> str | None:
        """The version of Excel that claims to have calculated the book. Other spreadsheets name none."""
        calculation = element("calcPr").search(self.read(self.main))
        return attributes_of(calculation).get("calcId") if calculation else None

    def forget_layout(self) -> None:
        """Read the Tables and the names again, now that they have changed."""
        for name in ("tables", "definitions"):
            vars(self).pop(name, None)

    def drop_calculation_order(self) -> None:
        """Excel calls a file damaged if this list names a cell without a formula. It makes a new list."""
        for part in [part for _, kind, part in self.related(self.main) if kind == "calcChain"]:
            self.write(part, None)
            folder, name = posixpath.split(self.main)
            for listing in ("[Content_Types].xml", posixpath.join(folder, "_rels", f"{name}.rels")):
                entries = element("Override|Relationship")
                self.write(
                    listing, entries.sub(lambda m: m[0] * ("calcChain" not in m[0]), self.read(listing))
                )

    def content(self) -> bytes:
        """The file as it is now."""
        texts = self._written | {self.parts[key]: sheet.xml() for key, sheet in self._sheets.items()}
        file = BytesIO()
        with ZipFile(file, "w", ZIP_DEFLATED) as new:
            for part in self._archive.infolist():
                if part.filename not in texts:
                    new.writestr(copy(part), self._archive.read(part))
                elif (text := texts[part.filename]) is not None:
                    new.writestr(copy(part), text.encode(errors="surrogateescape"))
        return file.getvalue()
