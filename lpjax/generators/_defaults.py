"""What follows from φ and its terms alone, by quadrature and search, for `Generator`'s defaults.

In the far tails a result is right to rounding, or NaN.
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import (
    at_least,
    at_most,
    eps,
    inside_unit_interval,
    leading,
    log1mexp,
    log_huge,
    or_nan,
    tiny,
)
from lpjax._numerics.logsums import floored, log_sum_exp, unfloored
from lpjax._numerics.quadrature import tanh_sinh
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_level, find_root

if TYPE_CHECKING:
    from lpjax.generators._base import Generator

# Above this, 1 - φ loses less than two digits as a plain difference.
_NEAR = 0.02
_LOG_HALF = -math.log(2)


def tau(generator: "Generator", dim: int) -> Array:
    """1 - 4 ∫ t_1(φ⁻¹(u)) du."""
    rule = tanh_sinh(201, generator.dtype)
    log_x = generator.log_inverse(inside_unit_interval(jnp.asarray(rule.nodes)), dim)
    return 1 - 4 * jnp.sum(rule.weights * jnp.exp(floored(generator.log_terms(log_x, 1, dim)[1])))


def tail_indices(generator: "Generator", dim: int) -> tuple[Array, Array]:
    """They are limits, read here far into each tail."""
    depth = float(jnp.finfo(generator.dtype).eps) ** 0.6
    u = jnp.array([depth**0.8, depth, 1 - depth], generator.dtype)
    t0, t1, t2 = floored(generator.log_terms(generator.log_inverse(u, dim), 2, dim))
    nearer, lower = jnp.exp(t1 - t0)[:2]
    upper = at_least(1 - 2 * jnp.exp(t2[2] - t1[2]), 0)
    # An index that still grows belongs to a tail lighter than any power.
    return jnp.where(lower > 1.1 * nearer, jnp.inf, lower), upper


def end_rates(generator: "Generator", dim: int) -> tuple[Array, Array]:
    """φ' is read at two points next to 0, and the rate far out follows from the kind of tail."""
    log_x = -log_huge(generator) * jnp.array([0.25, 0.4], generator.dtype)
    nearer, first = floored(generator.log_terms(log_x, 1, dim)[1]) - log_x
    steady = jnp.abs(first - nearer) < 100 * log_huge(log_x) * jnp.finfo(generator.dtype).eps
    first = jnp.where(steady, first, jnp.where(first > nearer + 0.1, jnp.inf, jnp.nan))
    heavy = jnp.where(jnp.isfinite(generator.tail_indices(dim)[0]), 0, jnp.nan)
    return first, jnp.where(generator.log_radius_end(dim) < jnp.inf, jnp.inf, heavy)


def draw_log_radius(generator: "Generator", stream: Stream, dim: int) -> Array:
    """By inversion: P(R > x) is the sum of the first d terms."""

    def log_survival(log_x: Array) -> Array:
        return log_sum_exp(floored(generator.log_terms(log_x, dim - 1, dim)))

    # The sum cannot come closer to 1 than its own rounding.
    depth = jnp.maximum(stream.exponential(0), 8 * float(jnp.finfo(stream.dtype).eps))
    return find_level(log_survival, -depth, stream.zeros())


def _meets(found: Array, target: Array) -> Array:
    """Whether a search in logs ended on its target, and not where a formula under- or overflows."""
    return jnp.abs(found - target) <= eps(target) ** 0.5 * (4 + 0.01 * jnp.abs(target))


def _log_integral(generator: "Generator", log_x: Array, dim: int) -> tuple[Array, Array]:
    """log ∫ t_1(s) d log s up to x, and whether half of the nodes confirm it."""
    _, first, second = floored(lax.stop_gradient(generator).log_terms(log_x, 2, dim))
    # t_1 rises like s^index, so in the variable (s/x)^index the integrand is nearly constant.
    index = lax.stop_gradient(jnp.clip(1 - 2 * jnp.exp(at_most(second - first, 0)), 1e-3, 1))
    rule = tanh_sinh(97 if log_x.dtype == np.float64 else 41, log_x.dtype)
    log_nodes = leading(np.log(rule.nodes), log_x)
    log_firsts = floored(generator.log_terms(log_x[None] + log_nodes / index[None], 1, dim)[1])
    logs = log_firsts + leading(np.log(rule.weights), log_x) - log_nodes - jnp.log(index)[None]
    fine, coarse = log_sum_exp(logs), log_sum_exp(logs[::2]) - _LOG_HALF
    return fine, _meets(coarse, fine) & (unfloored(fine) > -jnp.inf)


def log_complement(generator: "Generator", log_x: Array, dim: int) -> Array:
    """log(1 - φ(x)), which near 0 is the integral of t_1."""
    log_phi = floored(generator.log_phi(log_x, dim))
    least = eps(log_x) ** 0.5
    integral, confirmed = _log_integral(generator, log_x, dim)
    integrated = confirmed & (log_phi > -_NEAR)
    value = jnp.where(integrated, integral, log1mexp(at_most(log_phi, -least)))
    return or_nan(integrated | (log_phi < -least), value)


def log_inverse_from_logs(generator: "Generator", log_u: Array, log_rest: Array, dim: int) -> Array:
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
        _meets(found, jnp.where(upper, log_rest, log_u)),
        jnp.where(upper, from_complement, from_phi),
    )


def log_decay_length(
    generator: "Generator", log_x: Array, order: Array, fall: Array, dim: int
) -> Array:
    """By a search on the term of this order."""

    def pick(terms: Array, k: Array) -> Array:
        return jnp.sum(jnp.where(leading(np.arange(len(terms)), k) == k, floored(terms), 0), axis=0)

    terms = generator.log_terms(log_x, dim, dim)
    here = pick(terms, order)
    inside, noise = unfloored(here) > -jnp.inf, 1 + jnp.abs(here) + order * jnp.abs(log_x)

    def shortfall(log_step: Array) -> Array:
        growth = jnp.logaddexp(0, log_step - log_x)
        there = pick(generator.log_terms(log_x + growth, dim - 1, dim), order)
        fallen = here - there + order * growth
        # Within the rounding of the logs a search would only wander.
        met = ~inside | (jnp.abs(fallen - fall) < 2 * eps(fall) * noise)
        return jnp.where(met, 0, log(fall) - log(at_least(fallen, tiny(fall))))

    # The step at a constant rate, which is right for a fall that is lost in that rounding.
    log_ratio = log(fall / (order + 1)) + here - pick(terms, order + 1)
    start = log_x + jnp.where(log_ratio < 1e20, log_ratio, 0)
    found = jnp.where(inside, find_root(shortfall, start), log_x + 2 * math.log(eps(fall)))
    return or_nan(generator.has_digits(log_x, dim) & (log_x == log_x), found)
