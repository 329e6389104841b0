"""Elementary functions that keep their digits, and their derivatives, at the awkward points."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from lpjax._backend.logarithm import log, log_positive, polynomial
from lpjax._backend.tuning import fusion_barrier

# Stirling's series for log Γ(z), in odd powers of 1/z. It is exact to rounding from z = 10 on.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def eps(x: Any) -> float:
    """The spacing of floats at 1, in the precision of x."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Any) -> float:
    """The least normal float, in the precision of x."""
    return float(jnp.finfo(x.dtype).tiny)


def log_huge(x: Any) -> float:
    """The log of a number just short of overflow."""
    return math.log(jnp.finfo(x.dtype).max) - 2


def at_most(x: Array, limit: Array | float) -> Array:
    """`minimum` that passes NaN on, and the whole derivative to `x` at a tie."""
    return jnp.where(x > limit, limit, x)


def at_least(x: Array, limit: Array | float) -> Array:
    """`maximum` that passes NaN on, and the whole derivative to `x` at a tie."""
    return jnp.where(x < limit, limit, x)


def choose(flag: Array, if_set: Any, otherwise: Any) -> Any:
    """`where` for each leaf of two pytrees."""
    return jax.tree.map(functools.partial(jnp.where, flag), if_set, otherwise)


def inside_unit_interval(u: Array) -> Array:
    """Move a value that was rounded to 0 or 1 to its neighbour inside."""
    return at_most(at_least(u, tiny(u)), 1 - eps(u) / 2)


@jax.custom_jvp
def log1p(y: Array) -> Array:
    """log(1 + y) for y > -1, on the vectorised `log`."""
    # The clamp also keeps XLA from cancelling the two ones.
    rounded = jnp.maximum(1 + y, tiny(y))
    return log(rounded) + jnp.where(y < 1, (y - (rounded - 1)) / rounded, 0)


log1p.defjvps(lambda tangent, _, y: tangent / (1 + y))


def product_above_minus_one(theta: Array, x: Array) -> Array:
    """theta x, kept where log(1 + theta x) is finite."""
    return at_least(theta * x, eps(x) / 2 - 1)


@jax.custom_jvp
def log1p_over(theta: Array, x: Array) -> Array:
    """log(1 + theta x)/theta for finite theta x > -1, smooth through theta = 0."""
    y = product_above_minus_one(theta, x)
    radius, terms = (1 / 16, 13) if y.dtype == np.float64 else (1 / 8, 8)
    near = jnp.abs(y) < radius
    series = polynomial([(-1) ** k / (k + 1) for k in range(terms)], jnp.where(near, y, 0))
    inverse = 1 / jnp.where(theta == 0, 1, theta)
    return fusion_barrier(jnp.where(near, x * series, log_positive(1 + y) * inverse))


@functools.partial(log1p_over.defjvp, symbolic_zeros=True)
def _log1p_over_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    theta, x = primals
    value, y = log1p_over(theta, x), product_above_minus_one(theta, x)
    by_x = 1 / (1 + y)
    tangent = 0 if isinstance(tangents[1], SymbolicZero) else by_x * tangents[1]
    if not isinstance(tangents[0], SymbolicZero):
        radius, terms = (1 / 32, 10) if y.dtype == np.float64 else (1 / 16, 6)
        near = jnp.abs(y) < radius
        series = [(-1) ** k * k / (k + 1) for k in range(1, terms + 1)]
        small = jnp.where(near, x, 0)
        direct = (x * by_x - value) * (1 / jnp.where(theta == 0, 1, theta))
        tangent += (
            jnp.where(near, small * small * polynomial(series, theta * small), direct) * tangents[0]
        )
    return value, jnp.broadcast_to(tangent, value.shape)


def sinpi(x: Array, complement: Array) -> Array:
    """sin(pi x) on [0, 1], given 1 - x as well so that both ends keep their digits."""
    near = jnp.minimum(x, complement)
    terms = 11 if x.dtype == np.float64 else 7
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return near * polynomial(series, near * near)


def log_factorials(count: int) -> np.ndarray:
    """log k! for k = 0, ..., count - 1, in float64 on the host."""
    return np.array([math.lgamma(k + 1) for k in range(count)])


def leading(values: Any, like: Array) -> Array:
    """A vector on a new first axis, ready to broadcast against `like`."""
    return jnp.asarray(values, like.dtype).reshape((-1,) + (1,) * like.ndim)


_SERIES_RADIUS = 0.25


def _decay_ratio_series(x: Array) -> Array:
    """(1 - exp(-x))/x near 0."""
    terms = 13 if x.dtype == np.float64 else 7
    return polynomial([(-1) ** k / math.factorial(k + 1) for k in range(terms)], x)


def decay(x: Array) -> tuple[Array, Array]:
    """exp(-x) and 1 - exp(-x) for x >= 0, at the price of one exponential."""
    power, near = jnp.exp(-x), x < _SERIES_RADIUS
    return power, jnp.where(near, x * _decay_ratio_series(jnp.where(near, x, 0)), 1 - power)


def expm1_over(theta: Array, x: Array) -> Array:
    """(exp(theta x) - 1)/theta for finite x, smooth through theta = 0. It undoes `log1p_over`."""
    y = theta * x
    near = jnp.abs(y) < _SERIES_RADIUS
    # The derivative of `expm1` has no digits far below 0.
    direct = (jnp.exp(y) - 1) / jnp.where(near, 1, theta)
    return jnp.where(near, x * _decay_ratio_series(jnp.where(near, -y, 0)), direct)


def log_decay_ratio(x: Array) -> Array:
    """log((1 - exp(-x))/x) for any real x, smooth through 0."""
    near = jnp.abs(x) < _SERIES_RADIUS
    size = jnp.where(near, 1, jnp.abs(x))
    ratio = jnp.where(near, _decay_ratio_series(jnp.where(near, x, 0)), (1 - jnp.exp(-size)) / size)
    return log(ratio) + jnp.where(x <= -_SERIES_RADIUS, size, 0)


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    power, gap = decay(-x)
    # Where the gap is near 1, put back what its rounding lost.
    return log(gap) + jnp.where(power < 0.5, ((1 - gap) - power) / gap, 0)


@log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    power, gap = decay(-primals[0])
    return log1mexp(primals[0]), tangents[0] * (-power / gap)


def log_gap(log_x: Array) -> Array:
    """log(1 - exp(-x)) from log x, also where x underflows."""
    least = 2 * math.log(eps(log_x))
    x = jnp.exp(at_most(at_least(log_x, least), log_huge(log_x)))
    return fusion_barrier(jnp.where(log_x < least, log_x, log1mexp(-fusion_barrier(x))))


def log_minus_log(log_r: Array, log_complement: Array) -> Array:
    """log(-log r), given the logs of both r and 1 - r."""
    log_r = fusion_barrier(log_r)
    near_one = log_r > -0.5
    # The floor changes no digit, and keeps second derivatives from overflowing.
    complement = jnp.exp(
        jnp.where(near_one, at_least(log_complement, math.log(eps(log_r)) - 4), -1)
    )
    ratio = jnp.where(near_one, log1p_over(-complement, jnp.ones_like(complement)), -log_r)
    return log(ratio) + jnp.where(near_one, log_complement, 0)


def log_softplus(x: Array) -> Array:
    """log log(1 + exp(x)), also where exp(x) underflows."""
    least = 2 * math.log(eps(x))
    return jnp.where(x < least, x, log(jax.nn.softplus(at_least(x, least))))


def or_nan(valid: Array, value: Array) -> Array:
    """NaN where not valid, in the derivatives too."""
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def reported_to_checkify(valid: Array) -> Array:
    """Whether the parameters are valid. If not, `checkify` finds an index that is out of bounds.

    XLA folds the lookup away. A `debug_check` would slow every call of a user's function,
    and keep `jax.export` from serialising it.
    """
    index = jnp.logical_not(valid).astype(np.int32)
    return jnp.ones(1, bool).at[index].get(mode="fill", fill_value=False)
