"""Put the rows of a table in the order of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.options import option
from lpjax.tables._dates import Reading, readings_of
from lpjax.tables._table import Dates, TableError, listed, shown

ORDERS = ("oldest-first", "newest-first")
# The parts of a date, from the coarsest.
_PARTS = ("quarter", "month", "week", "yearday", "day", "hour", "minute", "second", "time")
_SPELLED = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class _Clock(NamedTuple):
    """A column of dates with the columns that refine it, and each way to read them."""

    columns: list[Dates]
    readings: list[Reading]
    coarse: list[Reading]  # Of the first column alone.

    @property
    def name(self) -> str:
        return listed([column.name for column in self.columns])

    def fineness(self) -> tuple[int, int]:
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


def _clock(columns: Sequence[tuple[Dates, list[Reading]]]) -> _Clock:
    (_, own), *parts = columns
    finer = [readings[0].times for _, readings in parts]
    found = [one._replace(times=_joined([one.times, *finer])) for one in own]
    # A doubtful reading may confirm an order, but is no ground for sorting.
    if any(_direction(one.times) for one in found) or not any(one.sure for one in found):
        found = [one for one in found if one.sure or _direction(one.times)]
    return _Clock([column for column, _ in columns], found, own)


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
        clocks = self._clocks()
        if not clocks:
            names = listed([column.name for column in self.dates])
            reason = f"found no order of time in {names}" if names else "found no dates"
            if self.named:
                raise TableError(f"{option('dates')}: {reason}; give {_advice()} instead")
            newest = option("order", ORDERS[1], ORDERS[1])
            return slice(None), f"{reason}, so took the first row as the oldest; else give {newest}"
        best = max(clocks, key=_Clock.fineness)
        rows = self._agreed_order(best)
        for other in clocks:
            if not any(_direction(one.times[rows]) > 0 for one in other.coarse):
                name = best.columns[0].name
                raise TableError(
                    f"the dates in {shown(name)} and in {shown(other.columns[0].name)} put the "
                    f"rows in different orders; choose one, as in {option('dates', name, name)}, "
                    f"or give {_advice()}"
                )
        return rows, _notice(best)

    def _clocks(self) -> list[_Clock]:
        """Each column of whole dates gives one. Months or hours alone give a doubtful one."""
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
            clock for clock in map(_clock, groups) if clock.readings and clock.fineness()[0] > 1
        ]

    def _readings(self, column: Dates) -> list[Reading]:
        if column.cells.dtype.kind == "f":
            return [Reading(column.cells)]
        return readings_of(column.cells.tolist(), self.date_format)

    def _agreed_order(self, clock: _Clock) -> np.ndarray:
        first, *others = clock.readings
        for other in others:
            directions = _direction(first.times), _direction(other.times)
            same = np.array_equal(first.times, other.times, equal_nan=True)
            if directions[0] != directions[1] or not (directions[0] or same):
                forms = [one.format for one in (first, other) if one.format in _SPELLED]
                choices = " or ".join(option("date_format", form, form) for form in forms)
                row = int(np.argmax(np.abs(first.times - other.times) > 0))
                raise TableError(
                    f"{self._at(clock, row)} can be read in two ways, which put the rows in "
                    f"different orders; give {choices or _advice()}"
                )
        times = first.times
        if direction := _direction(times):
            return np.arange(len(times))[::direction]
        rows = np.argsort(times, kind="stable")
        if np.isnan(times).any():
            fault = f"{self._at(clock, int(np.isnan(times).argmax()))} is no date"
        elif len(ties := np.flatnonzero(np.diff(times[rows]) == 0)):
            earlier, later = rows[ties[0] : ties[0] + 2]
            fault = f"{self._at(clock, later)} repeats {self.unit} {self.lines[earlier]}"
        else:
            return rows
        raise TableError(
            f"{fault}, and the rows are not in the order of their dates; "
            f"correct it, or give {_advice()}"
        )

    def _at(self, clock: _Clock, row: int) -> str:
        cell = clock.columns[0].cells[row]
        written = isinstance(cell, str) and cell and len(clock.columns) == 1
        place = f"{self.unit} {self.lines[row]}, column {clock.name}"
        return f"{place}: {shown(cell) if written else 'the entry'}"


def _notice(clock: _Clock) -> str:
    times, form, _ = clock.readings[0]
    done = {
        1: "took the rows as they are, since the oldest is first",
        -1: "reversed the rows, since the newest is first",
        0: "sorted the rows, since they are out of order",
    }[_direction(times)]
    notice = f"{done} by the dates in {clock.name}"
    if len(clock.readings) == 1 and form in _SPELLED:
        notice += f", read with the {_SPELLED[form]}"
    missing = int(np.isnan(times).sum())
    counts = {"no readable date": missing}
    counts["a repeated date"] = len(times) - missing - clock.fineness()[0]
    return notice + "".join(
        f"; rows with {what} stay between their neighbours: {count:,}"
        for what, count in counts.items()
        if count
    )
