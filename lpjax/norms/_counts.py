"""The law of N, the count in Algorithm 1."""

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._numerics.logsums import LOG_ZERO


def _shifted(values: Array) -> Array:
    return jnp.pad(values[:-1], (1, 0))


def _advance(weights: Array, q: Array, step: Array) -> Array:
    """From the law of N after `step` steps to the next one: k moves up with chance q k/step."""
    k = jnp.arange(1, len(weights) + 1, dtype=q.dtype)
    # step - q k, in a form that keeps its digits when k = step and q is near 1.
    staying = jnp.maximum(step - k, 0) + (1 - q) * k
    return (weights * staying + _shifted(weights * (q * k))) / step


def count_weights(q: Array, order: int) -> Array:
    """P(N = 1), ..., P(N = order) when the count stops at step `order`. Costs O(order^2)."""
    first = jnp.zeros(order, q.dtype).at[0].set(1)
    steps = jnp.arange(1, order, dtype=q.dtype)
    weights = loops.scan(lambda weights, step: (_advance(weights, q, step), None), first, steps)[0]
    return weights / weights.sum()


def count_weights_and_rates(q: Array, order: int) -> tuple[Array, Array]:
    """The weights, and the derivative in q of P(N > k) for k = 1, ..., order.

    The derivative has a recursion of its own with positive terms only, where the differences of
    the weights' derivatives would cancel.
    """
    k = jnp.arange(1, order + 1, dtype=q.dtype)

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        weights, rates = state
        moved = rates + (k / step) * (q * (_shifted(rates) - rates) + weights)
        return (_advance(weights, q, step), moved), None

    first = jnp.zeros(order, q.dtype).at[0].set(1)
    return loops.scan(advance, (first, jnp.zeros_like(first)), k[:-1])[0]


def exceedances(weights: Array) -> Array:
    """P(N > k) for k = 0, ..., order - 1."""
    return lax.cumsum(weights, reverse=True)


def reduced_log_weights(q: Array, order: int) -> Array:
    """Row m - 1 holds log P(N_m = k) for m = 1, ..., order, less log(1 - q) where k < m.

    Each path that ends below m stays put on the diagonal exactly once, with chance 1 - q. Without
    that factor the logs are smooth at p = 1.
    """
    k = jnp.arange(1, order + 1, dtype=q.dtype)

    def advance(logs: Array, step: Array) -> tuple[Array, Array]:
        staying = jnp.where(k < step, ((step - k) + (1 - q) * k) / step, 1)
        rising = jnp.pad((logs + jnp.log(q * k / step))[:-1], (1, 0), constant_values=LOG_ZERO)
        return jnp.where(
            k <= step + 1, jnp.logaddexp(logs + jnp.log(staying), rising), LOG_ZERO
        ), logs

    return loops.scan(advance, jnp.full_like(k, LOG_ZERO).at[0].set(0), k)[1]
