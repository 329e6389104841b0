"""Tell the numbers that label a row, as its date or its identifier, from those that measure it.

A name alone is not enough, since `month` may head a month's rainfall. Nor is the order, since a
table may be sorted by a variable.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpjax.tables._dates import with_century
from lpjax.tables._table import DATES, IDENTIFIERS, INDEX, MIN_ROWS, Dates, RawColumn

_YEARS = (1500, 2200)
_EPOCH_SECONDS = (1e8, 1e10)  # From 1973 on.
_RANGES = {
    "quarter": (1, 4),
    "month": (0, 12),
    "week": (0, 53),
    "weekday": (0, 7),
    "day": (1, 31),
    "yearday": (0, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_AFTER_MONTH = ("day", "hour", "minute", "second")
_SPELLINGS = {
    "year": "year yr yy yyyy jahr annee ano anno",
    "quarter": "quarter qtr",
    "month": "month mnth monat mois mes mese",
    "week": "week wk isoweek woche semaine semana",
    "weekday": "weekday dow wday",
    "day": "day mday tag jour giorno",
    "yearday": "doy yday jday julian julianday dayofyear",
    "hour": "hour stunde heure hora",
    "minute": "minute",
    "date": "date datetime timestamp datum fecha",
    "time": "time period epoch step timestep",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# Alone, these could be millimetres, a heart rate or a minimum. After the next larger unit, not.
_SHORT_AFTER = {
    "year": ("month", {"mm", "mo", "mon"}),
    "month": ("day", {"dd", "dy", "dia"}),
    "day": ("hour", {"hh", "hr"}),
    "hour": ("minute", {"mm", "mn", "min"}),
    "minute": ("second", {"ss", "sec", "second"}),
}
_IS_ROW_NAME = re.compile(r"row ?(names?|id|no|num|number)|unnamed \d+|index level \d+").fullmatch
_IS_IDENTIFIER = re.compile(r"(.+ )?id|id .+|zip( ?code)?|post(al)? ?code|fips").fullmatch
_MAY_BE_SERIAL = re.compile(r"(.+ )(no|nr|num|number|code|key)").fullmatch
_MAY_BE_INDEX = re.compile(r"index|idx|row|obs|no|nr|number|record|case|key|serial").fullmatch


class RowLabel(NamedTuple):
    holds: str
    dates: Dates | None = None


def find_row_labels(columns: Sequence[RawColumn]) -> dict[RawColumn, RowLabel]:
    """What each column of labels holds."""
    names = [_words(column.name) for column in columns]
    found, previous = {}, None
    for column, name in zip(columns, names, strict=True):
        unit, previous = _calendar_unit(name, previous, names), None
        if column.values is None or column.problem or column.signs is not None:
            continue
        values = column.values[np.isfinite(column.values)]
        if not len(values):
            continue
        # R heads the row names of a file that it has read and written again with an X.
        named_index = bool(_MAY_BE_INDEX(name)) or (column.name == "X" and "y" not in names)
        if _is_calendar(values, unit, name):
            found[column], previous = (
                RowLabel(DATES, _dates(column.name, column.values, unit)),
                unit,
            )
        elif holds := _numbering(values, name, named_index and column is columns[0]):
            years = _within(values, 1800, 2100) and _is_counter(values)
            found[column] = RowLabel(holds, Dates(column.name, column.values) if years else None)
    return found


def _dates(name: str, cells: np.ndarray, unit: str | None) -> Dates:
    """Calendar numbers as full dates, or as the part of a date that they are."""
    values = cells[np.isfinite(cells)]
    integer = _is_integer(values)
    if integer and _is_packed_date(values):
        return Dates(name, cells)
    if unit == "year":
        return Dates(name, with_century(cells) if integer and _within(values, 0, 99) else cells)
    if unit == "date" and _within(values, *_RANGES["day"]):
        return Dates(name, cells, "day")
    if unit in (None, "date") and integer and 1e5 <= values.max() < 1e8:  # As 31012024 or 240131.
        digits = 6 if values.max() < 1e6 else 8
        return Dates(name, np.array([_with_slashes(cell, digits) for cell in cells.tolist()]))
    return Dates(name, cells, "date" if unit is None or values.min() > _YEARS[0] else unit)


def _with_slashes(date: float, digits: int) -> str:
    text = f"{date:0{digits}.0f}" if date > 0 else ""
    year_first = digits == 8 and text[4:6] <= "12"  # Otherwise the century stands there.
    return text if year_first or not text else f"{text[:2]}/{text[2:4]}/{text[4:]}"


def _words(name: str) -> str:
    """'PolicyID', 'policy_id' and 'Policy ID' all give 'policy id'."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain))).casefold()


def _calendar_unit(name: str, previous: str | None, names: Sequence[str]) -> str | None:
    if previous in _SHORT_AFTER and name in _SHORT_AFTER[previous][1]:
        return _SHORT_AFTER[previous][0]
    for short in (("y", "m", "d"), ("yyyy", "mm", "dd")):
        if name in short and set(short[1:]) <= set(names):
            return ("year", "month", "day")[short.index(name)]
    if name == "day" and "night" in names:
        return None
    if name in ("day of week", "day of year"):
        return "weekday" if name.endswith("week") else "yearday"
    bare = re.sub(r" (of (year|month|day)|no|nr|num|number|utc)$", "", name)
    return _UNITS.get(bare.replace(" ", ""))


def _is_integer(values: np.ndarray) -> bool:
    return bool(np.all(values == np.floor(values)))


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= values.min() and values.max() <= high)


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Whether it moves by one step and stays equally long on each value, as a clock does."""
    steps = np.diff(values)
    moves = np.flatnonzero(steps)
    if len(moves) < 2:
        return False
    return all(
        np.isclose(x, np.median(x), atol=0).mean() > 0.9 for x in (steps[moves], np.diff(moves))
    )


def _follows_year(values: np.ndarray, digits: int, largest: int) -> bool:
    years, parts = np.divmod(values, 10**digits)
    return _within(years, *_YEARS) and _within(parts, 1, largest)


def _is_packed_date(values: np.ndarray) -> bool:
    """yyyymm, or that and a day, an hour, minutes and seconds. Few variables fit by chance."""
    pairs = (len(f"{values[0]:.0f}") - len("yyyymm")) // 2
    if len(values) < MIN_ROWS or not 0 <= pairs <= len(_AFTER_MONTH):
        return False
    for unit in reversed(_AFTER_MONTH[:pairs]):
        values, part = np.divmod(values, 100)
        if not _within(part, *_RANGES[unit]):
            return False
    return _follows_year(values, 2, 12)


def _dates_an_event(values: np.ndarray, words: list[str]) -> bool:
    """As accident_year and start_date do, and cost_per_year and paid_to_date do not."""
    if {"per", "to"}.intersection(words):
        return False
    if words[-1:] in (["date"], ["timestamp"]):
        return bool(values.min() >= 1e4)  # A spreadsheet's day number, or larger.
    return "year" in words and _within(values, 1800, 2100)


def _is_calendar(values: np.ndarray, unit: str | None, name: str) -> bool:
    integer = _is_integer(values)
    if integer and _is_packed_date(values):
        return True
    if unit is None:
        return integer and _dates_an_event(values, name.split())
    if _is_evenly_spaced(values):
        return True
    if unit in ("year", "date", "time") and _within(values, *_YEARS) and _is_sorted(values):
        return True  # Perhaps with fractions of a year.
    if unit == "date":
        return integer or _is_sorted(values)
    if unit == "time":
        epochs = (_within(values / 1000**power, *_EPOCH_SECONDS) for power in range(4))
        return _is_sorted(values) and any(epochs)
    if not integer:
        return False
    if unit == "year":
        return _within(values, *_YEARS) or _within(values, 0, 99) or _is_sorted(values)
    low, high = _RANGES[unit]
    with_year = _follows_year(values, len(str(high)), high)
    clock = unit == "hour" and _within(values, 0, 2400) and not (values % 100).any()
    return _within(values, low, high) or with_year or clock or _is_sorted(values)


def _is_counter(values: np.ndarray) -> bool:
    """Whether it rises or falls in steps of 1."""
    steps = np.diff(values)
    return len(values) >= MIN_ROWS and bool(np.all(steps == 1) or np.all(steps == -1))


def _numbering(values: np.ndarray, name: str, may_be_index: bool) -> str | None:
    if not _is_integer(values):
        return None
    steps = np.diff(values)
    rising = bool(np.all(steps > 0))
    if _is_counter(values) or _IS_ROW_NAME(name) or (may_be_index and rising):
        return INDEX
    if _IS_IDENTIFIER(name) or (_MAY_BE_SERIAL(name) and (rising or not steps.any())):
        return IDENTIFIERS
    return None
