"""The quantile function and the cdf of observations, which are step functions.

A step function's own derivative is 0, though the mean of a function of it moves as probability
crosses the steps. So the derivative of each step is spread over a narrow window around it. That
takes the change of the function across the step by the trapezoidal rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._margins.pytrees import array_module
from lpjax._numerics.elementary import eps

# With fewer distinct values, or a step with more of the spread, the trapezoidal rule is too rough.
_FEWEST_VALUES, _LARGEST_SHARE = 20, 0.25
_WIDEST = 0.01  # In probability, to each side of a step.


class Steps(NamedTuple):
    """A step function. `windows` is called only when a program is traced."""

    places: np.ndarray
    heights: np.ndarray
    windows: Callable[[], tuple[np.ndarray, np.ndarray]]
    """For each place its window's half-width, and the derivative there: NaN if it has none."""


def _last_levels(ranks: np.ndarray, total: float, dtype: Any) -> np.ndarray:
    """The largest level whose float64 product with `total` does not pass each rank."""
    up, down = np.array([np.inf, -np.inf], dtype)
    levels = np.nextafter((ranks / total).astype(dtype), up)
    for _ in range(2):
        passes = levels.astype(float) * total > ranks
        levels = np.where(passes, np.nextafter(levels, down), levels)
    return levels


def _derivatives(
    values: np.ndarray, counts: np.ndarray, jumps: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    levels = np.cumsum(counts[:-1]) / counts.sum()
    # Each step's part of Gini's mean difference.
    parts = np.diff(values / 2) * levels * (1 - levels)
    coarse = len(values) < _FEWEST_VALUES or parts.max() > _LARGEST_SHARE * parts.sum()
    return jumps / (2 * widths) * (np.nan if coarse else 1)


def quantile_steps(
    values: np.ndarray, counts: np.ndarray, body: tuple[float, float], dtype: Any
) -> Steps:
    """The steps in u - 1 and then those in u, so that a level can count from either end.

    Values outside `body` are left to a tail, and their steps get no derivative.
    """
    ranks = np.cumsum(counts, dtype=np.float64)
    places = _last_levels(np.append(ranks[:-1] - ranks[-1], ranks[:-1]), ranks[-1], dtype)

    def windows() -> tuple[np.ndarray, np.ndarray]:
        widths = np.minimum(np.minimum(counts[1:], counts[:-1]) / ranks[-1] / 2, _WIDEST)
        derivatives = _derivatives(values, counts, np.diff(values.clip(*body)), widths)
        return np.tile(widths, 2), np.tile(derivatives, 2)

    return Steps(places, np.tile(values, 2), windows)


def cdf_steps(
    values: np.ndarray, counts: np.ndarray, body: tuple[float, float], dtype: Any
) -> Steps:
    """Its heights are rounded so that the quantile of each is the same observation again."""
    ranks = np.cumsum(counts, dtype=np.float64)
    heights = np.concatenate([[0], _last_levels(ranks[:-1], ranks[-1], dtype), [1]])

    def windows() -> tuple[np.ndarray, np.ndarray]:
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        widths = np.minimum(gaps[1:], gaps[:-1]) / 2
        jumps = counts / ranks[-1] * (values == values.clip(*body))
        return widths, _derivatives(values, counts, jumps, widths)

    return Steps(values, heights, windows)


def _table(rows: Sequence[np.ndarray], fill: float, like: Any) -> Any:
    """A row for each column, padded to one length."""
    if array_module(like) is np:
        return rows[0][None]
    table = np.full((len(rows), max(map(len, rows)) + 1), fill, like.dtype)
    with np.errstate(over="ignore"):
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
    return array_module(like).asarray(table)


def _take(table: Any, index: Any) -> Any:
    columns, length = table.shape
    if columns == 1:
        return table[0].take(index, mode="clip")
    return table.ravel().take(index.clip(0, length - 1) + length * np.arange(columns), mode="clip")


class StepColumns:
    """Step functions at points whose last axis runs over them. NumPy points have one."""

    def __init__(self, steps: Sequence[Steps], points: Any, side: Any) -> None:
        self.steps, self.points = steps, points
        self.places = _table([one.places for one in steps], np.inf, points)
        if array_module(points) is np:
            self.index = self.places[0].searchsorted(points, side)
        else:
            search = jax.vmap(lambda row, at: jnp.searchsorted(row, at, side), (0, -1), -1)
            lengths = np.array([len(one.places) for one in steps], np.int32)
            self.index = jnp.minimum(search(self.places, points), lengths)

    def heights(self, index: Any) -> Any:
        return _take(_table([one.heights for one in self.steps], np.nan, self.points), index)

    def derivative(self) -> Array:
        points = jax.lax.stop_gradient(self.points)
        windows = [one.windows() for one in self.steps]
        widths, derivatives = (_table(rows, 0, points) for rows in zip(*windows, strict=True))
        before, after = (jnp.abs(points - _take(self.places, self.index - k)) for k in (1, 0))
        nearest = self.index - (before < after)
        # Windows that touch must leave no hole between them by rounding.
        reach = _take(widths, nearest) + eps(points) * jnp.abs(points)
        inside = (jnp.minimum(before, after) <= reach) & jnp.isfinite(points)
        coarse = np.array([np.isnan(row).any() for _, row in windows])
        return jnp.where(coarse, jnp.nan, jnp.where(inside, _take(derivatives, nearest), 0))
