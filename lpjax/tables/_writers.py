"""Table formats. A writer makes one pass and never seeks, so it also works on a pipe."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
import orjson

from lpjax.cli._errors import UsageError, require_extra
from lpjax.cli._terminal import printable

_CSV_PIECE_VALUES = 2**15  # The text of a piece stays in the processor's cache.
_GROUP_ROWS = 2**15
_GROUP_VALUES = 2**23
# Where a formula could start. Some spreadsheets also split cells at semicolons and tabs.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])')


class Table(NamedTuple):
    """Finite floats that can be read once. The chunks hold `rows` rows in all."""

    columns: Sequence[str]
    rows: int
    dtype: np.dtype
    chunks: Iterable[np.ndarray]


Writer = Callable[[BinaryIO, Table], None]


def _csv_lines(rows: np.ndarray) -> memoryview:
    """The shortest decimals that read back exactly: a flat JSON list, broken into lines."""
    listed = orjson.dumps(rows.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    text = np.frombuffer(listed, np.uint8, offset=1).copy()
    width = rows.shape[1]
    text[np.flatnonzero(text == ord(","))[width - 1 :: width]] = ord("\n")
    text[-1] = ord("\n")
    return text.data


def csv_name(name: str) -> str:
    """The name in a form that neither a spreadsheet nor a terminal acts on."""
    shown = printable(name, keep="\t\r\n")
    return _FORMULA.sub("'", shown)


def write_csv(stream: BinaryIO, table: Table) -> None:
    header = io.StringIO()
    # With its default line ending, csv quotes a name that holds either \r or \n.
    csv.writer(header).writerow(map(csv_name, table.columns))
    stream.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    step = max(_CSV_PIECE_VALUES // len(table.columns), 1)
    for chunk in table.chunks:
        for first in range(0, len(chunk), step):
            stream.write(_csv_lines(chunk[first : first + step]))


def write_npy(stream: BinaryIO, table: Table) -> None:
    shape = (table.rows, len(table.columns))
    header = {"descr": table.dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for chunk in table.chunks:
        stream.write(np.ascontiguousarray(chunk).data)


def _row_groups(table: Table) -> Iterator[np.ndarray]:
    """Chunks joined and transposed.

    Parquet keeps a record in memory for each column of each group, so a wide table needs groups
    that are longer than its chunks.
    """
    enough = min(_GROUP_ROWS, _GROUP_VALUES // len(table.columns))
    waiting: list[np.ndarray] = []
    left, rows = table.rows, 0
    for chunk in table.chunks:
        waiting.append(chunk.T)
        rows += len(chunk)
        if rows >= min(enough, left):
            group = np.empty((len(table.columns), rows), table.dtype)
            np.concatenate(waiting, axis=1, out=group)
            waiting, left, rows = [], left - rows, 0
            yield group


def write_parquet(stream: BinaryIO, table: Table) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    kind = pa.from_numpy_dtype(table.dtype)
    schema = pa.schema([pa.field(name, kind, nullable=False) for name in table.columns])
    # Random floats do not repeat or compress, and every group spans the same range.
    with pq.ParquetWriter(
        stream, schema, use_dictionary=False, compression="none", write_statistics=False
    ) as writer:
        for group in _row_groups(table):
            # pa.array would import pandas.
            arrays = [pa.Array.from_buffers(kind, len(c), [None, pa.py_buffer(c)]) for c in group]
            writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=schema))


WRITERS: dict[str, Writer] = {".csv": write_csv, ".npy": write_npy, ".parquet": write_parquet}


def writer_for(path: str | None) -> Writer:
    """By the ending. Standard output and a name without one, such as /dev/null, get CSV."""
    ending = os.path.splitext(path or "")[1].lower() or ".csv"
    if ending not in WRITERS:
        raise UsageError(f"-o must end in one of {', '.join(WRITERS)}, not {path!r}")
    if ending == ".parquet":
        require_extra("Parquet output", "pyarrow.parquet", "parquet")
    return WRITERS[ending]
