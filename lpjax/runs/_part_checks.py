"""Whether a file holds all the rows that its writer was given."""

import io
import os
from collections.abc import Callable

from lpjax.tables._writers import Table, Writer, write_csv, write_npy

_BLOCK_BYTES = 2**20


def _header(write: Writer, table: Table) -> bytes:
    stream = io.BytesIO()
    write(stream, table._replace(chunks=()))
    return stream.getvalue()


def _whole_csv(path: str, table: Table) -> bool:
    header = _header(write_csv, table)
    with open(path, "rb") as stream:
        if stream.read(len(header)) != header:
            return False
        lines, last = 0, b""
        while block := stream.read(_BLOCK_BYTES):
            lines, last = lines + block.count(b"\n"), block
    return lines == table.rows and last.endswith(b"\n")


def _whole_npy(path: str, table: Table) -> bool:
    header = _header(write_npy, table)
    size = len(header) + table.rows * len(table.columns) * table.dtype.itemsize
    with open(path, "rb") as stream:
        return stream.read(len(header)) == header and os.path.getsize(path) == size


def _whole_parquet(path: str, table: Table) -> bool:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with open(path, "rb") as stream:
        try:
            footer = pq.read_metadata(stream)
        except (pa.ArrowException, OSError):
            return False
    return (footer.num_rows, footer.num_columns) == (table.rows, len(table.columns))


IS_WHOLE: dict[str, Callable[[str, Table], bool]] = {
    ".csv": _whole_csv,
    ".npy": _whole_npy,
    ".parquet": _whole_parquet,
}
