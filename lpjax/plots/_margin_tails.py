"""The tails of each margin, beside its observations."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lpjax.plots._panels import short_label
from lpjax.scenarios._margins import Margin
from lpjax.scenarios._model import Model
from lpjax.scenarios._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_POINTS, _FURTHER, _LOG_SPAN = 400, 10, 50


def _dots(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Values from the largest to the median, and the chance of passing each."""
    count = tally.counts.sum()
    if tally.uncensored.sum() == count:
        values = np.repeat(tally.values, tally.counts)[::-1][: (count + 1) // 2]
        chances = np.arange(1, len(values) + 1) / (count + 1)
    else:
        masses = tally.masses()[::-1]
        chances = np.append(0, np.cumsum(masses)[:-1])
        # Only censored rows pass the largest value. Without any, it is drawn at half its mass.
        chances[0] = masses[0] * (tally.above[-1] / tally.counts[-1] or 0.5)
        shown = ((masses > 0) | (tally.above[::-1] > 0)) & (chances <= max(0.5, chances[0]))
        values, chances = tally.values[::-1][shown], chances[shown]
    places = np.unique(np.geomspace(1, len(values), _POINTS).round().astype(int)) - 1
    return values[places], chances[places]


def _draw_one(axes: "Axes", margin: Margin, tally: Tally) -> None:
    """The chance of passing each value, away from the median."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    values = np.repeat(tally.values, tally.counts)
    count, both_sides = len(values), values[0] < 0
    chances = np.geomspace(1 / (_FURTHER * count), 0.5, _POINTS)
    for sign in (1, -1)[: 1 + both_sides]:
        dots, heights = _dots(tally.facing(sign))
        axes.plot(sign * dots, heights, "o", color="C0", ms=3, markeredgewidth=0, rasterized=True)
        quantile = margin.upper_quantile if sign > 0 else margin.quantile
        axes.plot(quantile(chances), chances, color="C1", linewidth=1.2)
        if tail := getattr(margin, "upper" if sign > 0 else "lower", None):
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


def draw_tails(
    area: "SubFigure", model: Model, table: np.ndarray, codes: np.ndarray, across: int
) -> None:
    shown = table.shape[1]
    first = f", for the first {shown} columns" * (shown < model.copula.dim)
    area.suptitle(f"The chance of passing each value{first}: data as dots, the model as a line")
    panels = area.subplots(math.ceil(shown / across), across, squeeze=False, sharey=True).ravel()
    for j, axes in enumerate(panels[:shown]):
        tally = Tally.of(table[:, j], codes[:, j])
        _draw_one(axes, model.margins[j], tally)
        censored = (tally.below + tally.above).sum()
        note = f"\nKaplan-Meier, {censored:,} censored" * bool(censored)
        axes.set_title(short_label(model.columns[j], 22) + note, fontsize=9, parse_math=False)
    for axes in panels[shown:]:
        axes.remove()
