"""One-sided slopes of the distribution functions, in a coordinate on the edge of its range.

Each function gives a slope for every entry; only those of entries on an edge have a meaning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpjax._backend.blocks import Kernel
from lpjax._numerics.elementary import at_most, log_huge
from lpjax._numerics.logsums import LOG_ZERO, floored, unfloored
from lpjax.densities._outer_power import norm
from lpjax.generators import Generator
from lpjax.measures import Measure


class Blocks(NamedTuple):
    """A norm is a sum over blocks of columns, inside each of which the powers are above 1."""

    log_total: Array
    log_own: Array
    """The norm of each column's block."""

    @staticmethod
    def flat(generator: Generator, p: Array, log_x: Array) -> "Blocks":
        log_rho = norm(generator, log_x, p)
        return Blocks(log_rho, jnp.where(p > 1, log_rho[None], log_x))

    def is_alone(self) -> Array:
        """Whether all of a column's block is 0, so that the column adds to the norm in full."""
        return unfloored(self.log_own) == -jnp.inf

    def log_slope(self, generator: Generator) -> Array:
        """log |φ'| at the norm, or a harmless number at the origin."""
        log_rho = jnp.where(unfloored(self.log_total) == -jnp.inf, -1, self.log_total)
        return floored(generator.log_terms(log_rho, 1, len(self.log_own))[1]) - log_rho


def _on_cube(u: Array, at_zero: Array, at_one: Array) -> Array:
    """Add what holds for every copula: it is u along an axis through 1, and 0 on a face at 0."""
    zeros, below = (jnp.sum(flags, axis=0, keepdims=True) for flags in (u == 0, u < 1))
    at_zero = jnp.where(zeros > 1, 0, jnp.where(below == 1, 1, at_zero))
    at_one = jnp.where(zeros > 0, 0, jnp.where(below == 0, 1, at_one))
    return jnp.where(u == 0, at_zero, at_one)


def of_blocks(generator: Generator, blocks: Blocks, u: Array) -> Array:
    """∂C/∂u is φ'(ℓ) (∂ℓ/∂x)/φ'(x), taken to x = 0 and to the end of the support."""
    log_first, rate = (jnp.asarray(end, u.dtype) for end in generator.end_rates(len(u)))
    ratio = jnp.exp(blocks.log_slope(generator) - jnp.where(jnp.isfinite(log_first), log_first, 0))
    at_one = jnp.where(blocks.is_alone() & (log_first != jnp.inf), _unless_nan(log_first, ratio), 0)
    # A column that grows without bound swallows its own block, and the others add to it.
    total, own = (jnp.exp(at_most(part, log_huge(u))) for part in blocks)
    decay = jnp.exp(-jnp.where(jnp.isfinite(rate), rate, 0) * (total - own))
    return _on_cube(u, jnp.where(rate == jnp.inf, 0, _unless_nan(rate, decay)), at_one)


def outer_power(p: Array, generator: Generator, u: Array) -> Array:
    inside = (u > 0) & (u < 1)
    log_x = jnp.where(inside, generator.log_inverse(jnp.where(inside, u, 0.5), len(u)), LOG_ZERO)
    return of_blocks(generator, Blocks.flat(generator, p, log_x), u)


def _unless_nan(limit: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(limit), jnp.nan, value)


def survival(generator: Generator, blocks_of: Callable[[Array], Blocks], z: Array) -> Array:
    """The slope of φ(ℓ(z)) as a coordinate rises from 0."""
    inside = (z > 0) & (z < jnp.inf)
    blocks = blocks_of(jnp.where(inside, jnp.log(jnp.where(inside, z, 1)), LOG_ZERO))
    off_origin = jnp.where(blocks.is_alone(), -jnp.exp(blocks.log_slope(generator)), 0)
    log_first = jnp.asarray(generator.end_rates(len(z))[0], z.dtype)
    # An infinite slope would spoil the other directions; NaN is kept to its own.
    finite = jnp.isfinite(log_first)
    at_origin = jnp.where(finite, -jnp.exp(jnp.where(finite, log_first, 0)), jnp.nan)
    slope = jnp.where(jnp.any(inside, axis=0), off_origin, at_origin)
    return jnp.where(jnp.any(z == jnp.inf, axis=0), 0, slope)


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
