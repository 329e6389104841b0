"""Find the columns that an argument names, by name, position or range of positions."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from lpjax._base.options import option
from lpjax.tables._table import TableError, listed, shown

Choice = str | int
"""A position from 0, or text: a name, or else a position or a range that counts from 1."""

_RANGE = re.compile(r"(\d{0,9}) *[-–] *(\d{0,9})", re.ASCII)


def find_all(argument: str, asked: Sequence[Choice], names: Sequence[str]) -> list[int]:
    """The positions from 0, in the order asked."""
    return [position for item in asked for position in _find(argument, item, names)]


def only(positions: list[int], name: str, argument: str = "columns") -> int:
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
        return [only(matches, names[matches[0]], argument)]
    if (ends := _RANGE.fullmatch(asked.strip())) and any(ends.groups()):
        return _span(argument, ends[1], ends[2], len(names))
    raise TableError(f"{option(argument)}: there is no column {shown(asked)} among {listed(names)}")


def _position(argument: str, asked: Any, width: int) -> int:
    whole = isinstance(asked, numbers.Integral) and not isinstance(asked, bool)
    if not whole or not 0 <= int(asked) < width:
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
