"""Lets a run clean up after Ctrl-C, `kill` or a closed terminal."""

import contextlib
import signal
import threading
from collections.abc import Iterator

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

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise Stopped(number)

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
        for number, handler in previous.items():
            signal.signal(number, handler)


def die_of(number: int) -> None:
    """End by the signal itself: a shell goes on with its loop after a mere exit status."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
