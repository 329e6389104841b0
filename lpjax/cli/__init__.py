"""The `lpjax` command, which cleans up after Ctrl-C, `kill` or a closed terminal."""

import argparse
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

import lpjax
from lpjax._backend import kernel
from lpjax._backend.compiling import storing_programs
from lpjax.cli import _fit, _risk, _sample
from lpjax.cli._arguments import CommandError, Parser, UsageError
from lpjax.cli._output import tell

__all__ = ["main"]

COMMANDS = (_sample, _fit, _risk)
CLOSED_PIPE = 141  # What a shell reports for a program that SIGPIPE ended.
_ENDING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def build_parser() -> Parser:
    parser = Parser(
        prog="lpjax", description="Fit copulas, draw from them exactly, and measure risk."
    )
    try:
        version = f"lpjax {lpjax.__version__} ({kernel.description()})"
    except ValueError as error:
        raise UsageError(str(error)) from error
    parser.add_argument("--version", action="version", version=version)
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
    """The store of programs. It is off if JAX has a cache, or a caller's settings may apply."""
    chosen = os.environ.get("LPJAX_CACHE")
    if not whole_program or chosen == "off" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return contextlib.nullcontext()
    return storing_programs(Path(chosen or platformdirs.user_cache_dir("lpjax")))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, act as the whole program."""
    if argv is None:
        gc.set_threshold(200_000)  # Tracing makes many objects, and hardly any garbage.
    try:
        # 64-bit mode also keeps all the bits of a seed in a float32 run.
        with _signals_as_exceptions(), jax.enable_x64(True), _cache(argv is None):
            options = build_parser().parse_line(sys.argv[1:] if argv is None else argv)
            options.run(options)
    except CommandError as error:
        tell("error", " ".join(str(error).splitlines()))
        return error.status
    except BrokenPipeError:
        return CLOSED_PIPE
    except _Stopped as stop:
        if argv is None:
            _die_of(stop.number)
        return 128 + stop.number
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    return 0


class _Stopped(BaseException):
    """A signal asked the program to end."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextlib.contextmanager
def _signals_as_exceptions() -> Iterator[None]:
    """Raise `_Stopped` on a signal that would end the program. Ignored ones (nohup) stay so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    retries: list[threading.Timer] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise _Stopped(number)

    def resend(lost: Any) -> None:
        # Python drops an exception raised in a garbage collection callback, and JAX has one.
        if not isinstance(lost.exc_value, _Stopped):
            report(lost)
            return
        retries.append(threading.Timer(0.05, os.kill, (os.getpid(), lost.exc_value.number)))
        retries[-1].start()

    report, sys.unraisablehook = sys.unraisablehook, resend
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    previous = {n: signal.signal(n, stop) for n in _ENDING if signal.getsignal(n) in defaults}
    try:
        yield
    except Exception as error:
        # Compiled code can turn the handler's exception into one of its own.
        if received:
            raise _Stopped(received[0]) from error
        raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = report
        for number, handler in previous.items():
            signal.signal(number, handler)


def _die_of(number: int) -> None:
    """End by the signal itself: a shell goes on with its loop after a mere exit status."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
