"""The logarithm as a short polynomial on a CPU, and built in elsewhere.

On a CPU, XLA calls libm for each float64 logarithm. The coefficients are Chebyshev interpolants,
and the results are within 2 ulp.
"""

import math
from collections.abc import Callable, Sequence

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


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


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
    # The exponent becomes a float through its bits, as AVX2 cannot convert 64-bit integers.
    shifted = lax.bitcast_convert_type(biased | x.dtype.type(2.0**width).view(integer), x.dtype)
    return (shifted - (2.0**width + bias)) * math.log(2) + near


def _log_of_any(x: Array) -> Array:
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    ordinary = (x > 0) & (x < 1e308)
    return jnp.where(ordinary, _log_of_normal(jnp.where(ordinary, x, 1)), special)


def _on_cpu(name: str, polynomial: Function) -> Function:
    def on_cpu(x: Array) -> Array:
        return jnp.log(x) if is_below(x.size, 2) else polynomial(x)

    return elementwise(name, jnp.log, on_cpu, lambda tangent, _, x: tangent / x)


_any, _normal = _on_cpu("log", _log_of_any), _on_cpu("log_positive", _log_of_normal)


def log(x: Array) -> Array:
    """`jnp.log`, but for x beyond 1e308, which counts as infinite."""
    return _any(x) if x.dtype == np.float64 else jnp.log(x)


def log_positive(x: Array) -> Array:
    """The same for x known to be positive and finite. Any other x gives an arbitrary number."""
    return _normal(x)
