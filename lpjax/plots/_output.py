"""Figures as the contents of a file."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from lpjax._base.atomic import open_atomically
from lpjax._base.extras import require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDINGS = (".png", ".svg", ".pdf")


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """The user's own settings could ask for TeX, which would read the names as markup."""
    require_extra("a plot", "matplotlib.figure", "plot")
    import matplotlib.style

    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]):
        yield


def format_of(path: str | os.PathLike[str], subject: str = "a plot's file") -> str:
    """The format that the ending names, once it is certain that it can be drawn.

    Another ending raises `ValueError`, and a missing matplotlib `ImportError`. Their messages call
    the path `subject`.

    Examples:
        >>> import lpjax
        >>> lpjax.plots.format_of("draws.PNG")
        'png'
    """
    name = os.fspath(path)
    ending = os.path.splitext(name)[1].lower()
    if ending not in ENDINGS:
        raise ValueError(f"{subject} must end in one of {', '.join(ENDINGS)}, not {name!r}")
    require_extra(subject, "matplotlib.figure", "plot")
    return ending[1:]


def render(figure: "Figure", file_format: str) -> bytes:
    """The contents of a "png", "svg" or "pdf" file.

    Examples:
        >>> import lpjax
        >>> figure = lpjax.plots.pairs([[0.1, 0.2], [0.7, 0.9]], ["a", "b"])
        >>> lpjax.plots.render(figure, "pdf")[:4]
        b'%PDF'
    """
    picture = io.BytesIO()
    with own_style():
        figure.savefig(picture, format=file_format, dpi=150)
    return picture.getvalue()


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a .png, .svg or .pdf file whole, or leave the old one as it was.

    Examples:
        >>> import lpjax
        >>> figure = lpjax.plots.pairs([[0.1, 0.2], [0.7, 0.9]], ["a", "b"])
        >>> lpjax.plots.save(figure, "pairs.svg")
    """
    contents = render(figure, format_of(path))
    with open_atomically(os.fspath(path)) as stream:
        stream.write(contents)
