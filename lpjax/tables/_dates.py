"""Read dates in every way that their cells allow, and put the rows in the order of time."""

import datetime
import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.messages import option
from lpjax.tables._table import Dates, TableError, listed, shown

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
ORDERS = ("oldest-first", "newest-first")
# The parts of a date, from the coarsest.
_PARTS = ("quarter", "month", "week", "yearday", "day", "hour", "minute", "second", "time")
_SPELLED = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Reading(NamedTuple):
    """A column's dates in one of the formats that its cells allow."""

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


def _readings_of(cells: Sequence[str], date_format: str | None) -> list[Reading]:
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


class _Ordering(NamedTuple):
    """A column of dates with the columns that refine it, and each way to read them."""

    columns: list[Dates]
    readings: list[Reading]
    coarse: list[Reading]  # Of the first column alone.

    @property
    def name(self) -> str:
        return listed([column.name for column in self.columns])

    def resolution(self) -> tuple[int, int]:
        """The number of distinct times, and then how unambiguous they are."""
        times = self.readings[0].times
        return len(np.unique(times[~np.isnan(times)])), -len(self.readings)


def _direction(times: np.ndarray) -> int:
    """1 if the known times never fall, -1 if they never rise, and else 0."""
    steps = np.diff(times[~np.isnan(times)])
    return 1 if np.all(steps >= 0) else -1 if np.all(steps <= 0) else 0


def _joined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Ranks by the first column, with ties settled by the later ones."""
    ranks = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        ranks = ranks * len(column) + np.unique(column, return_inverse=True)[1]
        ranks = np.unique(ranks, return_inverse=True)[1]
    return np.where(np.isnan(columns).any(axis=0), np.nan, ranks)


def _ordering(columns: Sequence[tuple[Dates, list[Reading]]]) -> _Ordering:
    (_, own), *parts = columns
    finer = [readings[0].times for _, readings in parts]
    found = [one._replace(times=_joined([one.times, *finer])) for one in own]
    # An uncertain reading may confirm an order, but is no ground for sorting.
    if any(_direction(one.times) for one in found) or not any(one.sure for one in found):
        found = [one for one in found if one.sure or _direction(one.times)]
    return _Ordering([column for column, _ in columns], found, own)


def _advice() -> str:
    oldest, newest = (option("order", order, order) for order in ORDERS)
    return f"{oldest} or {newest}"


class Timeline(NamedTuple):
    """What a file and its reader say of the order of the rows. Only returns need it."""

    dates: Sequence[Dates] = ()
    lines: Sequence[int] | np.ndarray = ()
    unit: str = "row"
    order: str | None = None
    date_format: str | None = None
    named: bool = False  # Whether the user chose the columns of dates.

    def oldest_first(self) -> tuple[slice | np.ndarray, str]:
        """An index for the rows, and a notice that gives the reason for it."""
        if self.order is not None:
            first, step = self.order.removesuffix("-first"), 1 if self.order == ORDERS[0] else -1
            stated = option("order", self.order, self.order)
            return slice(None, None, step), f"took the first row as the {first}, by {stated}"
        orderings = self._orderings()
        if not orderings:
            names = listed([column.name for column in self.dates])
            reason = f"found no order of time in {names}" if names else "found no dates"
            if self.named:
                raise TableError(f"{option('dates')}: {reason}; give {_advice()} instead")
            newest = option("order", ORDERS[1], ORDERS[1])
            return slice(None), f"{reason}, so took the first row as the oldest; else give {newest}"
        best = max(orderings, key=_Ordering.resolution)
        rows = self._agreed_order(best)
        for other in orderings:
            if not any(_direction(one.times[rows]) > 0 for one in other.coarse):
                name = best.columns[0].name
                raise TableError(
                    f"the dates in {shown(name)} and in {shown(other.columns[0].name)} put the "
                    f"rows in different orders; choose one, as in {option('dates', name, name)}, "
                    f"or give {_advice()}"
                )
        return rows, _notice(best)

    def _orderings(self) -> list[_Ordering]:
        """Each column of full dates gives one. Months or hours alone give an uncertain one."""
        read = [
            (column, readings)
            for column in self.dates
            if (readings := self._readings(column)) and not np.isnan(readings[0].times).all()
        ]
        if self.named:
            groups = [read] if len(read) == len(self.dates) else []
        else:
            units = {column.unit for column, _ in read}
            # A week can straddle two months or years.
            used = [unit for unit in _PARTS if unit != "week" or not units & {"day", "yearday"}]
            parts = [pair for unit in used for pair in read if pair[0].unit == unit]
            groups = [[pair, *parts] for pair in read if pair[0].unit == "date"]
            if parts and not groups:
                column, readings = parts[0]
                groups = [[(column, [one._replace(sure=False) for one in readings]), *parts[1:]]]
        return [
            ordering
            for ordering in map(_ordering, groups)
            if ordering.readings and ordering.resolution()[0] > 1
        ]

    def _readings(self, column: Dates) -> list[Reading]:
        if column.cells.dtype.kind == "f":
            return [Reading(column.cells)]
        return _readings_of(column.cells.tolist(), self.date_format)

    def _agreed_order(self, ordering: _Ordering) -> np.ndarray:
        first, *others = ordering.readings
        for other in others:
            directions = _direction(first.times), _direction(other.times)
            same = np.array_equal(first.times, other.times, equal_nan=True)
            if directions[0] != directions[1] or not (directions[0] or same):
                forms = [one.format for one in (first, other) if one.format in _SPELLED]
                choices = " or ".join(option("date_format", form, form) for form in forms)
                row = int(np.argmax(np.abs(first.times - other.times) > 0))
                raise TableError(
                    f"{self._at(ordering, row)} can be read in two ways, which put the rows in "
                    f"different orders; give {choices or _advice()}"
                )
        times = first.times
        if direction := _direction(times):
            return np.arange(len(times))[::direction]
        rows = np.argsort(times, kind="stable")
        if np.isnan(times).any():
            fault = f"{self._at(ordering, int(np.isnan(times).argmax()))} is no date"
        elif len(ties := np.flatnonzero(np.diff(times[rows]) == 0)):
            earlier, later = rows[ties[0] : ties[0] + 2]
            fault = f"{self._at(ordering, later)} repeats {self.unit} {self.lines[earlier]}"
        else:
            return rows
        raise TableError(
            f"{fault}, and the rows are not in the order of their dates; "
            f"correct it, or give {_advice()}"
        )

    def _at(self, ordering: _Ordering, row: int) -> str:
        cell = ordering.columns[0].cells[row]
        written = isinstance(cell, str) and cell and len(ordering.columns) == 1
        place = f"{self.unit} {self.lines[row]}, column {ordering.name}"
        return f"{place}: {shown(cell) if written else 'the entry'}"


def _notice(ordering: _Ordering) -> str:
    times, form, _ = ordering.readings[0]
    done = {
        1: "took the rows as they are, since the oldest is first",
        -1: "reversed the rows, since the newest is first",
        0: "sorted the rows, since they are out of order",
    }[_direction(times)]
    notice = f"{done} by the dates in {ordering.name}"
    if len(ordering.readings) == 1 and form in _SPELLED:
        notice += f", read with the {_SPELLED[form]}"
    missing = int(np.isnan(times).sum())
    counts = {"no readable date": missing}
    counts["a repeated date"] = len(times) - missing - ordering.resolution()[0]
    return notice + "".join(
        f"; rows with {what} stay between their neighbours: {count:,}"
        for what, count in counts.items()
        if count
    )
