"""A run as one file."""

import contextlib
import os
from typing import BinaryIO

from lpjax._base.atomic import open_atomically
from lpjax.runs._chunks import OnChunk, chunks, reported
from lpjax.runs._run import Run
from lpjax.tables._writers import Table, ending_of, writer_for


def write_file(
    run: Run,
    file: str | os.PathLike[str] | BinaryIO,
    *,
    ending: str | None = None,
    on_chunk: OnChunk | None = None,
) -> None:
    """Write a run as one table, in the formats of `write_table` and in constant memory.

    Args:
        run: What to draw.
        file: A path, which gets the whole table or stays as it was; or a binary stream, which
            need not seek and is left open.
        ending: The format: ".csv", ".npy" or ".parquet". By default it is the path's, and CSV
            for a stream or a name without one.
        on_chunk: Called with each chunk of rows in turn, to show progress or keep statistics.

    Examples:
        >>> import numpy as np
        >>> import lpjax
        >>> from lpjax import runs
        >>> runs.write_file(runs.Run(lpjax.GumbelCopula(2.0, dim=3), 1000), "draws.npy")
        >>> np.load("draws.npy").shape
        (1000, 3)
    """
    if isinstance(file, str | os.PathLike):
        path = os.fspath(file)
        write, opened = writer_for(ending or ending_of(path)), open_atomically(path)
    else:
        write, opened = writer_for(ending or ".csv"), contextlib.nullcontext(file)
    with opened as stream:
        write(stream, Table(run.columns, run.n, run.dtype, reported(chunks(run), on_chunk)))
