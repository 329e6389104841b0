"""Errors that reach the user as one line."""

import contextlib
from collections.abc import Iterator

from lpjax._base.options import options_as_flags


class CommandError(Exception):
    """The work began and failed."""

    status = 1


class UsageError(CommandError):
    """The command was refused before any work."""

    status = 2


@contextlib.contextmanager
def refusing(kind: type[CommandError] = UsageError, /, **flags: str) -> Iterator[None]:
    """Report the library's refusal. Its messages name flags, as in `options_as_flags`."""
    try:
        with options_as_flags(**flags):
            yield
    except (ValueError, ImportError) as error:
        raise kind(str(error)) from error


@contextlib.contextmanager
def writing_to(name: str = "", kind: type[CommandError] = CommandError) -> Iterator[None]:
    """Report a failure of the operating system under the name that the user gave, or its own."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        name = name or repr(error.filename)
        raise kind(f"cannot write {name}: {error.strerror or error}") from error
