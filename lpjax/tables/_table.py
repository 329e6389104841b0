"""What the readers of the formats take and give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

Cell = str | float  # A float comes from a spreadsheet and needs no parsing.
Row = tuple[int, Sequence[Cell]]  # The line number and the cells.

TEXT, DATES, INDEX, EMPTY = "text", "dates", "a row index", "no values"
IDENTIFIERS, FLAGS = "identifiers", "true or false"


@dataclass(frozen=True, eq=False)
class Table:
    """The result of `read_table`. It serves as an array, and as a table with names."""

    columns: list[str]
    values: np.ndarray
    """Of shape (rows, columns) in float64, with NaN for a gap."""
    notices: list[str]
    """A line for each thing that was skipped or assumed."""
    censored: np.ndarray | None = None
    """A code for each value, if columns of flags were named."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def log_returns(self) -> "Table":
        """log(price/the row before's) for each column, in one row fewer. A gap makes two gaps."""
        if self.censored is not None:
            raise ValueError("log returns cannot be taken of censored values")
        if (bad := self.values <= 0).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"log returns need positive prices, but the column {shown(self.columns[column])} "
                f"has {self.values[row, column]:g}: it may hold returns already"
            )
        return Table(self.columns, np.diff(np.log(self.values), axis=0), self.notices)


@dataclass(frozen=True)
class Settings:
    """The user's answers to what a file leaves open."""

    encoding: str | None
    decimal: str | None
    sheet: str | None
    delimiter: str | None
    header_line: int | None
    na: Sequence[str]
    skip_ragged: bool


@dataclass(eq=False)
class Column:
    name: str
    values: np.ndarray | None  # None where the cells are not numbers.
    holds: str | None = None  # Why it is left out unless asked for.
    problem: str | None = None  # An error only if the column is used.


class RawTable(NamedTuple):
    """All the columns of a file, before any are chosen."""

    columns: list[Column]
    lines: Sequence[int] | np.ndarray  # Where each row is in the file.
    unit: str  # "line" or "row"
    notices: list[str]


def shortened(text: str) -> str:
    return text if len(text) <= 40 else text[:37] + "..."


def shown(cell: Cell) -> str:
    """Quote a user's text so that a message stays one short line."""
    return repr(shortened(str(cell)))


def listed(names: Sequence[Cell]) -> str:
    return ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")


class TableError(ValueError):
    """A refusal of ours, as opposed to the `ValueError` of a parser that met a damaged file."""
