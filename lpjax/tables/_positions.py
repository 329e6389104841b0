"""Find the columns that an option names, by name, position or range of positions."""

import re
import unicodedata
from collections.abc import Sequence

from lpjax.cli._errors import UsageError
from lpjax.tables._table import listed, shown

_RANGE = re.compile(r"(\d{0,9}) *[-–] *(\d{0,9})", re.ASCII)


def find_all(option: str, asked: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions from 0, in the order asked."""
    return [position for item in asked for position in _find(option, item, names)]


def only(positions: list[int], name: str, option: str = "--columns") -> int:
    if len(positions) > 1:
        first, second = positions[0] + 1, positions[1] + 1
        example = f"{first},{second}" if option == "--columns" else second
        raise UsageError(
            f"columns {first} and {second} of the header are both named {shown(name)}; "
            f"rename one, or choose by position, as in {option} {example}"
        )
    return positions[0]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(name.split())).casefold()


def _find(option: str, asked: str, names: Sequence[str]) -> Sequence[int]:
    """A name comes first, so that a column called 2-11 can be chosen."""
    matches = [j for j, name in enumerate(names) if name == asked]
    matches = matches or [j for j, name in enumerate(names) if _folded(name) == _folded(asked)]
    matches = matches or [j for j in range(len(names)) if str(j + 1) == asked.strip()]
    if matches:
        return [only(matches, names[matches[0]], option)]
    if (ends := _RANGE.fullmatch(asked.strip())) and any(ends.groups()):
        return _span(option, ends[1], ends[2], len(names))
    raise UsageError(f"{option}: there is no column {shown(asked)} among {listed(names)}")


def _span(option: str, first: str, last: str, width: int) -> range:
    if not first:  # cut reads it one way, and R the other.
        raise UsageError(
            f"{option} -{last} is ambiguous: give 1-{last} for the columns up to it, "
            f"or --exclude {last} for all the others"
        )
    low, high = int(first), int(last or width)
    if not 1 <= low <= high <= width:
        raise UsageError(
            f"{option} {first}-{last}: a range must rise, within the columns 1 to {width}"
        )
    return range(low - 1, high)
