"""Which encoding a file is in: chardet ranks them, and the words that a spec expects choose."""

import re
from collections.abc import Collection

import chardet

from robustbo_torch.study.text import folded

_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)]
_NARROW = ("utf-8", *_CODE_PAGES, "cp850", "mac-roman")
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# From chardet's names to what spreadsheets write.
_AS_WRITTEN = {"ascii": "utf-8", "gb18030": "cp936", "big5hkscs": "cp950"}
# Numbers would drown a table's few words.
_NUMBERS = re.compile(rb"[-+.,;|\s0-9]{4,}")
_LEGIBLE = re.compile(r"[^\0\ufffd\r\n]*+[\r\n][^\0\ufffd]*+\0*\ufffd?")
# A lone "à" or "²" says little, so another code page must be this much likelier than the commonest.
_WESTERN_ODDS = 3.0
_TOP_BYTES, _SAMPLE_BYTES = 2_000, 200_000


def encoding_of(content: bytes, declared: str | None = None, expected: Collection[str] = ()) -> str:
    """The content's encoding. UTF-16 or a byte-order mark overrules a declared one.

    Only headers and labels are read as text, and they must match the spec, so a wrong code page is noticed.
    """
    words = _NUMBERS.sub(b" ", content) + b"\n" * 4
    guesses = chardet.detect_all(
        words, True, max_bytes=len(words), compat_names=False, include_encodings=("ascii", *_NARROW)
    )
    # A study's table must not change its code page because somebody adds a note.
    odds = 1e9 if expected else _WESTERN_ODDS
    guesses.sort(key=lambda guess: -guess["confidence"] * (odds if guess["encoding"] == "cp1252" else 1))
    ranked = [_AS_WRITTEN.get(name, name) for guess in guesses if (name := guess["encoding"])]
    if ranked == ["utf-8"] and not declared:
        return "utf-8"
    foreign = b"\n".join(line for line in content.splitlines() if not line.isascii())[:_SAMPLE_BYTES]

    def suitability(encoding: str) -> tuple[bool, int, bool]:
        top = content[:_TOP_BYTES].decode(encoding, "replace")
        text = folded(top + foreign.decode(encoding, "replace"))
        return (
            top[:1] == "\ufeff",
            sum(folded(word) in text for word in expected),
            bool(_LEGIBLE.fullmatch(top)),
        )

    # chardet drops an encoding for one stray byte in a note, and misses UTF-16 that is mostly numbers.
    best = max(dict.fromkeys((*ranked, *_NARROW, *_WIDE)), key=suitability)
    return best if not declared or best in _WIDE or suitability(best)[0] else declared
