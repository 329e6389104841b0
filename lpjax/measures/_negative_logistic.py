"""The negative logistic measure."""

import math

from jax import Array

from lpjax.extend import exp, log
from lpjax.measures._base import Measure

# Beyond this 1/p the law differs from independence by under d^2 2^-100.
MAX_Q = 100.0


class NegativeLogistic(Measure):
    """G⁻¹(t) = d/t and φ(y) = 1/y. Y has unit Fréchet margins and the Galambos copula."""

    def log_radius(self, arrival: Array, dim: int) -> Array:
        return math.log(dim) - log(arrival)

    def phi(self, log_y: Array, dim: int) -> Array:
        return exp(-log_y)

    def tail_rate(self, dim: int) -> float:
        return 0.0

    def log_inverse(self, x: Array, dim: int) -> Array:
        return -log(x)
