"""What a radial measure supplies."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from lpjax._base.checks import MAX_DIM_MAXID, as_count
from lpjax._numerics.elementary import log_huge
from lpjax._numerics.roots import find_level
from lpjax._parametric import PROBE_ROWS, RadialLaw


class Measure(RadialLaw, abc.ABC):
    """A measure ν on (0, ∞) with tail G(r) = ν(r, ∞], and φ(y) = ∫ (1 - y/r)₊^(d-1) ν(dr).

    A family is a subclass that gives `log_radius` and `phi`. It has parameters and `ranges` as a
    `Generator` does. Its copula has draws, gradients, a cdf up to dim = 12, and fits by tau.
    """

    has_atoms: ClassVar[bool] = False

    # Required.

    @abc.abstractmethod
    def log_radius(self, arrival: Array, dim: int) -> Array:
        """log G⁻¹(t): the radius of the point that arrives at time t."""

    @abc.abstractmethod
    def phi(self, log_y: Array, dim: int) -> Array:
        """φ(y), which is -log P(Y_j ≤ y)."""

    # Closed forms and facts. Each has a general default.

    def log_mass(self) -> Array | None:
        """log c, for a family c ν whose parameters only scale its mass.

        It gives `expectation` the derivative in them.
        """
        return None

    def tail_rate(self, dim: int) -> Array | float:
        """The limit of -φ'/φ far out: 0 for a power tail, infinite for bounded radii, else NaN.

        It gives the derivative of the cdf at a coordinate of 1. The default reads it far out.
        """
        depth = log_huge(self) / 4
        arrivals = jnp.exp(-depth * jnp.arange(1, 4, dtype=self.dtype))
        first, second = jnp.diff(self.log_radius(arrivals, dim))
        power = (second > 0.1) & (second > 0.95 * first)
        bounded = self.log_radius(jnp.zeros(1, self.dtype), dim)[0] < jnp.inf
        return jnp.where(bounded, jnp.inf, jnp.where(power, 0, jnp.nan))

    def log_inverse(self, x: Array, dim: int) -> Array:
        """log φ⁻¹(x), for x > 0."""
        return find_level(
            lambda log_y: -self.phi(log_y, dim), -x, jnp.zeros_like(x) - 1, rising=True
        )

    def _probe(self) -> bool:
        ones = jnp.ones(PROBE_ROWS, self.dtype)
        return self.log_radius(ones, 2).shape == self.phi(ones, 2).shape == ones.shape


def check_measure(measure: Any, dim: Any) -> int:
    """Refuse anything but a valid measure, and return `dim`."""
    if not isinstance(measure, Measure):
        raise ValueError(f"measure = {measure!r} must be a measure, such as NegativeLogistic()")
    dim = as_count("dim", dim, 2, MAX_DIM_MAXID)
    measure.check(dim)
    return dim
