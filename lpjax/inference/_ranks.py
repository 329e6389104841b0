"""Ranks, and Kendall's tau of data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._base.censoring import as_codes
from lpjax._base.checks import as_dtype, is_traced
from lpjax._base.compiling import compiled
from lpjax._numerics.elementary import or_nan
from lpjax.inference._context import gathered, own_settings, varying_together
from lpjax.inference._conversion import as_numbers
from lpjax.inference._findings import Finding, warn_of
from lpjax.inference._kaplan_meier import censored_ranks

_COMPARISONS = 200_000_000


def _doubled_ranks(column: Any, xp: Any) -> tuple[Any, Any]:
    """Twice the average ranks, and the number of values that are not NaN."""
    order = xp.argsort(column)
    ordered = column[order]
    doubled = xp.searchsorted(ordered, ordered) + xp.searchsorted(ordered, ordered, "right") + 1
    if xp is not np:
        return doubled.at[order].set(doubled, unique_indices=True), xp.sum(column == column)
    doubled[order] = doubled.copy()
    return doubled, np.sum(column == column)


def read_codes(censored: Any, shape: tuple[int, ...], table: Any = None) -> Any:
    """A code for each value, from an array or a frame. Where `table` is missing, it may be too."""
    if np.ndim(censored) or np.ma.isMaskedArray(censored):
        censored = gathered(as_numbers("censored", censored))
        concrete = table is not None and not is_traced((table, censored))
        if concrete and censored.shape == shape and np.isnan(censored).any():
            censored = np.where(np.isnan(as_numbers("data", table)), 0, censored)
    codes = as_codes(censored, shape)
    if np.broadcast_shapes(codes.shape, shape) != shape:
        raise ValueError(f"censored has the shape {codes.shape}, but the table has {shape}")
    return (jnp if is_traced(codes) else np).broadcast_to(codes, shape)


def given_codes(table: Any, censored: Any) -> Any:
    """The given codes, or else those that `read_table` put with the table, or else None."""
    if censored is None and dataclasses.is_dataclass(table):  # A frame's would be a column.
        return getattr(table, "censored", None)
    return censored


def codes_of(table: Any, censored: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The `given_codes` of concrete data, with zeros for None."""
    codes = given_codes(table, censored)
    return np.asarray(read_codes(0 if codes is None else codes, shape, table)).astype(np.int8)


def unused_codes(table: Any, advice: str) -> Iterator[Finding]:
    """For a function that passes over a `Table`'s own codes."""
    codes = given_codes(table, None)
    if codes is not None and (count := np.count_nonzero(codes)):
        message = f"the table's {count:,} censored values are taken as exact: {advice}"
        yield Finding("censored", (), message)


def _with_censoring(u: Any, doubled: Any, codes: Any) -> Array:
    """Columns are on the first axis. One without a censored value keeps its plain ranks."""
    u, used = jnp.asarray(u, as_dtype(None)), u == u
    valid = jnp.all((codes == 0) | (jnp.abs(codes) == 1), axis=1, keepdims=True)
    ranks = jax.vmap(censored_ranks)(doubled, codes, used, u)
    return or_nan(valid, jnp.where(used & jnp.any(used & (codes != 0), 1, keepdims=True), ranks, u))


@own_settings()
def pseudo_observations(x: Any, censored: Any = None) -> Array:
    """Each column's ranks over n + 1, for one column or a table of shape (rows, columns).

    Ties share their average rank. NaN stays NaN, and does not count in its column's n. `x` may be
    a masked array or a table of pandas, polars or Arrow, whose missing values become NaN.

    `censored` has a code for each value, as for `fit`. A column with any is ranked by n/(n + 1)
    times its Kaplan-Meier cdf, so a left-censored pile of ties ranks at its top. The codes of a
    `Table` must be given too, because `fit` needs the same; without them it warns.

    Examples:
        >>> lpjax.pseudo_observations([[30.0, 7.0], [10.0, 7.0], [20.0, 9.0]]).tolist()
        [[0.75, 0.375], [0.25, 0.375], [0.5, 0.75]]
        >>> lpjax.pseudo_observations([0.0, 0.0, 4.0], censored=[-1, -1, 0]).round(2).tolist()
        [0.5, 0.5, 0.75]
    """
    # Concrete data are ranked by NumPy, where rounding to float32 cannot make new ties.
    xp = jnp if is_traced(x) else np
    table = gathered(as_numbers("x", x))
    if table.ndim not in (1, 2):
        raise ValueError(f"x must have the shape (rows,) or (rows, columns), not {table.shape}")
    columns = table[None] if table.ndim == 1 else table.T
    if xp is np:
        doubled, counts = map(np.array, zip(*(_doubled_ranks(c, np) for c in columns), strict=True))
    else:
        doubled, counts = jax.vmap(lambda column: _doubled_ranks(column, jnp))(columns)
    u = xp.where(columns == columns, doubled / (2.0 * (counts[:, None] + 1)), np.nan)
    if censored is not None:
        codes = read_codes(censored, table.shape, table).reshape(len(table), -1).T
        u = _with_censoring(u, doubled, codes.astype(np.float32))
    else:
        warn_of(unused_codes(x, "give censored=table.censored, here and to fit"))
    return jnp.asarray(u.T.reshape(table.shape), as_dtype(None))


def lag_count(rows: int, dim: int) -> int:
    """How many other rows each one meets."""
    return min(rows - 1, max(64, _COMPARISONS // (rows * dim * 10)))


def partners_of_rows(u: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The columns and the weights in a fixed random order, and the lags at which rows meet.

    A small table compares every two rows. In a large one each row meets at least 64 others, which
    keeps the time linear and adds a few percent to the error.
    """
    rows, dim = u.shape
    steps = np.arange(lag_count(rows, dim))
    shuffled = np.random.default_rng(0).permutation(rows)
    # Lags come in opposite pairs, so a comparison counts for both of its rows.
    return u[shuffled].T, weights[shuffled], jnp.asarray((steps // 2 + 1) * (1 - 2 * (steps % 2)))


@compiled()
def mean_tau(u: Array, weights: Array) -> tuple[Array, Array]:
    """Kendall's tau over all pairs of columns, and its standard error."""
    dim = u.shape[1]
    u, weights, lags = partners_of_rows(u, weights)

    def compare(totals: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], None]:
        signs = jnp.sign(u - jnp.roll(u, lag, axis=1))
        untied, other = jnp.sum(signs**2, axis=0), jnp.roll(weights, lag)
        agreeing = jnp.sum(signs, axis=0) ** 2 - untied
        return (totals[0] + other * agreeing, totals[1] + other * untied * (dim - 1)), None

    zeros = varying_together((jnp.zeros_like(weights), u))[0]
    agreeing, untied = lax.scan(compare, (zeros, zeros), lags)[0]
    total = weights @ untied
    tau = weights @ agreeing / total
    return tau, 2 * jnp.sqrt(weights @ (agreeing - tau * untied) ** 2) / total
