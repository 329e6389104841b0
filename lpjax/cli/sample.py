"""`lpjax sample`: draw rows into a table, and perhaps a plot."""

import argparse
import contextlib
import sys
from typing import BinaryIO, get_args

import jax
import numpy as np

from lpjax._numerics.checks import Method
from lpjax.cli import plot
from lpjax.cli.arguments import whole_number
from lpjax.cli.chunks import draw_chunks, with_progress
from lpjax.cli.errors import UsageError, writing_to
from lpjax.cli.files import open_output, same_file
from lpjax.cli.model_options import add_model_arguments, model_from_options
from lpjax.cli.writers import WRITERS, Table, Writer, writer_for

NAME = "sample"
SUMMARY = "Draw rows from a copula."

_LARGEST = 2**63 - 1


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


def run(options: argparse.Namespace) -> None:
    model = model_from_options(options, options.dtype)
    rows = whole_number("-n", options.n, 1, _LARGEST)
    seed = whole_number("--seed", options.seed, 0, _LARGEST)
    path = None if options.output == "-" else options.output
    if options.plot is not None and same_file(path, options.plot):
        raise UsageError(f"the table and --plot need different files, not both {options.plot!r}")
    write = writer_for(path)

    key = jax.random.key(seed)
    chunks = draw_chunks(model.copula, key, range(rows), options.method, options.dtype)
    table = Table(model.columns, rows, np.dtype(options.dtype), chunks)
    if options.plot is None:
        with open_output(path) as stream:
            _write_with_progress(write, stream, table)
        return

    file_format = plot.plot_format(options.plot)
    pairs = plot.PairsPlot(model.title, model.columns, rows)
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
