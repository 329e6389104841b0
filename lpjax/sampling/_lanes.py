"""The loop that takes the maximum over a row's points, for many rows at once.

Rows need very different numbers of points. So a fixed set of lanes works through a block: a lane
that finishes a row writes it out and starts its next one, and does not wait for the slowest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import min_dim

from lpjax._numerics import loops
from lpjax._numerics.backend import settle
from lpjax._numerics.streams import Stream
from lpjax._numerics.variates import any_left
from lpjax.sampling._sampler import Block


def depth(dim: int) -> float:
    """Some coordinate ends below the level where φ is this with probability under 1e-19."""
    return math.log(dim) + 45


class Progress(NamedTuple):
    """How far each lane's row has come."""

    stream: Stream
    points: Array
    arrival: Array
    log_floor: Array
    """The log of the least coordinate so far."""


class Step(NamedTuple):
    """The next point that may matter."""

    points: Array
    arrival: Array
    log_point: Array
    log_bound: Array
    """No later point has a coordinate above this."""
    parts: tuple[Array, ...]
    """What the gradient needs to know of a point that wins a coordinate."""


class Maxima(NamedTuple):
    """Finished rows, with rows first."""

    log_y: Array
    parts: tuple[Array, ...]
    exact: Array
    points: Array


class _Lanes(NamedTuple):
    row: Array
    points: Array
    arrival: Array
    log_floor: Array
    log_y: Array
    parts: tuple[Array, ...]


_Written = tuple[Array, tuple[Array, ...], Array]
"""log Y, the parts, and the points, negated where a row is not exact: each write is costly."""


def run_lanes(block: Block, advance: Callable[[Progress], Step], parts: int, cap: Array) -> Maxima:
    """Add points to each row until none can matter, or `cap` points are used."""
    layout, dtype = block.layout, block.source.dtype
    count = min_dim(block.rows, max(1, block.tuning.lanes // layout.dim))

    def one_round(state: tuple[_Lanes, _Written]) -> tuple[_Lanes, _Written]:
        lanes, result = state
        stream = settle(block.source.split(lanes.row))
        step = advance(Progress(stream, lanes.points, lanes.arrival, lanes.log_floor))
        fresh = lanes.points == 0
        wins = fresh | (step.log_point > lanes.log_y)
        log_y = jnp.where(wins, step.log_point, lanes.log_y)
        winners = tuple(
            jnp.where(wins, *pair) for pair in zip(step.parts, lanes.parts, strict=True)
        )
        log_floor = layout.reduce(jnp.minimum, log_y)
        exact = step.log_bound <= log_floor
        done = ~(step.log_bound > log_floor) | (step.points >= cap)

        target = jnp.where(done, lanes.row, block.rows).ravel()
        result = jax.tree.map(
            lambda whole, part: whole.at[target].set(
                layout.flip(part), mode="promise_in_bounds", wrap_negative_indices=False
            ),
            result,
            (log_y, winners, jnp.where(exact, step.points, -step.points)),
        )
        return _Lanes(
            jnp.where(done, jnp.minimum(lanes.row + count, block.rows), lanes.row),
            jnp.where(done, 0, step.points),
            jnp.where(done, 0, step.arrival),
            jnp.where(done, -jnp.inf, log_floor),
            log_y,
            winners,
        ), result

    rows = layout.per_row(jnp.arange(count, dtype=np.int32))
    zero = jnp.zeros(rows.shape, dtype)
    values = layout.flip(jnp.zeros((count, layout.dim), dtype))
    lanes = _Lanes(rows, jnp.zeros_like(rows), zero, zero - jnp.inf, values, (values,) * parts)
    # One spare row takes what the unfinished lanes write.
    blank = jnp.zeros((block.rows + 1, layout.dim), dtype)
    result = (blank, (blank,) * parts, jnp.zeros((block.rows + 1, 1), np.int32))
    end = loops.while_loop(lambda s: any_left(s[0].row < block.rows), one_round, (lanes, result))
    log_y, winners, points = jax.tree.map(lambda whole: whole[:-1], end[1])
    return Maxima(log_y, winners, points > 0, jnp.abs(points))
