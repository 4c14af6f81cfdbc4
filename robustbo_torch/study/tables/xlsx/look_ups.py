"""The cells that an exact look-up finds, such as a run's rows on a sheet of raw readings."""

import re
from collections.abc import Callable
from typing import Any

from robustbo_torch.study.numerals import read_numeral
from robustbo_torch.study.tables.grid import Grid
from robustbo_torch.study.tables.xlsx.formulas import Call, Terms
from robustbo_torch.study.tables.xlsx.references import ROWS, Area, Spot

# What an argument refers to, if it is nothing but a reference.
Resolve = Callable[[Terms], list[tuple[str, Area]]]


def _literal(terms: Terms) -> str:
    """An argument such as 2, "steel", FALSE or FALSE(), as text. An empty one counts as 0."""
    return "".join(term.name if isinstance(term, Call) else term.text for term in terms) or "0"


def _comparable(value: Any, is_loose: bool) -> Any:
    """Loosely, the text "1" is the number 1. Excel's SUMIF and its like say so, and LibreOffice's do not."""
    if not isinstance(value, str):
        return value
    return numeral.value if is_loose and (numeral := read_numeral(value)) else value.casefold()


def _as_conditions(call: Call) -> tuple[list[Terms], int] | None:
    """The arguments in the order of SUMIFS, and how many columns to the right of the first the values lie."""
    name, arguments = call
    rest = [_literal(terms).upper() for terms in arguments[2:]]
    if re.fullmatch(r"(SUM|AVERAGE|MIN|MAX)IFS", name) and rest and len(rest) % 2:
        return arguments, 0
    if name in ("SUMIF", "AVERAGEIF") and len(rest) == 1:
        return [arguments[2], arguments[0], arguments[1]], 0
    if name == "XLOOKUP" and rest and rest[2:] in ([], ["0"]):
        return [arguments[2], arguments[1], arguments[0]], 0
    if name == "VLOOKUP" and rest[1:] in (["0"], ["FALSE"]) and rest[0].isdecimal():
        return [arguments[1], arguments[1], arguments[0]], int(rest[0]) - 1
    if name == "INDEX" and len(arguments) > 1 and len(arguments[1]) == 1:
        match, column = arguments[1][0], "".join(rest) or "1"
        if not (isinstance(match, Call) and match.name == "MATCH" and column.isdecimal()):
            return None
        if [_literal(terms).upper() for terms in match.arguments[2:]] in (["0"], ["FALSE"]):
            return [arguments[0], match.arguments[1], match.arguments[0]], int(column) - 1
    return None


class LookUps:
    """Look-ups down the columns of the sheets that `values` gives."""

    def __init__(self, values: Callable[[str], Grid]) -> None:
        self._values = values
        self._indices: dict[tuple[str, Area, bool], dict[Any, set[int]]] = {}

    def cells(self, call: Call, resolve: Resolve, is_loose: bool) -> list[Spot]:
        """What the call finds: an empty cell if no row matches, and nothing if it is no such look-up."""
        if not (form := _as_conditions(call)):
            return []
        arguments, shift = form
        columns = [resolve(terms) for terms in (arguments[0], *arguments[1::2])]
        keys = [self._key(terms, resolve) for terms in arguments[2::2]]
        if None in keys or any(len(areas) != 1 or areas[0][1].height == 1 for areas in columns):
            return []
        (sheet, values), *keyed = (areas[0] for areas in columns)
        finds_all = "IF" in call.name
        is_loose = is_loose and finds_all
        matches = [
            self._index(*column, is_loose).get(_comparable(key, is_loose), set())
            for column, key in zip(keyed, keys, strict=True)
        ]
        rows = sorted(values.top + row for row in set.intersection(*matches)) or [ROWS - 1]
        return [(sheet, (row, values.left + shift)) for row in (rows if finds_all else rows[:1])]

    def _key(self, terms: Terms, resolve: Resolve) -> Any:
        """The value that is looked for; None unless it is a plain one."""
        areas, text = resolve(terms), _literal(terms)
        if len(areas) == 1 and areas[0][1][:2] == areas[0][1][2:4]:
            value = self._values(areas[0][0]).get(*areas[0][1][:2])
        else:
            value = text[1:-1] if re.fullmatch(r'"[^"]*"', text) else int(text) if text.isdecimal() else None
        return None if isinstance(value, str) and re.search(r"^[<>=]|[*?]", value) else value

    def _index(self, sheet: str, area: Area, is_loose: bool) -> dict[Any, set[int]]:
        if (sheet, area, is_loose) not in self._indices:
            grid, index = self._values(sheet), self._indices.setdefault((sheet, area, is_loose), {})
            for row in range(area.top, min(area.bottom + 1, len(grid.rows))):
                index.setdefault(_comparable(grid.get(row, area.left), is_loose), set()).add(row - area.top)
        return self._indices[sheet, area, is_loose]
