"""The `lpjax` command."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import platformdirs

import lpjax
from lpjax._backend.compiling import storing_programs
from lpjax.cli import _fit as fit
from lpjax.cli import _risk as risk
from lpjax.cli import _sample as sample
from lpjax.cli._arguments import CommandError, Parser, UsageError
from lpjax.cli._output import tell
from lpjax.cli._signals import Stopped, die_of, signals_as_exceptions

__all__ = ["main"]

COMMANDS = (sample, fit, risk)
CLOSED_PIPE = 141  # What a shell reports for a program that SIGPIPE ended.


def build_parser() -> Parser:
    parser = Parser(
        prog="lpjax", description="Fit copulas, draw from them exactly, and measure risk."
    )
    parser.add_argument("--version", action="version", version=f"lpjax {lpjax.__version__}")
    commands = parser.add_subparsers(title="commands", required=True)
    for command in COMMANDS:
        subparser = commands.add_parser(
            command.NAME, help=command.SUMMARY, description=command.SUMMARY
        )
        try:
            command.add_arguments(subparser)
        except argparse.ArgumentError as error:
            raise UsageError(f"a family's parameter is named as an option: {error}") from error
        subparser.set_defaults(run=command.run)
    return parser


def _cache(whole_program: bool) -> contextlib.AbstractContextManager[None]:
    """None for a caller, whose settings could change a program, or beside JAX's own cache."""
    chosen = os.environ.get("LPJAX_CACHE")
    if not whole_program or chosen == "off" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return contextlib.nullcontext()
    return storing_programs(Path(chosen or platformdirs.user_cache_dir("lpjax")))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, act as the whole program."""
    try:
        # 64-bit mode also keeps all the bits of a seed in a float32 run.
        with signals_as_exceptions(), jax.enable_x64(True), _cache(argv is None):
            options = build_parser().parse_line(sys.argv[1:] if argv is None else argv)
            options.run(options)
    except CommandError as error:
        tell("error", " ".join(str(error).splitlines()))
        return error.status
    except BrokenPipeError:
        return CLOSED_PIPE
    except Stopped as stop:
        if argv is None:
            die_of(stop.number)
        return 128 + stop.number
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    return 0
