"""What a radial measure supplies."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from lpjax._numerics.model import Core
from lpjax._numerics.roots import find_level


class Measure(Core, abc.ABC):
    """A measure ν on (0, ∞) with tail G(r) = ν(r, ∞], and φ(y) = ∫ (1 - y/r)₊^(d-1) ν(dr)."""

    has_atoms: ClassVar[bool] = False

    @abc.abstractmethod
    def log_radius(self, arrival: Array, dim: int) -> Array:
        """log G⁻¹(t): the radius of the point that arrives at time t."""

    @abc.abstractmethod
    def phi(self, log_y: Array, dim: int) -> Array:
        """φ(y), which is -log P(Y_j ≤ y)."""

    def log_mass(self) -> Array | None:
        """log c, for a family c ν whose parameters only scale its mass."""
        return None

    def log_inverse(self, x: Array, dim: int) -> Array:
        """log φ⁻¹(x), for x > 0."""
        return find_level(
            lambda log_y: -self.phi(log_y, dim), -x, jnp.zeros_like(x) - 1, rising=True
        )
