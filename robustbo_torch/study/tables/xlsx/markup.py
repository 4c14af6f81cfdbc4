"""Finding and changing pieces of XML as text, which leaves every other byte as it was.

Saving through openpyxl would drop a workbook's charts and the stored result of every formula.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache
from html import escape, unescape

_ATTRIBUTE = re.compile(r"""([\w:]+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)
_ATTRIBUTES = r"""(?P<attributes>(?:\s+[\w:]+\s*=\s*(?:"[^"]*+"|'[^']*+'))*+\s*)"""
# XML cannot hold control characters, so a workbook spells them as _x000D_, and that underscore as _x005F_.
_SPELLED = re.compile(r"_x(00[01][0-9A-F]|005F)_")
_TO_SPELL = re.compile(r"[\0-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")


def stored_text(text: str) -> str:
    """A cell's text as a workbook holds it."""
    return escape(_TO_SPELL.sub(lambda match: f"_x{ord(match[0]):04X}_", text), quote=False)


def shown_text(text: str) -> str:
    """A cell's text as a spreadsheet shows it, from openpyxl's."""
    return _SPELLED.sub(lambda match: chr(int(match[1], 16)), text)


@cache
def element(names: str) -> re.Pattern[str]:
    """Matches an element with one of the names (`a|b`), in groups: prefix, name, attributes and body."""
    return re.compile(
        rf"<(?P<prefix>(?:\w+:)?)(?P<name>{names}){_ATTRIBUTES}(?:/>|>(?P<body>.*?)</(?P=prefix)(?P=name)>)",
        re.DOTALL,
    )


def attributes_of(match: re.Match[str]) -> dict[str, str]:
    """The attributes of an element."""
    return {name: unescape(value) for name, _, value in _ATTRIBUTE.findall(match["attributes"])}


def text_in(match: re.Match[str]) -> str:
    """The text of an element that has no others inside."""
    return unescape(match["body"] or "")


def tag(name: str, attributes: Mapping[str, str], body: str = "") -> str:
    """An element. Its body is XML already."""
    start = name + "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return f"<{start}>{body}</{name}>" if body else f"<{start}/>"


def with_texts(xml: str, names: str, change: Callable[[str], str]) -> str:
    """The XML with the text of each such element changed."""

    def replacement(match: re.Match[str]) -> str:
        old = text_in(match)
        if not old or (new := change(old)) == old:
            return match[0]
        return tag(match["prefix"] + match["name"], attributes_of(match), escape(new, quote=False))

    return element(names).sub(replacement, xml)


def with_attributes(xml: str, names: str, keys: str, change: Callable[[str], str]) -> str:
    """The XML with these attributes (`a|b`) of each such element changed."""

    def attribute(match: re.Match[str]) -> str:
        old = unescape(match[3])
        if not re.fullmatch(keys, match[1]) or (new := change(old)) == old:
            return match[0]
        return f'{match[1]}="{escape(new)}"'

    start = rf"<(?:\w+:)?(?:{names}){_ATTRIBUTES}/?>"
    return re.sub(start, lambda match: _ATTRIBUTE.sub(attribute, match[0]), xml)
