"""What a command writes: files that appear whole, messages and progress."""

import contextlib
import errno
import io
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import BinaryIO

from lpjax._base.atomic import closing, open_atomically
from lpjax._base.messages import printable
from lpjax.cli._arguments import UsageError, writing_to

_QUIET_SECONDS = 10


def _status(path: str | None) -> os.stat_result | None:
    with contextlib.suppress(OSError, AttributeError):  # sys.stdout can be None.
        return os.fstat(sys.stdout.fileno()) if path is None else os.stat(path)
    return None


def same_file(first: str | None, second: str | None) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    one, other = _status(first), _status(second)
    if one and other:
        return os.path.samestat(one, other)
    return bool(first and second and os.path.realpath(first) == os.path.realpath(second))


def require_distinct(paths: Mapping[str, str | None]) -> None:
    """Refuse one file in two roles. The keys name the roles."""
    for (role, path), (other_role, other) in itertools.combinations(paths.items(), 2):
        if same_file(path, other):
            raise UsageError(
                f"{role} and {other_role} need different files, not both {other or path!r}"
            )


def _standard_output() -> contextlib.AbstractContextManager[BinaryIO]:
    if sys.stdout is None:
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))
    sys.stdout.flush()
    try:
        # A buffer of our own leaves Python nothing to flush into a closed pipe at exit.
        return closing(open(sys.stdout.fileno(), "wb", closefd=False))
    except io.UnsupportedOperation:
        return contextlib.nullcontext(sys.stdout.buffer)


def _open(path: str | None) -> contextlib.AbstractContextManager[BinaryIO]:
    # /dev/stdout can lead to a file that the shell opened for appending.
    if path is None or same_file(path, None):
        return _standard_output()
    if os.path.basename(path) in ("", ".", ".."):
        raise UsageError(f"cannot write {path!r}: not a file name")
    return open_atomically(path)


@contextlib.contextmanager
def open_output(path: str | None) -> Iterator[BinaryIO]:
    """A regular file is replaced when the block succeeds. Devices and pipes are written to."""
    name = "to standard output" if path is None else repr(path)
    with writing_to(name), contextlib.ExitStack() as stack:
        with writing_to(name, UsageError):
            stream = stack.enter_context(_open(path))
        yield stream


def print_result(text: str, to_stderr: bool) -> None:
    if to_stderr:
        print(text, file=sys.stderr)
        return
    with open_output(None) as stream:
        stream.write(f"{text}\n".encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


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
