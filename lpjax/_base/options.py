"""How a message spells an option: as an argument in Python, and as a flag in a command."""

import contextlib
import contextvars
from collections.abc import Iterator

_FLAGS: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar(
    "flags", default=None
)


@contextlib.contextmanager
def options_as_flags(**irregular: str) -> Iterator[None]:
    """In this block, messages name flags. `irregular` has those that differ from their argument."""
    token = _FLAGS.set(irregular)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def argument(name: str) -> str:
    """`part_rows` in backticks, or --part-rows."""
    flags = _FLAGS.get()
    return f"`{name}`" if flags is None else flags.get(name, "--" + name.replace("_", "-"))


def option(name: str, word: object = "", python: object = None) -> str:
    """`--header-line 3` or `header_line=3`. `python` is the value if it is written differently."""
    if _FLAGS.get() is None:
        return f"{name}={word if python is None else repr(python)}"
    joint = "=" if name == "na" else " "  # A gap such as -99 would pass for a flag.
    return argument(name) if word == "" else f"{argument(name)}{joint}{word}"
