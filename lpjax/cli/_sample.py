"""`lpjax sample`: draw rows into a table, and perhaps a plot."""

import argparse
import os
from typing import BinaryIO, get_args

import numpy as np

from lpjax import plots, runs
from lpjax._base.checks import Method
from lpjax.cli._arguments import CommandError, UsageError, refusing, whole_number, writing_to
from lpjax.cli._model_options import add_model_arguments, source_from_options
from lpjax.cli._output import open_output, progress, require_distinct, tell
from lpjax.runs._distributed import DEFAULT_TIMEOUT, MAX_PROCESSES, MAX_TIMEOUT
from lpjax.runs._parts import ending_of_folder
from lpjax.runs._run import LARGEST
from lpjax.tables._writers import WRITERS, csv_name, ending_of, writer_for

NAME = "sample"
SUMMARY = "Draw rows from a copula, or scenarios from a fitted model."

_JOB_OPTIONS = {
    "--coordinator": ("HOST:PORT", "where process 0 is reached"),
    "--num-processes": ("N", "the job's size"),
    "--process-id": ("I", "from 0 to N - 1"),
    "--coordinator-bind": ("HOST:PORT", "where process 0 listens"),
    "--join-timeout": ("SECONDS", f"the wait for all processes (default: {DEFAULT_TIMEOUT})"),
}
_JOB_FLAGS = {flag[2:].replace("-", "_"): flag for flag in _JOB_OPTIONS}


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
    _add_parts_arguments(parser)


def _add_parts_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("resumable runs")
    text = "make -o a folder of parts; repeat to resume"
    group.add_argument("--parts", action="store_true", help=text)
    text = "rows in a part (default: up to 2^25 values)"
    group.add_argument("--part-rows", metavar="ROWS", help=text)
    group = parser.add_argument_group("several processes")
    text = "share the parts out over a job; SLURM and Open MPI are detected"
    group.add_argument("--distributed", action="store_true", help=text)
    for flag, (metavar, text) in _JOB_OPTIONS.items():
        group.add_argument(flag, metavar=metavar, help=text)


def _share_from_options(options: argparse.Namespace) -> runs.Share | None:
    """This process's share of the parts, or None for a run into one file."""
    if options.parts or options.distributed:
        flag = "--distributed" if options.distributed else "--parts"
        if options.output in (None, "", "-"):
            raise UsageError(f"{flag} needs -o, the folder for the parts")
        if options.plot is not None:
            advice = "-n 5000 alone plots the same first rows"
            raise UsageError(f"--plot cannot go with {flag}: {advice}")
    elif options.part_rows is not None:
        raise UsageError("--part-rows goes with --parts")
    if options.distributed:
        return _join(options)
    for name, flag in _JOB_FLAGS.items():
        if getattr(options, name) is not None:
            raise UsageError(f"{flag} goes with --distributed")
    return runs.Share() if options.parts else None


def _join(options: argparse.Namespace) -> runs.Share:
    seconds, count, index = DEFAULT_TIMEOUT, None, None
    if options.join_timeout is not None:
        seconds = whole_number("--join-timeout", options.join_timeout, 1, MAX_TIMEOUT)
    if options.num_processes is not None or options.process_id is not None:
        count = whole_number("--num-processes", options.num_processes, 1, MAX_PROCESSES)
        index = whole_number("--process-id", options.process_id, 0, count - 1)
    coordinator, bind = options.coordinator, options.coordinator_bind
    try:
        with refusing(join="--distributed"):
            return runs.join(coordinator, count, index, coordinator_bind=bind, timeout=seconds)
    except TimeoutError as error:
        # A normal exit would wait in JAX's exit handler for a job that never formed.
        tell("error", f"{error} (--join-timeout)")
        os._exit(CommandError.status)
    except OSError as error:
        raise UsageError(str(error)) from error


def run(options: argparse.Namespace) -> None:
    try:
        _sample(options)
    except RuntimeError as error:  # A draw failed, or JAX refused the job.
        raise CommandError(str(error)) from error


def _sample(options: argparse.Namespace) -> None:
    share = _share_from_options(options)  # Building a copula starts JAX, and then it is too late.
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
