"""What one cell holds."""

import enum
import math
import re
from collections.abc import Iterable

from lpjax.tables._table import Cell

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#na", "#nv", "null", "none", "nil"}
    | {"missing", "\\n", ".", "..", "?", "-", "--", "–", "—"}
)
CURRENCIES = "$€£¥₹"
SIGNS = "<>＜＞≤≥≦≧⩽⩾"
_TRUTHS: dict[str, float] = dict.fromkeys(
    ("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0
)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non"), 0.0)
_SIGN = re.compile(r"\s*(?:(?P<below>=?<=?|[≤≦⩽])|=?>=?|[≥≧⩾])\s*")


class Kind(enum.IntEnum):
    PLAIN = 0  # The same number with either decimal mark.
    POINT = 1  # A number only with a decimal point.
    COMMA = 2
    OPEN_POINT = 3  # 1.234: a decimal mark or a thousands separator.
    OPEN_COMMA = 4
    GAP = 5
    WORD = 6


SURE = {".": Kind.POINT, ",": Kind.COMMA}
OPEN = {".": Kind.OPEN_POINT, ",": Kind.OPEN_COMMA}
OTHER = {".": ",", ",": "."}
OPEN_NUMBER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# Full-width forms only: Unicode normalisation would also turn 10² into 102.
_TO_ASCII = {code + 0xFEE0: code for code in range(33, 127)} | str.maketrans("−’", "-'")
_IS_OPEN = re.compile(OPEN_NUMBER).fullmatch
_STARTS_AS_DATE = re.compile(r"\d+[-/:]").match
_IS_INFINITE = re.compile(r"[+-]?inf(inity)?").fullmatch


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{OTHER[mark]} ']"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {mark: _number_pattern(mark) for mark in OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", OTHER[mark] + " '") for mark in OTHER}


def gap_spellings(extra: Iterable[str]) -> frozenset[str]:
    return GAPS | {word.strip().lower() for word in extra}


def _plain(text: str) -> str:
    if text.isascii():
        return text
    return re.sub(r"\s", " ", text).translate(_TO_ASCII).strip("\u200b\u200e\u200f\ufeff")


def sign_of(cell: Cell) -> int:
    """-1 if it starts with a sign such as <, 1 with one such as >, and else 0."""
    limit = _SIGN.match(_plain(cell.strip())) if isinstance(cell, str) else None
    return 0 if limit is None else -1 if limit["below"] else 1


def parse(cell: Cell, gaps: frozenset[str]) -> tuple[Kind, float]:
    """The kind and the value of a cell. An open mark is read as a decimal mark.

    A limit such as <5 gives its number. The words for true and false have the values 1 and 0.
    """
    if not isinstance(cell, str):
        return Kind.PLAIN, cell
    text = cell.strip().lower()
    if text in gaps:
        return Kind.GAP, math.nan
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
    text = sign + text.removeprefix(sign).removesuffix("%").strip(CURRENCIES + " ")
    marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
    if not marks:
        return Kind.WORD, math.nan
    if _IS_OPEN(text):
        mark = text[-4]
        kind = SURE[mark] if percent else OPEN[mark]
    else:
        mark = marks[0]
        kind = Kind.PLAIN if len(marks) == 2 else SURE[mark]
    value = float(text.translate(_TO_PYTHON[mark]))
    return kind, value / 100 if percent else value


def is_number(cell: Cell) -> bool:
    return parse(cell, GAPS)[0] < Kind.GAP


def is_blank(cells: Iterable[Cell]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in cells)
