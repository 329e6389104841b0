"""The one derivative rule for the norm ρ = R V_p, whatever the generator.

Hold the probability S(ρ) of a draw fixed while a parameter moves. Then ρ moves by ∂S(ρ)/f(ρ),
where S and the density f are sums of the generator's terms t_k with the weights of N. This is
continuous in the parameters even though the way that ρ was drawn is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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

    def slope(self, log_rho: Array, tangent: Generator | None) -> Array:
        """The derivative of log ρ along a tangent of the generator, or in p for None."""
        order = len(self.weights)
        shape, log_rho = log_rho.shape, log_rho.ravel()

        def parts(generator: Generator) -> tuple[Array, Array]:
            end = jnp.asarray(generator.log_radius_end(self.dim), log_rho.dtype)
            return jnp.exp(generator.log_terms(log_rho, order, self.dim)), end

        if tangent is None:
            terms, log_end = parts(self.generator)
            flow, end_slope = (self.drift / -(self.p**2)) @ terms[1:], 0
        else:
            (terms, log_end), (moved, end_slope) = jax.jvp(parts, (self.generator,), (tangent,))
            flow = exceedances(self.weights) @ jnp.where(terms > 0, moved, 0)[:-1]
        density = (self.weights * np.arange(1, order + 1, dtype=log_rho.dtype)) @ terms[1:]
        at_end = log_end - log_rho < 8 * eps(log_rho) * jnp.maximum(jnp.abs(log_end), 1)
        slope = jnp.where(at_end | (density == 0), end_slope, flow / density)
        # At p = 1 an atom holds all the mass, and mass that leaves it follows no path.
        stuck = (self.p == 1) & self.generator.has_atom(self.dim) & (order == self.dim)
        return jnp.where(stuck, jnp.nan, slope).reshape(shape)
