"""Choose the columns of a table, and check that they can be fitted."""

import contextlib
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lpjax.cli.errors import UsageError
from lpjax.cli.reading import limits
from lpjax.cli.reading.table import DATES, EMPTY, INDEX, Column, Data, Table, listed, shown

CALENDAR_NAMES = {"year", "month", "date", "timestamp"}


def select(table: Table, asked: Sequence[str] | None, na: Sequence[str]) -> Data:
    notices = list(table.notices)
    if len(table.lines) < limits.MIN_ROWS:
        raise UsageError(f"too few rows: {len(table.lines)}, and {limits.MIN_ROWS} are needed")
    for column in table.columns:
        _blank_out(column, na)
    left_out = []
    if asked is None:
        chosen = []
        for column in table.columns:
            if holds := column.holds or _unfit_content(column):
                left_out.append(f"{shown(column.name)} ({holds})")
                notices.append(f"left out the column {shown(column.name)}, which holds {holds}")
            else:
                chosen.append(column)
        for name, count in Counter(column.name for column in chosen).items():
            if count > 1:
                _only([j for j, column in enumerate(table.columns) if column.name == name], name)
    else:
        positions = [_find(name, table.columns) for name in asked]
        if len(set(positions)) < len(positions):
            raise UsageError(f"--columns names a column twice: {listed(asked)}")
        chosen = [table.columns[j] for j in positions]

    arrays = [_numbers(column, table) for column in chosen]
    if len(chosen) < 2:
        found = listed([column.name for column in chosen]) or "none"
        others = f"; left out: {', '.join(left_out[:5])}" if left_out else ""
        raise UsageError(
            f"at least two numeric columns are needed, and it has {found}{others}; "
            "check --columns and --delimiter"
        )
    values = np.column_stack(arrays)
    gaps = np.isnan(values)
    _check_complete_rows(chosen, values, gaps)
    blank = gaps.all(axis=1)
    for column in table.columns:
        if column.values is not None and blank.any():
            blank &= np.isnan(column.values)
    counts = Counter(column.name for column in chosen)
    names = [
        c.name if counts[c.name] == 1 else f"{c.name}_{table.columns.index(c) + 1}" for c in chosen
    ]
    return Data(names, values[~blank] if blank.any() else values, notices)


def _blank_out(column: Column, na: Sequence[str]) -> None:
    """Apply gaps such as -999 or inf to numbers that never were text."""
    for word in na:
        with contextlib.suppress(ValueError):
            if column.values is not None:
                column.values[column.values == float(word)] = np.nan


def _unfit_content(column: Column) -> str | None:
    if column.values is None or column.problem:
        return None
    values = column.values[~np.isnan(column.values)]
    if not len(values):
        return EMPTY
    if column.name.casefold() in CALENDAR_NAMES and np.all(values == np.floor(values)):
        return DATES
    counts = values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))
    return INDEX if counts and len(values) >= limits.MIN_ROWS else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def _find(asked: str, columns: list[Column]) -> int:
    names = [column.name for column in columns]
    matches = [j for j, name in enumerate(names) if name == asked]
    matches = matches or [j for j, name in enumerate(names) if _folded(name) == _folded(asked)]
    matches = matches or [j for j in range(len(names)) if str(j + 1) == asked.strip()]
    if not matches:
        raise UsageError(f"--columns: there is no column {shown(asked)} among {listed(names)}")
    return _only(matches, names[matches[0]])


def _only(positions: list[int], name: str) -> int:
    if len(positions) > 1:
        first, second = positions[0] + 1, positions[1] + 1
        raise UsageError(
            f"columns {first} and {second} of the header are both named {shown(name)}; "
            f"rename one, or choose by position, as in --columns {first},{second}"
        )
    return positions[0]


def _numbers(column: Column, table: Table) -> np.ndarray:
    name = shown(column.name)
    if column.problem:
        raise UsageError(column.problem)
    if column.values is None:
        raise UsageError(f"column {name} holds {column.holds}; leave it out of --columns")
    if len(infinite := np.flatnonzero(np.isinf(column.values))):
        value = column.values[infinite[0]]
        raise UsageError(
            f"{table.unit} {table.lines[infinite[0]]}, column {name}: {value} is not finite; "
            f"correct it, or read it as a gap with --na={value}"
        )
    return column.values


def _check_complete_rows(chosen: list[Column], values: np.ndarray, gaps: np.ndarray) -> None:
    complete = np.count_nonzero(gaps, axis=1) == 0
    if complete.sum() < limits.MIN_ROWS:
        worst = chosen[gaps.sum(axis=0).argmax()]
        raise UsageError(
            f"too few complete rows: {complete.sum()}, and {limits.MIN_ROWS} are needed; "
            f"column {shown(worst.name)} has the most gaps, and --columns can leave it out"
        )
    first = values[complete.argmax()]
    constant = (values == first).all(axis=0, where=complete[:, None])
    if constant.any():
        j = int(constant.argmax())
        raise UsageError(
            f"column {shown(chosen[j].name)} is constant: {first[j]:g} in every complete row; "
            "leave it out with --columns"
        )
