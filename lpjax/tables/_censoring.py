"""The codes of censored values, from columns of flags and from cells such as <0.5."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.options import option
from lpjax.tables._positions import Choice, find_all
from lpjax.tables._table import EMPTY, Column, RawTable, TableError, shown

Meanings = str | Mapping[Choice | None, str] | None

# The codes for the flags 0 and 1. A flag of -1 always means below.
_CODES = {"above": (0, 1), "below": (0, -1), "uncensored": (1, 0)}
_SPELLED = {
    1: "censored (the true value is larger)",
    -1: "censored (the true value is smaller)",
    0: "uncensored",
}


class Flag(NamedTuple):
    position: int
    means: str


def find_flags(
    censored: Mapping[Choice, Choice], means: Meanings, headings: Sequence[str]
) -> dict[int, Flag]:
    """The flag of each column that has one."""
    positions = {}
    for name, flag in censored.items():
        first, *others = find_all("censored", [flag], headings)
        if others:
            raise TableError(f"{option('censored')}: {shown(flag)} must be one column of flags")
        positions |= dict.fromkeys(find_all("censored", [name], headings), first)
    given = means if isinstance(means, Mapping) else {} if means is None else {None: means}
    meant: dict[int | None, str] = {}
    for name, meaning in given.items():
        if not isinstance(meaning, str) or meaning not in _CODES:
            allowed = "above, below or uncensored"
            raise TableError(f"{option('flag_means')} must be {allowed}, not {meaning!r}")
        for j in [None] if name is None else find_all("flag_means", [name], headings):
            if not positions or j not in (None, *positions, *positions.values()):
                raise TableError(f"{option('flag_means')} needs a flag from {option('censored')}")
            meant[j] = meaning
    return {
        j: Flag(flag, meant.get(j) or meant.get(flag) or meant.get(None, "above"))
        for j, flag in positions.items()
    }


def censoring_codes(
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
    table: RawTable, column: Column, flag: Flag, present: np.ndarray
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
    meaning = f"{shown(source.name)}, where 1 or true was read as {_SPELLED[of_one]}"
    if of_zero and np.any(given == 0):
        meaning += f", and 0 or false as {_SPELLED[of_zero]}"
    if np.any(present & (given == -1)):
        meaning += f", and -1 as {_SPELLED[-1]}"
    if blank.any():
        meaning += f", and a blank ({blank.sum():,} in all) as {_SPELLED[of_blank]}"
    if flag.means == "above":
        meaning += f"; {option('flag_means')} gives 1 another meaning"
    return np.select(cases, [0, of_blank, of_zero, of_one], -1), meaning
