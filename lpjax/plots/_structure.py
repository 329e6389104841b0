"""A copula's tree, and the matrix of its taus."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lpjax._base.named import parameters
from lpjax._base.nest import Nest
from lpjax.copulas import Copula
from lpjax.plots._panels import short_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _MOST_FIGURES = 60, 12


def _tree_of(copula: Copula) -> Any:
    return getattr(copula.unflipped()[0], "tree", None)


def column_order(copula: Copula, dim: int) -> list[int]:
    """The first `dim` columns, with those of each nest together."""
    tree = _tree_of(copula)
    return [column for column in (tree.columns if tree else range(dim)) if column < dim]


def _name_ticks(axis: Any, labels: Sequence[str], rotation: int = 0) -> None:
    shown = labels if len(labels) <= _MOST_LABELS else []
    size = float(np.clip(330 / len(labels), 5.5, 9))
    axis.set_ticks(range(len(shown)), shown, fontsize=size, rotation=rotation, parse_math=False)


def draw_tree(axes: "Axes", copula: Copula, names: Sequence[str], order: Sequence[int]) -> None:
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


def draw_taus(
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
        size = min(9, 55 / dim)
        axes.text(
            column,
            row,
            f"{both[row, column]:z.2f}",
            ha="center",
            va="center",
            fontsize=size,
            color=color,
        )
