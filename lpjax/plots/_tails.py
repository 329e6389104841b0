"""Whether each margin's tail suits its data."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from lpjax._margins.margin import SIGNS, Margin, Side
from lpjax._margins.pareto import Tail
from lpjax.plots._panels import own_style, short_label, tail_dots
from lpjax.scenarios._exceedances import Exceedances
from lpjax.scenarios._margin_errors import LEAST_SHAPE, tail_covariance
from lpjax.scenarios._model import Model, read_data
from lpjax.scenarios._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TAILS, _THRESHOLDS = 24, 24
_FEWEST, _MOST = 15, 20_000  # Uncensored values beyond a threshold.
_BAND = NormalDist().inv_cdf(0.95)


def shapes_by_threshold(column: Tally, side: Side) -> np.ndarray:
    """Rows of a threshold, the shape that is fitted beyond it, and the ends of its 90% band."""
    tally, found = column.facing(SIGNS[side]), []
    exact = np.repeat(tally.values, tally.uncensored)[::-1]
    most = min(len(exact) // 3, _MOST)
    counts = np.geomspace(_FEWEST, most, _THRESHOLDS).astype(int) if most >= _FEWEST else []
    for threshold in np.unique(exact[counts]):
        beyond = (tally.values > threshold) & (tally.uncensored + tally.above > 0)
        if np.count_nonzero(tally.uncensored[beyond]) < 5:
            continue
        kept = (field[beyond] for field in (tally.values, tally.uncensored, tally.above))
        shape, scale = Exceedances(threshold, *kept).maximum_likelihood()
        error = np.nan
        if shape > LEAST_SHAPE:
            error = tail_covariance(Tail(threshold, 1, shape, scale), "upper", tally)[0, 0] ** 0.5
        ends = (1 + shape) * np.exp(np.array([-_BAND, _BAND]) * error) - 1
        found.append((SIGNS[side] * threshold, shape, *ends))
    return np.reshape(found, (-1, 4))


def _draw_shapes(axes: "Axes", margin: Margin, column: Tally, side: Side) -> None:
    thresholds, shapes, low, high = shapes_by_threshold(column, side).T
    axes.fill_between(thresholds, low, high, color="C0", alpha=0.2, linewidth=0)
    axes.plot(thresholds, shapes, ".-", color="C0", linewidth=1)
    if tail := getattr(margin, side, None):
        axes.plot(tail.threshold, tail.shape, "o", color="C1")
        axes.axhline(tail.shape, color="C1", linewidth=0.8)
    if len(thresholds) and 0 < thresholds.min() < thresholds.max() / 30:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel="Threshold", ylabel="Shape")


def _draw_quantiles(axes: "Axes", margin: Margin, column: Tally, side: Side) -> None:
    from scipy.stats import beta  # Slow to import.

    (values, chances), rows = tail_dots(column.facing(SIGNS[side])), column.counts.sum()
    tail = getattr(margin, side, None)
    shown = chances <= max(tail.probability if tail else 0.1, chances[0])
    values, chances = SIGNS[side] * values[shown], chances[shown]
    quantile = margin.upper_quantile if side == "upper" else margin.quantile
    fitted, ranks = quantile(chances), chances * (rows + 1)
    ends = (quantile(beta.ppf(level, ranks, rows + 1 - ranks)) for level in (0.05, 0.95))
    axes.fill_between(fitted, *ends, color="C1", alpha=0.2, linewidth=0)
    axes.plot(fitted, fitted, color="C1", linewidth=1)
    axes.plot(fitted, values, "o", color="C0", ms=3, markeredgewidth=0)
    if 0 < min(values.min(), fitted.min()) < values.max() / 8:
        axes.set(xscale="log", yscale="log")
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel="The model's quantile", ylabel="The data's")


def tails(model: Model, data: Any, *, censored: Any = None) -> "Figure":
    """Each tail's shape against its threshold, and the data's quantiles against the model's.

    A threshold is high enough if the shapes beyond it stay level within their 90% band. The band of
    the quantiles is where the model puts each ordered value in 90% of tables. It shows the first 24
    tails: every upper one, and the lower one of each column that has negative values.

    Examples:
        >>> data = np.random.default_rng(0).pareto(3, (300, 2))
        >>> model = lpjax.Model.from_data(lpjax.GumbelCopula(1.0, 2), data, margins="tails")
        >>> lpjax.plots.save(lpjax.plots.tails(model, data), "tails.png")
    """
    values, codes = read_data(model, data, censored)
    if (empty := np.isnan(values).all(axis=0)).any():
        raise ValueError(f"data has no value in the column {model.columns[int(empty.argmax())]!r}")
    every: list[tuple[int, Side]] = [
        (j, side)
        for j, column in enumerate(values.T)
        for side in ("upper", "lower")
        if side == "upper" or np.nanmin(column) < 0
    ]
    shown = every[:_MOST_TAILS]
    across = 1 if len(shown) <= 3 else 2
    down = -(-len(shown) // across)
    with own_style():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(2 + 6 * across, 0.6 + 2.7 * down), layout="constrained")
        title = "The data in blue and the model in orange, with 90% bands"
        figure.suptitle(title + f": the first {len(shown)} tails" * (len(shown) < len(every)))
        panels = figure.subplots(down, 2 * across).reshape(-1, 2)
        for (j, side), pair in zip(shown, panels, strict=False):
            column = Tally.of(values[:, j], codes[:, j])
            for axes, draw in zip(pair, (_draw_shapes, _draw_quantiles), strict=True):
                draw(axes, model.margins[j], column, side)
                label = f"{short_label(model.columns[j], 22)}, {side} tail"
                axes.set_title(label, fontsize=10, parse_math=False)
        for axes in panels[len(shown) :].ravel():
            axes.remove()
    return figure
