"""What the pictures share: their style, their files, their panels and their data."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpjax._base.atomic import open_atomically
from lpjax._base.messages import printable, require_extra
from lpjax.inference._comparison_result import title_of
from lpjax.inference._ranks import pseudo_observations
from lpjax.scenarios._model import Model
from lpjax.scenarios._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


ENDINGS = (".png", ".svg", ".pdf")
MAX_ROWS, MOST_DOTS = 5000, 400
_LABEL_LENGTH = 30
_LOG_SPAN = 1000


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


def short_label(name: str, length: int = _LABEL_LENGTH) -> str:
    label = printable(name)
    return label if len(label) <= length else label[: length - 1] + "…"


def scatter(
    axes: "Axes",
    points: np.ndarray,
    names: Sequence[str],
    size: float,
    color: str = "C0",
    codes: np.ndarray | None = None,
) -> None:
    """A point with a censored coordinate gets a cross."""
    # Points as an image keep an SVG or a PDF small. The text stays text.
    axes.plot(*points.T, "o", color=color, ms=size, markeredgewidth=0, alpha=0.5, rasterized=True)
    if codes is not None and codes.any():
        marked = points[codes.any(axis=1)]
        axes.plot(*marked.T, "x", color="0.2", ms=size + 1, markeredgewidth=0.5, rasterized=True)
    for set_label, name in zip((axes.set_xlabel, axes.set_ylabel), names, strict=True):
        set_label(short_label(name), parse_math=False)
    axes.set_box_aspect(1)


def set_scales(axes: "Axes", points: np.ndarray | None) -> None:
    """Axes that suit the points, or the unit square for None."""
    if points is None:
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.set_yticks([0, 0.5, 1], ["0", "0.5", "1"])
        return
    for set_scale, column in zip((axes.set_xscale, axes.set_yscale), points.T, strict=True):
        present = column[~np.isnan(column)]
        if len(present) and 0 < present.min() < present.max() / _LOG_SPAN:
            set_scale("log")
    if axes.get_xscale() == "linear":  # Long numbers would run into each other.
        axes.locator_params(axis="x", nbins=4)


def complete_rows(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    complete = ~np.isnan(values).any(axis=1)
    if not complete.any():
        raise ValueError("data has no complete row")
    return values[complete], codes[complete]


def random_rows(count: int, seed: int) -> np.ndarray:
    """Up to `MAX_ROWS` positions. Files are often sorted, so their first rows are not typical."""
    return np.random.default_rng(seed).permutation(count)[:MAX_ROWS]


def ranks_of(values: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    # Ranks with codes need a compiled program.
    return np.asarray(pseudo_observations(values, codes if np.any(codes) else None))


def tail_dots(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Values from the largest to the median, and the probability of exceeding each."""
    count = tally.counts.sum()
    if tally.uncensored.sum() == count:
        values = np.repeat(tally.values, tally.counts)[::-1][: (count + 1) // 2]
        chances = np.arange(1, len(values) + 1) / (count + 1)
    else:
        masses = tally.masses()[::-1]
        chances = np.append(0, np.cumsum(masses)[:-1])
        # Only censored rows exceed the largest value. Without any, it is drawn at half its mass.
        chances[0] = masses[0] * (tally.above[-1] / tally.counts[-1] or 0.5)
        shown = ((masses > 0) | (tally.above[::-1] > 0)) & (chances <= max(0.5, chances[0]))
        values, chances = tally.values[::-1][shown], chances[shown]
    places = np.unique(np.geomspace(1, len(values), MOST_DOTS).round().astype(int)) - 1
    return values[places], chances[places]


def title_of_model(model: Model) -> str:
    try:
        return title_of(model.copula)
    except ValueError:  # A user's own copula belongs to no named family.
        return type(model.copula).__name__
