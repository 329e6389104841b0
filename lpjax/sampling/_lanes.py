"""The loop that takes the maximum over a row's points, for many rows at once.

Rows need very different numbers of points. So a fixed set of lanes works through a block: after
each shift of rounds, those that have finished write out their rows and start the next ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import max_dim, min_dim

from lpjax._backend import loops
from lpjax._backend.blocks import Layout
from lpjax._backend.loops import any_left
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import choose
from lpjax.measures import Measure
from lpjax.sampling._noise import PointNoise
from lpjax.sampling._sampler import Block

# A block ends with most lanes idle, for as long as about four rows take.
_ROWS_A_LANE = 24
# Where each test of a loop waits for a host, a shift has up to so many rounds, and so many shifts
# pass between two tests.
_ROUNDS_A_SHIFT, _SHIFTS_A_TEST = 4, 6


def depth(dim: int) -> float:
    """Some coordinate ends below the level where φ is this with probability under 1e-19."""
    return math.log(dim) + 45


class MaxId(NamedTuple):
    """The model of Y."""

    measure: Measure
    p: Array


ChooseCap = Callable[[Array], Array]
"""From a bound on the mean number of points that a row needs, to the most that it may use."""


class Progress(NamedTuple):
    """How far each lane's row has come."""

    noise: PointNoise
    points: Array
    floor: Array
    """The least coordinate so far, or -inf before the first point."""
    memory: Any
    needs_parts: bool
    """If not, the step's `parts` are never read."""


class Step(NamedTuple):
    """The next point that may matter."""

    points: Array
    memory: Any
    point: Array
    bound: Array
    """No later point has a coordinate above this."""
    parts: tuple[Array, ...]
    """The residuals: what the gradient needs of a point that wins a coordinate."""


class Walk(Protocol):
    """An order of a row's points, with their coordinates on any increasing scale."""

    @property
    def cap(self) -> Array:
        """The most points for a row."""
        ...

    def start(self, noise: PointNoise) -> Any:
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
    """A lane with no points has a new row, and its floor and values are the last row's."""

    points: Array
    floor: Array
    memory: Any
    outcome: Array
    """0 while busy, then 1 if the row is exact and else -1. Flags would not vectorise as well."""
    values: Array
    parts: tuple[Array, ...]


class _Shift(NamedTuple):
    row: Array
    started: Array
    lanes: _Lanes
    written: tuple[Array, tuple[Array, ...], Array]
    """log Y, the parts, and the points times the outcome: each write is costly."""


def _one_round(walk: Walk, layout: Layout, noise: PointNoise, lanes: _Lanes) -> _Lanes:
    busy = lanes.outcome == 0
    floor, before = (jnp.where(lanes.points == 0, -jnp.inf, x) for x in (lanes.floor, lanes.values))
    step = walk.advance(
        layout, Progress(noise, lanes.points, floor, lanes.memory, bool(lanes.parts))
    )
    # A point of NaN wins, and so ends its row.
    wins = busy & ~(step.point <= before)
    values = jnp.where(wins, step.point, before)
    parts = choose(wins, step.parts[: len(lanes.parts)], lanes.parts)
    floor = layout.reduce(jnp.minimum, values)
    going = (step.bound > floor) & (step.points < walk.cap)
    outcome = jnp.where(step.bound <= floor, 1, going.astype(np.int32) - 1)
    points, outcome = choose(busy, (step.points, outcome), (lanes.points, lanes.outcome))
    return _Lanes(points, floor, step.memory, outcome, values, parts)


def _lane_count(block: Block) -> int:
    least, most = (max(1, size // block.layout.dim) for size in block.tuning.lanes)
    return min_dim(block.rows, max_dim(least, min_dim(most, block.rows // _ROWS_A_LANE)))


def run_lanes(block: Block, walk: Walk, parts: int) -> Maxima:
    """Add points to each row until none can matter, or the cap is reached."""
    layout, dtype, count = block.layout, block.source.dtype, _lane_count(block)
    parts *= block.needs_residuals  # XLA does not drop unused state from nested loops.

    def one_shift(shift: _Shift) -> _Shift:
        lanes, free = shift.lanes, shift.lanes.outcome != 0
        ends = shift.started + jnp.cumsum(free, dtype=np.int32)
        row = jnp.where(free, jnp.minimum(ends.reshape(free.shape) - 1, block.rows), shift.row)
        noise = PointNoise(block.streams(row))
        started = jnp.minimum(ends[-1], block.rows)
        points, memory = choose(free, (0, walk.start(noise)), (lanes.points, lanes.memory))
        outcome = (row == block.rows).astype(np.int32)
        lanes = lanes._replace(points=points, memory=memory, outcome=outcome)
        one_round = functools.partial(_one_round, walk, layout, noise)
        if block.tuning.has_host:
            lanes = loops.repeat(min(layout.dim, _ROUNDS_A_SHIFT), one_round, lanes)
        else:
            enough = jnp.where(started < block.rows, count // 2, 0)
            lanes = loops.while_loop(
                lambda now: any_left(jnp.sum(now.outcome == 0, dtype=np.int32) > enough),
                one_round,
                lanes,
            )
        target = jnp.where(lanes.outcome == 0, block.rows, row).ravel()
        log_y = fusion_barrier(walk.log_y(lanes.values, lanes.memory))
        written = jax.tree.map(
            lambda whole, part: whole.at[target].set(
                layout.flip(part), mode="promise_in_bounds", wrap_negative_indices=False
            ),
            shift.written,
            (log_y, lanes.parts, lanes.points * lanes.outcome),
        )
        return _Shift(row, started, lanes, written)

    none = layout.per_row(jnp.zeros(count, np.int32))
    values = layout.flip(jnp.zeros((count, layout.dim), dtype))
    memory = jax.tree.map(jnp.zeros_like, walk.start(PointNoise(block.streams(none))))
    lanes = _Lanes(none, none.astype(dtype), memory, none + 1, values, (values,) * parts)
    # One spare row takes what the unfinished lanes write.
    blank = jnp.zeros((block.rows + 1, layout.dim), dtype)
    written = (blank, (blank,) * parts, jnp.zeros((block.rows + 1, 1), np.int32))
    first = _Shift(none, jnp.zeros((), np.int32), lanes, written)
    shifts = functools.partial(loops.repeat, _SHIFTS_A_TEST, one_shift)
    end = loops.while_loop(
        lambda now: any_left((now.started < block.rows) | (now.lanes.outcome == 0).any()),
        shifts if block.tuning.has_host else one_shift,
        first,
    )
    log_y, winners, points = jax.tree.map(lambda whole: whole[:-1], end.written)
    return Maxima(log_y, winners, points > 0, jnp.abs(points))
