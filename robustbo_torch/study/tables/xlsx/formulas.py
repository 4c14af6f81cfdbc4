"""The text of a formula, as openpyxl's tokenizer splits it."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from openpyxl.formula.tokenizer import Tokenizer, TokenizerError

from robustbo_torch.study.tables.xlsx.references import AREA, Area, read_area

# The tokenizer trips over line breaks, newer errors such as #SPILL!, and a Table's escaped brackets.
_AWKWARD = re.compile(r"(?P<space>[\t\r\n])|#|'\]|'\[(?![0-9]+\])")
# It leaves an operand whole, such as raw!A1:Runs[mass].
_REFERENCE = re.compile(
    r"@?(?:(?P<sheet>'(?:[^']|'')++'|(?:\[[0-9]+\])?[^'!:\[]*+(?::[^'!:\[]++)?)!)?"
    rf"(?:(?P<area>{AREA})(?=[:#]|$)|(?P<name>[^:\[]*+)(?:\[(?P<selector>(?:'.|[^\[\]']|\[(?:'.|[^\]'])*+\])*+)\])?)"
)


class Token(NamedTuple):
    """A piece of a formula, up to the position `end`. A reference has an area, a name or a selector."""

    text: str
    end: int
    function: str = ""
    sheet: str = ""
    area: Area | None = None
    name: str = ""
    selector: str | None = None


class Call(NamedTuple):
    """A function, or plain brackets, and the terms of each argument."""

    name: str
    arguments: list[list["Call | Token"]]


Terms = list[Call | Token]


@lru_cache(maxsize=2**14)
def tokens(formula: str) -> tuple[Token, ...]:
    """The formula's pieces. One that is no formula counts as INDIRECT, which may read anything."""
    plain = _AWKWARD.sub(lambda match: " " if match["space"] else "_" * len(match[0]), formula)
    try:
        pieces = Tokenizer(f"={plain}").items
    except (TokenizerError, IndexError):
        return (Token("(", 0, "INDIRECT"),)
    found: list[Token] = []
    end = 0
    for piece in pieces:
        start = plain.index(piece.value, end)
        end = start + len(piece.value)
        if piece.subtype == piece.RANGE:
            found += _references(formula, start, end)
        elif piece.subtype == piece.OPEN:
            # A range may end in a function, as A1:INDEX(...) does.
            before, colon, name = piece.value[:-1].rpartition(":")
            found += _references(formula, start, start + len(before + colon))
            found.append(Token("(", end, re.sub(r"^(?:_XL\w+\.)+", "", name.upper())))
        elif piece.type != piece.WSPACE:
            found.append(Token(formula[start:end], end))
    return tuple(found)


def _references(formula: str, start: int, end: int) -> Iterator[Token]:
    for match in _REFERENCE.finditer(formula, start, end):
        title = match["sheet"] or ""
        sheet = (title[1:-1].replace("''", "'") if title.startswith("'") else title).casefold()
        if match["area"]:
            yield Token(match["area"], match.end(), sheet=sheet, area=read_area(match["area"]))
        elif match[0]:
            yield Token(match[0], match.end(), "", sheet, None, match["name"].casefold(), match["selector"])
        elif match.end() < end:
            yield Token(":", match.end() + 1)


def parsed(pieces: Iterator[Token], name: str = "") -> Call:
    """The tokens up to the closing bracket, nested. The order of operators is not worked out."""
    call = Call(name, [[]])
    for token in pieces:
        if token.text in ")}":
            break
        if token.text == ",":
            call.arguments.append([])
        else:
            call.arguments[-1].append(parsed(pieces, token.function) if token.text == "(" else token)
    return call


def rewritten(formula: str, home: str, change: Callable[[str, Area], Area]) -> str:
    """The formula with each of its areas changed. `change` is also given the area's sheet."""
    for token in reversed(tokens(formula)):
        if token.area and (new := change(token.sheet or home, token.area)) != token.area:
            formula = formula[: token.end - len(token.text)] + str(new) + formula[token.end :]
    return formula


def moved(formula: str, rows: int, columns: int = 0) -> str:
    """A copy of the formula for a cell so far away."""
    return rewritten(formula, "", lambda _, area: area.moved(rows, columns))
