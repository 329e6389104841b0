"""Errors that reach the user as one line."""

import contextlib
import importlib
from collections.abc import Iterator


class CommandError(Exception):
    """The work began and failed."""

    status = 1


class UsageError(CommandError):
    """The command was refused before any work."""

    status = 2


@contextlib.contextmanager
def writing_to(name: str, kind: type[CommandError] = CommandError) -> Iterator[None]:
    """Report a failure of the operating system under the name that the user gave."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise kind(f"cannot write {name}: {error.strerror or error}") from error


def require_extra(purpose: str, module: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise UsageError(
            f"{purpose} needs {package}, from the extra lpjax[{extra}]: "
            f"run `pip install {package}` ({error})"
        ) from error
