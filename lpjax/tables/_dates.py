"""Read a column of dates that are written as text, in every way that its cells allow."""

import datetime
import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

DATE_FORMATS = ("dmy", "mdy", "ymd")
_FORMATS = (*DATE_FORMATS, "my", "ym", "dm", "md", "m", "")
_MONTHS = (
    "january januar janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, len(name))
} | {f"q{quarter}": 3 * quarter for quarter in range(1, 5)}
_IS_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|er|of|de|at|[年月日]"
).fullmatch
_CLOCK = re.compile(
    r"t?(?<!\d)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?)?"
    r" ?(?:z|utc|gmt|[a-z]{1,2}[sde]t)? ?(?:([+-]\d\d):?(\d\d)?)?(?: ?\[?[a-z]+/[a-z_/]+)?"
)
_PACKED = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[t _-]?(\d\d)(\d\d)(\d\d)?)?(?!\d)")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?")
_TOKEN = re.compile(r"q[1-4](?!\d)|\d+|[^\W\d_]+")
_LOOKS_LIKE_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[^\W\d]{3,9})[-/. ]\d|\d\d?:\d\d").match
_IS_ISO = re.compile(r"(\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?)?").fullmatch


class Reading(NamedTuple):
    times: np.ndarray  # In any unit, with NaN for a missing date.
    format: str = ""
    sure: bool = True  # False if the year may be missing or in another place.


class _Fields(NamedTuple):
    formats: tuple[str, ...]  # Those that its numbers may be in.
    numbers: tuple[int, ...]
    seconds: float


@functools.cache
def _formats(shape: str) -> tuple[str, ...]:
    """`shape` has y for four digits, m for a month's name, and a dot for any other number."""
    return tuple(form for form in _FORMATS if re.fullmatch(shape, form))


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second, half, zone, zone_minutes = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = 60 * int(zone or 0) + int(zone[:1] + (zone_minutes or "0"))
    return 60 * (60 * hours + int(minute) - offset) + float(second.replace(",", ".") or 0)


def _fields(cell: str) -> _Fields | None:
    if len(cell) > 80:
        return None
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell.strip().lower()))
    if packed := _PACKED.match(text):
        clock = " {3}:{4}:{5}" if packed[4] else ""
        text = ("{0}-{1}-{2}" + clock).format(*packed.groups("00")) + text[packed.end() :]
    if week := _WEEK.fullmatch(text):
        try:
            text = str(datetime.date.fromisocalendar(*map(int, week.groups("1"))))
        except ValueError:
            return None
    text = re.sub(r"^(\d{4}) ?m(?=\d)", r"\1-", text)  # 2024M01
    if clock := _CLOCK.search(text):
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
    shape, numbers = "", []
    for token in _TOKEN.findall(text):
        if token in _MONTH_OF:
            shape += "m"
        elif token.isdecimal() and len(token) in (1, 2, 4):
            shape += "y" if len(token) == 4 else "."
        elif _IS_FILLER(token):
            continue
        else:
            return None
        numbers.append(_MONTH_OF.get(token) or int(token))
    # One or two small numbers are more often a range or a score than a date.
    if not _formats(shape) or shape in (".", "..") or not (shape or clock):
        return None
    return _Fields(_formats(shape), tuple(numbers), _seconds(clock) if clock else 0)


def date_unit(cell: str) -> str | None:
    """What a cell that is no number holds: a "date", a "month" alone, a "time" of day, or None."""
    fields = _fields(cell)
    if fields is None:
        return "date" if _LOOKS_LIKE_DATE(cell.strip()) else None
    return {0: "time", 1: "month"}.get(len(fields.numbers), "date")


def with_century(years: np.ndarray) -> np.ndarray:
    """Years of two digits start after the longest stretch that has none."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    return np.where(years < 100, (years - first) % 100 + first + (1900 if first else 2000), years)


def _reading(cells: Sequence[_Fields | None], form: str) -> Reading:
    """A cell that cannot be in this format, such as an ISO date among others, keeps its own."""
    table, sure = np.full((len(cells), 4), math.nan), True
    for row, cell in zip(table, cells, strict=True):
        if cell:
            own = form if form in cell.formats else cell.formats[0]
            parts = dict(zip(own, cell.numbers, strict=True))
            row[:] = parts.get("y", 2000), parts.get("m", 1), parts.get("d", 1), cell.seconds
            sure &= own in ("dmy", "mdy") or parts.get("y", 0) >= 100
    years, months, days, seconds = np.nan_to_num(table.T)
    known = ~np.isnan(table[:, 0])
    years[known] = with_century(years[known])
    month = ((years - 1970) * 12 + months - 1).astype(int).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (days - 1).astype(int)
    valid = known & (months >= 1) & (months <= 12) & (day.astype("datetime64[M]") == month)
    return Reading(np.where(valid, day.astype(int) * 86400.0 + seconds, np.nan), form, sure)


def as_times(dates: np.ndarray) -> np.ndarray:
    """NumPy's dates as numbers."""
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))


def readings_of(cells: Sequence[str], date_format: str | None) -> list[Reading]:
    """The readings that give the most dates, unless they leave half of the text unread."""
    if all(map(_IS_ISO, cells)):
        try:
            return [Reading(as_times(np.array(cells, "datetime64[us]")))]
        except ValueError:  # A day that does not exist counts as missing below.
            pass
    fields = list(map(_fields, cells))
    choices = {cell.formats for cell in fields if cell and len(cell.formats) > 1}
    forms = [form for form in _FORMATS if any(form in choice for choice in choices)]
    if date_format is not None and date_format in forms:
        found = [_reading(fields, date_format)._replace(sure=True)]
    else:
        found = [_reading(fields, form) for form in forms or [""]]
    counts = [np.count_nonzero(~np.isnan(reading.times)) for reading in found]
    needed = max(*counts, sum(map(bool, cells)) // 2 + 1)
    return [one for one, count in zip(found, counts, strict=True) if count >= needed]
