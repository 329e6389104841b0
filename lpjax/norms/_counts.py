"""The law of N, the count in Algorithm 1.

P(N = k) is q^(k-1) times a polynomial in 1 - q with no negative coefficient. For a short count
those are worked out on the host, which leaves little to do for each p of a batch.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import log, log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.logsums import LOG_ZERO
from lpjax._numerics.wide import Wide

# The longest counts that take polynomials: for the last step's law, and for that of every step.
_SHORT, _SHORT_TABLE = 128, 24


@functools.lru_cache(maxsize=64)
def _coefficients(order: int) -> tuple[np.ndarray, np.ndarray]:
    """By power of 1 - q: the reduced weights of every step, and the rates of the last."""
    k = np.arange(1, order + 1)
    reduced, rates = np.zeros((order, order, order)), np.zeros((order, order))
    reduced[0, 0, 0] = 1

    def times_rest(values: np.ndarray) -> np.ndarray:
        return np.roll(values, 1, axis=0)

    for step in range(1, order):
        now = reduced[:, step - 1]
        staying, rates_staying = (
            (np.maximum(step - k, 0) * part + k * times_rest(part)) / step for part in (now, rates)
        )
        weights = np.where(k < step, times_rest(now), now)
        rates = rates_staying + (np.roll(rates, 1, axis=1) + weights) * k / step
        reduced[:, step] = np.where(k < step, staying, now) + np.roll(now * k / step, 1, axis=1)
    return reduced, rates


def _polynomials(coefficients: np.ndarray, x: Array) -> Array:
    """The sum of `coefficients[j] * x**j`, whose derivatives keep none of its steps."""

    if len(coefficients) == 0:
        return jnp.zeros(coefficients.shape[1:], x.dtype)

    @jax.custom_jvp
    def evaluate(x: Array) -> Array:
        total = jnp.zeros(coefficients.shape[1:], x.dtype)
        for coefficient in coefficients[::-1].astype(x.dtype):
            total = total * x + coefficient
        return total

    slopes = (coefficients[1:].T * np.arange(1, len(coefficients))).T
    # For the reason that `spread` gives.
    apart = fusion_barrier if x.dtype == np.float32 else jnp.asarray
    evaluate.defjvps(lambda tangent, _, x: tangent * apart(_polynomials(slopes, x)))
    return evaluate(x)


def _scaled(reduced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polynomials as shares of their values at q = 0, and the logs of those values."""
    scale = reduced.sum(axis=0, keepdims=True)
    safe = np.where(scale > 0, scale, 1)
    return reduced / safe, np.where(scale > 0, np.log(safe), LOG_ZERO)


def _logs_of(reduced: np.ndarray, q: Array) -> Array:
    shares, (log_scale,) = _scaled(reduced)
    logs = log_positive(_polynomials(shares, 1 - q) + (log_scale == LOG_ZERO))
    powers = np.arange(reduced.shape[-1], dtype=q.dtype) * fusion_barrier(log(q))
    return fusion_barrier(logs + powers + log_scale.astype(q.dtype))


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
    if order <= _SHORT:
        (reduced, rates), rest = _coefficients(order), 1 - q
        powers = jnp.exp((k - 1) * fusion_barrier(log(q)))
        weights = powers * jnp.where(k < order, rest, 1) * _polynomials(reduced[:, -1], rest)
        return fusion_barrier((weights, powers * _polynomials(rates, rest)))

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
    if order <= _SHORT_TABLE:
        return _logs_of(_coefficients(order)[0], q)
    k = jnp.arange(1, order + 1, dtype=q.dtype)

    def advance(logs: Array, step: Array) -> tuple[Array, Array]:
        staying = jnp.where(k < step, ((step - k) + (1 - q) * k) / step, 1)
        rising = jnp.pad((logs + jnp.log(q * k / step))[:-1], (1, 0), constant_values=LOG_ZERO)
        return jnp.where(
            k <= step + 1, jnp.logaddexp(logs + jnp.log(staying), rising), LOG_ZERO
        ), logs

    return loops.scan(advance, jnp.full_like(k, LOG_ZERO).at[0].set(0), k)[1]


def last_log_weights(q: Array, table: Array) -> Array:
    """The last row of `reduced_log_weights`, if possible without the work for that table."""
    return _logs_of(_coefficients(len(table))[0][:, -1], q) if len(table) <= _SHORT else table[-1]


def split_weights(q: Array, order: int) -> tuple[Wide, Array]:
    """`reduced_log_weights` as a table and a log factor for each k, with m and k from 0.

    That of a short count does not depend on q, and lacks the polynomials of `weight_shares`.
    """
    if order > _SHORT_TABLE:
        logs = jnp.pad(reduced_log_weights(q, order), (1, 0), constant_values=LOG_ZERO)
        return Wide.from_log(logs.at[0, 0].set(0)), jnp.zeros(order + 1, q.dtype)
    sums = np.pad(_coefficients(order)[0].sum(axis=0), (1, 0))
    sums[0, 0] = 1
    table = Wide.constant(np.log(np.where(sums > 0, sums, 1)), q.dtype).only(sums > 0)
    return table, fusion_barrier(log(q)) * np.maximum(np.arange(-1, order), 0).astype(q.dtype)


def weight_shares(order: int) -> np.ndarray:
    """The coefficients of those polynomials in 1 - q, at [m, power, k]."""
    if order > _SHORT_TABLE:
        return np.ones((order + 1, 1, 1))
    shares = np.pad(_scaled(_coefficients(order)[0])[0], ((0, 0), (1, 0), (1, 0)))
    shares[0, 0, 0] = 1
    return shares[: max(order - 1, 1)].swapaxes(0, 1)
