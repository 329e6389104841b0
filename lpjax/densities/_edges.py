"""One-sided slopes of the distribution functions, in a coordinate on the edge of its range.

Each function gives a slope for every entry; only those of entries on an edge have a meaning.
"""

import jax.numpy as jnp
from jax import Array

from lpjax._numerics.blocks import Kernel
from lpjax._numerics.elementary import at_most, log_huge
from lpjax._numerics.logsums import LOG_ZERO, floored
from lpjax.densities._outer_power import norm
from lpjax.generators import Generator
from lpjax.measures import Measure


def _on_cube(u: Array, at_zero: Array, at_one: Array) -> Array:
    """Add what holds for every copula: it is u along an axis through 1, and 0 on a face at 0."""
    zeros, below = (jnp.sum(flags, axis=0, keepdims=True) for flags in (u == 0, u < 1))
    at_zero = jnp.where(zeros > 1, 0, jnp.where(below == 1, 1, at_zero[None]))
    at_one = jnp.where(zeros > 0, 0, jnp.where(below == 0, 1, at_one[None]))
    return jnp.where(u == 0, at_zero, at_one)


def _norm_and_log_slope(generator: Generator, p: Array, log_x: Array) -> tuple[Array, Array]:
    """log ‖x‖_p and log |φ'| there, or harmless numbers at the origin."""
    log_rho = norm(generator, jnp.where(jnp.all(log_x <= LOG_ZERO, axis=0)[None], -1, log_x), p)
    return log_rho, floored(generator.log_terms(log_rho, 1, len(log_x))[1]) - log_rho


def outer_power(p: Array, generator: Generator, u: Array) -> Array:
    """∂C/∂u is φ'(ρ) (x/ρ)^(p-1)/φ'(x), taken to x = 0 and to the end of the support."""

    dim, inside = len(u), (u > 0) & (u < 1)
    log_x = generator.log_inverse(jnp.where(inside, u, 0.5), dim)
    log_rho, log_slope = _norm_and_log_slope(generator, p, jnp.where(inside, log_x, LOG_ZERO))
    log_first, rate = (jnp.asarray(end, u.dtype) for end in generator.end_rates(dim))
    ratio = jnp.exp(log_slope - jnp.where(jnp.isfinite(log_first), log_first, 0))
    at_one = jnp.where((p > 1) | (log_first == jnp.inf), 0, _unless_nan(log_first, ratio))
    rho = jnp.exp(at_most(log_rho, log_huge(u)))
    decay = jnp.exp(-jnp.where((p == 1) & jnp.isfinite(rate), rate, 0) * rho)
    return _on_cube(u, jnp.where(rate == jnp.inf, 0, _unless_nan(rate, decay)), at_one)


def _unless_nan(limit: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(limit), jnp.nan, value)


def survival(generator: Generator, p: Array, z: Array) -> Array:
    """The slope of φ(‖z‖_p) as a coordinate rises from 0."""
    inside = (z > 0) & (z < jnp.inf)
    log_z = jnp.where(inside, jnp.log(jnp.where(inside, z, 1)), LOG_ZERO)
    off_origin = jnp.where(p > 1, 0, -jnp.exp(_norm_and_log_slope(generator, p, log_z)[1]))
    log_first = jnp.asarray(generator.end_rates(len(z))[0], z.dtype)
    # An infinite slope would spoil the other directions; NaN is kept to its own.
    finite = jnp.isfinite(log_first)
    at_origin = jnp.where(finite, -jnp.exp(jnp.where(finite, log_first, 0)), jnp.nan)
    slope = jnp.where(jnp.any(inside, axis=0), off_origin, at_origin)
    return jnp.broadcast_to(jnp.where(jnp.any(z == jnp.inf, axis=0), 0, slope)[None], z.shape)


def reciprocal(measure: Measure, cdf: Kernel, u: Array) -> Array:
    """A least coordinate leaves no point for the others to pass.

    A largest one comes from a point that lifts all the others if the radii have a heavy tail, and
    none of them if the radii are bounded.
    """

    rate = jnp.asarray(measure.tail_rate(len(u)), u.dtype)
    others = cdf(jnp.where((u > 0) & (u <= 1), u, 0.5))
    at_one = jnp.where(rate == jnp.inf, others, jnp.where(rate == 0, 0, jnp.nan))
    return _on_cube(u, jnp.ones_like(others), at_one)


def maxid(measure: Measure, y: Array) -> Array:
    """The slope of the cdf of Y at y = 0: none if exp(-φ) falls faster than a power, else NaN."""
    depth = log_huge(y) / 4
    flat = measure.phi(jnp.full(1, -depth, y.dtype), len(y))[0] > 4 * depth
    alone = jnp.sum(y <= 0, axis=0, keepdims=True) == 1
    return jnp.where(alone & ~flat, jnp.nan, jnp.zeros_like(y))
