"""Table formats. A writer makes one pass and never seeks, so it also works on a pipe."""

import csv
import io
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import orjson

from lpjax._base.atomic import open_atomically
from lpjax._base.messages import argument, printable, require_extra
from lpjax.inference._data import as_numbers

_CSV_PIECE_VALUES = 2**15  # The text of a piece stays in the processor's cache.
_GROUP_ROWS = 2**15
_GROUP_VALUES = 2**23
# Where a formula could start. Some spreadsheets also split cells at semicolons and tabs.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])')


class ChunkedTable(NamedTuple):
    """What a writer takes: `rows` rows of floats, none infinite, in chunks that it reads once."""

    columns: Sequence[str]
    rows: int
    dtype: np.dtype
    chunks: Iterable[np.ndarray]


Writer = Callable[[BinaryIO, ChunkedTable], None]


def _csv_lines(rows: np.ndarray) -> memoryview:
    """The shortest decimals that read back exactly: a flat JSON list, broken into lines."""
    listed = orjson.dumps(rows.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    if b"n" in listed:  # JSON has no NaN.
        listed = listed.replace(b"null", b"nan")
    text = np.frombuffer(listed, np.uint8, offset=1).copy()
    width = rows.shape[1]
    text[np.flatnonzero(text == ord(","))[width - 1 :: width]] = ord("\n")
    text[-1] = ord("\n")
    return text.data


def csv_name(name: str) -> str:
    """The name in a form that neither a spreadsheet nor a terminal acts on."""
    shown = printable(name, keep="\t\r\n")
    return _FORMULA.sub("'", shown)


def write_csv(stream: BinaryIO, table: ChunkedTable) -> None:
    header = io.StringIO()
    # With its default line ending, csv quotes a name that holds either \r or \n.
    csv.writer(header).writerow(map(csv_name, table.columns))
    stream.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    step = max(_CSV_PIECE_VALUES // len(table.columns), 1)
    for chunk in table.chunks:
        for first in range(0, len(chunk), step):
            stream.write(_csv_lines(chunk[first : first + step]))


def write_npy(stream: BinaryIO, table: ChunkedTable) -> None:
    shape = (table.rows, len(table.columns))
    header = {"descr": table.dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for chunk in table.chunks:
        stream.write(np.ascontiguousarray(chunk).data)


def _row_groups(table: ChunkedTable) -> Iterator[np.ndarray]:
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


def write_parquet(stream: BinaryIO, table: ChunkedTable) -> None:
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


def ending_of(path: str | None) -> str:
    """The key of `WRITERS` for a file. None and a name without an ending get CSV."""
    ending = os.path.splitext(path or "")[1].lower() or ".csv"
    if ending not in WRITERS:
        raise ValueError(
            f"{argument('path')} must end in one of {', '.join(WRITERS)}, not {path!r}"
        )
    return ending


def writer_for(ending: str) -> Writer:
    """The writer of a format, once it is certain that it can run."""
    if ending not in WRITERS:
        raise ValueError(
            f"{argument('ending')} must be one of {', '.join(WRITERS)}, not {ending!r}"
        )
    if ending == ".parquet":
        require_extra("Parquet output", "pyarrow.parquet", "parquet")
    return WRITERS[ending]


def as_columns(columns: Iterable[str], dim: int) -> tuple[str, ...]:
    names = tuple(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else ()
    if not all(isinstance(name, str) for name in names) or not len(set(names)) == len(names) == dim:
        raise ValueError(f"columns = {reprlib.repr(columns)} must be {dim} different strings")
    return names


def write_table(path: str | os.PathLike[str], values: Any, columns: Sequence[str]) -> None:
    """Write a table of numbers whole, or leave the old file as it was.

    Args:
        path: Its ending picks the format: `.csv`, `.npy` or `.parquet`. No ending gives CSV.
        values: An (n, dim) table. float32 stays so, and other numbers become float64. Every bit
            of them reads back. NaN is a missing value, and infinite values are refused.
        columns: A name for each column, which `.npy` does not keep. In CSV, a name that a
            spreadsheet would run as a formula gets a leading `'`, and control characters are
            spelled out.

    Examples:
        >>> from pathlib import Path
        >>> from lpjax.tables import write_table
        >>> write_table("claims.csv", [[1.5, 20], [0.1, 3]], ["loss", "expense"])
        >>> Path("claims.csv").read_text().split()
        ['loss,expense', '1.5,20.0', '0.1,3.0']
    """
    path = os.fspath(path)
    write = writer_for(ending_of(path))
    rows = np.asarray(as_numbers("values", values))
    rows = rows.astype(np.float32 if rows.dtype == np.float32 else np.float64, copy=False)
    if rows.ndim != 2 or not rows.shape[1]:
        raise ValueError(f"values has the shape {rows.shape}, not (n, dim) with dim >= 1")
    if np.isinf(rows).any():
        raise ValueError("values must be finite, or NaN for a missing value")
    names = as_columns(columns, rows.shape[1])
    step = max(_GROUP_VALUES // len(names), 1)
    chunks = (rows[first : first + step] for first in range(0, len(rows), step))
    with open_atomically(path) as stream:
        write(stream, ChunkedTable(names, len(rows), rows.dtype, chunks))
