"""Algorithms 1 and 2 of Mai and Wang as printed, for one row. `vmap` makes the batch.

q is 1/p, the paper's θ. Values that can overflow are kept as logs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._numerics.random import Stream
from lpjax.measures import Measure


def step_count(n: Array, j: Array, u: Array, q: Array) -> Array:
    """At step j the count rises by one with the probability q N/(j - 1)."""
    return n + (u * (j - 1).astype(q.dtype) < q * n.astype(q.dtype)).astype(n.dtype)


def order_statistic(stream: Stream, n: Array, dim: int) -> Array:
    """The N-th smallest of d - 1 uniforms, or 1 if N = d."""
    w = jnp.sort(stream.uniform(np.arange(dim - 1)))
    return jnp.append(w, jnp.ones(1, w.dtype))[n - 1]


def simulate_vp(stream: Stream, q: Array, dim: int, order: int) -> Array:
    """Algorithm 1. The count runs to step `order`; `dim` gives V_p."""

    def count(n: Array, j: Array) -> tuple[Array, None]:
        return step_count(n, j, stream.uniform(dim + j), q), None

    n, _ = loops.scan(count, jnp.ones((), np.int32), jnp.arange(2, order + 1, dtype=np.int32))
    return order_statistic(stream, n, dim)


class Winners(NamedTuple):
    """For each coordinate of Y, its log and the parts of the point that gave it."""

    log_y: Array
    arrival: Array
    log_v: Array
    log_simplex: Array


_State = tuple[Winners, Array, Array]


def simulate_y(
    stream: Stream, measure: Measure, q: Array, dim: int, cap: Array
) -> tuple[Winners, Array, Array]:
    """Algorithm 2, ended early at `cap` points. Also returns `exact` and the points used."""

    def unfinished(state: _State) -> Array:
        best, t, _ = state
        return measure.log_radius(t, dim) > best.log_y.min()

    def add_point(state: _State) -> _State:
        best, t, points = state
        draws = stream.split(points)
        xi = draws.exponential(np.arange(dim))
        log_v = jnp.log(simulate_vp(draws.split(0), q, dim, dim))
        log_simplex = jnp.log(xi / xi.sum())
        point = Winners(measure.log_radius(t, dim) + log_v + q * log_simplex, t, log_v, log_simplex)
        wins = point.log_y > best.log_y
        best = Winners(*(jnp.where(wins, new, old) for new, old in zip(point, best, strict=True)))
        return best, t + stream.exponential(points + 1), points + 1

    ones = jnp.ones(dim, q.dtype)
    start = (
        Winners(-jnp.inf * ones, ones, -ones, -ones),
        stream.exponential(0),
        jnp.zeros((), np.int32),
    )
    end = loops.while_loop(lambda state: unfinished(state) & (state[2] < cap), add_point, start)
    return end[0], ~unfinished(end), end[2]
