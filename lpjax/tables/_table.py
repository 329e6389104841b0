"""The table that a user gets, the raw one that each format's reader gives, and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lpjax.inference._data import as_numbers

if TYPE_CHECKING:
    from lpjax.tables._dates import Timeline


Cell = str | float  # A float comes from a spreadsheet and needs no parsing.
Row = tuple[int, Sequence[Cell]]  # The line number and the cells.

# What a column holds if it is left out, in the words of the notices.
TEXT, DATES, INDEX, EMPTY = "text", "dates", "a row index", "no values"
IDENTIFIERS, FLAGS, LIMITS = "identifiers", "true or false", "only limits such as <5"

MIN_ROWS = 10
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000
MAX_VALUES = 50_000_000
MAX_FILE_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 250_000_000  # Unpacked: a sheet is loaded whole.
MAX_NPY_HEADER_BYTES = 1_000_000  # NumPy's own limit stops at about 500 fields.
MAX_SHEET_CELLS = 10_000_000
HEAD_ROWS = 200  # The rows in which the delimiter and the header are looked for.


@dataclass(frozen=True, eq=False)
class Table:
    """The result of `read_table`. It serves as an array, and as a table with names.

    `compare` and `Model.from_data` take its names and its codes of censoring with it.
    """

    columns: list[str]
    """The names. Columns that have none are called x1, x2 and so on."""
    values: np.ndarray
    """Of shape (rows, columns) in float64, with NaN for a missing value."""
    notices: list[str]
    """A line for each thing that was skipped or assumed."""
    censored: np.ndarray | None = None
    """For each value 1 if the true one is larger, -1 if it is smaller, and 0 if it is uncensored.

    It is None unless columns of flags were named or a cell is written as <0.5.
    """
    _timeline: "Timeline | None" = field(default=None, repr=False)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(as_numbers("values", self.values), dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def log_returns(self) -> "Table":
        """The log of each price over the one before it, oldest first and in one row fewer.

        The prices must be positive and uncensored, and a missing one makes two returns missing.

        The rows are kept, reversed or sorted by the file's dates, unless `read_table` was given an
        `order`. With neither, the first row is the oldest. A last notice says which applied. A row
        whose date is repeated or unreadable stays between its neighbours if the other dates rise
        or fall. Dates that leave the order open raise `ValueError`.
        """
        if self.censored is not None and self.censored.any():
            counts = np.count_nonzero(self.censored, axis=0)
            raise ValueError(
                "log returns cannot be taken of censored values, and the column "
                f"{shown(self.columns[counts.argmax()])} has {counts.max():,}"
            )
        prices = np.asarray(self)
        if (bad := prices <= 0).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"log returns need positive prices, but the column {shown(self.columns[column])} "
                f"has {prices[row, column]:g}: it may hold returns already"
            )
        rows, notice = slice(None), "took the first row as the oldest"
        # After `dataclasses.replace`, the dates may belong to other rows.
        if self._timeline is not None and len(self._timeline.lines) == len(prices):
            rows, notice = self._timeline.oldest_first()
        returns = np.diff(np.log(prices[rows]), axis=0)
        return Table(self.columns, returns, [*self.notices, f"for the returns, {notice}"])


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
class RawColumn:
    name: str
    values: np.ndarray | None  # None where the cells are not numbers.
    holds: str | None = None  # Why it is left out unless asked for.
    problem: str | None = None  # An error only if the column is used.
    signs: np.ndarray | None = None  # -1 for a cell such as <5, and 1 for >5, if there is any.
    notices: list[str] = field(default_factory=list)  # What was assumed of its cells.
    dates: "Dates | None" = None  # For dates that are not plain numbers.
    first_word: tuple[int, Cell] | None = None  # Its line and text, passing over yes and no.


class Dates(NamedTuple):
    """A column that tells the time."""

    name: str
    cells: np.ndarray  # Text, or floats that rise with time.
    unit: str = "date"  # Or the part of a date that it holds, such as "month".


class RawTable(NamedTuple):
    """All the columns of a file, before any are chosen."""

    columns: list[RawColumn]
    lines: Sequence[int] | np.ndarray  # Where each row is in the file.
    unit: str  # "line" or "row"
    notices: list[str]

    def place(self, row: int, column: RawColumn) -> str:
        return f"{self.unit} {self.lines[row]}, column {shown(column.name)}"


def shortened(text: str) -> str:
    return text if len(text) <= 40 else text[:37] + "..."


def shown(cell: Cell) -> str:
    """Quote a user's text so that a message stays one short line."""
    return repr(shortened(str(cell)))


def listed(names: Sequence[Cell]) -> str:
    return ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")


class TableError(ValueError):
    """A refusal of ours, as opposed to the `ValueError` of a parser that met a damaged file."""


def check_size(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise TableError(f"{count:,} {unit} are past the limit of {limit:,}")


def check_shape(rows: int, columns: int) -> None:
    check_size(rows, MAX_ROWS, "rows")
    check_size(columns, MAX_COLUMNS, "columns")
    check_size(rows * columns, MAX_VALUES, "values")
