"""Turn a column of cells into numbers, a block at a time."""

import re
from collections.abc import Sequence
from typing import cast

import numpy as np
import orjson

from lpjax._base.options import option
from lpjax.tables._cells import CURRENCIES, DATE, OPEN, OPEN_NUMBER, OTHER, SURE, Kind, parse
from lpjax.tables._table import DATES, TEXT, Cell, Column, shortened, shown

_SETTLING_CELL = re.compile(rf"^(?! *{OPEN_NUMBER} *$).*[.,].*$", re.MULTILINE)
_BARE_CHARACTERS = b"0123456789+-eE.,na \n"


def _floats(text: str) -> np.ndarray:
    """One number a line. orjson is the faster parser, but lacks forms such as .5 and +1."""
    try:
        numbers = orjson.loads("[" + text.replace("\n", ",").replace("nan", "null") + "]")
    except orjson.JSONDecodeError:
        numbers = None
    return np.array(numbers or text.split("\n"), np.float64)


class ColumnParser:
    """Keeps the values, and the first cell of each kind as evidence and for messages."""

    def __init__(self, name: str, gaps: frozenset[str], unit: str) -> None:
        self.name, self.gaps, self.unit = name, gaps, unit
        self.values = [np.empty(0)]
        self.kinds = [np.empty(0, np.int8)]
        self.first: dict[Kind, tuple[int, Cell]] = {}
        self.currencies: dict[str, tuple[int, Cell]] = {}
        # A gap such as -999 would pass for a number.
        self.numeric_gaps = any(character.isdigit() for gap in gaps for character in gap)

    def add(self, lines: Sequence[int], cells: Sequence[Cell]) -> None:
        if set(map(type, cells)) == {str}:
            texts = cast(Sequence[str], cells)
            if not self.numeric_gaps and self._add_bare(lines, texts):
                return
            texts = ["nan" if text.strip().lower() in self.gaps else text for text in texts]
            if self._add_bare(lines, texts):
                return
        known = {cell: parse(cell, self.gaps) for cell in set(cells)}
        kinds, values = zip(*map(known.__getitem__, cells), strict=True)
        for kind in set(kinds):
            at = kinds.index(kind)
            self.first.setdefault(kind, (lines[at], cells[at]))
        written = "".join(cell for cell in known if isinstance(cell, str))
        for sign in filter(written.__contains__, CURRENCIES):
            at = next(i for i, cell in enumerate(cells) if sign in str(cell))
            self.currencies.setdefault(sign, (lines[at], cells[at]))
        self.values.append(np.array(values))
        self.kinds.append(np.array(kinds, np.int8))

    def _add_bare(self, lines: Sequence[int], cells: Sequence[str]) -> bool:
        """The fast path, for a block with one mark and no grouping, units or words."""
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if OTHER[mark] in text or text.encode().translate(None, _BARE_CHARACTERS):
            return False
        if text.count("\n") != len(cells) - 1:
            return False
        try:
            values = _floats(text.replace(",", "."))
        except ValueError:
            return False
        kinds = np.where(np.isnan(values), Kind.GAP, Kind.PLAIN).astype(np.int8)
        if mark in text and SURE[mark] not in self.first:
            if found := _SETTLING_CELL.search(text):
                self.first[SURE[mark]] = lines[text.count("\n", 0, found.start())], found[0]
            else:
                marked = np.array([mark in cell for cell in cells])
                kinds[marked] = OPEN[mark]
                at = int(marked.argmax())
                self.first.setdefault(OPEN[mark], (lines[at], cells[at]))
        self.values.append(values)
        self.kinds.append(kinds)
        return True

    def is_text(self) -> bool:
        kinds = np.concatenate(self.kinds)
        return bool(np.count_nonzero(kinds == Kind.WORD) > np.count_nonzero(kinds < Kind.GAP))

    def marks(self) -> set[str]:
        """The decimal marks that its cells prove."""
        return {mark for mark, kind in SURE.items() if kind in self.first}

    def finish(self, asked: str | None, elsewhere: set[str], comma_separated: bool) -> Column:
        if self.is_text():
            word = self.first[Kind.WORD]
            holds = DATES if DATE.match(str(word[1]).strip()) else TEXT
            problem = f"{self._at(word)} is not a number: the column holds {holds}"
            advice = f"leave it out of {option('columns')}, or {option('exclude')} it"
            return Column(self.name, None, holds, f"{problem}; {advice}")
        marks = {asked} if asked else self.marks() or elsewhere
        if comma_separated and len(marks) != 1 and Kind.OPEN_COMMA not in self.first:
            marks = {"."}
        mark = next(iter(marks)) if len(marks) == 1 else None
        values, kinds = np.concatenate(self.values), np.concatenate(self.kinds)
        self.values.clear()
        if mark:
            grouped = kinds == OPEN[OTHER[mark]]
            values[grouped] = np.round(values[grouped] * 1000)
        return Column(self.name, values, problem=self._problem(mark))

    def _problem(self, mark: str | None) -> str | None:
        first = self.first
        if word := first.get(Kind.WORD):
            text = str(word[1]).strip()
            return (
                f"{self._at(word)} is not a number; correct it, "
                f"or read it as a gap with {option('na', shown(text), [shortened(text)])}"
            )
        if len(self.marks()) == 2:
            line, cell = first[Kind.POINT]
            return (
                f"{self._at(first[Kind.COMMA])} has a decimal comma, but {shown(cell)} in "
                f"{self.unit} {line} has a point; correct one, "
                f"or read it as a gap with {option('na')}"
            )
        if len(self.currencies) > 1:
            place = self._at(sorted(self.currencies.values())[1])
            return (
                f"{place} is in a second currency; convert it, or choose other {option('columns')}"
            )
        if mark and (clash := first.get(SURE[OTHER[mark]])):
            return f"{self._at(clash)} is not a number with {option('decimal', repr(mark))}"
        if not mark and (found := first.get(Kind.OPEN_POINT) or first.get(Kind.OPEN_COMMA)):
            point, comma = (option("decimal", word, word) for word in ("point", "comma"))
            return (
                f"{self._at(found)} may have a decimal mark or a thousands separator; "
                f"give {point} or {comma}"
            )
        return None

    def _at(self, found: tuple[int, Cell]) -> str:
        return f"{self.unit} {found[0]}, column {shown(self.name)}: {shown(found[1])}"
