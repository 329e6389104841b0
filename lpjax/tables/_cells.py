"""Turn cells into numbers: one cell, and a column of them a block at a time."""

import enum
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import orjson
from numpy.typing import DTypeLike

from lpjax._base.messages import option
from lpjax.tables._dates import date_unit
from lpjax.tables._table import DATES, FLAGS, LIMITS, TEXT, Cell, Dates, RawColumn, shortened, shown

NA_VALUES = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#na", "#nv", "null", "none", "nil"}
    | {"missing", "\\n", ".", "..", "?", "-", "--", "–", "—"}
)
_CURRENCIES = "$€£¥₹"
_INEQUALITIES = "<>＜＞≤≥≦≧⩽⩾"
_TRUTHS: dict[str, float] = dict.fromkeys(
    ("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0
)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non"), 0.0)
_SIGN = re.compile(r"\s*(?:(?P<below>=?<=?|[≤≦⩽])|=?>=?|[≥≧⩾])\s*")


class Kind(enum.IntEnum):
    PLAIN = 0  # The same number with either decimal mark.
    POINT = 1  # A number only with a decimal point.
    COMMA = 2
    AMBIGUOUS_POINT = 3  # 1.234: a decimal mark or a thousands separator.
    AMBIGUOUS_COMMA = 4
    MISSING = 5
    WORD = 6


_CERTAIN = {".": Kind.POINT, ",": Kind.COMMA}
_AMBIGUOUS = {".": Kind.AMBIGUOUS_POINT, ",": Kind.AMBIGUOUS_COMMA}
_OTHER = {".": ",", ",": "."}
_AMBIGUOUS_NUMBER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# Full-width forms only: Unicode normalisation would also turn 10² into 102.
_TO_ASCII = {code + 0xFEE0: code for code in range(33, 127)} | str.maketrans("−’", "-'")
_IS_AMBIGUOUS = re.compile(_AMBIGUOUS_NUMBER).fullmatch
_STARTS_AS_DATE = re.compile(r"\d+[-/:]").match
_IS_INFINITE = re.compile(r"[+-]?inf(inity)?").fullmatch
_DECISIVE_CELL = re.compile(rf"^(?! *{_AMBIGUOUS_NUMBER} *$).*[.,].*$", re.MULTILINE)
_BARE_CHARACTERS = b"0123456789+-eE.,na \n"
_IS_UNDETECTED = re.compile(r"n\.?d\.?|b[dq]l|bl?o[dq]|lo[dq]|.*\d\+", re.IGNORECASE).fullmatch


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER[mark]} ']"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {mark: _number_pattern(mark) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _OTHER[mark] + " '") for mark in _OTHER}


def all_na_values(extra: Iterable[str]) -> frozenset[str]:
    return NA_VALUES | {word.strip().lower() for word in extra}


def _plain(text: str) -> str:
    if text.isascii():
        return text
    return re.sub(r"\s", " ", text).translate(_TO_ASCII).strip("\u200b\u200e\u200f\ufeff")


def sign_of(cell: Cell) -> int:
    """-1 if it starts with a sign such as <, 1 with one such as >, and else 0."""
    limit = _SIGN.match(_plain(cell.strip())) if isinstance(cell, str) else None
    return 0 if limit is None else -1 if limit["below"] else 1


def parse(cell: Cell, na_values: frozenset[str]) -> tuple[Kind, float]:
    """The kind and the value of a cell. An ambiguous mark is read as a decimal mark.

    A limit such as <5 gives its number. The words for true and false have the values 1 and 0.
    """
    if not isinstance(cell, str):
        return Kind.PLAIN, cell
    text = cell.strip().lower()
    if text in na_values:
        return Kind.MISSING, math.nan
    if _STARTS_AS_DATE(text):  # A short cut for a column of dates.
        return Kind.WORD, math.nan
    text = _plain(text)
    if text in _TRUTHS:
        return Kind.WORD, _TRUTHS[text]
    if limit := _SIGN.match(text):
        text = text[limit.end() :]
    if _IS_INFINITE(text):
        return Kind.PLAIN, float(text)
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    sign = "-" if text.startswith("-") else ""
    percent = text.endswith("%")
    text = sign + text.removeprefix(sign).removesuffix("%").strip(_CURRENCIES + " ")
    marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
    if not marks:
        return Kind.WORD, math.nan
    if _IS_AMBIGUOUS(text):
        mark = text[-4]
        kind = _CERTAIN[mark] if percent else _AMBIGUOUS[mark]
    else:
        mark = marks[0]
        kind = Kind.PLAIN if len(marks) == 2 else _CERTAIN[mark]
    value = float(text.translate(_TO_PYTHON[mark]))
    return kind, value / 100 if percent else value


def is_number(cell: Cell) -> bool:
    return parse(cell, NA_VALUES)[0] < Kind.MISSING


def is_blank(cells: Iterable[Cell]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)


def _floats(text: str) -> np.ndarray:
    """One number a line. orjson is the faster parser, but lacks forms such as .5 and +1."""
    try:
        numbers = orjson.loads("[" + text.replace("\n", ",").replace("nan", "null") + "]")
    except orjson.JSONDecodeError:
        numbers = None
    return np.array(numbers or text.split("\n"), np.float64)


class ColumnParser:
    """Keeps the values, and the first cell of each kind as evidence and for messages."""

    def __init__(self, name: str, na_values: frozenset[str], unit: str) -> None:
        self.name, self.na_values, self.unit = name, na_values, unit
        self.values = [np.empty(0)]
        self.kinds = [np.empty(0, np.int8)]
        self.first: dict[Kind, tuple[int, Cell]] = {}
        self.currencies: dict[str, tuple[int, Cell]] = {}
        self.first_word: tuple[int, Cell] | None = None  # Passing over yes and no.
        self.rows = self.percentages = 0
        self.signs: dict[int, np.ndarray] = {}  # By a block's first row, as are the dates.
        self.dates: dict[int, np.ndarray] = {}
        self.date_unit: str | None = None
        # A code for a missing value, such as -999, would pass for a number.
        self.numeric_na = any(character.isdigit() for word in na_values for character in word)

    def add(self, lines: Sequence[int], cells: Sequence[Cell]) -> None:
        start, self.rows = self.rows, self.rows + len(cells)
        if set(map(type, cells)) == {str}:
            texts = cast(Sequence[str], cells)
            if not self.numeric_na and self._add_bare(lines, texts):
                return
            texts = ["nan" if text.strip().lower() in self.na_values else text for text in texts]
            if self._add_bare(lines, texts):
                return
        known = {cell: parse(cell, self.na_values) for cell in dict.fromkeys(cells)}
        kinds, values = zip(*map(known.__getitem__, cells), strict=True)
        if self.first_word is None:
            self._find_word(lines, cells, known)
        if self.date_unit:
            self.dates[start] = np.array(cells, np.dtypes.StringDType())
        for kind in set(kinds):
            at = kinds.index(kind)
            self.first.setdefault(kind, (lines[at], cells[at]))
        written = "".join(cell for cell in known if isinstance(cell, str))
        for sign in filter(written.__contains__, _CURRENCIES):
            at = next(i for i, cell in enumerate(cells) if sign in str(cell))
            self.currencies.setdefault(sign, (lines[at], cells[at]))
        if "%" in written:
            self.percentages += sum("%" in str(cell) for cell in cells)
        if any(sign in written for sign in _INEQUALITIES):
            signs = [sign_of(cell) * (known[cell][0] < Kind.MISSING) for cell in cells]
            self.signs[start] = np.array(signs, np.int8)
        self.values.append(np.array(values))
        self.kinds.append(np.array(kinds, np.int8))

    def _find_word(
        self, lines: Sequence[int], cells: Sequence[Cell], known: dict[Cell, tuple[Kind, float]]
    ) -> None:
        """Note the first word. If the first few are dates, the column's text is kept too."""
        words = [cell for cell, (kind, x) in known.items() if kind == Kind.WORD and math.isnan(x)]
        if words:
            self.first_word = lines[cells.index(words[0])], words[0]
            units = Counter(date_unit(str(word)) for word in words[:20])
            self.date_unit = units.most_common(1)[0][0]

    def _add_bare(self, lines: Sequence[int], cells: Sequence[str]) -> bool:
        """The fast path, for a block with one mark and no grouping, units or words."""
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if _OTHER[mark] in text or text.encode().translate(None, _BARE_CHARACTERS):
            return False
        if text.count("\n") != len(cells) - 1:
            return False
        try:
            values = _floats(text.replace(",", "."))
        except ValueError:
            return False
        kinds = np.where(np.isnan(values), Kind.MISSING, Kind.PLAIN).astype(np.int8)
        if mark in text and _CERTAIN[mark] not in self.first:
            if found := _DECISIVE_CELL.search(text):
                self.first[_CERTAIN[mark]] = lines[text.count("\n", 0, found.start())], found[0]
            else:
                marked = np.array([mark in cell for cell in cells])
                kinds[marked] = _AMBIGUOUS[mark]
                at = int(marked.argmax())
                self.first.setdefault(_AMBIGUOUS[mark], (lines[at], cells[at]))
        self.values.append(values)
        self.kinds.append(kinds)
        return True

    def _joined(self, blocks: dict[int, np.ndarray], dtype: DTypeLike) -> np.ndarray:
        column = np.zeros(self.rows, dtype)
        for start, block in blocks.items():
            column[start : start + len(block)] = block
        return column

    def is_text(self) -> bool:
        """Classes such as <18, 18-65 and >65 are text too."""
        kinds, limits = np.concatenate(self.kinds), sum(map(np.count_nonzero, self.signs.values()))
        words, numbers = (
            np.count_nonzero(kinds == Kind.WORD),
            np.count_nonzero(kinds < Kind.MISSING),
        )
        return bool(words > numbers or (words and numbers == limits))

    def marks(self) -> set[str]:
        """The decimal marks that its cells prove."""
        return {mark for mark, kind in _CERTAIN.items() if kind in self.first}

    def finish(self, asked: str | None, elsewhere: set[str], comma_separated: bool) -> RawColumn:
        """`asked` is the user's decimal mark, and `elsewhere` those that other columns prove."""
        values, kinds = np.concatenate(self.values), np.concatenate(self.kinds)
        self.values.clear()
        column = RawColumn(self.name, None, first_word=self.first_word)
        if Kind.WORD in self.first and np.isin(values[kinds != Kind.MISSING], (-1, 0, 1)).all():
            column.values, column.holds = values, FLAGS
            return column
        if self.is_text():
            column.holds = DATES if self.date_unit else TEXT
            column.problem = (
                f"{self._at(self.first[Kind.WORD])} is not a number: the column holds "
                f"{column.holds}; leave it out of {option('columns')}, or {option('exclude')} it"
            )
            if self.date_unit:
                cells = self._joined(self.dates, np.dtypes.StringDType())
                cells[kinds == Kind.MISSING] = ""
                column.dates = Dates(self.name, cells, self.date_unit)
            return column
        marks = {asked} if asked else self.marks() or elsewhere
        if comma_separated and len(marks) != 1 and Kind.AMBIGUOUS_COMMA not in self.first:
            marks = {"."}
        mark = next(iter(marks)) if len(marks) == 1 else None
        if mark:
            grouped = kinds == _AMBIGUOUS[_OTHER[mark]]
            values[grouped] = np.round(values[grouped] * 1000)
            if grouped.any() and not asked and not self.marks():
                column.notices.append(
                    f"{self._at(self.first[_AMBIGUOUS[_OTHER[mark]]])} was read with a thousands "
                    f"separator, as the other columns suggest; {option('decimal')} can change that"
                )
        if 0 < self.percentages < (numbers := np.count_nonzero(np.nan_to_num(values))):
            column.notices.append(
                f"only {self.percentages:,} of {numbers:,} nonzero values in {shown(self.name)} "
                "have a % sign, and only they were divided by 100"
            )
        column.values, column.problem = values, self._problem(mark)
        if (signs := self._joined(self.signs, np.int8)).any():
            column.signs = signs
            column.holds = LIMITS if signs[kinds < Kind.MISSING].all() else None
        return column

    def _problem(self, mark: str | None) -> str | None:
        first = self.first
        if word := first.get(Kind.WORD):
            text = str(word[1]).strip()
            if sign_of(text) or _IS_UNDETECTED(
                text
            ):  # As missing values, they would bias the tail.
                return (
                    f"{self._at(word)} is not a number; if the value is censored, "
                    "write it with its limit, as in <0.5 or >5000"
                )
            return (
                f"{self._at(word)} is not a number; correct it, "
                f"or read it as missing with {option('na', shown(text), [shortened(text)])}"
            )
        if len(self.marks()) == 2:
            line, cell = first[Kind.POINT]
            return (
                f"{self._at(first[Kind.COMMA])} has a decimal comma, but {shown(cell)} in "
                f"{self.unit} {line} has a point; correct one, "
                f"or read it as missing with {option('na')}"
            )
        if len(self.currencies) > 1:
            place = self._at(sorted(self.currencies.values())[1])
            return (
                f"{place} is in a second currency; convert it, or choose other {option('columns')}"
            )
        if mark and (clash := first.get(_CERTAIN[_OTHER[mark]])):
            return f"{self._at(clash)} is not a number with {option('decimal', repr(mark))}"
        if not mark and (
            found := first.get(Kind.AMBIGUOUS_POINT) or first.get(Kind.AMBIGUOUS_COMMA)
        ):
            point, comma = (option("decimal", word, word) for word in ("point", "comma"))
            return (
                f"{self._at(found)} may have a decimal mark or a thousands separator; "
                f"give {point} or {comma}"
            )
        return None

    def _at(self, found: tuple[int, Cell]) -> str:
        return f"{self.unit} {found[0]}, column {shown(self.name)}: {shown(found[1])}"
