"""Columns that no fit can describe: a constant, and a monotone function of another column."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax.inference._findings import Label

# In a wider table, and in any traced one, each column is compared with its neighbours alone: the
# columns whose values move most like its own.
_ALL_PAIRS, _NEIGHBOURS = 1000, 100


def _is_function(x: Any, ys: Any, dim: int, xp: Any) -> tuple[Any, Any]:
    """For each row of `ys`: whether it is a monotone function of x, and whether beyond chance."""
    order = xp.argsort(x)
    moved, steps = xp.diff(x[order]) > 0, xp.diff(ys[:, order], axis=1)
    monotone = xp.all(steps >= 0, axis=1) | xp.all(steps <= 0, axis=1)
    function = monotone & xp.all(moved | (steps == 0), axis=1)
    # A few values can line up by chance, the more easily the more pairs of columns there are.
    enough = 8 + 2 * math.log2(dim - 1)
    same_ranks = xp.all((steps != 0) == moved, axis=1) & (dim == 2 or len(x) >= enough)
    return function, function & (same_ranks | (xp.sum(steps != 0, axis=1) + 1 >= enough))


def _neighbours(columns: Any, most: int, xp: Any) -> tuple[Any, Any]:
    """An order of the columns in which equal ranks are adjacent, and the offsets to compare."""
    signs = xp.sign(xp.diff(columns[:, :1000], axis=1))
    mix = np.random.default_rng(0).normal(size=signs.shape[1]).astype(np.float32)
    dim, half = len(columns), most // 2
    offsets = np.arange(1, dim) if dim <= most else np.r_[-half:0, 1 : half + 1]
    return xp.argsort(xp.abs(xp.sum(signs * mix, axis=1))), offsets


def refuse_degenerate(rows: np.ndarray, labels: Sequence[Label]) -> None:
    """Raise `ValueError` for such columns in a table without gaps."""
    columns, dim = np.ascontiguousarray(rows.T), rows.shape[1]
    for label, column in zip(labels, columns, strict=True):
        if column.min() == column.max():
            raise ValueError(
                f"the column {label!r} is {column[0]:g} in every complete row: "
                "a constant has no ranks to fit, so leave it out"
            )
    order, offsets = _neighbours(columns, dim if dim <= _ALL_PAIRS else _NEIGHBOURS, np)
    for place, i in enumerate(order):
        others = order[(place + offsets) % dim]
        for first in (columns[:, :16], columns[:, :1000]):  # A few rows rule out most columns.
            others = others[_is_function(first[i], first[others], dim, np)[0]]
        for j in others:
            if _is_function(columns[i], columns[j, None], dim, np)[1][0]:
                rising = columns[j, columns[i].argmax()] > columns[j, columns[i].argmin()]
                raise ValueError(
                    f"the columns {labels[min(i, j)]!r} and {labels[max(i, j)]!r} are perfectly "
                    f"dependent: one is a monotone function of the other "
                    f"({'rising' if rising else 'falling'}), so leave one of them out"
                )


@jax.jit
def is_degenerate(u: Array, used: Array) -> Array:
    """The same verdict on the `used` rows of traced data."""
    # Copies of a row change no verdict.
    columns, dim = jnp.where(used[:, None], u, u[jnp.argmax(used)]).T, u.shape[1]
    order, offsets = _neighbours(columns, _NEIGHBOURS, jnp)

    def has_twin(place: Array) -> Array:
        others = columns[order[(place + offsets) % dim]]
        return _is_function(columns[order[place]], others, dim, jnp)[1].any()

    constant = jnp.any(columns.min(axis=1) == columns.max(axis=1))
    return constant | lax.map(has_twin, jnp.arange(dim)).any()
