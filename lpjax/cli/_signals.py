"""Lets a run clean up after Ctrl-C, `kill` or a closed terminal."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_ENDING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Stopped(BaseException):
    """A signal asked the program to end."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextlib.contextmanager
def signals_as_exceptions() -> Iterator[None]:
    """Raise `Stopped` on a signal that would end the program. Ignored ones (nohup) stay so."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    retries: list[threading.Timer] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise Stopped(number)

    def resend(lost: Any) -> None:
        # Python drops an exception raised in a garbage collection callback, and JAX has one.
        if not isinstance(lost.exc_value, Stopped):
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
            raise Stopped(received[0]) from error
        raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = report
        for number, handler in previous.items():
            signal.signal(number, handler)


def die_of(number: int) -> None:
    """End by the signal itself: a shell goes on with its loop after a mere exit status."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
