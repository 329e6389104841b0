"""One page that sets a model beside its data: its tree, its taus, some pairs and the tails."""

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import parameters
from lpjax._base.nest import Nest
from lpjax._margins.margin import Margin
from lpjax.copulas import Copula
from lpjax.inference._grouping import comparisons, pair_taus
from lpjax.inference._joint_extremes import CORNERS, JointExtremes, check_extremes
from lpjax.plots._panels import (
    MAX_ROWS,
    MOST_DOTS,
    complete_rows,
    own_style,
    random_rows,
    ranks_of,
    scatter,
    set_scales,
    short_label,
    tail_dots,
    title_of_model,
)
from lpjax.scenarios._model import Model, read_data
from lpjax.scenarios._tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


_MOST_COLUMNS, _MOST_MARGINS, _MOST_PAIRS = 500, 36, 3
_MOST_LABELS, _MOST_FIGURES = 60, 12  # Wider models lose their names, and their printed taus.
_WIDTH, _ACROSS = 13.0, 6  # Inches, and panels of tails in a row.
_FURTHER = 10  # The model's line goes on to a probability this many times below the data's least.
_LOG_SPAN = 50  # A tail that reaches this multiple of a typical value gets a log axis.
_TIED = 0.02  # A margin counts as tied if one value has more than this share.


def _tree_of(copula: Copula) -> Any:
    return getattr(copula.unflipped()[0], "tree", None)


def _column_order(copula: Copula, dim: int) -> list[int]:
    """The first `dim` columns, with those of each nest together."""
    tree = _tree_of(copula)
    return [column for column in (tree.columns if tree else range(dim)) if column < dim]


def _name_ticks(axis: Any, labels: Sequence[str], rotation: int = 0) -> None:
    shown = labels if len(labels) <= _MOST_LABELS else []
    size = float(np.clip(330 / len(labels), 5.5, 9))
    axis.set_ticks(range(len(shown)), shown, fontsize=size, rotation=rotation, parse_math=False)


def _draw_tree(axes: "Axes", copula: Copula, names: Sequence[str], order: Sequence[int]) -> None:
    """Each nest is a bar at its depth, marked with its p."""
    (inner, flip), tree = copula.unflipped(), _tree_of(copula)
    places, depth = {column: place for place, column in enumerate(order)}, tree.depth if tree else 1

    def draw(p: Any, members: Sequence[int | Nest], level: int) -> float | None:
        ends = [
            (level + 1, draw(m.p, m.members, level + 1))
            if isinstance(m, Nest)
            else (depth, places.get(m))
            for m in members
        ]
        if not (ends := [(x, y) for x, y in ends if y is not None]):
            return None
        xs, ys = zip(*ends, strict=True)
        axes.hlines(ys, level, xs, color="C0", linewidth=1)
        axes.vlines(level, min(ys), max(ys), color="C0", linewidth=1)
        middle = (min(ys) + max(ys)) / 2
        if p is not None and len(order) <= _MOST_LABELS:
            style: Any = {"fontsize": 9 if depth < 8 else 7, "ha": "right", "va": "bottom"}
            axes.annotate(
                f"{float(p):.3g}", (level, middle), (-2, 1), textcoords="offset points", **style
            )
        return middle

    root = (tree.p, tree.members) if tree else (parameters(inner).get("p"), order)
    axes.hlines(draw(*root, 0) or 0, -0.6, 0, color="C0", linewidth=1)
    axes.set(
        xlim=(-0.6, depth),
        ylim=(len(order) - 0.5, -0.5),
        xticks=[],
        title="The tree, with each nest's p",
    )
    axes.yaxis.tick_right()
    marked = set(flip) if len(flip) < copula.dim else ()
    _name_ticks(
        axes.yaxis, [short_label(names[j], 20) + " (flipped)" * (j in marked) for j in order]
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _draw_taus(
    axes: "Axes", taus: Sequence[np.ndarray], names: Sequence[str], order: Sequence[int]
) -> None:
    """The data's below the diagonal, and the model's above."""
    dim, labels = len(order), [short_label(names[column], 20) for column in order]
    both = np.where(np.tri(dim, dtype=bool), *(tau[np.ix_(order, order)] for tau in taus))
    both[np.diag_indices(dim)] = np.nan
    reach = max(np.nanmax(np.abs(both)), 0.1) * 1.1
    image = axes.imshow(both, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    axes.set_title("Kendall's tau: data below, model above")
    _name_ticks(axes.yaxis, labels)
    _name_ticks(axes.xaxis, labels, rotation=90 * (dim * max(map(len, labels)) > 25))
    if dim > _MOST_FIGURES:
        axes.figure.colorbar(image, ax=axes, shrink=0.7)
        return
    for row, column in np.argwhere(~np.isnan(both)):
        color = "white" if abs(both[row, column]) > 0.6 * reach else "black"
        text, size = f"{both[row, column]:z.2f}", min(9, 55 / dim)
        axes.text(column, row, text, ha="center", va="center", fontsize=size, color=color)


def _draw_extremes(axes: "Axes", found: JointExtremes) -> None:
    """A right model has its points near the diagonal."""
    for corners, marker, color in (
        (CORNERS[:1], "^", "C3"),
        (CORNERS[1:2], "v", "C0"),
        (CORNERS[2:], "s", "0.5"),
    ):
        counts = [count for count in found.counts if count.corner in corners]
        points = np.reshape([(count.expected, count.observed) for count in counts], (-1, 2))
        label, size = (
            corners[0] if len(corners) == 1 else "opposite",
            3 + 4 / (1 + len(counts) / 30),
        )
        axes.plot(
            *points.T, marker, color=color, ms=size, alpha=0.6, mew=0, label=label, rasterized=True
        )
    if gaps := [count for count in found.counts if count.beyond_chance]:
        points = np.array([(gap.expected, gap.observed) for gap in gaps[:20]])
        axes.plot(*points.T, "o", mfc="none", mec="black", ms=11, mew=0.8, label="beyond chance")
        pair = " and ".join(short_label(str(name), 14) for name in gaps[0][:2])
        axes.set_xlabel(f"Model\nThe clearest gap: {pair}", parse_math=False)
    else:
        axes.set_xlabel("Model")
    top = 1.1 * max([1, *(max(count[3:5]) for count in found.counts)])
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    title = f"Rows with a pair in its outer {1 - found.level:.0%}"
    axes.set(xlim=(-top / 20, top), ylim=(-top / 20, top), ylabel="Data", title=title)
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_margin(axes: "Axes", margin: Margin, tally: Tally) -> None:
    """The probability of exceeding each value, away from the median."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    values = np.repeat(tally.values, tally.counts)
    count, both_sides = len(values), values[0] < 0
    chances = np.geomspace(1 / (_FURTHER * count), 0.5, MOST_DOTS)
    for sign in (1, -1)[: 1 + both_sides]:
        dots, heights = tail_dots(tally.facing(sign))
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


def _draw_tails(
    area: "SubFigure", model: Model, table: np.ndarray, codes: np.ndarray, across: int
) -> None:
    shown = table.shape[1]
    first = f", for the first {shown} columns" * (shown < model.copula.dim)
    area.suptitle(f"The chance of passing each value{first}: data as dots, the model as a line")
    panels = area.subplots(math.ceil(shown / across), across, squeeze=False, sharey=True).ravel()
    for j, axes in enumerate(panels[:shown]):
        tally = Tally.of(table[:, j], codes[:, j])
        _draw_margin(axes, model.margins[j], tally)
        censored = (tally.below + tally.above).sum()
        note = f"\nKaplan-Meier, {censored:,} censored" * bool(censored)
        axes.set_title(short_label(model.columns[j], 22) + note, fontsize=9, parse_math=False)
    for axes in panels[shown:]:
        axes.remove()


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
    """The tree, the taus and joint extremes of the data and the model, some pairs, and the tails.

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
        raise ValueError(f"data has {len(rows)} complete rows, and a tau needs 3")
    chosen = random_rows(len(rows), seed)
    observed = rows[chosen, :dim]
    scenarios = model.sample(jax.random.key(seed), MAX_ROWS)[:, :dim]
    taus = [pair_taus(comparisons(rows[:, :dim])), _model_taus(model, scenarios, dim)]
    names, order = list(model.columns[:dim]), _column_order(model.copula, dim)
    shown = min(dim, _MOST_MARGINS)
    across = min(shown, _ACROSS)
    heights = [
        np.clip(1.6 + 0.17 * dim, 3.2, 8),
        2.9 if dim > 2 else 4.2,
        0.5 + math.ceil(shown / across) * (2 if dim > 3 else 2.8),
    ]
    extent = f"{len(rows):,} rows of {model.copula.dim:,} columns"
    extent += f", the first {dim} shown" * (dim < model.copula.dim)
    if codes[:, :dim].any():
        extent += "; censored values are crosses, and count at their limits in the data's taus"
    with own_style():
        from matplotlib.figure import Figure

        figure = Figure(
            figsize=(_WIDTH if dim > 2 else 11, sum(heights) + 0.6), layout="constrained"
        )
        figure.suptitle(f"{title_of_model(model)}\n{extent}", parse_math=False)
        top, middle, bottom = figure.subfigures(3, 1, height_ratios=heights, squeeze=False)[:, 0]
        tree, matrix, corners = top.subplots(1, 3)
        _draw_extremes(corners, check_extremes(model, values, codes, seed=seed, warn=False))
        _draw_tree(tree, model.copula, names, order)
        _draw_taus(matrix, taus, names, order)
        _draw_pairs(middle, [observed, scenarios[: len(observed)]], row_codes[chosen], taus, names)
        _draw_tails(bottom, model, values[:, :shown], codes, across)
    return figure
