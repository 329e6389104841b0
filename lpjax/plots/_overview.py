"""One page that sets a model beside its data."""

import contextlib
import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax.inference._grouping import comparisons, pair_taus
from lpjax.plots._fitted import complete_rows, ranks_of, read_data, title_of_model
from lpjax.plots._margin_tails import draw_tails
from lpjax.plots._output import own_style
from lpjax.plots._panels import MAX_ROWS, scatter, set_scales, short_label
from lpjax.plots._structure import column_order, draw_taus, draw_tree
from lpjax.scenarios._model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_MOST_PAIRS, _MOST_MARGINS, _MOST_COLUMNS, _ACROSS = 3, 36, 500, 6
_WIDTH = 13.0
_TIED = 0.02


def _model_taus(model: Model, scenarios: np.ndarray, dim: int) -> np.ndarray:
    """Ties change a tau, so a model with many gives those of its scenarios."""
    if all(margin.counts.max() <= max(1, _TIED * margin.counts.sum()) for margin in model.margins):
        with contextlib.suppress(NotApplicableError):
            return np.broadcast_to(model.copula.tau(), (model.copula.dim,) * 2)[:dim, :dim]
    return pair_taus(comparisons(scenarios))


def _draw_pairs(
    area: "SubFigure",
    tables: list[np.ndarray],
    codes: np.ndarray,
    taus: list[np.ndarray],
    names: list[str],
) -> None:
    first, second = np.triu_indices(len(names), 1)
    worst = np.argsort(-np.abs(taus[0] - taus[1])[first, second], kind="stable")[:_MOST_PAIRS]
    area.suptitle("The pairs whose taus differ most, as ranks" if len(names) > 2 else "The ranks")
    panels = iter(area.subplots(1, 2 * len(worst)))
    for pair in ([first[k], second[k]] for k in worst):
        for table, tau, side, color in zip(
            tables, taus, ("Data", "Model"), ("C0", "C1"), strict=True
        ):
            marks = codes[:, pair] if side == "Data" else None
            axes, ranks = next(panels), ranks_of(table[:, pair], marks)
            labels = [short_label(names[column], 20) for column in pair]
            scatter(
                axes, ranks, labels, float(np.clip(90 / len(table) ** 0.5, 1.5, 5)), color, marks
            )
            set_scales(axes, None)
            axes.set_title(f"{side}: tau {tau[*pair]:z.2f}", fontsize=10)


def overview(model: Model, data: Any, seed: int = 0, *, censored: Any = None) -> "Figure":
    """The tree, the taus of the data and the model, the worst pairs, and each margin's tails.

    The pairs show up to 5,000 complete rows, beside as many scenarios; `seed` chooses both.
    It shows the first 500 columns, and the tails of the first 36. `data` has the model's columns.

    `censored` is as for `fit`. The ranks and the tails of such a column are Kaplan and Meier's.
    The data's taus take a censored value at its limit, and so can differ from a right model's.

    Examples:
        >>> data = [[1.0, 20.0], [2.0, 50.0], [4.0, 30.0]]
        >>> model = lpjax.Model.from_data(lpjax.GumbelCopula(2.0, 2), data, ["loss", "alae"])
        >>> lpjax.plots.save(lpjax.plots.overview(model, data), "model.png")
    """
    values, codes = read_data(model, data, censored)
    (rows, row_codes), dim = complete_rows(values, codes), min(model.copula.dim, _MOST_COLUMNS)
    if len(rows) < 3:
        raise ValueError(f"data has {len(rows)} rows without a gap, and a tau needs 3")
    # Files are often sorted, so the first rows would not be typical.
    chosen = np.random.default_rng(seed).permutation(len(rows))[:MAX_ROWS]
    seen = rows[chosen, :dim]
    scenarios = model.sample(jax.random.key(seed), MAX_ROWS)[:, :dim]
    taus = [pair_taus(comparisons(rows[:, :dim])), _model_taus(model, scenarios, dim)]
    names, order, shown = (
        list(model.columns[:dim]),
        column_order(model.copula, dim),
        min(dim, _MOST_MARGINS),
    )
    across = min(shown, _ACROSS)
    heights = [
        np.clip(1.6 + 0.17 * dim, 3.2, 8),
        2.9 if dim > 2 else 4.2,
        0.5 + math.ceil(shown / across) * (2 if dim > 3 else 2.8),
    ]
    extent = f"{len(rows):,} rows of {model.copula.dim:,} columns" + f", the first {dim} shown" * (
        dim < model.copula.dim
    )
    if codes[:, :dim].any():
        extent += "; censored values are crosses, and count at their limits in the data's taus"
    with own_style():
        from matplotlib.figure import Figure

        figure = Figure(
            figsize=(_WIDTH if dim > 2 else 9, sum(heights) + 0.6), layout="constrained"
        )
        figure.suptitle(f"{title_of_model(model)}\n{extent}", parse_math=False)
        top, middle, bottom = figure.subfigures(3, 1, height_ratios=heights, squeeze=False)[:, 0]
        tree, matrix = top.subplots(1, 2)
        draw_tree(tree, model.copula, names, order)
        draw_taus(matrix, taus, names, order)
        _draw_pairs(middle, [seen, scenarios[: len(seen)]], row_codes[chosen], taus, names)
        draw_tails(bottom, model, values[:, :shown], codes, across)
    return figure
