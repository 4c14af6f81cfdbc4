"""Making everything that covers the runs cover the new ones, and moving what lies below them down."""

import re
from collections.abc import Callable
from functools import partial

from robustbo_torch.study.tables.xlsx.block import Block
from robustbo_torch.study.tables.xlsx.formulas import rewritten
from robustbo_torch.study.tables.xlsx.markup import attributes_of, element, tag, with_attributes, with_texts
from robustbo_torch.study.tables.xlsx.references import AREA, Area, Place, Spot, read_area

# The elements whose text is a formula, outside the cells.
_FORMULAS = "f|formula[12]?|definedName|calculatedColumnFormula|totalsRowFormula"
_ON_CELLS = "mergeCell|hyperlink|ignoredError|protectedRange|comment|threadedComment|location"
_RULES = "conditionalFormatting|dataValidation"


def _each(change: Callable[[Area], Area]) -> Callable[[str], str]:
    """From a change of one area to a change of a list, such as `A1:B2 D4`."""

    def one(match: re.Match[str]) -> str:
        old = read_area(match[0])
        return match[0] if (new := change(old)) == old else new.corners

    return lambda text: re.sub(AREA, one, text)


class Growth:
    """The new rows and columns of a block, applied to its workbook. Areas come in as the file has them."""

    def __init__(self, block: Block) -> None:
        self._block, self._book, self._last = block, block.book, block.stop - 1
        self._has_rows = block.stop > block.start
        table = block.table
        # Runs that lie below a Table's totals are not its own.
        is_closed = table and table.data.bottom < table.area.bottom < block.start
        self._table = None if is_closed else table

    def _pushed(self, area: Area) -> Area:
        return area.pushed(self._block.inserted.start, len(self._block.inserted))

    def _lengthened(self, area: Area) -> Area:
        area = self._pushed(area)
        return area._replace(bottom=max(area.bottom, self._last)) if self._has_rows else area

    def _covering(self, area: Area) -> Area:
        """An area that has the last run gets the new ones too."""
        block = self._block
        has_last = area.top <= block.start - bool(block.runs) <= area.bottom
        return (self._lengthened if has_last and block.columns & set(area.columns) else self._pushed)(area)

    def _with_header(self, area: Area) -> Area:
        """A filter or a Table takes in the study's own columns, or sorting would part them from the runs."""
        block = self._block
        if area.top != block.header or not set(block.used) & set(area.columns):
            return self._pushed(area)
        while area.right + 1 in block.own:
            area = area._replace(right=area.right + 1)
        return self._lengthened(area)

    def _reference(self, sheet: str, area: Area, row: int | None = None) -> Area:
        """An area in a formula, which is in this row of the runs' sheet or elsewhere."""
        block, table = self._block, self._table
        if sheet != block.key:
            return area
        if row in block.totals and area.is_range:
            return self._covering(area)
        # As in Excel, a range over a whole column of a Table follows it. A running total's does not.
        if (
            table
            and area.is_range
            and area.top in (block.header, table.data.top)
            and area.bottom == table.data.bottom
        ):
            is_running = row is not None and row in block.runs and not area.fixed[2]
            if set(area.columns) <= set(table.area.columns) and not is_running:
                return self._lengthened(area)
        return self._pushed(area)

    def _in_formulas(self, xml: str, home: str) -> str:
        return with_texts(xml, _FORMULAS, lambda formula: rewritten(formula, home, self._reference))

    def apply(self) -> list[Spot]:
        """Change the workbook. Gives the cells whose formulas now cover more, in their new places."""
        block, book = self._block, self._book
        grown = [(key, place) for key in book.with_formulas() for place in self._grow_formulas(key)]
        self._grow_sheet()
        self._grow_parts()
        if block.inserted:
            block.sheet.insert_rows(block.inserted.start, len(block.inserted))
        book.forget_layout()
        return [
            (key, self._pushed(Area(*place, *place))[:2] if key == block.key else place)
            for key, place in grown
        ]

    def _grow_formulas(self, key: str) -> list[Place]:
        block, sheet, grown = self._block, self._book.sheet(key), []
        sheet.tail = self._in_formulas(sheet.tail, key)
        sheet.tail = with_attributes(
            sheet.tail, "hyperlink", "location", lambda text: rewritten(text, key, self._reference)
        )
        for place in [place for place, first in sheet.formulas.items() if place == first]:
            old, row = sheet.cell(*place).formula or "", place[0] if key == block.key else None
            new = rewritten(old, key, partial(self._reference, row=row))
            if new != old:
                sheet.edit_formula(*place).formula = new
                if new != rewritten(
                    old, key, lambda on, area: self._pushed(area) if on == block.key else area
                ):
                    grown.append(place)
        return grown

    def _grow_sheet(self) -> None:
        sheet, stop = self._block.sheet, self._block.stop
        validated = [
            read_area(text)
            for match in element("dataValidation").finditer(sheet.tail)
            for text in attributes_of(match).get("sqref", "").split()
        ]

        def rule(match: re.Match[str]) -> str:
            def change(area: Area) -> Area:
                # A cell can have only one validation, and a spare row may have its own.
                below = min(area.bottom + 1, stop - 1), area.left
                is_taken = match["name"] == "dataValidation" and any(
                    o.holds(*below) for o in validated if o != area
                )
                return (
                    self._pushed(area)
                    if is_taken and not self._block.is_inserted(below[0])
                    else self._covering(area)
                )

            return with_texts(
                with_attributes(match[0], _RULES, "sqref", _each(change)), "sqref", _each(change)
            )

        xml = element(_RULES).sub(rule, sheet.tail)
        xml = element("sparkline").sub(lambda match: with_texts(match[0], "sqref", _each(self._pushed)), xml)
        xml = element("rowBreaks").sub(
            lambda match: with_attributes(match[0], "brk", "id", self._pushed_row), xml
        )
        sheet.tail = self._in_filters(with_attributes(xml, _ON_CELLS, "ref|sqref", _each(self._pushed)))

    def _pushed_row(self, text: str) -> str:
        return str(self._pushed(Area(int(text), 0, int(text), 0)).top)

    def _in_filters(self, xml: str) -> str:
        xml = with_attributes(xml, "autoFilter", "ref", _each(self._with_header))
        return with_attributes(xml, "sortState|sortCondition", "ref", _each(self._covering))

    def _grow_parts(self) -> None:
        block, book = self._block, self._book

        def name(match: re.Match[str]) -> str:
            change = {"_xlnm._FilterDatabase": self._with_header, "_xlnm.Print_Area": self._covering}.get(
                attributes_of(match)["name"]
            )
            if not change:
                return self._in_formulas(match[0], "")
            return with_texts(
                match[0],
                "definedName",
                lambda text: rewritten(text, "", lambda on, a: change(a) if on == block.key else a),
            )

        def source(match: re.Match[str]) -> str:
            sheet = attributes_of(match).get("sheet", "").casefold()
            return with_attributes(match[0], "worksheetSource", "ref", _each(partial(self._reference, sheet)))

        book.write(book.main, element("definedName").sub(name, book.read(book.main)))
        for part in book.names:
            if re.search(r"/charts/[^/]*\.xml$", part):
                book.write(part, self._in_formulas(book.read(part), ""))
            elif re.search(r"/pivotCacheDefinition[^/]*\.xml$", part):
                book.write(part, element("worksheetSource").sub(source, book.read(part)))
        for table in book.tables.values():
            xml = self._in_formulas(book.read(table.part), table.sheet)
            if table is self._table:
                xml = self._with_own_columns(self._in_filters(xml), table.area)
                xml = with_attributes(xml, "table", "ref", _each(self._with_header))
                if self._has_rows:
                    # This says that the Table has no data, and that its one row only stands in for some.
                    xml = with_attributes(xml, "table", "insertRow", lambda _: "0")
            elif table.sheet == block.key:
                xml = with_attributes(
                    xml, "table|autoFilter|sortState|sortCondition", "ref", _each(self._pushed)
                )
            book.write(table.part, xml)
        for _, kind, part in book.related(book.parts[block.key]) if block.inserted else ():
            if kind in ("comments", "threadedComment", "pivotTable"):
                book.write(part, with_attributes(book.read(part), _ON_CELLS, "ref", _each(self._pushed)))
            elif kind in ("drawing", "vmlDrawing"):
                book.write(part, with_texts(book.read(part), "row|Row", self._pushed_row))

    def _with_own_columns(self, xml: str, area: Area) -> str:
        (columns,) = element("tableColumns").finditer(xml)
        entries = [attributes_of(match) for match in element("tableColumn").finditer(xml)]
        added = range(area.right + 1, self._with_header(area).right + 1)
        body = columns["body"] + "".join(
            tag(
                f"{columns['prefix']}tableColumn",
                {"id": str(number), "name": str(self._block.grid.get(area.top, c))},
            )
            for number, c in enumerate(added, 1 + max(int(entry["id"]) for entry in entries))
        )
        count = {"count": str(len(entries) + len(added))}
        return xml.replace(columns[0], tag(f"{columns['prefix']}tableColumns", count, body)) if added else xml
