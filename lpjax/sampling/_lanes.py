"""The loop that takes the maximum over a row's points, for many rows at once.

Rows need very different numbers of points. So a fixed set of lanes works through a block: once half
of them have finished, those write out their rows and start the next ones.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import max_dim, min_dim

from lpjax._numerics import loops
from lpjax._numerics.backend import settle
from lpjax._numerics.blocks import Layout
from lpjax._numerics.elementary import at_most
from lpjax._numerics.streams import Stream
from lpjax._numerics.variates import any_left
from lpjax.sampling._sampler import Block

# A block ends with most lanes idle, for as long as about four rows take.
_ROWS_A_LANE = 24


def depth(dim: int) -> float:
    """Some coordinate ends below the level where φ is this with probability under 1e-19."""
    return math.log(dim) + 45


class Progress(NamedTuple):
    """How far each lane's row has come."""

    stream: Stream
    points: Array
    floor: Array
    """The least coordinate so far, or -inf before the first point."""
    memory: Any


class Step(NamedTuple):
    """The next point that may matter."""

    points: Array
    memory: Any
    point: Array
    bound: Array
    """No later point has a coordinate above this."""
    parts: tuple[Array, ...]
    """What the gradient needs to know of a point that wins a coordinate."""


class Walk(Protocol):
    """An order of a row's points, with their coordinates on any increasing scale."""

    @property
    def cap(self) -> Array:
        """The most points for a row."""
        ...

    def start(self, stream: Stream) -> Any:
        """The memory of a new row: a pytree with one number a lane in each leaf."""

    def advance(self, layout: Layout, lane: Progress) -> Step: ...

    def log_y(self, values: Array, memory: Any) -> Array: ...


class Maxima(NamedTuple):
    """Finished rows, with rows first."""

    log_y: Array
    parts: tuple[Array, ...]
    exact: Array
    points: Array


class _Lanes(NamedTuple):
    points: Array
    floor: Array
    memory: Any
    busy: Array
    exact: Array
    values: Array
    parts: tuple[Array, ...]


class _Shift(NamedTuple):
    row: Array
    started: Array
    lanes: _Lanes
    written: tuple[Array, tuple[Array, ...], Array]
    """log Y, the parts, and the points, negated where a row is not exact: each write is costly."""


def _choose(flag: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _ceiling(kept: Array, like: Array) -> Array:
    return settle(jnp.where(kept, jnp.inf, -jnp.inf).astype(like.dtype))


def _one_round(walk: Walk, layout: Layout, stream: Stream, lanes: _Lanes) -> _Lanes:
    step = walk.advance(layout, Progress(stream, lanes.points, lanes.floor, lanes.memory))
    # A mask of floats costs half as much as a choice by flags.
    point = at_most(step.point, _ceiling(lanes.busy, step.point))
    values = jnp.maximum(lanes.values, point)
    parts = _choose(point > lanes.values, step.parts[: len(lanes.parts)], lanes.parts)
    floor = layout.reduce(jnp.minimum, values)
    points, exact = _choose(
        lanes.busy, (step.points, step.bound <= floor), (lanes.points, lanes.exact)
    )
    busy = lanes.busy & (step.bound > floor) & (points < walk.cap)
    return _Lanes(points, floor, step.memory, busy, exact, values, parts)


def _lane_count(block: Block) -> int:
    least, most = (max(1, size // block.layout.dim) for size in block.tuning.lanes)
    return min_dim(block.rows, max_dim(least, min_dim(most, block.rows // _ROWS_A_LANE)))


def run_lanes(block: Block, walk: Walk, parts: int) -> Maxima:
    """Add points to each row until none can matter, or the cap is reached."""
    layout, dtype, count = block.layout, block.source.dtype, _lane_count(block)
    parts = parts if block.needs_path else 0  # XLA does not drop unused state from nested loops.

    def one_shift(shift: _Shift) -> _Shift:
        lanes, free = shift.lanes, ~shift.lanes.busy
        taken = shift.started + jnp.cumsum(free.ravel(), dtype=np.int32)
        row = jnp.where(free, jnp.minimum(layout.per_row(taken) - 1, block.rows), shift.row)
        stream, started = settle(block.source.split(row)), jnp.minimum(taken[-1], block.rows)
        fresh = (0, -jnp.inf, walk.start(stream), row < block.rows)
        values = jnp.fmin(lanes.values, _ceiling(lanes.busy, lanes.values))
        points, floor, memory, busy = _choose(free, fresh, lanes[:4])
        lanes = _Lanes(points, floor, memory, busy, lanes.exact, values, lanes.parts)
        enough = jnp.where(started < block.rows, count // 2, 0)
        lanes = loops.while_loop(
            lambda now: any_left(now.busy.sum(dtype=np.int32) > enough),
            lambda now: _one_round(walk, layout, stream, now),
            lanes,
        )
        target = jnp.where(lanes.busy, block.rows, row).ravel()
        points = jnp.where(lanes.exact, lanes.points, -lanes.points)
        written = jax.tree.map(
            lambda whole, part: whole.at[target].set(
                layout.flip(part), mode="promise_in_bounds", wrap_negative_indices=False
            ),
            shift.written,
            (settle(walk.log_y(lanes.values, lanes.memory)), lanes.parts, points),
        )
        return _Shift(row, started, lanes, written)

    none = layout.per_row(jnp.zeros(count, np.int32))
    values, idle = layout.flip(jnp.zeros((count, layout.dim), dtype)), none != 0
    memory = jax.tree.map(jnp.zeros_like, walk.start(block.source.split(none)))
    lanes = _Lanes(none, none.astype(dtype), memory, idle, idle, values, (values,) * parts)
    # One spare row takes what the unfinished lanes write.
    blank = jnp.zeros((block.rows + 1, layout.dim), dtype)
    written = (blank, (blank,) * parts, jnp.zeros((block.rows + 1, 1), np.int32))
    first = _Shift(none, jnp.zeros((), np.int32), lanes, written)
    end = loops.while_loop(lambda now: any_left(now.started < block.rows), one_shift, first)
    log_y, winners, points = jax.tree.map(lambda whole: whole[:-1], end.written)
    return Maxima(log_y, winners, points > 0, jnp.abs(points))
