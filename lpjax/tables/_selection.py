"""Choose the columns of a table, and check that they can be fitted."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lpjax._base.options import option
from lpjax.tables import _limits as limits
from lpjax.tables._labels import labels_among
from lpjax.tables._positions import Choice, find_all, only
from lpjax.tables._table import EMPTY, Column, RawTable, Table, TableError, listed, shown


def select(
    table: RawTable,
    asked: Sequence[Choice] | None,
    exclude: Sequence[Choice],
    na: Sequence[str],
    censored: Mapping[Choice, Choice],
) -> Table:
    notices = list(table.notices)
    if len(table.lines) < limits.MIN_ROWS:
        raise TableError(f"too few rows: {len(table.lines)}, and {limits.MIN_ROWS} are needed")
    for column in table.columns:
        _blank_out(column, na)
    headings = [column.name for column in table.columns]
    excluded = set(find_all("exclude", exclude, headings))
    flags = {
        j: _flag_of(flag, headings)
        for name, flag in censored.items()
        for j in find_all("censored", [name], headings)
    }
    left_out = []
    if asked is None:
        positions, labels = [], labels_among(table.columns)
        for j, column in enumerate(table.columns):
            if j in flags.values():
                continue
            if j in excluded:
                left_out.append(f"{shown(column.name)} (by {option('exclude')})")
            elif holds := column.holds or labels.get(column) or _emptiness(column):
                left_out.append(f"{shown(column.name)} ({holds})")
                notice = f"left out the column {shown(column.name)}, which holds {holds}"
                notices.append(notice + f"; {option('columns')} can choose it" * (column in labels))
            else:
                positions.append(j)
        for name in dict.fromkeys(headings[j] for j in positions):
            only([j for j in positions if headings[j] == name], name)
    else:
        positions = [
            j
            for j in find_all("columns", asked, headings)
            if j not in excluded | set(flags.values())
        ]
        if len(set(positions)) < len(positions):
            raise TableError(f"{option('columns')} names a column twice: {listed(asked)}")
    chosen = [table.columns[j] for j in positions]

    arrays = [_numbers(column, table) for column in chosen]
    if len(chosen) < 2:
        found = listed([column.name for column in chosen]) or "none"
        others = f"; left out: {', '.join(left_out[:5])}" if left_out else ""
        raise TableError(
            f"at least two numeric columns are needed, and it has {found}{others}; "
            f"check {option('columns')} and {option('delimiter')}"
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
    codes = _codes(table, flags, positions, gaps)[~blank] if flags else None
    return Table(names, values[~blank] if blank.any() else values, notices, codes)


def _flag_of(flag: Choice, headings: Sequence[str]) -> int:
    first, *others = find_all("censored", [flag], headings)
    if others:
        raise TableError(f"{option('censored')}: {shown(flag)} must be one column of flags")
    return first


def _codes(
    table: RawTable, flags: dict[int, int], positions: list[int], gaps: np.ndarray
) -> np.ndarray:
    codes = np.zeros(gaps.shape, np.int8)
    for column, flag in flags.items():
        name, source = shown(table.columns[column].name), table.columns[flag]
        if column not in positions:
            raise TableError(f"{option('censored')} names {name}, which is not a column in use")
        if source.values is None or source.problem:
            raise TableError(f"the flags in {shown(source.name)} must be the numbers 0, 1 or -1")
        given = np.where(gaps[:, positions.index(column)], 0, source.values)
        if len(bad := np.flatnonzero(~np.isin(given, (-1, 0, 1)))):
            raise TableError(
                f"{table.unit} {table.lines[bad[0]]}, column "
                f"{shown(source.name)}: a flag for {name} "
                f"must be 0 (seen), 1 (above the value) or -1 (below it), not {given[bad[0]]:g}"
            )
        codes[:, positions.index(column)] = given
    return codes


def _blank_out(column: Column, na: Sequence[str]) -> None:
    """Apply gaps such as -999 or inf to numbers that never were text."""
    for word in na:
        with contextlib.suppress(ValueError):
            if column.values is not None:
                column.values[column.values == float(word)] = np.nan


def _emptiness(column: Column) -> str | None:
    empty = column.values is not None and not column.problem and np.isnan(column.values).all()
    return EMPTY if empty else None


def _numbers(column: Column, table: RawTable) -> np.ndarray:
    name = shown(column.name)
    if column.problem:
        raise TableError(column.problem)
    if column.values is None:
        raise TableError(f"column {name} holds {column.holds}; leave it out of {option('columns')}")
    if len(infinite := np.flatnonzero(np.isinf(column.values))):
        value = column.values[infinite[0]]
        raise TableError(
            f"{table.unit} {table.lines[infinite[0]]}, column {name}: {value} is not finite; "
            f"correct it, or read it as a gap with {option('na', value, [str(value)])}"
        )
    return column.values


def _check_complete_rows(chosen: list[Column], values: np.ndarray, gaps: np.ndarray) -> None:
    complete = np.count_nonzero(gaps, axis=1) == 0
    if complete.sum() < limits.MIN_ROWS:
        worst = chosen[gaps.sum(axis=0).argmax()]
        raise TableError(
            f"too few complete rows: {complete.sum()}, and {limits.MIN_ROWS} are needed; "
            f"column {shown(worst.name)} has the most gaps, "
            f"and {option('exclude')} can leave it out"
        )
    first = values[complete.argmax()]
    constant = (values == first).all(axis=0, where=complete[:, None])
    if constant.any():
        j = int(constant.argmax())
        raise TableError(
            f"column {shown(chosen[j].name)} is constant: {first[j]:g} in every complete row; "
            f"leave it out with {option('exclude')} or {option('columns')}"
        )
