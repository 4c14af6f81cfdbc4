"""Changing cells in a worksheet's XML, and nothing else.

Saving through openpyxl would drop a workbook's charts and the stored result of every formula.
"""

import re
from collections.abc import Iterator, Mapping
from html import escape

from openpyxl.utils import column_index_from_string, get_column_letter

Changes = Mapping[int, Mapping[int, float | str | None]]


def _element(name: str) -> re.Pattern[str]:
    return re.compile(
        rf"<(?P<prefix>(?:\w+:)?){name}(?P<attributes>(?:\s[^>]*?)?)(?:/>|>(?P<body>.*?)</(?P=prefix){name}>)",
        re.DOTALL,
    )


_DATA, _ROW, _CELL, _VALUE = map(_element, ("sheetData", "row", "c", "v"))
_FORMULA = re.compile(r"<(?:\w+:)?f[\s/>]")
_PLACE = re.compile(r"""\sr=["']([A-Za-z]*)([0-9]+)["']""")
_STYLE = re.compile(r"""\ss=["'][0-9]+["']""")
_SPANS = re.compile(r"""\sspans=["'][^"']*["']""")
_IS_TEXT = re.compile(r"""\st=["']str["']""")
_DIMENSION = re.compile(r"""(<(?:\w+:)?dimension\s+ref=["'])[^"']*?([A-Z]+)([0-9]+)(?=["'])""")


def _numbered(pattern: re.Pattern[str], xml: str | None) -> Iterator[tuple[int, re.Match[str]]]:
    """Rows or cells with their index from 0. One that does not state its place follows the one before."""
    index = -1
    for match in pattern.finditer(xml or ""):
        if place := _PLACE.search(match["attributes"]):
            index = (column_index_from_string(place[1]) if place[1] else int(place[2])) - 1
        else:
            index += 1
        yield index, match


def formula_results(xml: str) -> dict[tuple[int, int], str | None]:
    """The stored result of each formula by row and column; None where it was never calculated."""
    results = {}
    for row, match in _numbered(_ROW, xml if _FORMULA.search(xml) else None):
        for column, cell in _numbered(_CELL, match["body"]):
            if _FORMULA.search(cell["body"] or ""):
                value = _VALUE.search(cell["body"])
                empty = "" if _IS_TEXT.search(cell["attributes"]) else None
                results[row, column] = (value and value["body"]) or empty
    return results


def _cell(prefix: str, place: str, style: str, value: float | str | None) -> str:
    start = f'<{prefix}c r="{place}"{style}'
    if value is None:
        return f"{start}/>"
    if isinstance(value, str):
        # An inline string is text whatever it starts with.
        text = f'<{prefix}t xml:space="preserve">{escape(value, quote=False)}</{prefix}t>'
        return f'{start} t="inlineStr"><{prefix}is>{text}</{prefix}is></{prefix}c>'
    return f"{start}><{prefix}v>{value!r}</{prefix}v></{prefix}c>"


def _row(prefix: str, row: int, old: re.Match[str] | None, values: Mapping[int, float | str | None]) -> str:
    existing = dict(_numbered(_CELL, old["body"] if old else None))
    cells = {column: match[0] for column, match in existing.items()}
    for column, value in values.items():
        style = _STYLE.search(existing[column]["attributes"]) if column in existing else None
        cells[column] = _cell(
            prefix, f"{get_column_letter(column + 1)}{row + 1}", style[0] if style else "", value
        )
    attributes = _SPANS.sub("", old["attributes"]) if old else f' r="{row + 1}"'
    return f"<{prefix}row{attributes}>{''.join(cells[column] for column in sorted(cells))}</{prefix}row>"


def with_changes(xml: str, changes: Changes) -> str:
    """The worksheet with new values, given by row and then by column. Changed cells keep their style."""
    data = _DATA.search(xml)
    if not data or not changes:
        return xml
    prefix, existing = data["prefix"], dict(_numbered(_ROW, data["body"]))
    rows = {row: match[0] for row, match in existing.items()}
    rows.update({row: _row(prefix, row, existing.get(row), values) for row, values in changes.items()})

    def grown(old: re.Match[str]) -> str:
        width = max(column_index_from_string(old[2]), *(max(values) + 1 for values in changes.values()))
        return f"{old[1]}A1:{get_column_letter(width)}{max(int(old[3]), max(rows) + 1)}"

    body = "".join(rows[row] for row in sorted(rows))
    head = _DIMENSION.sub(grown, xml[: data.start()])
    return f"{head}<{prefix}sheetData>{body}</{prefix}sheetData>{xml[data.end() :]}"
