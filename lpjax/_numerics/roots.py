"""Roots of monotone functions, with first and second derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.elementary import at_least, at_most, eps, tiny
from lpjax._numerics.logarithm import log
from lpjax._numerics.variates import any_left

_MAX_STEPS = 200


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


_State = tuple[Array, Array, Array, Array, Array, Array]


def _search(function: Callable[[Array], Array], start: Array, low: Array, high: Array) -> Array:
    """Newton's method, kept inside a shrinking bracket. Each entry stops on its own."""

    def step(state: _State) -> _State:
        count, x, low, high, last_move, active = state
        value, slope = value_and_slope(function, x)
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / slope
        scale = 1 + jnp.abs(x)
        # Until the root is bracketed closely, each move at most triples the distance from 0.
        middle = jnp.clip((low + high) / 2, x - 2 * scale, x + 2 * scale)
        move = jnp.abs(newton - x)
        useful = (
            (newton >= low) & (newton <= high) & (move <= jnp.minimum(last_move / 2, 2 * scale))
        )
        useful &= jnp.isfinite(slope)
        following = jnp.where(value == 0, x, jnp.where(useful, newton, middle))
        move = jnp.abs(following - x)
        # A Newton step this small leaves an error of about its square.
        going = move > jnp.where(useful, eps(x) ** 0.75, 2 * eps(x)) * scale
        return count + 1, jnp.where(active, following, x), low, high, move, active & going

    state = (
        jnp.zeros((), np.int32),
        start,
        low,
        high,
        jnp.full_like(start, jnp.inf),
        start == start,
    )
    return lax.while_loop(lambda s: any_left(s[5]) & (s[0] < _MAX_STEPS), step, state)[1]


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
) -> Array:
    """Where an elementwise decreasing function passes 0, or the end of [low, high] nearest to it.

    The search is not differentiated. Derivatives in whatever the function closes over come from
    the implicit function theorem; they are 0 where the function is flat.
    """
    start = lax.stop_gradient(start)
    ends = [
        lax.stop_gradient(jnp.broadcast_to(jnp.asarray(end, start.dtype), start.shape))
        for end in (low, high)
    ]

    def divide(linear: Callable[[Array], Array], target: Array) -> Array:
        slope = linear(jnp.ones_like(target))
        usable = (slope < 0) & jnp.isfinite(slope)
        return jnp.where(usable, target / jnp.where(usable, slope, 1), 0)

    return lax.custom_root(function, start, lambda f, x: _search(f, x, *ends), divide)


def find_level(
    log_probability: Callable[[Array], Array], target: Array, start: Array, rising: bool = False
) -> Array:
    """Where a falling (or rising) log-probability meets a negative target.

    On the scale log(-log P) the usual tails are nearly straight, which suits Newton's method.
    """

    def scaled(log_p: Array) -> Array:
        return log(at_most(at_least(-log_p, tiny(log_p)), 1e30))

    sign, level = -1 if rising else 1, scaled(target)
    return find_root(lambda x: sign * (level - scaled(log_probability(x))), start)
