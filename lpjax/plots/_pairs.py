"""A scatter matrix of the first rows and columns of a table."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lpjax._base.text import printable
from lpjax.inference._conversion import as_numbers
from lpjax.plots._output import own_style
from lpjax.plots._panels import MAX_ROWS, scatter, set_scales

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_COLUMNS = 5


def pairs(
    values: Any,
    columns: Sequence[str],
    title: str = "",
    unit: bool = True,
    rows: int | None = None,
) -> "Figure":
    """A scatter plot for each pair of the first 5 columns, from the first 5,000 rows.

    Args:
        values: A table, or as much of it as is drawn.
        columns: The names of all its columns.
        title: A line above the one that says how much is shown.
        unit: Whether the axes are the unit square. Otherwise they suit the values.
        rows: The length of the whole table, if `values` is only its start.

    Examples:
        >>> import lpjax
        >>> figure = lpjax.plots.pairs([[0.1, 0.2, 0.4], [0.7, 0.9, 0.6]], ["a", "b", "c"])
        >>> [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes[1:]]
        [('a', 'c'), ('b', '')]
    """
    table, width = np.asarray(as_numbers("values", values)), min(len(columns), MAX_COLUMNS)
    if width < 2:
        raise ValueError(f"a plot of pairs needs at least 2 columns, not {len(columns)}")
    if table.ndim != 2 or not len(table) or not width <= table.shape[1] <= len(columns):
        raise ValueError(f"values has the shape {table.shape}, not (rows, {len(columns)})")
    length = len(table) if rows is None else rows
    table, side = table[:MAX_ROWS], width - 1
    extent = f"{_share(len(table), length)} rows, {_share(width, len(columns))} columns"
    inches, size = max(5.5, 2.1 * side), np.clip(150 / (side * len(table)) ** 0.5, 1.5, 5)

    with own_style():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(inches, inches + 0.4), layout="constrained")
        heading = f"{title}\n{extent}" if title else extent
        figure.suptitle(printable(heading, keep="\n"), parse_math=False)
        grid = figure.add_gridspec(side, side)
        above, left = {}, {}  # Gaps would give each panel its own limits, under one set of labels.
        for column, row in itertools.combinations_with_replacement(range(side), 2):
            axes = figure.add_subplot(
                grid[row, column], sharex=above.get(column), sharey=left.get(row)
            )
            above[column] = left[row] = axes
            pair = [column, row + 1]
            scatter(axes, table[:, pair], [str(columns[i]) for i in pair], size)
            set_scales(axes, None if unit else table[:, pair])
            axes.label_outer()
    return figure


def _share(shown: int, total: int) -> str:
    return f"{total:,}" if total <= shown else f"first {shown:,} of {total:,}"
