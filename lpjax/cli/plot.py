"""A scatter matrix of the first rows and columns of a table."""

import io
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpjax.cli.errors import UsageError, require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDINGS = (".png", ".svg", ".pdf")
MAX_ROWS = 5000
MAX_COLUMNS = 5


def plot_format(path: str) -> str:
    """The format that the ending names, once it is certain that it can be drawn."""
    ending = os.path.splitext(path)[1].lower()
    if ending not in ENDINGS:
        raise UsageError(f"--plot must end in one of {', '.join(ENDINGS)}, not {path!r}")
    require_extra("--plot", "matplotlib.figure", "plot")
    return ending[1:]


class PairsPlot:
    """Keeps the corner of a table that streams past, and draws it."""

    def __init__(self, title: str, columns: Sequence[str], rows: int) -> None:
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
        """One panel for each pair of columns. The margins are uniform, so they get none."""
        from matplotlib.figure import Figure

        side = len(self.columns) - 1
        inches = max(5.5, 2.1 * side)
        figure = Figure(figsize=(inches, inches + 0.4), layout="constrained")
        figure.suptitle(self.title, parse_math=False)
        grid = figure.add_gridspec(side, side)
        size = np.clip(150 / (side * len(self.values)) ** 0.5, 1.5, 5)
        for column, row in itertools.combinations_with_replacement(range(side), 2):
            axes = figure.add_subplot(grid[row, column])
            x, y = self.values[:, column], self.values[:, row + 1]
            # Points as an image keep an SVG or a PDF small. The text stays text.
            axes.plot(x, y, "o", markersize=size, markeredgewidth=0, alpha=0.5, rasterized=True)
            axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
            axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
            axes.set_yticks([0, 0.5, 1], ["0", "0.5", "1"])
            axes.set_xlabel(self.columns[column], parse_math=False)
            axes.set_ylabel(self.columns[row + 1], parse_math=False)
            axes.label_outer()
        return figure

    def render(self, file_format: str) -> bytes:
        import matplotlib.style

        picture = io.BytesIO()
        # The user's own settings could ask for TeX, which would read the names as markup.
        with matplotlib.style.context(["default", {"svg.fonttype": "none"}]):
            self.figure().savefig(picture, format=file_format, dpi=150)
        return picture.getvalue()


def _share(limit: int, total: int) -> str:
    return f"{total:,}" if total <= limit else f"first {limit:,} of {total:,}"
