"""Formats that store typed columns: Parquet and .npy."""

import math
from typing import Any, BinaryIO

import numpy as np

from lpjax.cli.errors import UsageError, require_extra
from lpjax.cli.reading import limits
from lpjax.cli.reading.cells import gap_spellings
from lpjax.cli.reading.numbers import ColumnParser
from lpjax.cli.reading.table import DATES, INDEX, TEXT, Column, Settings, Table

BLOCK_ROWS = 20_000


def read_npy(file: BinaryIO) -> Table:
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise UsageError("it holds pickled objects, which are not loaded; save plain numbers")
        if len(shape) != (1 if dtype.names else 2):
            raise UsageError(f"its array has the shape {shape}, not (rows, columns)")
        limits.check_shape(shape[0], len(dtype.names) if dtype.names else shape[1])
        limits.check(math.prod(shape) * dtype.itemsize, limits.MAX_FILE_BYTES, "bytes")
        file.seek(0)
        array = np.load(file, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise UsageError(f"it is not a readable .npy file ({error})") from error
    if dtype.names:
        columns = [_numpy_column(name, array[name]) for name in dtype.names]
    else:
        columns = [_numpy_column(f"x{j}", values) for j, values in enumerate(array.T, 1)]
    return Table(columns, range(1, len(array) + 1), "row", [])


def _numpy_column(name: str, values: np.ndarray) -> Column:
    if values.dtype.kind in "fiu" and values.ndim == 1:
        return Column(name, values.astype(np.float64))
    return Column(name, None, {"M": DATES, "U": TEXT}.get(values.dtype.kind, str(values.dtype)))


def read_parquet(file: BinaryIO, settings: Settings) -> Table:
    require_extra("reading Parquet", "pyarrow.parquet", "parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        source = pq.ParquetFile(file)
        meta = source.metadata
        limits.check_shape(meta.num_rows, meta.num_columns)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        limits.check(size, limits.MAX_FILE_BYTES, "unpacked bytes")
        # Lists can hold more values than the rows tell.
        count = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
        limits.check(count, limits.MAX_VALUES, "values")
        table = source.read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UsageError(f"it is not a readable Parquet file ({error})") from error
    named = zip(table.column_names, table.columns, strict=True)
    columns = [_arrow_column(name, values, settings) for name, values in named]
    for column in columns:
        if column.name in index:
            column.holds = INDEX
    return Table(columns, range(1, table.num_rows + 1), "row", [])


def _arrow_column(name: str, values: Any, settings: Settings) -> Column:
    from pyarrow import types

    kind = values.type.value_type if types.is_dictionary(values.type) else values.type
    if types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind):
        return Column(name, np.array(values.cast("float64", safe=False).to_numpy()))
    if not (types.is_string(kind) or types.is_large_string(kind)):
        return Column(name, None, DATES if types.is_temporal(kind) else str(kind))
    parser = ColumnParser(name, gap_spellings(settings.na), "row")
    for start in range(0, len(values), BLOCK_ROWS):
        cells = [cell or "" for cell in values.slice(start, BLOCK_ROWS).to_pylist()]
        parser.add(range(start + 1, start + 1 + len(cells)), cells)
    return parser.finish(settings.decimal, set(), comma_separated=False)
