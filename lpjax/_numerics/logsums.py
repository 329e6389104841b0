"""Sums of terms that are given by their logs, along the first axis."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from lpjax._numerics.backend import settle
from lpjax._numerics.blocks import reduce_leading
from lpjax._numerics.elementary import at_least, at_most, log1p, log_huge
from lpjax._numerics.logarithm import log

LOG_ZERO = -1e30
"""Stands for the log of 0, where -inf would turn derivatives into NaN."""


def floored(logs: Array) -> Array:
    """The logs with -1e30 in place of -inf, which would turn derivatives into NaN."""
    return at_least(logs, LOG_ZERO)


def unfloored(logs: Array) -> Array:
    return jnp.where(logs < LOG_ZERO / 1e3, -jnp.inf, logs)


def safe_log(x: Array) -> Array:
    """log x, or -inf with a zero derivative where x <= 0."""
    return jnp.where(x <= 0, -jnp.inf, log(jnp.where(x <= 0, 1, x)))


def log_sum_exp(logs: Array) -> Array:
    top = settle(reduce_leading(jnp.maximum, lax.stop_gradient(logs)))
    return top + log(reduce_leading(jnp.add, jnp.exp(logs - top[None])))


def log_norm(log_x: Array, p: Array) -> Array:
    """log ‖x‖_p."""
    top = settle(reduce_leading(jnp.maximum, lax.stop_gradient(log_x)))
    # The floor keeps the derivative in p finite where x is 0.
    return top + log(reduce_leading(jnp.add, jnp.exp(p * at_least(log_x - top[None], -1e3)))) / p


def log_norm_near_one(log_x: Array, p: Array) -> Array:
    """The same, with its relative precision where the largest x is just below 1."""
    top = settle(reduce_leading(jnp.maximum, lax.stop_gradient(log_x)))
    powers, largest = jnp.exp(p * at_least(log_x - top[None], -1e3)), log_x == top[None]
    ties = reduce_leading(jnp.add, largest.astype(log_x.dtype)) - 1
    return top + log1p(reduce_leading(jnp.add, jnp.where(largest, powers - 1, powers)) + ties) / p


def log_weighted_sum(first: Array, rest: Sequence[tuple[Array, Array]]) -> Array:
    """log(exp(first) + Σ factor exp(value)), with the right derivatives where a factor is 0."""
    top = first
    for factor, value in rest:
        top = jnp.maximum(top, value + jnp.log(jnp.abs(lax.stop_gradient(factor))))
    top = lax.stop_gradient(top)
    total = jnp.exp(first - top)
    for factor, value in rest:
        total += factor * jnp.exp(at_most(value - top, log_huge(top) - 20))
    return top + safe_log(total)
