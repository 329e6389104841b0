"""The data beside draws from a fitted model."""

import itertools
from typing import TYPE_CHECKING

import jax
import numpy as np

import lpjax
from lpjax.cli._model_options import title_of
from lpjax.plots._pairs import MAX_ROWS, scatter, set_scales
from lpjax.runs._chunks import draw_chunks
from lpjax.scenarios._model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_COLUMNS = 3


def comparison(model: Model, values: np.ndarray, seed: int) -> "Figure":
    """For each pair of the first columns: data and draws as ranks, then on the data's scale."""
    from matplotlib.figure import Figure

    # Files are often sorted, so the first rows would not be typical.
    chosen = np.random.default_rng(seed).permutation(len(values))[:MAX_ROWS]
    data = values[chosen, :MAX_COLUMNS]
    chunks = draw_chunks(model.copula, jax.random.key(seed), range(len(data)), "auto", "float64")
    draws = np.concatenate([model.to_data_scale(u)[:, :MAX_COLUMNS] for u in chunks])
    # Ranking the scenarios gives them the same ties as the data.
    ranks = [np.asarray(lpjax.pseudo_observations(table)) for table in (data, draws)]

    pairs = [list(pair) for pair in itertools.combinations(range(data.shape[1]), 2)]
    shape = (2, 2) if len(pairs) == 1 else (len(pairs), 4)
    figure = Figure(figsize=(3.6 * shape[1], 3.6 * shape[0] + 0.5), layout="constrained")
    extent = f"{len(data):,} of {len(values):,} rows, {data.shape[1]} of {values.shape[1]} columns"
    figure.suptitle(f"{title_of(model.copula, 4)}\n{extent}", parse_math=False)
    panels = iter(figure.subplots(*shape, squeeze=False).flat)
    size = np.clip(120 / len(data) ** 0.5, 1.5, 5)
    for pair in pairs:
        names = [model.columns[column] for column in pair]
        for scale, tables, span in ((", ranks", ranks, None), ("", (data, draws), data[:, pair])):
            left, right = next(panels), next(panels)
            right.sharex(left)
            right.sharey(left)
            sides = zip((left, right), tables, ("Data", "Model"), ("C0", "C1"), strict=True)
            for axes, table, side, color in sides:
                scatter(axes, table[:, pair], names, size, color)
                axes.set_title(side + scale)
            set_scales(left, span)
    return figure
