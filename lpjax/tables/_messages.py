"""Refusals, and how they and the notices spell the option that mends a file."""

import contextlib
import contextvars
from collections.abc import Iterator

_AS_FLAGS = contextvars.ContextVar("as_flags", default=False)


class TableError(ValueError):
    """A refusal of ours, as opposed to the `ValueError` of a parser that met a damaged file."""


@contextlib.contextmanager
def options_as_flags() -> Iterator[None]:
    """In this block, messages name the flags of the command line and not keyword arguments."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str, word: object = "", python: object = None) -> str:
    """`--header-line 3` or `header_line=3`. `python` is the value if it is written differently."""
    if not _AS_FLAGS.get():
        return f"{name}={word if python is None else repr(python)}"
    flag = "--" + name.replace("_", "-")
    joint = "=" if name == "na" else " "  # A gap such as -99 would pass for a flag.
    return flag if word == "" else f"{flag}{joint}{word}"
