"""`lpjax sample --parts`: a run as numbered files, which the same command resumes."""

import argparse
import contextlib
import functools
import os
import sys
from collections.abc import Generator, Iterable, Iterator

import jax
import numpy as np

from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import UsageError, writing_to
from lpjax.cli._model_options import Source
from lpjax.cli._terminal import tell
from lpjax.runs._chunks import chunk_rows, draw_chunks, with_progress
from lpjax.runs._distributed import Share
from lpjax.runs._manifest import settings_of
from lpjax.runs._part_checks import IS_WHOLE
from lpjax.runs._part_folder import COMPLETE, PartFolder
from lpjax.tables._writers import WRITERS, Table, Writer, writer_for

MAX_PARTS = 10**6  # Six digits keep the names in the order of the rows.
_CHUNKS_IN_A_PART = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("resumable runs")
    group.add_argument(
        "--parts", action="store_true", help="make -o a folder of parts; repeat to resume"
    )
    group.add_argument(
        "--part-rows", metavar="ROWS", help="rows in a part (default: up to 2^25 values)"
    )


def requested(options: argparse.Namespace) -> bool:
    """Whether the run goes in parts. Options that do not fit the answer are refused."""
    if not (options.parts or options.distributed):
        if options.part_rows is not None:
            raise UsageError("--part-rows goes with --parts")
        return False
    flag = "--distributed" if options.distributed else "--parts"
    if options.output in (None, "", "-"):
        raise UsageError(f"{flag} needs -o, the folder for the parts")
    if options.plot is not None:
        raise UsageError(f"--plot cannot go with {flag}: -n 5000 alone plots the same first rows")
    return True


def _ending(folder: str) -> str:
    ending = os.path.splitext(os.path.abspath(folder))[1].lower()
    # A dot in the name of a folder that exists, as in run.2, is no mistyped format.
    return ".csv" if not ending or (ending not in WRITERS and os.path.isdir(folder)) else ending


def writer_for_parts(folder: str) -> Writer:
    ending = _ending(folder)
    return writer_for(ending)


def _pieces(
    source: Source, options: argparse.Namespace, seed: int, size: int, spans: Iterable[range]
) -> Generator[np.ndarray, None, None]:
    """The rows of each span in turn, cut from chunks that start at multiples of `size`."""
    key = jax.random.key(seed)

    @functools.lru_cache(maxsize=1)
    def chunk(first: int) -> np.ndarray:
        rows = range(first, first + size)
        return next(draw_chunks(source.copula, key, rows, options.method, options.dtype))

    for span in spans:
        for first in range(span.start - span.start % size, span.stop, size):
            piece = chunk(first)[max(span.start - first, 0) : span.stop - first]
            if source.model is not None:
                piece = source.model.to_data_scale(piece).astype(options.dtype, copy=False)
            yield piece


def _take(pieces: Iterator[np.ndarray], rows: int) -> Iterator[np.ndarray]:
    while rows:
        piece = next(pieces)
        rows -= len(piece)
        yield piece


def _unfinished(
    folder: PartFolder, spans: dict[str, range], blank: Table, ending: str
) -> dict[str, range]:
    left = {}
    for name, span in spans.items():
        path = folder.path_of(name)
        if os.path.exists(path):
            if IS_WHOLE[ending](path, blank._replace(rows=len(span))):
                continue
            tell("note", f"{path!r} is damaged, and will be written again")
            folder.remove(name)
        left[name] = span
    if left:
        folder.remove(COMPLETE)
    if len(left) < len(spans):
        tell("note", f"keeping {len(spans) - len(left):,} of {len(spans):,} parts")
    return left


def write_parts(
    options: argparse.Namespace, source: Source, rows: int, seed: int, share: Share
) -> None:
    """Write those of this process's parts that the folder lacks."""
    write, ending = writer_for_parts(options.output), _ending(options.output)
    # The chunks of a one-file run: another shape could round differently.
    size = chunk_rows(rows, source.copula.dim)
    part_rows = size * _CHUNKS_IN_A_PART
    if options.part_rows is not None:
        part_rows = whole_number("--part-rows", options.part_rows, 1, LARGEST)
    part_rows = min(part_rows, rows)
    if part_rows < (fewest := -(-rows // MAX_PARTS)):
        raise UsageError(f"--part-rows must be at least {fewest}: the limit is {MAX_PARTS:,} parts")
    firsts = range(0, rows, part_rows)
    names = [f"part-{index:06}{ending}" for index in range(len(firsts))]
    # The shares ignore what is finished, which changes while other processes work.
    mine = range(share.process, len(names), share.processes)
    spans = {names[i]: range(firsts[i], min(firsts[i] + part_rows, rows)) for i in mine}
    settings = settings_of(source, seed=seed, n=rows, dtype=options.dtype, method=options.method)
    settings |= {"format": ending[1:], "part_rows": part_rows, "parts": len(names)}

    folder = PartFolder(options.output, names)
    blank = Table(source.columns, 0, np.dtype(options.dtype), ())
    with writing_to(repr(folder.path), UsageError):
        folder.claim(settings)
        folder.clear_leftovers(spans)
        spans = _unfinished(folder, spans, blank, ending)
    pieces = _pieces(source, options, seed, size, spans.values())
    if share.process == 0 and sys.stderr is not None and sys.stderr.isatty():
        pieces = with_progress(pieces, sum(map(len, spans.values())), sys.stderr)
    with contextlib.closing(pieces):
        for name, span in spans.items():
            with writing_to(repr(folder.path_of(name))), folder.create(name) as stream:
                write(stream, blank._replace(rows=len(span), chunks=_take(pieces, len(span))))
    with writing_to(repr(folder.path)):
        folder.mark_if_complete()
