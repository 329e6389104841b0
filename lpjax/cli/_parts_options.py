"""The options of `lpjax sample` for a run in parts, by one process or several."""

import argparse
import os

from lpjax import runs
from lpjax.cli._arguments import whole_number
from lpjax.cli._errors import CommandError, UsageError, refusing
from lpjax.cli._terminal import tell
from lpjax.runs._distributed import DEFAULT_TIMEOUT, MAX_PROCESSES, MAX_TIMEOUT

_JOB_OPTIONS = {
    "--coordinator": ("HOST:PORT", "where process 0 is reached"),
    "--num-processes": ("N", "the job's size"),
    "--process-id": ("I", "from 0 to N - 1"),
    "--coordinator-bind": ("HOST:PORT", "where process 0 listens"),
    "--join-timeout": ("SECONDS", f"the wait for all processes (default: {DEFAULT_TIMEOUT})"),
}
_JOB_FLAGS = {flag[2:].replace("-", "_"): flag for flag in _JOB_OPTIONS}


def add_parts_arguments(parser: argparse.ArgumentParser) -> None:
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


def share_from_options(options: argparse.Namespace) -> runs.Share | None:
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
