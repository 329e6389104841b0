"""The generator of the constant radius."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax.extend import (
    Stream,
    log1mexp,
    log_factorials,
    log_gap,
    log_minus_log,
    power_terms,
)
from lpjax.generators._base import Generator
from lpjax.generators._bounded import log_complement_of_power, log_decay_length_of_power, log_room


class Extremal(Generator):
    """φ(x) = (1 - x)₊^(d-1), the least dependent generator in d dimensions: R is always 1."""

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
