"""Roots of monotone functions, with first and second derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._backend.loops import any_left
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import at_least, at_most, eps, tiny

_MAX_STEPS = 200


def value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


_State = tuple[Array, Array, Array, Array, Array, Array, Array]


def _search(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The root and the derivative there, by Newton's method inside a shrinking bracket.

    Each entry stops on its own.
    """

    def step(state: _State) -> _State:
        count, x, low, high, last_move, active, last_derivative = state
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
        x, derivative = (
            jnp.where(active, following, x),
            jnp.where(active, derivative, last_derivative),
        )
        return count + 1, x, low, high, move, active & going, derivative

    far = jnp.full_like(start, jnp.inf)
    state = (jnp.zeros((), np.int32), start, low, high, far, start == start, far)
    state = loops.while_loop(lambda s: any_left(s[5]) & (s[0] < _MAX_STEPS), step, state)
    return state[1], state[6]


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
    anchor: Callable[[Array], Array] | None = None,
) -> Array:
    """Where an elementwise decreasing function passes 0, or the end of [low, high] nearest to it.

    The search is not differentiated. First and second derivatives in whatever the function closes
    over come from the implicit function theorem; they are 0 where the function is flat. They are
    taken at `anchor(root)`, if given, which serves a root within rounding of a singularity.
    """
    start = loops.in_final_type(function, start)
    closed, inputs = jax.closure_convert(function, start)
    ends = (jnp.full_like(start, end) for end in (low, high))
    inputs, start, low, high = lax.stop_gradient((inputs, start, *ends))
    root, derivative = _search(lambda x: closed(x, *inputs), start, low, high)
    at = root
    if anchor is not None:
        at = lax.stop_gradient(anchor(root))
        derivative = value_and_derivative(lambda x: closed(x, *inputs), at)[1]
    usable = (derivative < 0) & jnp.isfinite(derivative)
    step = jnp.where(usable, -1 / jnp.where(usable, derivative, 1), 0)
    # Each of these steps leaves the value as it is, and puts one more order of derivatives right.
    moved = tangent_only(step * function(at))
    return root + moved + tangent_only(step * function(at + moved))


def find_level(
    log_probability: Callable[[Array], Array],
    target: Array,
    start: Array,
    rising: bool = False,
    *,
    high: Array | float = 1e20,
    anchor: Callable[[Array], Array] | None = None,
) -> Array:
    """Where a falling (or rising) log-probability meets a negative target.

    On the scale log(-log P) the usual tails are nearly straight, which suits Newton's method.
    """

    def scaled(log_p: Array) -> Array:
        return log(at_most(at_least(-log_p, tiny(log_p)), 1e30))

    sign, level = -1 if rising else 1, scaled(target)
    return find_root(
        lambda x: sign * (level - scaled(log_probability(x))), start, -1e20, high, anchor
    )
