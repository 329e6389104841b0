"""The negative logistic measure."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from lpjax._numerics.backend import settle
from lpjax._numerics.logarithm import log
from lpjax.measures._base import Measure


class NegativeLogistic(Measure):
    """G⁻¹(t) = d/t and φ(y) = 1/y. Y has unit Fréchet margins and the Galambos copula."""

    is_negative_logistic: ClassVar[bool] = True

    def log_radius(self, arrival: Array, dim: int) -> Array:
        return math.log(dim) - log(arrival)

    def phi(self, log_y: Array, dim: int) -> Array:
        return settle(jnp.exp(-log_y))

    def tail_rate(self, dim: int) -> float:
        return 0.0

    def log_inverse(self, x: Array, dim: int) -> Array:
        return -log(x)
