"""The outer power copula, from its generator's terms and the weights of N.

With ψ(s) = φ(s^q), (-s)^m ψ⁽ᵐ⁾(s) = q (m - 1)! D_m(s^q), where D_m(x) = Σ P(N_m = k) k t_k(x).
Every term is positive, so nothing cancels in any dimension.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend.blocks import reduce_leading
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import at_least, eps, leading, or_nan, tiny
from lpjax._numerics.logsums import (
    LOG_ZERO,
    Points,
    floored,
    log_norm,
    log_norm_near_one,
    log_sum_exp,
    log_weighted_sum,
    unfloored,
)
from lpjax.densities._points import checked_inverse, searches
from lpjax.generators import Generator


def log_derivative(log_weights: Array, log_terms: Array, m: Array | int, p: Array) -> Array:
    """log D_m, from row m - 1 of the reduced weights and the terms from t_0 on."""
    k = jnp.arange(1, len(log_weights) + 1, dtype=p.dtype)
    logs = leading(log_weights + jnp.log(k), log_terms[0]) + floored(log_terms[1:])
    below = leading(k, log_terms[0]) < jnp.asarray(m, p.dtype)
    lower = log_sum_exp(jnp.where(below, logs, LOG_ZERO))
    return floored(log_weighted_sum(logs[m - 1], [((p - 1) / p, lower)]))


def norm(generator: Generator, log_x: Array, p: Array) -> Array:
    """log ‖x‖_p, with the digits that this generator can use."""
    return (log_norm_near_one if generator.ends_at_one else log_norm)(log_x, p)


def _near_the_edge(
    generator: Generator, log_x: Array, log_rho: Array, dim: int
) -> tuple[Array | bool, Array | bool]:
    """Whether a row is on the support's edge or past it, and whether rounding hides the answer."""
    generator, log_x, log_rho = lax.stop_gradient((generator, log_x, log_rho))
    end = generator.log_radius_end(dim)
    if searches(generator):
        beyond = log_rho + 8 * eps(log_rho) * (1 + jnp.abs(log_rho))
        return generator.log_phi(beyond, dim) == -jnp.inf, False
    if isinstance(end, float) and math.isinf(end):
        return False, False
    end = jnp.asarray(end, log_rho.dtype)
    bounded = end < jnp.inf
    end = jnp.where(bounded, end, 0)
    room = at_least(end - reduce_leading(jnp.maximum, log_x), tiny(log_rho))
    noise = 4 * eps(room) * (jnp.abs(end) + room * (1 + jnp.abs(log(room)))) + tiny(room)
    hidden = (room < 100 * noise) & (log_rho < end + noise)
    return bounded & (log_rho >= end - noise), bounded & hidden


def phi_of_norm(generator: Generator, log_norm: Callable[[Array], Array], log_z: Array) -> Array:
    """φ at a norm of z, where LOG_ZERO stands for z = 0."""
    origin, dim = reduce_leading(jnp.logical_and, log_z <= LOG_ZERO), len(log_z)
    log_z = jnp.where(origin[None], -1, log_z)
    log_rho = log_norm(log_z)
    value = fusion_barrier(generator.phi(log_rho, dim))
    if generator.ends_at_one:
        value = jnp.where(_near_the_edge(generator, log_z, log_rho, dim)[0], 0, value)
    return jnp.where(origin, 1, value)


def survival(generator: Generator, p: Array, log_z: Array) -> Array:
    """φ(‖z‖_p)."""
    return phi_of_norm(generator, lambda logs: norm(generator, logs, p), log_z)


def cdf(p: Array, generator: Generator, u: Array) -> Array:
    log_x = generator.log_inverse(jnp.where(u == 1, 0.5, u), len(u))
    return survival(generator, p, jnp.where(u == 1, LOG_ZERO, log_x))


def logpdf(p: Array, table: Array, generator: Generator, u: Points) -> Array:
    """`table` is that of `reduced_log_weights`."""
    dim = len(table)
    log_x = fusion_barrier(checked_inverse(generator, u, dim))
    log_rho = fusion_barrier(norm(generator, log_x, p))
    joint = log_derivative(table[-1], generator.log_terms(log_rho, dim, dim), dim, p)
    joint += (dim - 1) * jnp.log(p) + math.lgamma(dim)
    return density_of(generator, joint, log_x, log_rho, p * (log_x - log_rho[None]))


def density_of(
    generator: Generator, joint: Array, log_x: Array, log_rho: Array, shares: Array | float = 0
) -> Array:
    """The log-density, where `joint` and the columns' `shares` sum to log |∂ᵈφ(ℓ(x))| Π x_j."""
    dim = len(log_x)
    margins = shares - _finite(generator.log_terms(log_x, 1, dim)[1])
    value = unfloored(joint + reduce_leading(jnp.add, margins))
    outside, hidden = _near_the_edge(generator, log_x, log_rho, dim)
    known = jnp.logical_not(hidden) & generator.has_digits(log_rho, dim) & ~jnp.isnan(log_rho)
    return or_nan(known, jnp.where(outside, -jnp.inf, value))


def _finite(log_slope: Array) -> Array:
    """A margin that rounds onto the edge of the support leaves the verdict to the joint part."""
    return jnp.where(log_slope == -jnp.inf, 0, log_slope)
