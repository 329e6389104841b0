"""The exponential generator."""

import jax.numpy as jnp
from jax import Array

from lpjax.extend import (
    Stream,
    decay,
    exp,
    log,
    log_factorials,
    log_gap,
    log_minus_log,
    negative_log,
    power_terms,
)
from lpjax.generators._base import Generator


class Exponential(Generator):
    """φ(x) = exp(-x). Its outer power copula is Gumbel's.

    At p = 1 the columns are independent.
    """

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return -exp(log_x)

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        return power_terms(-log_factorials(order + 1), log_x, self.log_phi(log_x, dim))

    def has_frailty(self, dim: int) -> bool:
        return True

    def draw_log_frailty(self, stream: Stream) -> Array:
        return stream.zeros()

    def log_inverse(self, u: Array, dim: int) -> Array:
        return log(negative_log(u))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_minus_log(log_u, log_complement)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        return log_gap(log_x)

    def complement(self, log_x: Array, dim: int) -> Array:
        return decay(exp(log_x))[1]

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        return log(fall)

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        return self.log_phi(log_x, dim)

    def end_rates(self, dim: int) -> tuple[float, float]:
        return 0.0, 1.0

    def tau(self, dim: int) -> float:
        return 0.0

    def tail_indices(self, dim: int) -> tuple[float, float]:
        return jnp.inf, 1.0
