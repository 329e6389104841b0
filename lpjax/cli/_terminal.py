"""Messages and progress on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TextIO

_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"  # Spaces and joiners that ordinary writing uses.


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters spelled out, as in \\x1b."""
    return "".join(c if c.isprintable() or c in keep + _HARMLESS else ascii(c)[1:-1] for c in text)


def tell(kind: str, message: str) -> None:
    if sys.stderr is not None:
        print(f"lpjax: {kind}: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def status_line(stream: TextIO | None) -> Iterator[Callable[[str], None]]:
    """A function that rewrites one line, if the stream is a terminal. Leaving wipes the line."""
    width = 0

    def show(line: str) -> None:
        nonlocal width
        if stream is not None and stream.isatty():
            width = max(width, len(line))
            print(f"\r{line:{width}}\r", end="", file=stream, flush=True)

    try:
        yield show
    finally:
        show("")
