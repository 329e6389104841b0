"""The generator of the constant radius, and the formulas for any power of (1 - x)₊."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax.extend import (
    Stream,
    at_least,
    eps,
    log,
    log1mexp,
    log_factorials,
    log_gap,
    log_minus_log,
    power_terms,
    tiny,
)
from lpjax.generators._base import Generator


def log_room(log_x: Array) -> Array:
    """log(1 - x) where x < 1, and a harmless number elsewhere."""
    return log1mexp(jnp.where(log_x >= 0, -1, log_x))


def log_complement_of_power(log_x: Array, log_exponent: Array | float) -> Array:
    """log(1 - (1 - x)₊^exponent)."""
    log_depth = log_minus_log(log_room(log_x), jnp.where(log_x >= 0, -1, log_x))
    return jnp.where(log_x >= 0, 0, log_gap(log_depth + log_exponent))


def log_decay_length_of_power(log_x: Array, exponent: Array, fall: Array) -> Array:
    """The log of the step from x over which log (1 - x)₊^exponent falls by `fall`."""
    share = log_gap(log(fall) - log(at_least(exponent, tiny(fall))))
    return jnp.where(log_x >= 0, 2 * math.log(eps(fall)), log_room(log_x) + share)


class Extremal(Generator):
    """φ(x) = (1 - x)₊^(d-1), the least dependent generator in d dimensions: R is always 1.

    Its copula is Clayton's on the lower bound of theta. It has a singular part, and so no density
    and no conditional laws. At p = 1 Kendall's tau is -1/(2d - 3). The lower tail dependence is 0,
    and the upper is 2 - 2^(1/p).
    """

    ends_at_one: ClassVar[bool] = True

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return jnp.where(log_x >= 0, -jnp.inf, (dim - 1) * log_room(log_x))

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        k = np.arange(order + 1)
        factorials = log_factorials(dim + 1)
        binomials = np.where(
            k < dim, factorials[dim - 1] - factorials[k] - factorials[dim - 1 - k], -np.inf
        )
        return power_terms(binomials, log_x - log_room(log_x), self.log_phi(log_x, dim))

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        return stream.zeros()

    def log_radius_end(self, dim: int) -> float:
        return 0.0

    def has_atom(self, dim: int) -> bool:
        return True

    def log_inverse(self, u: Array, dim: int) -> Array:
        return log1mexp(jnp.log(u) / (dim - 1))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_gap(log_minus_log(log_u, log_complement) - math.log(dim - 1))

    def log_complement(self, log_x: Array, dim: int) -> Array:
        return log_complement_of_power(log_x, math.log(dim - 1))

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        return log_decay_length_of_power(log_x, dim - 1 - order, fall)

    def end_rates(self, dim: int) -> tuple[float, float]:
        return math.log(dim - 1), jnp.inf

    def tau(self, dim: int) -> float:
        return -1 / (2 * dim - 3)

    def tail_indices(self, dim: int) -> tuple[float, float]:
        return jnp.inf, 1.0
