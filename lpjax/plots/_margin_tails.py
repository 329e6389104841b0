"""The tails of each margin, beside its observations."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lpjax.plots._panels import short_label
from lpjax.scenarios._margins import Margin
from lpjax.scenarios._model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_POINTS, _FURTHER, _LOG_SPAN = 400, 10, 50


def _draw_one(axes: "Axes", margin: Margin, column: np.ndarray) -> None:
    """The chance of passing each value, away from the median."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    values = np.sort(column[~np.isnan(column)])
    count, both_sides = len(values), values[0] < 0
    ranks = np.unique(np.geomspace(1, (count + 1) // 2, _POINTS).round().astype(int))
    chances = np.geomspace(1 / (_FURTHER * count), 0.5, _POINTS)
    for upper in (True, False)[: 1 + both_sides]:
        seen = values[count - ranks if upper else ranks - 1]
        axes.plot(
            seen, ranks / (count + 1), "o", color="C0", ms=3, markeredgewidth=0, rasterized=True
        )
        axes.plot(
            margin.quantile(1 - chances if upper else chances), chances, color="C1", linewidth=1.2
        )
        if tail := getattr(margin, "upper" if upper else "lower", None):
            axes.axvline(tail.threshold, color="0.6", linestyle=":", linewidth=1)
    axes.set_yscale("log")
    axes.yaxis.set_minor_locator(NullLocator())
    positive = values[count // 2 :][values[count // 2 :] > 0]
    if not both_sides and len(positive) and axes.dataLim.x1 > _LOG_SPAN * np.median(positive):
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(left=max(positive[0], np.median(positive) / 10))
        axes.xaxis.get_major_locator().set_params(numticks=4)  # pyright: ignore[reportCallIssue]
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.tick_params(labelsize=8)


def draw_tails(area: "SubFigure", model: Model, table: np.ndarray, across: int) -> None:
    shown = table.shape[1]
    first = f", for the first {shown} columns" * (shown < model.copula.dim)
    area.suptitle(f"The chance of passing each value{first}: data as dots, the model as a line")
    panels = area.subplots(math.ceil(shown / across), across, squeeze=False, sharey=True).ravel()
    for axes, name, margin, column in zip(
        panels, model.columns, model.margins, table.T, strict=False
    ):
        _draw_one(axes, margin, column)
        axes.set_title(short_label(name, 22), fontsize=9, parse_math=False)
    for axes in panels[shown:]:
        axes.remove()
