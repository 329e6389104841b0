"""A run as numbered files, which the same call resumes."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np

from lpjax._base.checks import as_count
from lpjax._base.messages import argument
from lpjax.runs._distributed import Share
from lpjax.runs._part_folder import COMPLETE, IS_INTACT, PartFolder, manifest_of
from lpjax.runs._run import LARGEST, OnChunk, Run, chunk_rows, pieces, reported
from lpjax.tables._writers import WRITERS, ChunkedTable, ending_of, writer_for

MAX_PARTS = 10**6  # Six digits keep the names in the order of the rows.
_CHUNKS_IN_A_PART = 32


class Parts:
    """One process's share of a folder of parts, as `open_parts` found it.

    Attributes:
        count: How many parts the share has.
        kept: How many of them were whole already.
        damaged: The paths of those that were cut short, and were removed.
    """

    def __init__(self, run: Run, folder: PartFolder, spans: dict[str, range], ending: str) -> None:
        self._run, self._folder, self._ending = run, folder, ending
        self._missing: dict[str, range] = {}
        self.damaged: list[str] = []
        for name, span in spans.items():
            path = folder.path_of(name)
            if os.path.exists(path):
                if IS_INTACT[ending](path, ChunkedTable(run.columns, len(span), run.dtype, ())):
                    continue
                self.damaged.append(path)
                folder.remove(name)
            self._missing[name] = span
        if self._missing:
            folder.remove(COMPLETE)
        self.count, self.kept = len(spans), len(spans) - len(self._missing)

    @property
    def rows_left(self) -> int:
        """The rows that `write` has yet to write."""
        return sum(map(len, self._missing.values()))

    def write(self, on_chunk: OnChunk | None = None) -> None:
        """Write the missing parts, and `_SUCCESS` if the folder is then complete.

        `on_chunk` is called with each chunk of rows in turn. An `OSError` names the part that
        failed, and the finished ones stay.
        """
        run, folder, write = self._run, self._folder, writer_for(self._ending)
        spans = dict(self._missing)
        rows = pieces(run, spans.values())
        for name, span in spans.items():
            part = reported(_take(rows, len(span)), on_chunk)
            with _failing_as(folder.path_of(name)), folder.create(name) as stream:
                write(stream, ChunkedTable(run.columns, len(span), run.dtype, part))
            del self._missing[name]
        with _failing_as(folder.path):
            folder.mark_if_complete()


def _take(stream: Iterator[np.ndarray], rows: int) -> Iterator[np.ndarray]:
    while rows:
        piece = next(stream)
        rows -= len(piece)
        yield piece


@contextlib.contextmanager
def _failing_as(path: str) -> Iterator[None]:
    """The system's error would name a temporary file, or none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from error


def ending_of_folder(path: str) -> str:
    path = os.path.abspath(path)
    # A dot in the name of a folder that exists, as in run.2, is no mistyped format.
    if os.path.splitext(path)[1].lower() not in WRITERS and os.path.isdir(path):
        return ".csv"
    return ending_of(path)


def _rows_in_a_part(run: Run, asked: int | None) -> int:
    rows = chunk_rows(run) * _CHUNKS_IN_A_PART
    if asked is not None:
        rows = as_count("part_rows", asked, 1, LARGEST)
    if rows < (fewest := -(-run.n // MAX_PARTS)):
        raise ValueError(
            f"{argument('part_rows')} must be at least {fewest}: the limit is {MAX_PARTS:,} parts"
        )
    return min(rows, run.n)


def open_parts(
    run: Run,
    path: str | os.PathLike[str],
    *,
    part_rows: int | None = None,
    share: Share | None = None,
) -> Parts:
    """The first half of `write_parts`: start or check the folder, and find what it lacks.

    It removes the share's damaged parts and temporary files, and draws nothing.

    Examples:
        >>> import lpjax
        >>> from lpjax import runs
        >>> run = runs.Run(lpjax.GumbelCopula(2.0, dim=3), 1000)
        >>> parts = runs.open_parts(run, "half.npy", part_rows=400, share=runs.Share(0, 2))
        >>> parts.count, parts.kept, parts.rows_left
        (2, 0, 600)
        >>> parts.write(on_chunk=lambda chunk: print(chunk.shape))
        (400, 3)
        (200, 3)
    """
    path = os.fspath(path)
    ending = ending_of_folder(path)
    writer_for(ending)  # A missing extra is refused before the folder is made.
    part_rows = _rows_in_a_part(run, part_rows)
    process, processes = Share() if share is None else share
    processes = as_count("share.processes", processes, 1, LARGEST)
    process = as_count("share.process", process, 0, processes - 1)
    firsts = range(0, run.n, part_rows)
    names = [f"part-{index:06}{ending}" for index in range(len(firsts))]
    # A share cannot depend on which parts are finished, since that changes while others work.
    mine = range(process, len(names), processes)
    spans = {names[i]: range(firsts[i], min(firsts[i] + part_rows, run.n)) for i in mine}
    folder = PartFolder(path, names)
    folder.claim(manifest_of(run, format=ending[1:], part_rows=part_rows, parts=len(names)))
    folder.clear_leftovers(spans)
    return Parts(run, folder, spans, ending)


def write_parts(
    run: Run,
    path: str | os.PathLike[str],
    *,
    part_rows: int | None = None,
    share: Share | None = None,
    on_chunk: OnChunk | None = None,
) -> Parts:
    """Write a run as a folder of numbered files, or finish one that was cut short.

    The parts in name order hold the rows of `write_file`: bit for bit on one kind of device and one
    version of JAX and lpjax, and otherwise up to rounding. Each appears only once it is on the
    disk, and `_SUCCESS` appears when all are there. Readers of Parquet also open an unfinished
    folder, so check for that file first.

    A part that was cut short is written again. The check reads the size of `.npy`, the footer of
    Parquet and every line of CSV, and does not notice changed values.

    A folder with other settings or other files raises `ValueError`, though names that start with a
    dot are left alone. So does a copula of no named family, which the manifest could not record.

    Args:
        run: What to draw.
        path: The folder. Its ending picks the format: `.csv`, `.npy` or `.parquet`. No ending
            gives CSV.
        part_rows: The rows in each part but the last; by default up to 2²⁵ values. A run has at
            most 1,000,000 parts.
        share: Which parts this process writes, as from `join`; by default all. A run can be
            finished by another number of processes.
        on_chunk: Called with each chunk of rows in turn, to show progress or keep statistics.

    Examples:
        >>> import lpjax
        >>> from lpjax import runs
        >>> run = runs.Run(lpjax.GumbelCopula(2.0, dim=3), 1000)
        >>> runs.write_parts(run, "parts.npy", part_rows=400).kept
        0
        >>> runs.write_parts(run, "parts.npy", part_rows=400).kept
        3
    """
    parts = open_parts(run, path, part_rows=part_rows, share=share)
    parts.write(on_chunk)
    return parts
