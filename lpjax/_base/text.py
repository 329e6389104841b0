"""Users' text, made safe to show."""

_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"  # Spaces and joiners that ordinary writing uses.


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters spelled out, as in \\x1b."""
    return "".join(c if c.isprintable() or c in keep + _HARMLESS else ascii(c)[1:-1] for c in text)
