"""Numbers that are kept as logs: sums and norms along the first axis, and points of the cube."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.blocks import reduce_leading
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier, spread
from lpjax._numerics.elementary import at_least, at_most, log1p, log_huge

LOG_ZERO = -1e30
"""Stands for the log of 0, where -inf would turn derivatives into NaN."""
NEAR_LOG_ZERO = LOG_ZERO / 1e3
"""A log below this is LOG_ZERO after some arithmetic."""


def floored(logs: Array) -> Array:
    """The logs with -1e30 in place of -inf, which would turn derivatives into NaN."""
    return at_least(logs, LOG_ZERO)


def is_log_zero(logs: Array) -> Array:
    return logs < NEAR_LOG_ZERO


def unfloored(logs: Array) -> Array:
    return jnp.where(is_log_zero(logs), -jnp.inf, logs)


def safe_log(x: Array) -> Array:
    """log x, or -inf with a zero derivative where x <= 0."""
    return jnp.where(x <= 0, -jnp.inf, log(jnp.where(x <= 0, 1, x)))


def log_sum_exp(logs: Array) -> Array:
    top = fusion_barrier(reduce_leading(jnp.maximum, lax.stop_gradient(logs)))
    return top + log(reduce_leading(jnp.add, jnp.exp(logs - top[None])))


def log_norm(log_x: Array, p: Array) -> Array:
    """log ‖x‖_p."""
    top = fusion_barrier(reduce_leading(jnp.maximum, lax.stop_gradient(log_x)))
    # The floor keeps the derivative in p finite where x is 0.
    powers = jnp.exp(spread(p, log_x) * at_least(log_x - top[None], -1e3))
    return top + log(reduce_leading(jnp.add, powers)) / p


def log_norm_near_one(log_x: Array, p: Array) -> Array:
    """The same, with its relative precision where the largest x is just below 1."""
    top = fusion_barrier(reduce_leading(jnp.maximum, lax.stop_gradient(log_x)))
    powers = jnp.exp(spread(p, log_x) * at_least(log_x - top[None], -1e3))
    largest = log_x == top[None]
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


class Tails(NamedTuple):
    """log u and log(1 - u)."""

    lower: Array
    upper: Array

    @staticmethod
    def of(u: Array) -> "Tails":
        return Tails(log(u), log1p(-u))

    def flipped(self, where: np.ndarray | Array) -> "Tails":
        lower, upper = self
        return Tails(jnp.where(where, upper, lower), jnp.where(where, lower, upper))

    def as_floats(self) -> tuple[Array, Array]:
        """u, and whether it has at least half of the digits of 1 - u. If not, u is a stand-in."""
        limits = jnp.finfo(self.lower.dtype)
        held = self.lower > np.log(limits.tiny).item()
        held &= self.upper > np.log(limits.eps).item() / 2
        return jnp.exp(jnp.where(held, self.lower, -1)), held


Points = TypeVar("Points", Array, Tails)
"""Either form, with the columns on the first axis."""


def log_of(points: Points) -> Array:
    return points.lower if isinstance(points, Tails) else log(points)


def floats_of(points: Points) -> Array:
    return jnp.exp(points.lower) if isinstance(points, Tails) else points


def take(points: Points, columns: slice | np.ndarray) -> Points:
    return jax.tree.map(lambda part: part[columns], points)


def join(first: Points, second: Points) -> Points:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)
