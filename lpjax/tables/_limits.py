"""How large a table may be."""

from lpjax.tables._table import TableError

MIN_ROWS = 10
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1000
MAX_VALUES = 50_000_000
MAX_FILE_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 250_000_000  # Unpacked: a sheet is loaded whole.
MAX_NPY_HEADER_BYTES = 1_000_000  # NumPy's own limit stops at about 500 fields.
MAX_SHEET_CELLS = 10_000_000
HEAD_ROWS = 200  # The rows in which the delimiter and the header are looked for.


def check(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise TableError(f"{count:,} {unit} are past the limit of {limit:,}")


def check_shape(rows: int, columns: int) -> None:
    check(rows, MAX_ROWS, "rows")
    check(columns, MAX_COLUMNS, "columns")
    check(rows * columns, MAX_VALUES, "values")
