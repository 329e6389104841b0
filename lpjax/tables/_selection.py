"""Choose the columns of a table, and check that they can be fitted."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.options import option
from lpjax.tables import _limits as limits
from lpjax.tables._censoring import Meanings, censoring_codes, find_flags
from lpjax.tables._labels import Label, labels_among
from lpjax.tables._positions import Choice, find_all, only
from lpjax.tables._table import (
    EMPTY,
    FLAGS,
    LIMITS,
    Column,
    Dates,
    RawTable,
    Table,
    TableError,
    listed,
    shown,
)
from lpjax.tables._time_order import Timeline


class Roles(NamedTuple):
    """What the user says of the columns and of the order of the rows."""

    columns: Sequence[Choice] | None
    exclude: Sequence[Choice]
    censored: Mapping[Choice, Choice]
    flag_means: Meanings
    dates: Sequence[Choice]
    date_format: str | None
    order: str | None


def select(table: RawTable, roles: Roles, na: Sequence[str]) -> Table:
    notices = list(table.notices)
    if len(table.lines) < limits.MIN_ROWS:
        raise TableError(f"too few rows: {len(table.lines)}, and {limits.MIN_ROWS} are needed")
    for column in table.columns:
        _blank_out(column, na)
    headings = [column.name for column in table.columns]
    excluded = set(find_all("exclude", roles.exclude, headings))
    flags = find_flags(roles.censored, roles.flag_means, headings)
    dated = find_all("dates", roles.dates, headings)
    taken = {*dated, *(flag.position for flag in flags.values())}
    asked, labels, left_out = roles.columns, labels_among(table.columns), []
    if asked is None:
        positions = []
        for j, column in enumerate(table.columns):
            if j in taken:
                continue
            label = labels.get(column)
            if j in excluded:
                left_out.append(f"{shown(column.name)} (by {option('exclude')})")
            elif holds := column.holds or (label and label.holds) or _emptiness(column):
                left_out.append(f"{shown(column.name)} ({holds})")
                notice = f"left out the column {shown(column.name)}, which holds {holds}"
                if holds == FLAGS:
                    notice += f"; {option('censored')} can read it as flags"
                elif label or holds == LIMITS:
                    notice += f"; {option('columns')} can choose it"
                notices.append(notice)
            else:
                positions.append(j)
        for name in dict.fromkeys(headings[j] for j in positions):
            only([j for j in positions if headings[j] == name], name)
    else:
        positions = [j for j in find_all("columns", asked, headings) if j not in excluded | taken]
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
    notices += [notice for column in chosen for notice in column.notices]
    codes = censoring_codes(table, flags, positions, notices)
    kept = ~blank if blank.any() else slice(None)
    if blank.any():
        first = f"{table.unit} {table.lines[int(blank.argmax())]}"
        notices.append(f"left out rows without a number: {blank.sum():,}, the first in {first}")
    dates = [
        found._replace(cells=found.cells[kept]) for found in _dates(table, dated, labels, chosen)
    ]
    lines = np.asarray(table.lines)[kept]
    timeline = Timeline(dates, lines, table.unit, roles.order, roles.date_format, bool(dated))
    return Table(names, values[kept], notices, None if codes is None else codes[kept], timeline)


def _dates(
    table: RawTable, dated: list[int], labels: dict[Column, Label], chosen: list[Column]
) -> Iterator[Dates]:
    """The columns that were named as dates, or else all that hold some and are no variables."""
    others = [column for column in table.columns if column not in chosen]
    for column in [table.columns[j] for j in dated] or others:
        if found := column.dates or (labels[column].dates if column in labels else None):
            yield found
        elif dated and column.values is not None and not column.problem:
            yield Dates(column.name, column.values)
        elif dated:
            raise TableError(
                f"{option('dates')}: the column {shown(column.name)} holds no dates that can be "
                f"read; give {option('order')} instead"
            )


def _blank_out(column: Column, na: Sequence[str]) -> None:
    """Apply gaps such as -999 or inf to numbers that never were text."""
    for word in na:
        with contextlib.suppress(ValueError):
            if column.values is not None:
                exact = True if column.signs is None else column.signs == 0
                column.values[(column.values == float(word)) & exact] = np.nan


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
            f"{table.place(infinite[0], column)}: {value} is not finite; "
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
            + f", or read it as flags with {option('censored')}"
            * bool(first[j] == 1)
        )
