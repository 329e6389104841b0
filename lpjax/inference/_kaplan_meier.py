"""The law of one column with censored values, and how it depends on each row.

With one kind of censoring it is Kaplan and Meier's. With both, the rarer kind is spread over the
values that it may stand for until the two steps agree, which is Turnbull's estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics import loops
from lpjax._numerics.elementary import eps

_MOST_ROUNDS = 1000


def _ratio(above: Array, below: Array) -> Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)


def _strays(codes: Array, used: Array) -> Array:
    """How many values that are censored from the left follow a value that is not."""
    return jnp.sum(used & (codes < 0) & (jnp.cumsum(used & (codes >= 0)) > 0))


def _until_steady(step: Callable[[Array], Array], start: Array) -> Array:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, now, _ = state
        after = step(now)
        return rounds + 1, after, jnp.abs(after - now).sum() > eps(now) ** 0.7 * jnp.abs(now).sum()

    state = (jnp.zeros((), np.int32), start, jnp.array(True))
    return loops.while_loop(lambda now: now[2] & (now[0] < _MOST_ROUNDS), advance, state)[1]


class _Column(NamedTuple):
    """Rows in the order of their values, or in the reverse order with their codes turned."""

    codes: Array
    weights: Array
    mirrored: Array

    @staticmethod
    def of(codes: Array, weights: Array) -> "_Column":
        used = weights > 0
        mirrored = _strays(codes, used) > _strays(-codes[::-1], used[::-1])
        codes = jnp.where(mirrored, -codes[::-1], codes)
        return _Column(codes, jnp.where(mirrored, weights[::-1], weights), mirrored)

    def turned(self, values: Array) -> Array:
        return jnp.where(self.mirrored, values[::-1], values)

    def improved(self, masses: Array, weights: Array) -> Array:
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
        # A left-censored value holds mass only where no seen one can take it.
        holds = used & ((self.codes == 0) | ((self.codes < 0) & (previous > 0)))
        start = holds.astype(self.weights.dtype) / jnp.maximum(holds.sum(), 1)
        return _until_steady(lambda masses: self.improved(masses, self.weights), start)

    def cdf(self, masses: Array) -> Array:
        """At each row in the order of the values, that row included."""
        sums = jnp.cumsum(masses)
        return jnp.where(self.mirrored, (1 - (sums - masses))[::-1], sums)


@jax.jit
def censored_ranks(keys: Array, codes: Array, used: Array, like: Array) -> Array:
    """n/(n + 1) times the cdf. Seen values that tie share the mean of theirs."""
    order = jnp.lexsort((codes, keys))
    keys, codes, places = keys[order], codes[order], jnp.arange(len(order))
    column = _Column.of(codes, used[order].astype(like.dtype))
    cdf, rows = column.cdf(column.masses()), used.sum().astype(like.dtype)
    changes = (keys[1:] != keys[:-1]) | (codes[1:] != codes[:-1])
    first = lax.cummax(jnp.where(jnp.pad(changes, (1, 0)), places, 0))
    last = lax.cummin(jnp.where(jnp.pad(changes, (0, 1)), places, len(order) - 1), reverse=True)
    ranks = rows * jnp.where(codes == 0, (cdf[first] + cdf[last]) / 2, cdf[last])
    # A value that is censored before any is seen must stay inside the cube.
    return jnp.zeros_like(ranks).at[order].set(jnp.clip(ranks, 0.5, rows) / (rows + 1))


def pulls_through_ranks(u: Array, codes: Array, weights: Array, values: Array) -> Array:
    """For each row i, Σ_l values[l] ∂F(u_l)/∂(row i's share of the weight)."""
    # A censored value has the u of the last seen one before it.
    order = jnp.lexsort((codes != 0, u))
    column = _Column.of(codes[order], weights[order] / weights.sum())
    masses = column.masses()
    _, through_cdf = jax.vjp(column.cdf, masses)
    _, through_round = jax.vjp(column.improved, masses, column.weights)

    def pull(sorted_values: Array) -> Array:
        (direct,) = through_cdf(sorted_values)
        whole = _until_steady(lambda now: direct + through_round(now)[0], direct)
        return column.turned(through_round(whole)[1])

    return jnp.zeros_like(values).at[order].set(jax.vmap(pull, 1, 1)(values[order]))
