"""One scatter plot of two columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpjax._base.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS = 5000
_LABEL_LENGTH = 30
_LOG_SPAN = 1000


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
        seen = column[~np.isnan(column)]
        if len(seen) and 0 < seen.min() < seen.max() / _LOG_SPAN:
            set_scale("log")
    if axes.get_xscale() == "linear":  # Long numbers would run into each other.
        axes.locator_params(axis="x", nbins=4)
