"""The logarithm and its inverse as short polynomials on a CPU, and built in elsewhere.

On a CPU, XLA calls libm for each float64 logarithm, and its other routines are longer than they
need be. The coefficients are Chebyshev interpolants; the results are within 2 ulp.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.primitives import elementwise, is_below

Function = Callable[[Array], Array]

# (log(1 + f) - f)/f^2, for 1 + f from 1/sqrt(2) to sqrt(2).
_SINGLE = (
    -0.499999976, 0.3333333, -0.250007812, 0.200012345, -0.166266456,
    0.14204856, -0.131275557, 0.127226728, -0.076736415,
)  # fmt: skip
# (2 atanh(s) - 2 s)/s^3 in powers of s^2, for s = f/(f + 2).
_DOUBLE = (
    0.666666666666667, 0.39999999999899505, 0.28571428625975487, 0.2222221113479508,
    0.18182889125261723, 0.15331721600556042, 0.14616449685043406,
)  # fmt: skip
# (exp(r) - 1 - r)/r^2, for |r| up to log(2)/2.
_GROWTH = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05,
    2.7557268459997064e-06, 2.7620088445409746e-07, 2.510038549551032e-08,
)  # fmt: skip
# The first part of log 2 is short, so that its multiples are exact.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


def over_power(mantissa: Array, power: int) -> Array:
    """The float with these bits after its point, times 2^power.

    Less 2^power, it converts a small integer. AVX2 has no instruction for that at 64 bits.
    """
    dtype = np.float64 if mantissa.dtype.itemsize == 8 else np.float32
    return lax.bitcast_convert_type(mantissa | dtype(2.0**power).view(mantissa.dtype), dtype)


def _log_of_normal(x: Array) -> Array:
    """Split x into (1 + f) 2^e with f near 0."""
    integer, width, bias = (np.uint64, 52, 1023) if x.dtype == np.float64 else (np.uint32, 23, 127)
    one, root = np.array([1, math.sqrt(0.5)], x.dtype).view(integer)
    biased = (lax.bitcast_convert_type(x, integer) + (one - root)) >> width
    f = x * lax.bitcast_convert_type((2 * bias + 1 - biased) << width, x.dtype) * 0.5 - 1
    if x.dtype == np.float64:
        s = f / (f + 2)
        # 2 s is f - s f, and this form keeps the rounding of s out of the leading term.
        near = f - s * (f - s * s * polynomial(_DOUBLE, s * s))
    else:
        near = f + f * f * polynomial(_SINGLE, f)
    return (over_power(biased, width) - (2.0**width + bias)) * math.log(2) + near


def _log_of_any(x: Array) -> Array:
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    ordinary = (x > 0) & (x < 1e308)
    return jnp.where(ordinary, _log_of_normal(jnp.where(ordinary, x, 1)), special)


def _on_cpu(name: str, built_in: Function, polynomial: Function, tangent: Any) -> Function:
    def on_cpu(x: Array) -> Array:
        return built_in(x) if is_below(x.size, 2) else polynomial(x)

    return elementwise(name, built_in, on_cpu, tangent)


_any = _on_cpu("log", jnp.log, _log_of_any, lambda tangent, _, x: tangent / x)
_normal = _on_cpu("log_positive", jnp.log, _log_of_normal, lambda tangent, _, x: tangent / x)


def log(x: Array) -> Array:
    """`jnp.log`, but for x beyond 1e308, which counts as infinite."""
    return _any(x) if x.dtype == np.float64 else jnp.log(x)


def log_positive(x: Array) -> Array:
    """The same for x known to be positive and finite. Any other x gives an arbitrary number."""
    return _normal(x)


def _exp_of_double(x: Array) -> Array:
    """Split x into r + n log 2. At the two ends, the bits of 2^n are those of 0 and infinity."""
    x = jnp.where(x < -709, -709, jnp.where(x > 710, 710, x))
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - n * _LOG_TWO[0]) - n * _LOG_TWO[1]
    bits = lax.bitcast_convert_type(n + (2.0**52 + 1023), np.uint64) << 52
    return (1 + (r + r * r * polynomial(_GROWTH, r))) * lax.bitcast_convert_type(bits, np.float64)


_exp = _on_cpu("exp", jnp.exp, _exp_of_double, lambda tangent, value, _: tangent * value)


def fast_exp(x: Array) -> Array:
    """`jnp.exp`, but for results beyond 1.2e308, which are infinite."""
    return _exp(x) if x.dtype == np.float64 else jnp.exp(x)
