"""Negative Clayton on the scale where its support ends at 1."""

import math
from fractions import Fraction
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax.extend import (
    at_least,
    eps,
    log,
    log1mexp,
    log_gap,
    log_minus_log,
    power_terms,
    tiny,
)
from lpjax.generators._base import Generator


def slack(theta: Array, dim: int) -> Array:
    """1 + (dim - 1) theta: 0 at the float nearest to the lower bound, and accurate above it."""
    bound = float(np.asarray(-1 / (dim - 1), theta.dtype))
    residual = float(1 + (dim - 1) * Fraction(bound))
    return jnp.where(theta <= bound, 0, (dim - 1) * (theta - bound) + residual)


def rates(theta: Array, count: int, dim: int) -> Array:
    """1 + k theta for k = 0, ..., count - 1."""
    k = jnp.arange(count, dtype=theta.dtype)
    return jnp.where(k == dim - 1, slack(theta, dim), 1 + k * theta)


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


class BoundedClayton(Generator):
    """φ(x) = (1 - x)₊^(-1/theta), for theta < 0.

    Near the end log x is minus the distance to it, which therefore keeps all its digits.
    """

    ends_at_one: ClassVar[bool] = True

    theta: Array

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return jnp.where(log_x >= 0, -jnp.inf, log_room(log_x) * (-1 / self.theta))

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        k = jnp.arange(order, dtype=log_x.dtype)
        ratios = at_least(rates(self.theta, order, dim), tiny(log_x)) / (-self.theta * (k + 1))
        coefficients = jnp.cumsum(jnp.pad(jnp.log(ratios), (1, 0)))
        return power_terms(coefficients, log_x - log_room(log_x), self.log_phi(log_x, dim))

    def log_inverse(self, u: Array, dim: int) -> Array:
        return log1mexp(-self.theta * log(u))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_gap(jnp.log(-self.theta) + log_minus_log(log_u, log_complement))

    def log_complement(self, log_x: Array, dim: int) -> Array:
        return log_complement_of_power(log_x, -jnp.log(-self.theta))

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        return log_decay_length_of_power(log_x, -1 / self.theta - order, fall)

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        return jnp.where(log_x >= 0, -jnp.inf, log_room(log_x) * ((1 + self.theta) / -self.theta))

    def log_radius_end(self, dim: int) -> float:
        return 0.0

    def end_rates(self, dim: int) -> tuple[Array, float]:
        return -jnp.log(-self.theta), jnp.inf
