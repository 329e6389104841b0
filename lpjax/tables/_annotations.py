"""Rows that describe the columns without naming them: comments, units, formats and types."""

import itertools
import re
from collections.abc import Sequence

from lpjax.tables._cells import GAPS, Kind, is_number, parse
from lpjax.tables._dates import date_unit
from lpjax.tables._table import Cell, Row

_SYMBOLS = (
    "[kcdmnuµμ]?m|[kmnuµμ]?g|[mMcd]?[lL]|[mnuµμ]?s|[kMG]?Wh?|[hkM]?Pa|m?bar|[mk]?V|m?A|[kM]?J|k?N"
    "|[kM]?Hz|[muµμ]?mol|[muµμ]S|K|C|F|t|h|d|hr|yr|min|sec|ha|ft|in|mi|lbs?|oz|kts?|mph|kph|cfs"
    "|psi|pp[mbt]|dB|NTU|mmHg|rad|rpm|bpm|[kM]?(?:USD|EUR|GBP|CHF|JPY|DKK|CAD|AUD)|Avg|Smp|Tot"
)
_WORDS = (
    r"deg(?:rees?)?[ _]?\w*|(?:milli|centi|kilo)?(?:met(?:er|re)|gram|lit(?:er|re))s?|feet|inches"
    "|percent|pct|celsius|kelvin|knots|cumecs|tonnes|tons|dollars|euros|volts|seconds|minutes"
    "|hours|days|years|thousands|millions|units?|unitless|dimensionless"
)
_TYPES = (
    r"u?int(?:eger)?\d*|float\d*|double|real|dbl|num(?:eric|ber)?|decimal|continuous|str(?:ing)?"
    r"|text|char|(?:decimal|numeric|number)\(.*\)"
)
_FACTOR = rf"(?:{_SYMBOLS}|(?i:{_WORDS}))(?:(?:\^|\*\*)?[-⁻]?[\d¹²³])?"
# It takes a tenth of a second to compile, and most tables never need it.
_ANNOTATION = "|".join(
    [
        rf"(?:(?:1|10\^?\d+|1e\d+)[ /]?)?{_FACTOR}(?:[ /·*.]{_FACTOR}){{0,4}}",
        rf"(?i:{_TYPES})",
        r"\(.*\)|\[.*\]|<.*>",
        r"\d+[sdn]|[FIEAfie]\d+\.\d+|%[-+\d.]*[a-z]+",  # Widths of RDB, Fortran and C.
        r"[%‰°º$€£¥].{0,6}",
        r"[-=_:+ ]+",  # A rule under the names.
    ]
)


def is_comment(cells: Sequence[Cell]) -> bool:
    first = cells[0]
    return isinstance(first, str) and first.startswith("#") and first.lower() not in GAPS


def after_comments(rows: Sequence[Row]) -> Sequence[Row]:
    """The rows below the opening comments, unless the table's own rows start with a #."""
    rest = list(itertools.dropwhile(lambda row: is_comment(row[1]), rows))
    return rest if len(rest) > 1 else rows


def has_date(cells: Sequence[Cell], numeric: Sequence[int]) -> bool:
    """A date beside the numeric columns marks an observation, whatever stands in them."""
    others = set(range(len(cells))).difference(numeric)
    return any(not is_number(cells[j]) and date_unit(str(cells[j])) for j in others)


def is_annotation(cells: Sequence[Cell], numeric: Sequence[int], gaps: frozenset[str]) -> bool:
    """Whether a row under the names gives units or the like for the `numeric` columns."""
    above_numbers = [cells[j] for j in numeric if j < len(cells)]
    numbers = [value for kind, value in (parse(c, gaps) for c in above_numbers) if kind < Kind.GAP]
    words = _words(above_numbers, gaps)
    # 1 is the unit of a ratio.
    if set(numbers) - {1} or (numbers and len(numbers) >= len(words)) or has_date(cells, numeric):
        return False
    if not above_numbers:
        words = _words(cells, gaps)
    if not words:
        return is_comment(cells)
    known = sum(bool(re.fullmatch(_ANNOTATION, word)) for word in words)
    repeated = len(words) > 1 and len(set(words)) == 1
    return 2 * known >= len(words) or repeated or is_comment(cells)


def _words(cells: Sequence[Cell], gaps: frozenset[str]) -> list[str]:
    return [str(cell).strip() for cell in cells if parse(cell, gaps)[0] == Kind.WORD]
