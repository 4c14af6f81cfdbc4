"""Text as people type and read it: letter case, spaces and lists."""

import io
import re
import sys
import unicodedata

# _x000D_ is a workbook's carriage return, which gets into exported tables and drafted specs as it is.
_IGNORED = re.compile(r"_x000D_|[\s_\u200b-\u200f\u2060\ufeff]")


def folded(text: str) -> str:
    """The text without the differences that people do not mean: letter case, spaces and underscores."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold()


def escape_what_output_lacks() -> None:
    """Make standard output spell out a character that its code page lacks, as standard error does."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def joined(items: list[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
