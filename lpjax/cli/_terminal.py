"""Messages and progress on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from lpjax._base.text import printable

_QUIET_SECONDS = 10


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def tell(kind: str, message: str) -> None:
    if sys.stderr is not None:
        print(f"lpjax: {kind}: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def progress(
    total: int, unit: str, shown: bool = True, counted: bool = True
) -> Iterator[Callable[[int], object]]:
    """A function that advances a bar, if standard error is a terminal. Leaving wipes the bar."""
    if not (shown and total and _is_terminal()):
        yield lambda count: None
        return
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a signal would leak.
    whole = f"{total:,}" if counted else "the"
    layout = f"{{percentage:.0f}}% of {whole} {unit} |{{bar:10}}| {{remaining}} left"
    # Left to measure the terminal, tqdm shows nothing on one that reports no size.
    with tqdm(total=total, bar_format=layout, ncols=79, nrows=20, miniters=1, leave=False) as bar:
        yield bar.update


@contextlib.contextmanager
def progress_in_steps(what: str, logged: bool = False) -> Iterator[Callable[[int, int], None]]:
    """For work that reports its total. If `logged`, a slow run without a terminal gets lines."""
    shown, last_line = 0, time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal shown, last_line
        advance(100 * done // total - shown)
        shown = 100 * done // total
        if logged and not _is_terminal() and time.monotonic() - last_line > _QUIET_SECONDS:
            tell("progress", f"{done} of {total} {what}")
            last_line = time.monotonic()

    with progress(100, what, counted=False) as advance:
        yield report
