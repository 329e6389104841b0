"""Ranks, and Kendall's tau of data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._base.checks import as_dtype, is_traced
from lpjax.inference._context import gathered, own_settings, varying_together
from lpjax.inference._conversion import as_numbers

_COMPARISONS = 200_000_000


def _doubled_ranks(column: Any, xp: Any) -> tuple[Any, Any]:
    """Twice the average ranks, and the number of values that are not NaN."""
    order = xp.argsort(column)
    ordered = column[order]
    doubled = xp.searchsorted(ordered, ordered) + xp.searchsorted(ordered, ordered, "right") + 1
    return doubled[xp.argsort(order)], xp.sum(column == column)


@own_settings()
def pseudo_observations(x: Any) -> Array:
    """Each column's ranks over n + 1, for one column or a table of shape (rows, columns).

    Ties share their average rank. NaN stays NaN, and does not count in its column's n. `x` may be
    a masked array or a table of pandas, polars or Arrow, whose missing values become NaN.

    >>> lpjax.pseudo_observations([[30.0, 7.0], [10.0, 7.0], [20.0, 9.0]]).tolist()
    [[0.75, 0.375], [0.25, 0.375], [0.5, 0.75]]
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
    return jnp.asarray(u.T.reshape(table.shape), as_dtype(None))


def partners_of_rows(u: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The columns and the weights in a fixed random order, and the lags at which rows meet.

    A small table compares every two rows. In a large one each row meets at least 64 others, which
    keeps the time linear and adds a few percent to the error.
    """
    rows, dim = u.shape
    steps = np.arange(min(rows - 1, max(64, _COMPARISONS // (rows * dim * 10))))
    shuffled = np.random.default_rng(0).permutation(rows)
    # Lags come in opposite pairs, so a comparison counts for both of its rows.
    return u[shuffled].T, weights[shuffled], jnp.asarray((steps // 2 + 1) * (1 - 2 * (steps % 2)))


@jax.jit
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
