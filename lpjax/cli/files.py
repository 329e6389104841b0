"""Output files that appear whole or not at all. The path None is standard output."""

import contextlib
import errno
import io
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from typing import BinaryIO

from lpjax.cli.errors import UsageError, writing_to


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


def _refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def _check_target(path: str) -> os.stat_result | None:
    """Refuse what `open` would refuse and a rename would not. Return what is there now."""
    if os.path.basename(path) in ("", ".", ".."):
        raise UsageError(f"cannot write {path!r}: not a file name")
    try:
        existing = os.stat(path)
    except FileNotFoundError:
        return None
    if not os.access(path, os.W_OK):
        raise _refusal(errno.EACCES)
    return existing


@contextlib.contextmanager
def _closing(stream: io.BufferedWriter) -> Iterator[BinaryIO]:
    try:
        yield stream
        stream.close()
    finally:
        # After a failure the buffer is dropped: a flush could fail again or wait on a pipe.
        with contextlib.suppress(OSError):
            stream.raw.close()


def _standard_output() -> contextlib.AbstractContextManager[BinaryIO]:
    if sys.stdout is None:
        raise _refusal(errno.EBADF)
    sys.stdout.flush()
    try:
        # A buffer of our own leaves Python nothing to flush into a closed pipe at exit.
        return _closing(open(sys.stdout.fileno(), "wb", closefd=False))
    except io.UnsupportedOperation:
        return contextlib.nullcontext(sys.stdout.buffer)


@contextlib.contextmanager
def _replacing(target: str, existing: os.stat_result | None) -> Iterator[BinaryIO]:
    temporary = os.path.join(os.path.dirname(target), f".lpjax-{secrets.token_hex(8)}.tmp")
    try:
        with _closing(open(temporary, "xb")) as stream:
            if existing is not None:
                with contextlib.suppress(OSError, AttributeError):  # Not everyone may.
                    os.chown(temporary, -1, existing.st_gid)
                    os.chown(temporary, existing.st_uid, -1)
                with contextlib.suppress(OSError):  # Some file systems have no modes.
                    os.chmod(temporary, stat.S_IMODE(existing.st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise


def _open(path: str | None) -> contextlib.AbstractContextManager[BinaryIO]:
    # /dev/stdout can lead to a file that the shell opened for appending.
    if path is None or same_file(path, None):
        return _standard_output()
    existing = _check_target(path)
    target = os.path.realpath(path)
    if existing is None or (stat.S_ISREG(existing.st_mode) and same_file(path, target)):
        return _replacing(target, existing)
    return _closing(open(path, "wb"))


@contextlib.contextmanager
def open_output(path: str | None) -> Iterator[BinaryIO]:
    """A regular file is replaced when the block succeeds. Devices and pipes are written to."""
    name = "to standard output" if path is None else repr(path)
    with writing_to(name), contextlib.ExitStack() as stack:
        with writing_to(name, UsageError):
            stream = stack.enter_context(_open(path))
        yield stream
