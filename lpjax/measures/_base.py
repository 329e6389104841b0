"""What a radial measure supplies."""

import abc

from jax import Array

from lpjax._numerics.model import Core


class Measure(Core, abc.ABC):
    """A measure ν on (0, ∞) with tail G(r) = ν(r, ∞], and φ(y) = ∫ (1 - y/r)₊^(d-1) ν(dr)."""

    @abc.abstractmethod
    def log_radius(self, arrival: Array, dim: int) -> Array:
        """log G⁻¹(t): the radius of the point that arrives at time t."""

    @abc.abstractmethod
    def phi(self, log_y: Array, dim: int) -> Array:
        """φ(y), which is -log P(Y_j ≤ y)."""

    def log_mass(self) -> Array | None:
        """log c, for a family c ν whose parameters only scale its mass."""
        return None

    def check_margins(self, dim: int) -> None:
        """Raise `ValueError` unless `phi` is accurate and Y has continuous margins."""

    def has_margins(self, dim: int) -> bool | Array:
        """The same verdict for traced parameters."""
        return True
