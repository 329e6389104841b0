"""Messages and progress on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from lpjax._base.text import printable


def tell(kind: str, message: str) -> None:
    if sys.stderr is not None:
        print(f"lpjax: {kind}: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def progress(total: int, unit: str, shown: bool = True) -> Iterator[Callable[[int], object]]:
    """A function that advances a bar, if standard error is a terminal. Leaving wipes the bar."""
    if not (shown and total and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda count: None
        return
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a signal would leak.
    layout = f"{{percentage:.0f}}% of {total:,} {unit} |{{bar:10}}| {{remaining}} left"
    # Left to measure the terminal, tqdm shows nothing on one that reports no size.
    with tqdm(total=total, bar_format=layout, ncols=79, nrows=20, miniters=1, leave=False) as bar:
        yield bar.update
