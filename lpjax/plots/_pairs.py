"""Scatter plots of pairs of columns: of draws, and of the data beside a fitted model."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lpjax._base.messages import printable
from lpjax.inference._data import as_numbers
from lpjax.plots._panels import (
    MAX_ROWS,
    complete_rows,
    own_style,
    random_rows,
    ranks_of,
    scatter,
    set_scales,
    title_of_model,
)
from lpjax.scenarios._model import Model, read_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_COLUMNS = 5
_FITTED_COLUMNS = 3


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
        # Missing values would give each panel its own limits, under one set of labels.
        above, left = {}, {}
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


def fitted(model: Model, data: Any, seed: int = 0, *, censored: Any = None) -> "Figure":
    """The data beside as many scenarios of the model: as ranks, then on the data's scale.

    It shows each pair of the first 3 columns, from up to 5,000 complete rows. `seed` chooses
    those rows and the scenarios. `data` has the model's columns, in their order. `censored` is as
    for `fit`: such values are ranked as there, and drawn with a cross.

    Examples:
        >>> import lpjax
        >>> data = [[1.0, 20.0], [2.0, 50.0], [4.0, 30.0]]
        >>> model = lpjax.Model.from_data(lpjax.GumbelCopula(2.0, 2), data, ["loss", "alae"])
        >>> [axes.get_title() for axes in lpjax.plots.fitted(model, data).axes]
        ['Data, ranks', 'Model, ranks', 'Data', 'Model']
    """
    values, codes = complete_rows(*read_data(model, data, censored))
    chosen = random_rows(len(values), seed)
    observed, codes = values[chosen, :_FITTED_COLUMNS], codes[chosen, :_FITTED_COLUMNS]
    draws = model.sample(jax.random.key(seed), len(observed))[:, :_FITTED_COLUMNS]
    # Ranking the scenarios gives them the same ties as the data.
    ranks = [ranks_of(observed, codes), ranks_of(draws, None)]

    pairs = [list(pair) for pair in itertools.combinations(range(observed.shape[1]), 2)]
    shape = (2, 2) if len(pairs) == 1 else (len(pairs), 4)
    rows, width = observed.shape
    extent = f"{rows:,} of {len(values):,} rows, {width} of {values.shape[1]} columns"
    extent += "; a cross marks a censored value" * bool(codes.any())
    size = np.clip(120 / rows**0.5, 1.5, 5)
    with own_style():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(3.6 * shape[1], 3.6 * shape[0] + 0.5), layout="constrained")
        figure.suptitle(f"{title_of_model(model)}\n{extent}", parse_math=False)
        panels = iter(figure.subplots(*shape, squeeze=False).flat)
        for pair in pairs:
            names = [model.columns[column] for column in pair]
            scales = ((", ranks", ranks, None), ("", (observed, draws), observed[:, pair]))
            for scale, tables, span in scales:
                left, right = next(panels), next(panels)
                right.sharex(left)
                right.sharey(left)
                sides = zip((left, right), tables, ("Data", "Model"), ("C0", "C1"), strict=True)
                for axes, table, side, color in sides:
                    marks = codes[:, pair] if axes is left else None
                    scatter(axes, table[:, pair], names, size, color, marks)
                    axes.set_title(side + scale)
                set_scales(left, span)
    return figure
