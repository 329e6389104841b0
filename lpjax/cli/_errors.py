"""Errors that reach the user as one line."""

import contextlib
import re
from collections.abc import Iterator


class CommandError(Exception):
    """The work began and failed."""

    status = 1


class UsageError(CommandError):
    """The command was refused before any work."""

    status = 2


@contextlib.contextmanager
def refusing(**flags: str) -> Iterator[None]:
    """Report the library's refusal, with a flag in place of each `name` that it quotes."""
    try:
        yield
    except (ValueError, ImportError) as error:
        message = re.sub(r"`(\w+)`", lambda name: flags.get(name[1], name[0]), str(error))
        raise UsageError(message) from error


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
