"""Putting values into a sheet as a person would: in the formats of their column, and with its formulas."""

import re
from collections.abc import Mapping

from robustbo_torch.study.tables.xlsx.block import Block
from robustbo_torch.study.tables.xlsx.book import Book
from robustbo_torch.study.tables.xlsx.dependents import outdated
from robustbo_torch.study.tables.xlsx.growth import Growth
from robustbo_torch.study.tables.xlsx.markup import attributes_of, element
from robustbo_torch.study.tables.xlsx.references import Place, Spot

Changes = Mapping[Place, float | str | None]

_ROW_FORMAT = ("s", "customFormat", "ht", "customHeight")


def write(book: Book, key: str, block: Block | None, changes: Changes) -> None:
    """Change the book. `changes` count rows as they are once the block has grown."""
    sheet = book.sheet(key)
    formulas = set(sheet.formulas)
    changed: list[Spot] = [(key, place) for place in changes]
    if block and (block.stop > block.start or block.added_columns):
        changed += Growth(block).apply()
        changed += [(key, place) for place in _continue_runs(block, changes)]
    for (row, column), value in changes.items():
        if block:
            _style(block, row, column)
        sheet.put(row, column, value)
    stale = outdated(book, changed)
    for home, place in stale:
        book.sheet(home).forget_result(*place)
    if block:
        _put_off(block, [place for home, place in stale if home == key])
    if formulas != set(sheet.formulas):
        book.drop_calculation_order()
    if "fullCalcOnLoad" not in (xml := book.read(book.main)):
        # Results that are missing are calculated anyway. This is for what no reference shows, such as ROW().
        book.write(book.main, re.sub(r"<(?:\w+:)?calcPr\b", r'\g<0> fullCalcOnLoad="1"', xml))


def _continue_runs(block: Block, changes: Changes) -> list[Place]:
    """Give the new rows the last run's look and formulas. Gives the places of those formulas."""
    sheet, filled = block.sheet, []
    look = sheet.format_of(block.runs[-1]) if block.runs else {}
    for row in range(block.start, block.stop):
        attributes = sheet.edit_row(row)
        # A filter may have hidden a spare row.
        attributes.pop("hidden", None)
        attributes |= {name: look[name] for name in _ROW_FORMAT if name in look and name not in attributes}
        for column in block.columns:
            _style(block, row, column)
            cell = sheet.cell(row, column)
            is_free = (
                (row, column) not in changes and (row, column) not in sheet.formulas and not cell.content
            )
            if is_free and not block.merge_over(row, column) and (fill := block.fill_for(column, row)):
                sheet.put_formula(row, column, *fill)
                filled.append((row, column))
    return filled


def _style(block: Block, row: int, column: int) -> None:
    """A cell without a style of its own looks like the last run's, or else as its row or column says."""
    sheet = block.sheet
    if sheet.cell(row, column).attributes.get("s", "0") != "0":
        return
    style = None
    if row == block.header:
        style = sheet.cell(row, max(c for c in block.columns if c < column)).attributes.get("s")
    elif row >= block.start and block.runs:
        style = sheet.cell(block.runs[-1], column).attributes.get("s")
    if style is None and column not in sheet.cells(row) and column not in block.own:
        spans = map(attributes_of, element("col").finditer(sheet.head))
        style = sheet.format_of(row).get("s") or next(
            (span.get("style") for span in spans if int(span["min"]) <= column + 1 <= int(span["max"])), None
        )
    if style:
        sheet.edit(row, column).attributes["s"] = style


def _put_off(block: Block, stale: list[Place]) -> None:
    """Mark the formulas that owe the study no value yet, so that the lack of a result is no error."""
    new = [
        (row, column) for row in range(block.start, block.stop) for column in (*block.outcomes, *block.own)
    ]
    waiting = [
        (row, column)
        for row, column in stale
        if row < block.start and column in block.outcomes and block.grid.get(row, column) is None
    ]
    for place in {*new, *waiting} - block.overlooked:
        if block.sheet.pattern(*place) is not None:
            block.sheet.edit_formula(*place).options["ca"] = "1"
            block.sheet.forget_result(*place)
