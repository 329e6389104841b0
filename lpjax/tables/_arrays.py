"""Formats that store typed columns: Parquet and .npy."""

import math
import tokenize
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np

from lpjax._base.messages import require_extra
from lpjax.tables._cells import ColumnParser, all_na_values
from lpjax.tables._dates import as_times
from lpjax.tables._table import (
    DATES,
    EMPTY,
    FLAGS,
    INDEX,
    MAX_FILE_BYTES,
    MAX_NPY_HEADER_BYTES,
    MAX_VALUES,
    Dates,
    RawColumn,
    RawTable,
    Settings,
    TableError,
    check_shape,
    check_size,
)

BLOCK_ROWS = 20_000
# NumPy parses the header as Python, and lets the parser's errors through.
_DAMAGED_NPY = (
    *(ValueError, EOFError, TypeError, IndexError, OverflowError),
    *(SyntaxError, RecursionError, MemoryError, tokenize.TokenError),
)


def read_npy(file: BinaryIO, settings: Settings) -> RawTable:
    npy, longest = np.lib.format, MAX_NPY_HEADER_BYTES
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        # Format 3 is format 2 in UTF-8: the sizes read here are right, and the names are not.
        shape, _, dtype = read_header(file, max_header_size=longest)
        if dtype.hasobject:
            raise TableError("it holds pickled objects, which are not loaded; save plain numbers")
        if len(shape) != (1 if dtype.names else 2):
            raise TableError(f"its array has the shape {shape}, not (rows, columns)")
        check_shape(shape[0], len(dtype.names) if dtype.names else shape[1])
        check_size(math.prod(shape) * dtype.itemsize, MAX_FILE_BYTES, "bytes")
        file.seek(0)
        array = np.load(file, allow_pickle=False, max_header_size=longest)
    except TableError:
        raise
    except _DAMAGED_NPY as error:
        reason = str(error).partition("\n")[0][:200]
        raise TableError(f"it is not a readable .npy file ({reason})") from error
    if array.dtype.names:
        named = [(name, array[name]) for name in array.dtype.names]
    else:
        named = [(f"x{j}", values) for j, values in enumerate(array.T, 1)]
    columns = [_numpy_column(name, values, settings) for name, values in named]
    return RawTable(columns, range(1, len(array) + 1), "row", [])


def _numpy_column(name: str, values: np.ndarray, settings: Settings) -> RawColumn:
    kind = values.dtype.kind
    if values.ndim > 1:
        return RawColumn(name, None, "arrays")
    if kind in "fiub":
        with np.errstate(over="ignore"):  # A long double becomes inf, which is refused later.
            return RawColumn(name, values.astype(np.float64), FLAGS if kind == "b" else None)
    if kind in "US":
        return _text_column(name, len(values), lambda rows: values[rows].tolist(), settings)
    if kind == "M":
        return RawColumn(name, None, DATES, dates=Dates(name, as_times(values)))
    return RawColumn(name, None, "durations" if kind == "m" else str(values.dtype))


def _text_column(
    name: str, length: int, cells_of: Callable[[slice], Sequence[Any]], settings: Settings
) -> RawColumn:
    """Numbers may be stored as strings or bytes."""
    parser = ColumnParser(name, all_na_values(settings.na), "row")
    for start in range(0, length, BLOCK_ROWS):
        cells = [
            cell.decode(errors="replace") if isinstance(cell, bytes) else cell or ""
            for cell in cells_of(slice(start, start + BLOCK_ROWS))
        ]
        parser.add(range(start + 1, start + 1 + len(cells)), cells)
    return parser.finish(settings.decimal, set(), comma_separated=False)


def read_parquet(file: BinaryIO, settings: Settings) -> RawTable:
    require_extra("reading Parquet", "pyarrow.parquet", "parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        source = pq.ParquetFile(file)
        meta = source.metadata
        check_shape(meta.num_rows, meta.num_columns)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        check_size(size, MAX_FILE_BYTES, "unpacked bytes")
        # Lists can hold more values than the rows tell.
        count = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
        check_size(count, MAX_VALUES, "values")
        table = source.read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except TableError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise TableError(f"it is not a readable Parquet file ({error})") from error
    columns = [
        _arrow_column(*pair, settings) for pair in zip(table.schema, table.columns, strict=True)
    ]
    for column in columns:
        if column.name in index:
            column.holds = INDEX
    return RawTable(columns, range(1, table.num_rows + 1), "row", [])


def _arrow_column(field: Any, values: Any, settings: Settings) -> RawColumn:
    from pyarrow import types

    name = field.name
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    # Unless pandas is loaded, its periods come as bare integers.
    extension = getattr(kind, "extension_name", "").encode()
    if b"pandas.period" in (extension, (field.metadata or {}).get(b"ARROW:extension:name")):
        return _arrow_dates(name, values, getattr(kind, "storage_type", kind), "date")
    numeric = (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean)
    if any(has_type(kind) for has_type in numeric):
        numbers = np.array(values.cast(kind).cast("float64", safe=False).to_numpy())
        return RawColumn(name, numbers, FLAGS if types.is_boolean(kind) else None)
    strings = (types.is_string, types.is_large_string, types.is_string_view)
    binaries = (types.is_binary, types.is_large_binary, types.is_binary_view)
    if any(has_type(kind) for has_type in strings + binaries):
        # As bytes, since a writer may have left text that is not UTF-8.
        raw = values.cast("large_binary")
        return _text_column(name, len(raw), lambda rows: raw[rows].to_pylist(), settings)
    if types.is_null(kind):
        return RawColumn(name, None, EMPTY)
    if types.is_date(kind) or types.is_timestamp(kind) or types.is_time(kind):
        return _arrow_dates(name, values, kind, "time" if types.is_time(kind) else "date")
    return RawColumn(name, None, "durations" if types.is_temporal(kind) else str(kind))


def _arrow_dates(name: str, values: Any, kind: Any, unit: str) -> RawColumn:
    counts = values.cast(kind).cast(f"int{kind.bit_width}").cast("float64", safe=False)
    return RawColumn(name, None, DATES, dates=Dates(name, np.array(counts.to_numpy()), unit))
