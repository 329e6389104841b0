"""Choose the columns of a table and their flags, and check that they can be fitted."""

import contextlib
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.messages import option
from lpjax.tables._dates import Timeline
from lpjax.tables._labels import RowLabel, find_row_labels
from lpjax.tables._table import (
    EMPTY,
    FLAGS,
    LIMITS,
    MIN_ROWS,
    Dates,
    RawColumn,
    RawTable,
    Table,
    TableError,
    listed,
    shown,
)

Choice = str | int
"""A position from 0, or text: a name, or else a position or a range that counts from 1."""

Meanings = str | Mapping[Choice | None, str] | None

_RANGE = re.compile(r"(\d{0,9}) *[-–] *(\d{0,9})", re.ASCII)
# The codes for the flags 0 and 1. A flag of -1 always means below.
_CODES = {"above": (0, 1), "below": (0, -1), "uncensored": (1, 0)}
_CODE_NAMES = {
    1: "censored (the true value is larger)",
    -1: "censored (the true value is smaller)",
    0: "uncensored",
}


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
    """The columns in use, their codes and their dates, with a notice for all that is left out."""
    notices = list(table.notices)
    if len(table.lines) < MIN_ROWS:
        raise TableError(f"too few rows: {len(table.lines)}, and {MIN_ROWS} are needed")
    for column in table.columns:
        _mark_missing(column, na)
    headings = [column.name for column in table.columns]
    excluded = set(_find_all("exclude", roles.exclude, headings))
    flags = _find_flags(roles.censored, roles.flag_means, headings)
    dated = _find_all("dates", roles.dates, headings)
    taken = {*dated, *(flag.position for flag in flags.values())}
    asked, labels, left_out = roles.columns, find_row_labels(table.columns), []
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
            _unique([j for j in positions if headings[j] == name], name)
    else:
        positions = [j for j in _find_all("columns", asked, headings) if j not in excluded | taken]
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
    missing = np.isnan(values)
    _check_complete_rows(chosen, values, missing)
    blank = missing.all(axis=1)
    for column in table.columns:
        if column.values is not None and blank.any():
            blank &= np.isnan(column.values)
    counts = Counter(column.name for column in chosen)
    names = [
        c.name if counts[c.name] == 1 else f"{c.name}_{table.columns.index(c) + 1}" for c in chosen
    ]
    notices += [notice for column in chosen for notice in column.notices]
    codes = _censoring_codes(table, flags, positions, notices)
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
    table: RawTable, dated: list[int], labels: dict[RawColumn, RowLabel], chosen: list[RawColumn]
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


def _mark_missing(column: RawColumn, na: Sequence[str]) -> None:
    """Apply codes for a missing value, such as -999 or inf, to numbers that never were text."""
    for word in na:
        with contextlib.suppress(ValueError):
            if column.values is not None:
                exact = True if column.signs is None else column.signs == 0
                column.values[(column.values == float(word)) & exact] = np.nan


def _emptiness(column: RawColumn) -> str | None:
    empty = column.values is not None and not column.problem and np.isnan(column.values).all()
    return EMPTY if empty else None


def _numbers(column: RawColumn, table: RawTable) -> np.ndarray:
    name = shown(column.name)
    if column.problem:
        raise TableError(column.problem)
    if column.values is None:
        raise TableError(f"column {name} holds {column.holds}; leave it out of {option('columns')}")
    if len(infinite := np.flatnonzero(np.isinf(column.values))):
        value = column.values[infinite[0]]
        raise TableError(
            f"{table.place(infinite[0], column)}: {value} is not finite; "
            f"correct it, or read it as missing with {option('na', value, [str(value)])}"
        )
    return column.values


def _check_complete_rows(chosen: list[RawColumn], values: np.ndarray, missing: np.ndarray) -> None:
    complete = np.count_nonzero(missing, axis=1) == 0
    if complete.sum() < MIN_ROWS:
        worst = chosen[missing.sum(axis=0).argmax()]
        raise TableError(
            f"too few complete rows: {complete.sum()}, and {MIN_ROWS} are needed; "
            f"column {shown(worst.name)} has the most missing values, "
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


def _find_all(argument: str, asked: Sequence[Choice], names: Sequence[str]) -> list[int]:
    """The positions from 0, in the order asked."""
    return [position for item in asked for position in _find(argument, item, names)]


def _unique(positions: list[int], name: str, argument: str = "columns") -> int:
    if len(positions) > 1:
        first, second = positions[:2]
        chosen = [first, second] if argument == "columns" else [second]
        example = option(argument, ",".join(str(j + 1) for j in chosen), chosen)
        raise TableError(
            f"columns {first + 1} and {second + 1} of the header are both named {shown(name)}; "
            f"rename one, or choose by position, as in {example}"
        )
    return positions[0]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def _find(argument: str, asked: Choice, names: Sequence[str]) -> Sequence[int]:
    """A name comes first, so that a column called 2-11 can be chosen."""
    if not isinstance(asked, str):
        return [_position(argument, asked, len(names))]
    matches = [j for j, name in enumerate(names) if name == asked]
    matches = matches or [j for j, name in enumerate(names) if _folded(name) == _folded(asked)]
    matches = matches or [j for j in range(len(names)) if str(j + 1) == asked.strip()]
    if matches:
        return [_unique(matches, names[matches[0]], argument)]
    if (ends := _RANGE.fullmatch(asked.strip())) and any(ends.groups()):
        return _span(argument, ends[1], ends[2], len(names))
    raise TableError(f"{option(argument)}: there is no column {shown(asked)} among {listed(names)}")


def _position(argument: str, asked: Any, width: int) -> int:
    integer = isinstance(asked, numbers.Integral) and not isinstance(asked, bool)
    if not integer or not 0 <= int(asked) < width:
        raise TableError(
            f"{option(argument)} takes names, or positions from 0 to {width - 1}, not {asked!r}"
        )
    return int(asked)


def _span(argument: str, first: str, last: str, width: int) -> range:
    asked = option(argument, f"{first}-{last}", f"{first}-{last}")
    if not first:  # cut reads it one way, and R the other.
        raise TableError(
            f"{asked} is ambiguous: give 1-{last} for the columns up to it, "
            f"or {option('exclude', last, last)} for all the others"
        )
    low, high = int(first), int(last or width)
    if not 1 <= low <= high <= width:
        raise TableError(f"{asked}: a range must rise, within the columns 1 to {width}")
    return range(low - 1, high)


class Flag(NamedTuple):
    position: int
    means: str


def _find_flags(
    censored: Mapping[Choice, Choice], means: Meanings, headings: Sequence[str]
) -> dict[int, Flag]:
    """The flag of each column that has one."""
    positions = {}
    for name, flag in censored.items():
        first, *others = _find_all("censored", [flag], headings)
        if others:
            raise TableError(f"{option('censored')}: {shown(flag)} must be one column of flags")
        positions |= dict.fromkeys(_find_all("censored", [name], headings), first)
    given = means if isinstance(means, Mapping) else {} if means is None else {None: means}
    meant: dict[int | None, str] = {}
    for name, meaning in given.items():
        if not isinstance(meaning, str) or meaning not in _CODES:
            allowed = "above, below or uncensored"
            raise TableError(f"{option('flag_means')} must be {allowed}, not {meaning!r}")
        for j in [None] if name is None else _find_all("flag_means", [name], headings):
            if not positions or j not in (None, *positions, *positions.values()):
                raise TableError(f"{option('flag_means')} needs a flag from {option('censored')}")
            meant[j] = meaning
    return {
        j: Flag(flag, meant.get(j) or meant.get(flag) or meant.get(None, "above"))
        for j, flag in positions.items()
    }


def _censoring_codes(
    table: RawTable, flags: dict[int, Flag], positions: list[int], notices: list[str]
) -> np.ndarray | None:
    """A code for each value of the chosen columns, with a notice for each source of them."""
    for j in flags.keys() - positions:
        name = shown(table.columns[j].name)
        raise TableError(f"{option('censored')} names {name}, which is not a column in use")
    if not flags and all(table.columns[j].signs is None for j in positions):
        return None
    codes = np.zeros((len(table.lines), len(positions)), np.int8)
    for own, j in zip(codes.T, positions, strict=True):
        column = table.columns[j]
        assert column.values is not None
        present = ~np.isnan(column.values)
        of_all = f"of {present.sum():,} values in {shown(column.name)}"
        if j in flags:
            flagged, meaning = _from_flags(table, column, flags[j], present)
            own[:] = flagged
            notices.append(f"{np.count_nonzero(own):,} {of_all} are censored by {meaning}")
        if column.signs is not None:
            if (opposed := own * column.signs < 0).any():
                source = table.columns[flags[j].position]
                raise TableError(
                    f"{table.place(int(opposed.argmax()), column)}: its sign and its flag in "
                    f"{shown(source.name)} censor it from opposite sides; "
                    f"correct one, or give {option('flag_means')}"
                )
            own[:] = np.where(column.signs, column.signs, own)
            counts = {"below": np.sum(column.signs < 0), "above": np.sum(column.signs > 0)}
            sides = " and ".join(f"{count:,} {side}" for side, count in counts.items() if count)
            notices.append(
                f"{np.count_nonzero(column.signs):,} {of_all} are censored by a sign such as < or "
                f">: {sides} the number given"
                + f"; with the flags, {np.count_nonzero(own):,} are censored"
                * (j in flags)
            )
    return codes


def _from_flags(
    table: RawTable, column: RawColumn, flag: Flag, present: np.ndarray
) -> tuple[np.ndarray, str]:
    """The codes, and in words what the flags were taken to mean."""
    source = table.columns[flag.position]
    allowed = f"a flag for {shown(column.name)} must be 0, 1, -1, true, false, yes, no or blank"
    given = np.full(len(present), np.nan) if source.holds == EMPTY else source.values
    if given is None or source.problem or source.signs is not None:
        row, word = source.first_word or (None, None)
        place = f"{table.unit} {row}, " if word else ""
        found = f", not {shown(word)}" if word else ""
        raise TableError(f"{place}column {shown(source.name)}: {allowed}{found}")
    blank = present & np.isnan(given)
    if (bad := present & ~blank & ~np.isin(given, (-1, 0, 1))).any():
        row = int(bad.argmax())
        raise TableError(f"{table.place(row, source)}: {allowed}, not {given[row]:g}")
    of_zero, of_one = _CODES[flag.means]
    # Where only the 1s are written, a blank stands for 0. Beside written 0s it says nothing.
    of_blank = 0 if np.any(given == 0) else of_zero
    cases = [~present, blank, given == 0, given == 1]
    meaning = f"{shown(source.name)}, where 1 or true was read as {_CODE_NAMES[of_one]}"
    if of_zero and np.any(given == 0):
        meaning += f", and 0 or false as {_CODE_NAMES[of_zero]}"
    if np.any(present & (given == -1)):
        meaning += f", and -1 as {_CODE_NAMES[-1]}"
    if blank.any():
        meaning += f", and a blank ({blank.sum():,} in all) as {_CODE_NAMES[of_blank]}"
    if flag.means == "above":
        meaning += f"; {option('flag_means')} gives 1 another meaning"
    return np.select(cases, [0, of_blank, of_zero, of_one], -1), meaning
