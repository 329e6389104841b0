"""Files that appear whole or not at all."""

import contextlib
import errno
import io
import os
import secrets
import stat
from collections.abc import Callable, Iterator
from typing import BinaryIO


@contextlib.contextmanager
def closing(stream: io.BufferedWriter) -> Iterator[BinaryIO]:
    try:
        yield stream
        stream.close()
    finally:
        # After a failure the buffer is dropped: a flush could fail again or wait on a pipe.
        with contextlib.suppress(OSError):
            stream.raw.close()


@contextlib.contextmanager
def staged(
    target: str, place: Callable[[str, str], None] = os.replace, label: str = ""
) -> Iterator[BinaryIO]:
    """A hidden file beside the target, which `place` names only once it is on the disk."""
    temporary = os.path.join(os.path.dirname(target), f".lpjax-{label}{secrets.token_hex(8)}.tmp")
    try:
        with closing(open(temporary, "xb")) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        place(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)


@contextlib.contextmanager
def _replacing(target: str, existing: os.stat_result) -> Iterator[BinaryIO]:
    with staged(target) as stream:
        with contextlib.suppress(OSError, AttributeError):  # Not everyone may.
            os.chown(stream.name, -1, existing.st_gid)
            os.chown(stream.name, existing.st_uid, -1)
        with contextlib.suppress(OSError):  # Some file systems have no modes.
            os.chmod(stream.name, stat.S_IMODE(existing.st_mode))
        yield stream


def open_atomically(path: str) -> contextlib.AbstractContextManager[BinaryIO]:
    """A regular file is replaced when the block succeeds. Devices and pipes are written to."""
    target = os.path.realpath(path)
    try:
        existing = os.stat(path)
    except FileNotFoundError:
        if not os.path.basename(path):
            raise
        return staged(target)
    if not os.access(path, os.W_OK):  # A rename would not refuse it.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    # The link to a deleted file that is still open resolves to a name that is not the file's.
    if stat.S_ISREG(existing.st_mode) and os.path.exists(target) and os.path.samefile(path, target):
        return _replacing(target, existing)
    return closing(open(path, "wb"))
