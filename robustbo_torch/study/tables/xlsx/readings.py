"""Whether a formula's readings are in. A spreadsheet takes an empty cell for zero, and shows a number.

Nothing is calculated. With all of its readings a formula gives its result, and with none it waits. Between
the two we cannot know: the functions that are named here decide only whether the run counts meanwhile, and
the user is told of a result that counts. So any other function is safe without an entry.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

from robustbo_torch.study.numerals import read_bound
from robustbo_torch.study.tables.cells import FAILED, is_empty, is_number, word_in
from robustbo_torch.study.tables.grid import Grid
from robustbo_torch.study.tables.xlsx.book import Book
from robustbo_torch.study.tables.xlsx.formulas import Call, Terms, Token, parsed, tokens
from robustbo_torch.study.tables.xlsx.look_ups import LookUps
from robustbo_torch.study.tables.xlsx.references import Area, Place, Spot

_SUMS = re.compile(r"SUM(SQ|PRODUCT)?|PRODUCT")
_STATISTICS = re.compile(r"AVERAGEA?|MEDIAN|(MIN|MAX)A?|(GEO|HAR|TRIM)MEAN|(STDEV|VAR)[.APS]*|AVEDEV|DEVSQ")
_TESTS = re.compile(r"IS[A-Z]+|COUNT(A|BLANK|IFS?)?|LEN|N|AND|OR|NOT")
_OF_ONE_VALUE = re.compile(r"|IF.*|ABS|SQRT|EXP|LN|LOG(10)?|POWER|ROUND.*|SINGLE")
_CONDITIONS = {"IF": [0], "CHOOSE": [0], "SWITCH": [0], "IFS": range(0, 254, 2), "IFERROR": [], "IFNA": []}
_DEEPEST = 30


@dataclass(frozen=True)
class Basis:
    """What a result rests on: the empty cells that it takes for zero, allows for, adds up, or counts."""

    needed: frozenset[Spot] = frozenset()
    allowed: frozenset[Spot] = frozenset()
    summed: frozenset[Spot] = frozenset()
    counted: frozenset[Spot] = frozenset()
    has_reading: bool = False
    has_failure: bool = False
    skips_a_bound: bool = False  # such as "<0.01", which is text to a sum or an average
    is_unclear: bool = False  # it reads cells that we cannot name, as INDIRECT or another workbook

    def __or__(self, other: "Basis") -> "Basis":
        return Basis(*map(or_, vars(self).values(), vars(other).values()))

    @property
    def lacking(self) -> frozenset[Spot]:
        """The empty cells without which the result means nothing."""
        return self.needed or (frozenset() if self.has_reading else self.allowed)

    @property
    def unsummed(self) -> frozenset[Spot]:
        """The empty cells that a sum misses. A formula that also counts them allows for them."""
        return self.summed - self.counted

    @property
    def reads_cells(self) -> bool:
        return bool(self.has_reading or self.needed or self.allowed)

    def allowing(self) -> "Basis":
        return replace(self, needed=frozenset(), allowed=self.allowed | self.needed)


def _joined(bases: Iterable[Basis]) -> Basis:
    return reduce(or_, bases, Basis())


class Site(NamedTuple):
    """A cell that a formula fills. `offset` is its row in an array; `is_scalar`, that one value is due."""

    sheet: str
    place: Place
    offset: int | None
    is_scalar: bool = True


class Readings:
    """The bases of a book's formulas. `settings` are the columns of sheet `home` that hold no readings."""

    def __init__(
        self, book: Book, values: Callable[[str], Grid], home: str, settings: Collection[int]
    ) -> None:
        self._book, self._values, self._home, self._settings = book, values, home, settings
        self._known: dict[Spot, Basis] = {}
        self._filled: dict[tuple[str, Area, bool], bool] = {}
        self._depth = 0
        self._look_ups = LookUps(values)

    def of_formula(self, sheet: str, place: Place) -> Basis:
        """The basis of a cell that a formula fills."""
        if (sheet, place) not in self._known and self._depth < _DEEPEST:
            # A circular reference finds this.
            self._known[sheet, place] = Basis()
            first = self._book.sheet(sheet).formulas[place]
            cell = self._book.sheet(sheet).cell(*first)
            site = Site(sheet, place, place[0] - first[0] if cell.array else None)
            self._depth += 1
            self._known[sheet, place] = self._of_call(parsed(iter(tokens(cell.formula or ""))), site)
            self._depth -= 1
        return self._known.get((sheet, place), Basis(has_reading=True))

    def _is_empty(self, sheet: str, place: Place) -> bool:
        value = self._values(sheet).get(*place)
        return is_empty(value) or value == "#N/A"

    def _of_cell(self, sheet: str, place: Place) -> Basis:
        value = self._values(sheet).get(*place)
        if self._is_empty(sheet, place):
            return Basis(needed=frozenset([(sheet, place)]))
        if word_in(value) == FAILED:
            return Basis(has_reading=True, has_failure=True)
        if sheet == self._home and place[1] in self._settings:
            return Basis()
        is_formula = place in self._book.sheet(sheet).formulas
        return self.of_formula(sheet, place) if is_formula else Basis(has_reading=True)

    def _of_many(self, spots: list[Spot], is_sum: bool) -> Basis:
        """Functions of many cells pass over empty ones, but not over the zero of a formula that waits."""
        empty = frozenset(spot for spot in spots if self._is_empty(*spot))
        if len(empty) == len(spots):
            return Basis(needed=empty)
        bases = [self._of_cell(*spot) for spot in spots if spot not in empty]
        waiting = frozenset(spot for basis in bases for spot in basis.lacking)
        skips = len(spots) > 1 and any(read_bound(self._values(sheet).get(*place)) for sheet, place in spots)
        return _joined(bases) | Basis(waiting, empty, empty if is_sum else frozenset(), skips_a_bound=skips)

    def _areas(self, terms: Terms, site: Site) -> list[tuple[str, Area]]:
        """What an argument refers to, if it is nothing but a reference."""
        if len(terms) != 1 or isinstance(terms[0], Call):
            return []
        return self._book.areas(terms[0], site.sheet, site.place)

    def _spots(self, sheet: str, area: Area) -> Iterator[Spot]:
        # Past the last row all is empty, and one row of that is enough.
        bottom = min(area.bottom, max(area.top, len(self._values(sheet).rows)))
        return ((sheet, place) for place in area._replace(bottom=bottom).places())

    def _of_area(self, sheet: str, area: Area, site: Site) -> Basis:
        row = site.place[0] if site.offset is None else area.top + site.offset
        if site.is_scalar and area.height > 1 and area.top <= row <= area.bottom:
            # Where one value is wanted, a column stands for its cell in this row.
            return self._of_many(list(self._spots(sheet, area._replace(top=row, bottom=row))), False)
        if area.fixed[0] or area.fixed[2]:
            return self._of_fixed(sheet, area, site, is_pooled=False)
        if area[:2] == area[2:4]:
            return self._of_cell(sheet, (area.top, area.left))
        return self._of_many(list(self._spots(sheet, area)), False)

    def _of_fixed(self, sheet: str, area: Area, site: Site, is_pooled: bool) -> Basis:
        """Cells that stay put when a formula is filled down. Its copies share them, as constants."""
        is_cell, corner = area[:2] == area[2:4], (sheet, (area.top, area.left))
        is_shared = self._book.sheet(site.sheet).is_copy(*site.place)
        is_constant = is_shared or (is_cell and sheet == site.sheet)
        if is_cell:
            basis = self._of_cell(*corner)
            empty = frozenset() if is_constant and basis.has_reading else basis.lacking
        elif self._has_readings(sheet, area, is_pooled):
            return Basis(is_unclear=is_shared and not is_pooled)
        else:
            empty = frozenset([(sheet, (min(area.top + 1, area.bottom), area.left))])
        return Basis(allowed=empty) if is_constant else Basis(needed=empty)

    def _has_readings(self, sheet: str, area: Area, needs_number: bool) -> bool:
        """Whether a range has anything but a heading and formulas that wait."""
        if (sheet, area, needs_number) not in self._filled:
            rows = self._values(sheet).rows[area.top : area.bottom + 1]
            self._filled[sheet, area, needs_number] = any(
                (is_number(value) or (not needs_number and (row > 0 or area.height == 1)))
                and not self._of_cell(sheet, (row, column)).lacking
                for row, cells in enumerate(rows, area.top)
                for column, value in enumerate(cells[area.left : area.right + 1], area.left)
            )
        return self._filled[sheet, area, needs_number]

    def _of_token(self, token: Token, site: Site) -> Basis:
        areas = self._areas([token], site)
        if token.sheet and not areas:
            return Basis(is_unclear=True)
        return _joined(self._of_area(*area, site) for area in areas)

    def _of_terms(self, terms: Terms, site: Site) -> Basis:
        bases = [
            self._of_call(term, site) if isinstance(term, Call) else self._of_token(term, site)
            for term in terms
        ]
        is_compared = any(isinstance(term, Token) and term.text[0] in "=<>&" for term in terms)
        is_test = is_compared and sum(basis.reads_cells for basis in bases) == 1
        return _joined(bases).allowing() if is_test else _joined(bases)

    def _of_look_up(self, call: Call, site: Site) -> Basis | None:
        resolve = partial(self._areas, site=site)
        exact, loose = (self._look_ups.cells(call, resolve, is_loose) for is_loose in (False, True))
        if exact == loose:
            return self._of_many(exact, False) if exact else None
        # Spreadsheets differ on these keys. One that found nothing would show 0 or an error.
        result = self._values(site.sheet).get(*site.place)
        found = loose if is_number(result) and result else exact
        return self._of_many(found, False) | Basis(has_reading=True, is_unclear=True)

    def _of_call(self, call: Call, site: Site) -> Basis:
        name, arguments = call
        site = site._replace(is_scalar=site.is_scalar and bool(_OF_ONE_VALUE.fullmatch(name)))
        if found := self._of_look_up(call, site):
            return found
        pooled: list[Spot] = []
        bases = []
        for terms in arguments:
            areas = self._areas(terms, site) if _SUMS.fullmatch(name) or _STATISTICS.fullmatch(name) else []
            if areas and not any(area.fixed[0] or area.fixed[2] for _, area in areas):
                pooled += [spot for area in areas for spot in self._spots(*area)]
            elif areas:
                bases += [self._of_fixed(*area, site, is_pooled=True) for area in areas]
            else:
                bases.append(self._of_terms(terms, site))
        if name in _CONDITIONS:
            return _of_choice(bases, _CONDITIONS[name])
        basis = _joined(bases) | self._of_many(pooled, bool(_SUMS.fullmatch(name)))
        if name in ("INDIRECT", "OFFSET"):
            basis = replace(basis, is_unclear=True)
        if name.startswith("COUNT"):
            basis = replace(basis, counted=basis.allowed)
        return basis.allowing() if _TESTS.fullmatch(name) else basis


def _of_choice(bases: list[Basis], conditions: Collection[int]) -> Basis:
    """The branch that was taken is unknown, so a choice waits only if all its branches that read cells do."""
    test = _joined(basis for index, basis in enumerate(bases) if index in conditions)
    test |= Basis(is_unclear=_joined(bases).is_unclear)
    branches = [basis for index, basis in enumerate(bases) if index not in conditions and basis.reads_cells]
    if not branches or not all(basis.lacking for basis in branches):
        return test | _joined(Basis(allowed=basis.lacking) if basis.lacking else basis for basis in branches)
    waiting = _joined(branches)
    if waiting.needed <= test.allowed:
        return Basis(allowed=test.allowed | waiting.allowed, has_failure=test.has_failure)
    return waiting | replace(test, has_reading=False)
