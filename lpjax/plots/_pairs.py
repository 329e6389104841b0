"""A scatter matrix of the first rows and columns of a table."""

import io
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpjax.cli._errors import UsageError, require_extra
from lpjax.cli._terminal import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ENDINGS = (".png", ".svg", ".pdf")
MAX_ROWS = 5000
MAX_COLUMNS = 5
_LABEL_LENGTH = 30
_LOG_SPAN = 1000


def plot_format(path: str) -> str:
    """The format that the ending names, once it is certain that it can be drawn."""
    ending = os.path.splitext(path)[1].lower()
    if ending not in ENDINGS:
        raise UsageError(f"--plot must end in one of {', '.join(ENDINGS)}, not {path!r}")
    require_extra("--plot", "matplotlib.figure", "plot")
    return ending[1:]


def scatter(
    axes: "Axes", points: np.ndarray, names: Sequence[str], size: float, color: str = "C0"
) -> None:
    # Points as an image keep an SVG or a PDF small. The text stays text.
    axes.plot(*points.T, "o", color=color, ms=size, markeredgewidth=0, alpha=0.5, rasterized=True)
    for set_label, name in zip((axes.set_xlabel, axes.set_ylabel), names, strict=True):
        label = printable(name)
        if len(label) > _LABEL_LENGTH:
            label = label[: _LABEL_LENGTH - 1] + "…"
        set_label(label, parse_math=False)
    axes.set_box_aspect(1)


def set_scales(axes: "Axes", points: np.ndarray | None) -> None:
    """Axes that suit the points, or the unit square for None."""
    if points is None:
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.set_yticks([0, 0.5, 1], ["0", "0.5", "1"])
        return
    for set_scale, column in zip((axes.set_xscale, axes.set_yscale), points.T, strict=True):
        if 0 < column.min() < column.max() / _LOG_SPAN:
            set_scale("log")


def render(figure: Callable[[], "Figure"], file_format: str) -> bytes:
    import matplotlib.style

    picture = io.BytesIO()
    # The user's own settings could ask for TeX, which would read the names as markup.
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]):
        figure().savefig(picture, format=file_format, dpi=150)
    return picture.getvalue()


class PairsPlot:
    """Keeps the corner of a table that streams past, and draws it."""

    def __init__(self, title: str, columns: Sequence[str], rows: int, unit: bool = True) -> None:
        self.unit = unit
        self.columns = columns[:MAX_COLUMNS]
        self.values = np.empty((0, len(self.columns)))
        extent = f"{_share(MAX_ROWS, rows)} rows, {_share(MAX_COLUMNS, len(columns))} columns"
        self.title = f"{title}\n{extent}"

    def watch(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for chunk in chunks:
            if room := MAX_ROWS - len(self.values):
                self.values = np.concatenate([self.values, chunk[:room, :MAX_COLUMNS]])
            yield chunk

    def figure(self) -> "Figure":
        """One panel for each pair of columns."""
        from matplotlib.figure import Figure

        side = len(self.columns) - 1
        inches = max(5.5, 2.1 * side)
        figure = Figure(figsize=(inches, inches + 0.4), layout="constrained")
        figure.suptitle(self.title, parse_math=False)
        grid = figure.add_gridspec(side, side)
        size = np.clip(150 / (side * len(self.values)) ** 0.5, 1.5, 5)
        for column, row in itertools.combinations_with_replacement(range(side), 2):
            axes = figure.add_subplot(grid[row, column])
            pair = [column, row + 1]
            scatter(axes, self.values[:, pair], [self.columns[i] for i in pair], size)
            set_scales(axes, None if self.unit else self.values[:, pair])
            axes.label_outer()
        return figure

    def render(self, file_format: str) -> bytes:
        return render(self.figure, file_format)


def _share(limit: int, total: int) -> str:
    return f"{total:,}" if total <= limit else f"first {limit:,} of {total:,}"
