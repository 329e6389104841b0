"""`lpjax sample`: draw rows into a table, and perhaps a plot."""

import argparse
from typing import BinaryIO, get_args

import numpy as np

from lpjax import plots, runs
from lpjax._base.checks import Method
from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import CommandError, UsageError, refusing, writing_to
from lpjax.cli._files import open_output, require_distinct
from lpjax.cli._model_options import add_model_arguments, source_from_options
from lpjax.cli._parts_options import add_parts_arguments, share_from_options
from lpjax.cli._terminal import progress, tell
from lpjax.runs._parts import ending_of_folder
from lpjax.tables._writers import WRITERS, csv_name, ending_of, writer_for

NAME = "sample"
SUMMARY = "Draw rows from a copula, or scenarios from a fitted model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    draws = parser.add_argument_group("the draws")
    draws.add_argument("-n", metavar="ROWS", help="how many, such as 1000 or 1e6 (required)")
    draws.add_argument("--seed", default="0", help="from 0 to 2^63 - 1 (default: 0)")
    text = "(default: float64)"
    draws.add_argument("--dtype", choices=("float32", "float64"), default="float64", help=text)
    text = "the fastest exact route (the default), or the algorithms as printed"
    draws.add_argument("--method", choices=get_args(Method), default="auto", help=text)
    output = parser.add_argument_group("the output")
    text = f"the table: {', '.join(WRITERS)} (default: CSV on standard output)"
    output.add_argument("-o", "--output", metavar="FILE", help=text)
    text = f"scatter plots of the first rows: {', '.join(plots.ENDINGS)}"
    output.add_argument("--plot", metavar="FILE", help=text)
    add_parts_arguments(parser)


def run(options: argparse.Namespace) -> None:
    try:
        _sample(options)
    except RuntimeError as error:  # A draw failed, or JAX refused the job.
        raise CommandError(str(error)) from error


def _sample(options: argparse.Namespace) -> None:
    share = share_from_options(options)  # Building a copula starts JAX, and then it is too late.
    source, columns, title = source_from_options(options)
    rows = whole_number("-n", options.n, 1, LARGEST)
    seed = whole_number("--seed", options.seed, 0, LARGEST)
    path = None if options.output == "-" else options.output
    others = {"--plot": options.plot, "--model": options.model}
    require_distinct({"the table": path} | {k: v for k, v in others.items() if v is not None})
    with refusing(path="-o"):
        method, dtype = options.method, options.dtype
        draws = runs.Run(source, rows, seed=seed, method=method, dtype=dtype, columns=columns)
        ending = ending_of(path) if share is None else ending_of_folder(options.output)
        writer_for(ending)  # A missing extra is refused before any file opens.
    for name in draws.columns if ending == ".csv" else ():
        if csv_name(name) != name:
            tell("note", f"the CSV header has {csv_name(name)!r} to keep {name!r} as text")

    if share is not None:
        _write_parts(draws, options.output, options.part_rows, share)
    elif options.plot is None:
        with open_output(path) as stream:
            _write_table(draws, stream, ending)
    else:
        with refusing():
            file_format = plots.format_of(options.plot, "--plot")
        # Both files open before the first draw, and neither is replaced until both are written.
        with open_output(options.plot) as picture, open_output(path) as stream:
            corner = _write_table(draws, stream, ending, keep=plots.MAX_ROWS)
            unit = draws.model is None
            figure = plots.pairs(corner, draws.columns, title=title, unit=unit, rows=rows)
            with writing_to(repr(options.plot)):
                picture.write(plots.render(figure, file_format))
                picture.flush()


def _write_table(draws: runs.Run, stream: BinaryIO, ending: str, keep: int = 0) -> np.ndarray:
    """Write the rows, and return the first `keep` of them in the columns that a plot shows."""
    corner = np.empty((0, min(len(draws.columns), plots.MAX_COLUMNS)))

    def on_chunk(chunk: np.ndarray) -> None:
        nonlocal corner
        if room := keep - len(corner):
            corner = np.concatenate([corner, chunk[:room, : plots.MAX_COLUMNS]])
        advance(len(chunk))

    # Rows that scroll past on the terminal are their own progress report.
    with progress(draws.n, "rows", shown=not stream.isatty()) as advance:
        runs.write_file(draws, stream, ending=ending, on_chunk=on_chunk)
    return corner


def _write_parts(draws: runs.Run, folder: str, size: str | None, share: runs.Share) -> None:
    part_rows = None if size is None else whole_number("--part-rows", size, 1, LARGEST)
    with writing_to(repr(folder), UsageError), refusing(write_parts="--parts"):
        parts = runs.open_parts(draws, folder, part_rows=part_rows, share=share)
    for path in parts.damaged:
        tell("note", f"{path!r} is damaged, and will be written again")
    if parts.kept:
        tell("note", f"keeping {parts.kept:,} of {parts.count:,} parts")
    with writing_to(), progress(parts.rows_left, "rows", shown=share.process == 0) as advance:
        parts.write(lambda chunk: advance(len(chunk)))
