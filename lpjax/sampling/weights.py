"""The law of N, the count in Algorithm 1."""

import jax.numpy as jnp
from jax import Array, lax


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
    weights = lax.scan(lambda weights, step: (_advance(weights, q, step), None), first, steps)[0]
    return weights / weights.sum()


def count_weights_and_drift(q: Array, order: int) -> tuple[Array, Array]:
    """The weights, and the derivative in q of P(N > k) for k = 1, ..., order.

    The derivative has a recursion of its own with positive terms only, where the differences of
    the weights' derivatives would cancel.
    """
    k = jnp.arange(1, order + 1, dtype=q.dtype)

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        weights, drift = state
        moved = drift + (k / step) * (q * (_shifted(drift) - drift) + weights)
        return (_advance(weights, q, step), moved), None

    first = jnp.zeros(order, q.dtype).at[0].set(1)
    return lax.scan(advance, (first, jnp.zeros_like(first)), k[:-1])[0]


def exceedances(weights: Array) -> Array:
    """P(N > k) for k = 0, ..., order - 1."""
    return lax.cumsum(weights, reverse=True)
