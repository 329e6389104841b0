"""Roots of monotone functions, with first and second derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._backend.loops import any_left
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import at_least, at_most, choose, eps, tiny
from lpjax._numerics.logsums import LOG_ZERO, NEAR_LOG_ZERO

_MAX_STEPS = 200
ROOTS = "lpjax_roots"
"""What `loops.recomputed` must keep so as not to repeat a search."""


def value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


_State = tuple[Array, Array, Array, Array, Array, Array, tuple[Array, Array]]


def _search(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, steps: Any
) -> tuple[Array, Array, Array]:
    """The root, by Newton's method inside a shrinking bracket, and the last value and derivative.

    Each entry stops on its own.
    """

    def step(state: _State) -> _State:
        count, x, low, high, last_move, active, last_reading = state
        value, derivative = value_and_derivative(function, x)
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / derivative
        scale = 1 + jnp.abs(x)
        # Until the root is bracketed closely, each move at most triples the distance from 0.
        middle = jnp.clip((low + high) / 2, x - 2 * scale, x + 2 * scale)
        move = jnp.abs(newton - x)
        useful = (
            (newton >= low) & (newton <= high) & (move <= jnp.minimum(last_move / 2, 2 * scale))
        )
        # Beside a singularity the step is tiny although the root is far.
        converging = move <= eps(x) ** 0.75 * scale
        useful &= jnp.isfinite(derivative) & ~(converging & (jnp.abs(value) > 0.01))
        following = jnp.where(value == 0, x, jnp.where(useful, newton, middle))
        move = jnp.abs(following - x)
        going = jnp.where(useful, ~converging, move > 2 * eps(x) * scale)
        x, reading = choose(active, (following, (value, derivative)), (x, last_reading))
        return count + 1, x, low, high, move, active & going, reading

    far = jnp.full_like(start, jnp.inf)
    state = (jnp.zeros((), np.int32), start, low, high, far, start == start, (far, far))
    state = loops.while_loop(lambda s: any_left(s[5]) & (s[0] < steps), step, state)
    return state[1], *state[6]


class Edge(NamedTuple):
    """A singularity, past which the function lies below `floor`."""

    rounding: Callable[[Array], Array]
    """From a root, the distance within which rounding may have hidden the singularity."""
    floor: Array


def _search_near_edge(
    search: Callable[..., tuple[Array, Array, Array]], start: Array, edge: Edge
) -> tuple[Array, Array, Array]:
    """The root, the point that lends it its derivatives, and the function's derivative there.

    The search, a look ahead and the last reading are turns of one loop, and so compile once.
    """

    def turn(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Any]:
        root, x = state
        found, value, derivative = search(x, steps=jnp.where(index == 0, _MAX_STEPS, 1))
        root = jnp.where(index == 0, found, root)
        side = jnp.where(index == 0, 1, jnp.where(value < edge.floor, -1, 0))
        following = jnp.where(side == 0, root, root + side * edge.rounding(root))
        return lax.stop_gradient(((root, following), (x, derivative)))

    (root, _), (points, derivatives) = loops.scan(turn, (start, start), np.arange(3))
    return root, points[-1], derivatives[-1]


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
    edge: Edge | None = None,
) -> Array:
    """Where an elementwise decreasing function passes 0, or the end of [low, high] nearest to it.

    The search is not differentiated. First and second derivatives in whatever the function closes
    over come from the implicit function theorem; they are 0 where the function is flat. A root
    within rounding of the `edge` moves as the points just before it do.
    """
    start = loops.in_final_type(function, start)
    closed, inputs = jax.closure_convert(function, start)
    ends = (jnp.full_like(start, end) for end in (low, high))
    inputs, start, low, high = lax.stop_gradient((inputs, start, *ends))
    search = functools.partial(_search, lambda x: closed(x, *inputs), low=low, high=high)
    if edge is None:
        root, _, derivative = search(start, steps=_MAX_STEPS)
        at = root
    else:
        root, at, derivative = _search_near_edge(search, start, edge)
    root, at, derivative = (checkpoint_name(part, ROOTS) for part in (root, at, derivative))
    usable = (derivative < 0) & jnp.isfinite(derivative)
    step = jnp.where(usable, -1 / jnp.where(usable, derivative, 1), 0)

    def newton(moved: Array) -> Array:
        """It leaves the value as it is, and puts one more order of derivatives right."""
        return moved + tangent_only(step * function(at + moved))

    return root + loops.repeat(2, loops.recomputed(newton), jnp.zeros_like(root))


def find_level(
    log_probability: Callable[[Array], Array],
    target: Array,
    start: Array,
    rising: bool = False,
    *,
    high: Array | float = 1e20,
    rounding: Callable[[Array], Array] | None = None,
) -> Array:
    """Where a falling (or rising) log-probability meets a negative target.

    On the scale log(-log P) the usual tails are nearly straight, which suits Newton's method.
    `rounding` is that of an `Edge` at which a falling probability becomes 0.
    """

    def scaled(log_p: Array) -> Array:
        return log(at_most(at_least(-log_p, tiny(log_p)), -LOG_ZERO))

    sign, level = -1 if rising else 1, scaled(target)
    edge = Edge(rounding, level - math.log(-NEAR_LOG_ZERO)) if rounding else None
    return find_root(
        lambda x: sign * (level - scaled(log_probability(x))), start, -1e20, high, edge
    )


class Reading(NamedTuple):
    """What a falling function gives at a point."""

    value: Array
    derivative: Array
    """Or NaN, for a secant."""
    left: Array
    """It is known to have this value from `left` to `right`, which may both be the point."""
    right: Array
    notes: Any = ()


class Crossing(NamedTuple):
    """The last reading above 0, and the first that is not. One that was never made is all NaN."""

    before: Reading
    after: Reading
    low: Array
    high: Array

    @property
    def is_found(self) -> Array:
        return ~jnp.isnan(self.before.left + self.after.left)

    @property
    def place(self) -> Array:
        share = self.before.value / (self.before.value - self.after.value)
        return self.low + (self.high - self.low) * jnp.where(jnp.isfinite(share), share, 0.5)


def find_crossing(
    read: Callable[[Array], Reading],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    guess: Any = jnp.nan,
) -> Crossing:
    """Where an elementwise falling function stops being positive. It may have flats and jumps.

    Unlike `find_root`, it ends only with a reading on each side, and it has no derivatives.
    `guess` stands for the first secant.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, last_move, active, old, (last_x, last_value) = state
        now = lax.stop_gradient(read(x))
        above = now.value > 0
        low = jnp.where(active & above, jnp.maximum(now.right, x), old.low)
        high = jnp.where(active & ~above, jnp.minimum(now.left, x), old.high)
        sides = choose(active & above, now, old.before), choose(active & ~above, now, old.after)
        secant = jnp.where(count > 0, (now.value - last_value) / (x - last_x), guess)
        slope = jnp.where(jnp.isnan(now.derivative), secant, now.derivative)
        scale, move = 1 + jnp.abs(x), -now.value / slope
        least = tolerance * scale / 2
        # So close to the root, one step past it closes the bracket.
        closing = jnp.abs(move) < least / 2
        newton = x + jnp.where(closing, jnp.where(above, least, -least), move)
        useful = (slope < 0) & (newton > low) & (newton < high)
        useful &= jnp.abs(move) < jnp.minimum(0.7 * last_move, 2 * scale)
        # Until the root is bracketed closely, each move at most triples the distance from 0.
        middle = jnp.clip(jnp.clip((low + high) / 2, x - 2 * scale, x + 2 * scale), low, high)
        following = jnp.where(useful, newton, middle)
        move = jnp.where(useful, jnp.where(closing, 0, jnp.abs(move)), 2 * jnp.abs(following - x))
        active &= (high - low > 2 * least) & ~jnp.isnan(now.value)
        found = Crossing(*sides, low, high)
        return count + 1, jnp.where(active, following, x), move, active, found, (x, now.value)

    start, low, high = lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    guess = lax.stop_gradient(guess)
    read = jax.jit(read)  # One trace serves the shapes and the loop.
    blank = jax.tree.map(lambda part: jnp.full_like(part, jnp.nan), jax.eval_shape(read, start))
    state = (jnp.int32(0), jnp.clip(start, low, high), jnp.full_like(start, jnp.inf), low < high)
    return loops.while_loop(
        lambda now: any_left(now[3]) & (now[0] < _MAX_STEPS),
        step,
        (*state, Crossing(blank, blank, low, high), (start, start)),
    )[4]
