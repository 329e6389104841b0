"""Ranks, of censored values too, and how each row influences them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.compiling import compiled, level_for
from lpjax._base.checks import as_codes, as_dtype, is_traced
from lpjax._numerics.elementary import eps, or_nan
from lpjax.inference._data import as_numbers, gathered, own_settings
from lpjax.inference._findings import Finding, warn_of

_MOST_ROUNDS = 1000


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)


def _late_left_censored(codes: Array, used: Array) -> Array:
    """How many values that are censored from the left follow a value that is not."""
    return jnp.sum(used & (codes < 0) & (jnp.cumsum(used & (codes >= 0)) > 0))


def _fixed_point(step: Callable[[Array], Array], start: Array) -> Array:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, now, _ = state
        after = step(now)
        return rounds + 1, after, jnp.abs(after - now).sum() > eps(now) ** 0.7 * jnp.abs(now).sum()

    state = (jnp.zeros((), np.int32), start, jnp.array(True))
    return loops.while_loop(lambda now: now[2] & (now[0] < _MOST_ROUNDS), advance, state)[1]


class _ProductLimit(NamedTuple):
    """The estimate of one column's law: Kaplan and Meier's, or with both kinds of code Turnbull's.

    The rows are in the order of their values. A `mirrored` column is reversed and has its codes
    negated, so that left-censoring, which needs Turnbull's iteration, is the rarer kind.
    """

    codes: Array
    weights: Array
    mirrored: Array

    @staticmethod
    def of(codes: Array, weights: Array) -> "_ProductLimit":
        used = weights > 0
        mirrored = _late_left_censored(codes, used) > _late_left_censored(-codes[::-1], used[::-1])
        # A pile of zeros would need the iteration too.
        mirrored |= jnp.any(used & (codes < 0)) & ~jnp.any(used & (codes > 0))
        codes = jnp.where(mirrored, -codes[::-1], codes)
        return _ProductLimit(codes, jnp.where(mirrored, weights[::-1], weights), mirrored)

    def reordered(self, values: Array) -> Array:
        return jnp.where(self.mirrored, values[::-1], values)

    def turnbull_step(self, masses: Array, weights: Array) -> Array:
        """The product-limit masses, once each left-censored row is spread as these masses are."""
        shares = _ratio(jnp.where(self.codes < 0, weights, 0), jnp.cumsum(masses))
        events = jnp.where(self.codes == 0, weights, 0) + masses * lax.cumsum(shares, reverse=True)
        at_risk = lax.cumsum(events + jnp.where(self.codes > 0, weights, 0), reverse=True)
        hazards = _ratio(events, at_risk)
        log_left = jnp.cumsum(jnp.log1p(-hazards * (1 - eps(hazards))))
        return hazards * jnp.exp(jnp.pad(log_left[:-1], (1, 0)))

    def masses(self) -> Array:
        used, places = self.weights > 0, jnp.arange(len(self.codes))
        latest = lax.cummax(jnp.where(used, places, -1))
        previous = jnp.pad(
            jnp.where(latest < 0, 1, self.codes[latest])[:-1], (1, 0), constant_values=1
        )
        # A left-censored value holds mass only where no uncensored one can take it.
        holds = used & ((self.codes == 0) | ((self.codes < 0) & (previous > 0)))
        start = holds.astype(self.weights.dtype) / jnp.maximum(holds.sum(), 1)
        return _fixed_point(lambda masses: self.turnbull_step(masses, self.weights), start)

    def cdf(self, masses: Array) -> Array:
        """At each row in the order of the values, that row included."""
        sums = jnp.cumsum(masses)
        return jnp.where(self.mirrored, (1 - (sums - masses))[::-1], sums)


def _censored_ranks(keys: Array, codes: Array, used: Array, like: Array) -> Array:
    """n/(n + 1) times the cdf. Uncensored values that tie share the mean of theirs."""
    order = jnp.lexsort((codes, keys))
    keys, codes, places = keys[order], codes[order], jnp.arange(len(order))
    column = _ProductLimit.of(codes, used[order].astype(like.dtype))
    cdf, rows = column.cdf(column.masses()), used.sum().astype(like.dtype)
    changes = (keys[1:] != keys[:-1]) | (codes[1:] != codes[:-1])
    first = lax.cummax(jnp.where(jnp.pad(changes, (1, 0)), places, 0))
    last = lax.cummin(jnp.where(jnp.pad(changes, (0, 1)), places, len(order) - 1), reverse=True)
    ranks = rows * jnp.where(codes == 0, (cdf[first] + cdf[last]) / 2, cdf[last])
    # A censored value below all the uncensored ones has the cdf 0, but must stay inside the cube.
    return jnp.zeros_like(ranks).at[order].set(jnp.clip(ranks, 0.5, rows) / (rows + 1))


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


@compiled(level=lambda u, *_: level_for(u.size))
def _with_censoring(u: Any, doubled: Any, codes: Any) -> Array:
    """Columns are on the first axis. One without a censored value keeps its plain ranks."""
    u, used = jnp.asarray(u, as_dtype(None)), u == u
    valid = jnp.all((codes == 0) | (jnp.abs(codes) == 1), axis=1, keepdims=True)
    ranks = jax.vmap(_censored_ranks)(doubled, codes, used, u)
    return or_nan(valid, jnp.where(used & jnp.any(used & (codes != 0), 1, keepdims=True), ranks, u))


def _ranked(x: Any, censored: Any) -> Array:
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
    return jnp.asarray(u.T.reshape(table.shape), as_dtype(None))


def pseudo_observations(x: Any, censored: Any = None) -> Array:
    """Each column's ranks over n + 1, for one column or a table of shape (rows, columns).

    Ties share their average rank. NaN stays NaN, and does not count in its column's n. It works
    under `jit` and `vmap`. Rows that are sharded on an explicit mesh are gathered on every device,
    and inside `shard_map` each device ranks its own rows.

    Args:
        x: An array of any real type, a masked array, or a table of pandas, polars, Arrow or
            `read_table`. A masked value, a null, `pd.NA` and `None` are missing, like NaN. A column
            of text or dates raises `ValueError`.
        censored: A code for each value, as for `fit`, which must be given the same codes. A code
            may be missing only where its value is. A column with a censored value gets n/(n + 1)
            times its Kaplan-Meier cdf, so a left-censored pile of ties ranks at its top. One that
            is censored from both sides gets Turnbull's estimate. Both assume that the censoring is
            independent of the values. If a `Table` has codes and none are given, it warns.

    Examples:
        >>> lpjax.pseudo_observations([[30.0, 7.0], [10.0, 7.0], [20.0, 9.0]]).tolist()
        [[0.75, 0.375], [0.25, 0.375], [0.5, 0.75]]
        >>> lpjax.pseudo_observations([0.0, 0.0, 4.0], censored=[-1, -1, 0]).round(2).tolist()
        [0.5, 0.5, 0.75]
    """
    with own_settings():
        u = _ranked(x, censored)
    if censored is None:
        warn_of(unused_codes(x, "give censored=table.censored, here and to fit"))
    return u


def _sums_above(column: Array, values: Array) -> Array:
    """For each row, the sum of `values` over the rows that rank higher; ties count half."""
    order = jnp.argsort(column)
    ordered, running = column[order], jnp.cumsum(jnp.pad(values[order], ((1, 0), (0, 0))), axis=0)
    below = sum(
        running[jnp.searchsorted(ordered, ordered, side=side)] for side in ("left", "right")
    )
    return jnp.zeros_like(values).at[order].set(running[-1] - below / 2, unique_indices=True)


def influence_through_ranks(u: Array, codes: Array | None, weights: Array, values: Array) -> Array:
    """For each row i, Σ_l values[l] ∂F(u_l)/∂(row i's share of the weight), up to a constant.

    F is the estimate of the column's cdf. With codes, its fixed point is differentiated implicitly.
    """
    if codes is None:
        return _sums_above(u, values)
    # A censored value has the u of the last uncensored one before it.
    order = jnp.lexsort((codes != 0, u))
    column = _ProductLimit.of(codes[order], weights[order] / weights.sum())
    masses = column.masses()
    _, through_cdf = jax.vjp(column.cdf, masses)
    _, through_step = jax.vjp(column.turnbull_step, masses, column.weights)

    def influence(sorted_values: Array) -> Array:
        (direct,) = through_cdf(sorted_values)
        whole = _fixed_point(lambda now: direct + through_step(now)[0], direct)
        return column.reordered(through_step(whole)[1])

    return jnp.zeros_like(values).at[order].set(jax.vmap(influence, 1, 1)(values[order]))
