"""Tables in text files. Each cell's own spelling is kept, so that writing changes only what was set."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from robustbo_torch.study.decoding import encoding_of
from robustbo_torch.study.errors import StudyError, quoted
from robustbo_torch.study.numerals import read_numeral, write_numeral
from robustbo_torch.study.spec.variables import TableOptions
from robustbo_torch.study.tables.grid import TOP_ROWS, FileGrid, Score, check_size, is_blank

_LINE = re.compile(r"([^\r\n]*+)(\r\r\n|\r\n|\r|\n|\Z)")
_PREAMBLE = re.compile(r'\ufeff*(?:"?sep=([^\r\n])"?[,;\t ]*(?:\r\r\n|\r\n|\r|\n|\Z))?', re.IGNORECASE)
_QUOTED = re.compile(r' *"((?:[^"]++|"")*+)" *')
# A spreadsheet takes these for formulas, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*(?:=|[+@-].)", re.DOTALL)


def _records(text: str, separator: str) -> Iterator[tuple[list[str], str]]:
    """Each record's cells as they are spelled, and its line end.

    The csv module forgets spellings, and lets a quote that is never closed swallow the rows below it.
    Here such a quote is an ordinary character.
    """
    stops = rf"{re.escape(separator)}\r\n"
    field = re.compile(rf"{_QUOTED.pattern}(?![^{stops}])|[^{stops}]*+")
    position = 0
    while position < len(text) and (line := _LINE.match(text, position)):
        if '"' not in line[1]:
            cells = line[1].split(separator)
        else:
            cells = []
            while cell := field.match(text, position):
                cells.append(cell[0])
                position = cell.end() + 1
                if not text.startswith(separator, cell.end()):
                    line = _LINE.match(text, cell.end()) or line
                    break
        position = line.end()
        yield cells, line[2]


def _meaning(spelling: str) -> str:
    if '"' in spelling and (match := _QUOTED.fullmatch(spelling)):
        spelling = match[1].replace('""', '"')
    return spelling[1:] if spelling.startswith("'") and _FORMULA.match(spelling) else spelling


class TextGrid(FileGrid):
    """A CSV or tab-separated file."""

    separator: str
    encoding: str

    def __init__(
        self,
        where: str,
        content: bytes,
        options: TableOptions,
        words: Iterable[str],
        score: Score,
        usual: str,
    ) -> None:
        """`words` are expected in the file and tell code pages apart; `usual` is its suffix's separator."""
        text = self._decode(where, content, options.encoding, words)
        preamble = _PREAMBLE.match(text)
        assert preamble
        self._preamble, text = preamble[0], text[preamble.end() :]
        check_size(where, rows=max(text.count("\n"), text.count("\r") - text.count("\r\r\n")))

        def suitability(separator: str) -> float:
            top = islice(_records(text[:1_000_000], separator), TOP_ROWS)
            return score([[_meaning(cell) for cell in cells[:5000]] for cells, _ in top])

        self.separator = preamble[1] or options.separator or max((usual, *";\t,|"), key=suitability)
        check_size(where, cells=text.count(self.separator))
        records = list(_records(text, self.separator))
        self._spellings = [cells for cells, _ in records]
        self._ends = [end for _, end in records]
        self._newline = next(filter(None, self._ends), "\r\n" if "\r" in self._preamble else "\n")
        self._width = max(map(len, self._spellings), default=0)
        check_size(where, columns=self._width)
        is_plain = '"' not in text and "'" not in text
        super().__init__(where, [list(row if is_plain else map(_meaning, row)) for row in self._spellings])
        self._changed: set[int] = set()

    def _decode(self, where: str, content: bytes, declared: str | None, words: Iterable[str]) -> str:
        name = codecs.lookup(encoding_of(content, declared, list(words))).name
        # These two would add a mark of their own to every piece that is encoded.
        self.encoding = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le"}.get(name, name)
        # Bytes that spell nothing, in somebody's note, are carried through as they are.
        self._errors = "surrogatepass" if name.startswith(("utf-16", "utf-32")) else "surrogateescape"
        try:
            text = content.decode(self.encoding, self._errors)
        except UnicodeError:
            text = None
        if text is None or text[:10_000].rstrip("\x00").count("\x00") > 2 + len(text[:10_000]) / 20:
            raise StudyError(f"{where}: is not a table in {self.encoding} text. Save it as CSV or xlsx.")
        return text

    def storable(self, text: str) -> str:
        return text.encode(self.encoding, "backslashreplace").decode(self.encoding)

    def set(self, row: int, column: int, value: float | str | None, decimal: str = ".") -> None:
        if isinstance(value, str):
            if self.storable(value) != value:
                raise StudyError(
                    f"{self.where}: its encoding, {self.encoding}, cannot hold {quoted(value)}. "
                    "Save the table as UTF-8."
                )
            text = "'" + value if _FORMULA.match(value) and not read_numeral(value) else value
        else:
            text = "" if value is None else write_numeral(value, decimal)
        super().set(row, column, _meaning(text))
        if any(character in text for character in f'"\r\n{self.separator}'):
            text = '"' + text.replace('"', '""') + '"'
        while len(self._spellings) <= row:
            self._spellings.append([])
            self._ends.append("")
        self._spellings[row].extend([""] * (column + 1 - len(self._spellings[row])))
        self._spellings[row][column] = text
        self._width = max(self._width, column + 1)
        self._changed.add(row)

    def render(self) -> bytes:
        lines = [self._preamble]
        if self._preamble.strip("\ufeff") and not self._preamble.endswith(("\r", "\n")):
            lines.append(self._newline)
        first = min(self._changed, default=len(self.rows))
        for row, (cells, end) in enumerate(zip(self._spellings, self._ends, strict=True)):
            # Other programs expect rows as long as the header.
            is_padded = row in self._changed or (row > first and len(cells) > 1 and not is_blank(cells))
            padding = [""] * (self._width - len(cells)) if is_padded else []
            lines.append(self.separator.join(cells + padding) + (end or self._newline))
        return "".join(lines).encode(self.encoding, self._errors)
