"""Non-negative numbers as a mantissa and a power of two, beyond the range of a float.

Logs have that range too. But these keep every digit, need no exponential in a sum, and can be
exactly 0 with a derivative that is not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import reduce_leading
from lpjax._backend.tuning import spread
from lpjax._numerics.elementary import at_least
from lpjax._numerics.logsums import LOG_ZERO, NEAR_LOG_ZERO, safe_log

_LOG_TWO = math.log(2)


def _power_of_two(exponent: Array) -> Array:
    """2^exponent for whole numbers. It underflows to 0, and stops 30 bits short of overflow."""
    limits = jnp.finfo(exponent.dtype)
    bias, integer = limits.maxexp - 1, np.dtype(f"int{limits.bits}")
    # Adding 2^nmant puts a small whole number into the last bits.
    biased = jnp.clip(exponent, -bias, bias - 30) + float(2**limits.nmant + bias)
    bits = lax.bitcast_convert_type(biased, integer) << limits.nmant
    return lax.bitcast_convert_type(bits, exponent.dtype)


def _binary_exponent(value: Array) -> Array:
    """That of `frexp`, as a float, in far fewer steps."""
    limits = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(value), np.dtype(f"int{limits.bits}")) >> limits.nmant
    biased = bits.astype(np.int32).astype(value.dtype)
    return jnp.where(value == 0, 0, biased - (limits.maxexp - 2))


class Wide(NamedTuple):
    """mantissa 2^exponent. The exponent is a whole number in a float, and has no derivative.

    With a mantissa of 0 it is the scale of the derivative, or LOG_ZERO if that is 0 too.
    """

    mantissa: Any
    exponent: Any

    @staticmethod
    def of(value: Array, exponent: Array | float = 0) -> "Wide":
        """value 2^exponent, with a mantissa near 1."""
        shift = _binary_exponent(lax.stop_gradient(value))
        return Wide(value * _power_of_two(-shift), at_least(exponent + shift, LOG_ZERO))

    @staticmethod
    def from_log(logs: Array) -> "Wide":
        absent = logs < NEAR_LOG_ZERO
        binary = jnp.where(absent, 0, logs) * (1 / _LOG_TWO)
        exponent = jnp.round(lax.stop_gradient(binary))
        # A fused multiply-add can leave more than a half of a huge log.
        rest = binary - exponent
        rest += lax.stop_gradient(jnp.clip(rest, -1, 1) - rest)
        return Wide(jnp.exp(rest * _LOG_TWO), exponent).only(~absent)

    @staticmethod
    def constant(logs: np.ndarray, dtype: np.dtype) -> "Wide":
        """From logs in float64 on the host."""
        exponent = np.round(logs / _LOG_TWO)
        return Wide(np.exp(logs - exponent * _LOG_TWO).astype(dtype), exponent.astype(dtype))

    def times(self, other: "Wide") -> "Wide":
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def only(self, present: Any) -> "Wide":
        """0 elsewhere, in the derivatives too."""
        mantissa, exponent = self
        return Wide(jnp.where(present, mantissa, 0), jnp.where(present, exponent, LOG_ZERO))

    def each(self, rearrange: Callable[[Any], Any]) -> "Wide":
        return Wide(rearrange(self.mantissa), rearrange(self.exponent))

    def padded(self, widths: Any) -> "Wide":
        exponent = jnp.pad(self.exponent, widths, constant_values=LOG_ZERO)
        return Wide(jnp.pad(self.mantissa, widths), exponent)

    def _size(self) -> Array:
        return jnp.where(self.mantissa == 0, LOG_ZERO, self.exponent)

    def scaled(self) -> tuple[Array, Array]:
        """Floats, and the exponent that they share along the first axis."""
        top = jnp.max(self._size(), axis=0)
        return self.mantissa * _power_of_two(self.exponent - top), top

    def log_sum(self) -> Array:
        """The log of the sum along the first axis."""
        values, top = self.scaled()
        return safe_log(reduce_leading(jnp.add, values)) + top * _LOG_TWO


def sum_of_products(
    factors: Callable[[Any], tuple[Wide, Wide]],
    entries: Any,
    like: Array,
    share: Callable[[Any], Any] = lambda entry: 1,
) -> Wide:
    """The sum, in the shape of `like`, of the products of `factors(entry)` along the entries.

    `share(entry)` is a further factor, which is too near 1 to count for the scale.
    """

    def raise_tops(tops: tuple[Array, Array], entry: Any) -> tuple[tuple[Array, Array], None]:
        first, second = lax.stop_gradient(factors(entry))
        of_values = jnp.maximum(tops[0], first._size() + second._size())
        return (of_values, jnp.maximum(tops[1], first.exponent + second.exponent)), None

    nothing = jnp.full_like(like, LOG_ZERO)
    of_values, of_all = loops.scan(raise_tops, (nothing, nothing), entries)[0]
    top = jnp.where(of_values > NEAR_LOG_ZERO, of_values, of_all)

    @loops.recomputed
    def term(entry: Any) -> Array:
        first, second = factors(entry)
        product = first._replace(mantissa=spread(first.mantissa, like)).times(second)
        return product.mantissa * share(entry) * _power_of_two(product.exponent - top)

    def add(total: Array, entry: Any) -> tuple[Array, None]:
        return total + term(entry), None

    return Wide.of(loops.scan(add, jnp.zeros_like(like), entries)[0], top)


def product_of_polynomials(first: Wide, second: Wide) -> Wide:
    """The coefficients lie along the first of two axes."""
    short, long = sorted((first, second), key=lambda factor: len(factor.mantissa))
    degree, length = len(short.mantissa) - 1, len(short.mantissa) + len(long.mantissa) - 1
    padded = long.padded(((degree, degree), (0, 0)))

    def factors(entry: tuple[Wide, Array]) -> tuple[Wide, Wide]:
        return entry[0], window(padded, entry[1], length)

    starts = jnp.arange(degree, -1, -1, dtype=np.int32)
    return sum_of_products(factors, (short, starts), padded.exponent[:length])


def window(values: Wide, start: Any, length: int) -> Wide:
    return jax.tree.map(
        lambda part: lax.dynamic_slice_in_dim(part, start, length, allow_negative_indices=False),
        values,
    )
