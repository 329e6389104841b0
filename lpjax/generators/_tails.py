"""The far tails of a generator that has no closed forms: right to rounding, or NaN."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.elementary import at_most, eps, leading, log1mexp, or_nan
from lpjax._numerics.logsums import floored, log_sum_exp, unfloored
from lpjax._numerics.quadrature import tanh_sinh
from lpjax._numerics.roots import find_level, find_root

if TYPE_CHECKING:
    from lpjax.generators._base import Generator

# Above this, 1 - φ loses less than two digits as a plain difference.
_NEAR = 0.02
_LOG_HALF = -math.log(2)


def meets(found: Array, target: Array) -> Array:
    """Whether a search in logs ended on its target, and not where a formula under- or overflows."""
    return jnp.abs(found - target) <= eps(target) ** 0.5 * (4 + 0.01 * jnp.abs(target))


def _log_integral(generator: "Generator", log_x: Array, dim: int) -> tuple[Array, Array]:
    """log ∫ t_1(s) d log s up to x, and whether half of the nodes confirm it."""
    _, first, second = floored(lax.stop_gradient(generator).log_terms(log_x, 2, dim))
    # t_1 rises like s^index, so in the variable (s/x)^index the integrand is nearly constant.
    index = lax.stop_gradient(jnp.clip(1 - 2 * jnp.exp(at_most(second - first, 0)), 1e-3, 1))
    rule = tanh_sinh(97 if log_x.dtype == np.float64 else 41, log_x.dtype)
    log_nodes = leading(np.log(rule.nodes), log_x)
    log_slopes = floored(generator.log_terms(log_x[None] + log_nodes / index[None], 1, dim)[1])
    logs = log_slopes + leading(np.log(rule.weights), log_x) - log_nodes - jnp.log(index)[None]
    fine, coarse = log_sum_exp(logs), log_sum_exp(logs[::2]) - _LOG_HALF
    return fine, meets(coarse, fine) & (unfloored(fine) > -jnp.inf)


def log_complement(generator: "Generator", log_x: Array, dim: int) -> Array:
    """log(1 - φ(x)), which near 0 is the integral of t_1."""
    log_phi = floored(generator.log_phi(log_x, dim))
    least = eps(log_x) ** 0.5
    integral, confirmed = _log_integral(generator, log_x, dim)
    integrated = confirmed & (log_phi > -_NEAR)
    value = jnp.where(integrated, integral, log1mexp(at_most(log_phi, -least)))
    return or_nan(integrated | (log_phi < -least), value)


def log_inverse(generator: "Generator", log_u: Array, log_rest: Array, dim: int) -> Array:
    """log φ⁻¹(u), from log φ, or from log(1 - φ) where u is near 1."""
    upper = log_rest < math.log(_NEAR)
    log_u, log_rest = jnp.where(upper, _LOG_HALF, log_u), jnp.where(upper, log_rest, _LOG_HALF)

    def shortfall(log_x: Array) -> Array:
        # Digits are lost only towards 0, so the root lies to the right of a NaN.
        found = generator.log_complement(log_x, dim)
        return jnp.where(jnp.isnan(found), 1, log_rest - found)

    from_phi = find_level(lambda at: generator.log_phi(at, dim), log_u, jnp.zeros_like(log_u))
    from_complement = find_root(shortfall, lax.stop_gradient(from_phi), -1e20, 1e20)
    fixed, (low, high) = lax.stop_gradient((generator, (from_phi, from_complement)))
    found = jnp.where(upper, fixed.log_complement(high, dim), fixed.log_phi(low, dim))
    return or_nan(
        meets(found, jnp.where(upper, log_rest, log_u)), jnp.where(upper, from_complement, from_phi)
    )
