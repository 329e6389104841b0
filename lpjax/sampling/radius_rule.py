"""The one derivative rule for the norm ρ = R V_p, whatever the generator.

Hold the probability S(ρ) of a draw fixed while a parameter moves. Then ρ moves by ∂S(ρ)/f(ρ),
where S and the density f are sums of the generator's terms t_k with the weights of N. This is
continuous in the parameters even though the way that ρ was drawn is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.backend import settle
from lpjax._numerics.elementary import eps
from lpjax.generators import Generator
from lpjax.sampling.weights import count_weights_and_drift, exceedances


class RadiusRule(NamedTuple):
    generator: Generator
    p: Array
    dim: int
    weights: Array
    drift: Array

    @staticmethod
    def of(generator: Generator, p: Array, dim: int, order: int) -> "RadiusRule":
        """The rule for a count that stops at step `order`."""
        return RadiusRule(generator, p, dim, *count_weights_and_drift(1 / p, order))

    @staticmethod
    def for_radius_alone(generator: Generator, dim: int, dtype: np.dtype) -> "RadiusRule":
        """The rule at p = 1, where N is d and ρ is R. It has no slope in p."""
        weights = jnp.zeros(dim, dtype).at[-1].set(1)
        return RadiusRule(generator, jnp.ones((), dtype), dim, weights, weights * jnp.nan)

    def slopes(self, log_rho: Array) -> Callable[[Generator | None], Array]:
        """The derivative of log ρ along a tangent of the generator, or in p for None."""
        order = len(self.weights)
        shape, log_rho = log_rho.shape, log_rho.ravel()

        def parts(generator: Generator) -> tuple[Array, Array]:
            end = jnp.asarray(generator.log_radius_end(self.dim), log_rho.dtype)
            return generator.log_terms(log_rho, order, self.dim), end

        (log_terms, log_end), linear = jax.linearize(parts, self.generator)
        terms = settle(jnp.exp(log_terms))
        k = jnp.arange(1, order + 1, dtype=log_rho.dtype)
        sums = jnp.pad(jnp.stack([k * self.weights, self.drift]), ((0, 0), (1, 0)))
        density, drift = jnp.matmul(sums, terms, precision="highest")
        at_end = log_end - log_rho < 8 * eps(log_rho) * jnp.maximum(jnp.abs(log_end), 1)
        # At p = 1 an atom holds all the mass, and mass that leaves it follows no path.
        stuck = (self.p == 1) & self.generator.has_atom(self.dim) & (order == self.dim)
        stuck |= jnp.logical_not(self.generator.has_paths(self.dim))

        def slope(tangent: Generator | None) -> Array:
            if tangent is None:
                flow, end_slope = drift / -(self.p**2), 0
                if not self.generator.reaches_zero:
                    # Below the least R, p = 1 has no draws that could stand for the new mass.
                    flow = jnp.where(self.p == 1, jnp.nan, flow)
            else:
                moved, end_slope = linear(tangent)
                tail = jnp.pad(exceedances(self.weights), (0, 1))
                flow = jnp.matmul(tail, jnp.where(terms > 0, terms * moved, 0), precision="highest")
            moving = jnp.where(at_end | (density == 0), end_slope, flow / density)
            return jnp.where(stuck, jnp.nan, moving).reshape(shape)

        return slope
