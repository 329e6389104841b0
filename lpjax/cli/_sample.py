"""`lpjax sample`: draw rows into a table, and perhaps a plot."""

import argparse
import contextlib
import sys
from typing import BinaryIO, get_args

import jax
import numpy as np

from lpjax._base.checks import Method
from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import writing_to
from lpjax.cli._files import open_output, require_distinct
from lpjax.cli._model_options import add_model_arguments, source_from_options
from lpjax.cli._terminal import tell
from lpjax.plots import _pairs as plot
from lpjax.runs import _distributed as distributed
from lpjax.runs import _parts as parts
from lpjax.runs._chunks import draw_chunks, with_progress
from lpjax.tables._writers import WRITERS, Table, Writer, csv_name, ending_of, write_csv, writer_for

NAME = "sample"
SUMMARY = "Draw rows from a copula, or scenarios from a fitted model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    draws = parser.add_argument_group("the draws")
    draws.add_argument("-n", metavar="ROWS", help="how many, such as 1000 or 1e6 (required)")
    draws.add_argument("--seed", default="0", help="from 0 to 2^63 - 1 (default: 0)")
    draws.add_argument(
        "--dtype", choices=("float32", "float64"), default="float64", help="(default: float64)"
    )
    draws.add_argument(
        "--method",
        choices=get_args(Method),
        default="auto",
        help="the fastest exact route (the default), or the algorithms as printed",
    )
    output = parser.add_argument_group("the output")
    output.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"the table: {', '.join(WRITERS)} (default: CSV on standard output)",
    )
    output.add_argument(
        "--plot", metavar="FILE", help=f"scatter plots of the first rows: {', '.join(plot.ENDINGS)}"
    )
    parts.add_arguments(parser)
    distributed.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    in_parts = parts.requested(options)
    share = distributed.join(options)  # Building a copula starts JAX, and then it is too late.
    source = source_from_options(options, options.dtype)
    rows = whole_number("-n", options.n, 1, LARGEST)
    seed = whole_number("--seed", options.seed, 0, LARGEST)
    path = None if options.output == "-" else options.output
    others = {"--plot": options.plot, "--model": options.model}
    require_distinct({"the table": path} | {k: v for k, v in others.items() if v is not None})
    write = parts.writer_for_parts(options.output) if in_parts else writer_for(ending_of(path))
    if write is write_csv:
        for name in source.columns:
            if csv_name(name) != name:
                tell("note", f"the CSV header has {csv_name(name)!r} to keep {name!r} as text")
    if in_parts:
        parts.write_parts(options, source, rows, seed, share)
        return

    key = jax.random.key(seed)
    chunks = draw_chunks(source.copula, key, range(rows), options.method, options.dtype)
    if (model := source.model) is not None:
        chunks = (model.to_data_scale(u).astype(options.dtype, copy=False) for u in chunks)
    table = Table(source.columns, rows, np.dtype(options.dtype), chunks)
    if options.plot is None:
        with open_output(path) as stream:
            _write_with_progress(write, stream, table)
        return

    file_format = plot.plot_format(options.plot)
    pairs = plot.PairsPlot(source.title, source.columns, rows, unit=model is None)
    # Both files open before the first draw, and neither is replaced until both are written.
    with open_output(options.plot) as picture, open_output(path) as stream:
        _write_with_progress(write, stream, table._replace(chunks=pairs.watch(chunks)))
        with writing_to(repr(options.plot)):
            picture.write(pairs.render(file_format))
            picture.flush()


def _write_with_progress(write: Writer, stream: BinaryIO, table: Table) -> None:
    # Rows that scroll past on the terminal are their own progress report.
    if sys.stderr is None or not sys.stderr.isatty() or stream.isatty():
        write(stream, table)
        return
    with contextlib.closing(with_progress(table.chunks, table.rows, sys.stderr)) as chunks:
        write(stream, table._replace(chunks=chunks))
