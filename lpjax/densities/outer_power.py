"""The outer power copula, from its generator's terms and the weights of N.

With ψ(s) = φ(s^q), (-s)^m ψ⁽ᵐ⁾(s) = q (m - 1)! D_m(s^q), where D_m(x) = Σ P(N_m = k) k t_k(x).
Every term is positive, so nothing cancels in any dimension.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._numerics.backend import settle
from lpjax._numerics.blocks import Kernel, down
from lpjax._numerics.elementary import leading
from lpjax._numerics.logarithm import log
from lpjax._numerics.logsums import (
    LOG_ZERO,
    floored,
    log_norm,
    log_sum_exp,
    log_weighted_sum,
    unfloored,
)
from lpjax._numerics.roots import find_level
from lpjax.generators import Generator
from lpjax.sampling.weights import reduced_log_weights


def _log_derivative(log_weights: Array, log_terms: Array, m: Array | int, p: Array) -> Array:
    """log D_m, from row m - 1 of the reduced weights and the terms from t_0 on."""
    k = jnp.arange(1, len(log_weights) + 1, dtype=p.dtype)
    logs = leading(log_weights + jnp.log(k), log_terms[0]) + floored(log_terms[1:])
    lower = log_sum_exp(jnp.where(leading(k, log_terms[0]) < m, logs, LOG_ZERO))
    return floored(log_weighted_sum(logs[m - 1], [((p - 1) / p, lower)]))


def survival(generator: Generator, p: Array, log_z: Array) -> Array:
    """φ(‖z‖_p), where LOG_ZERO stands for z = 0."""
    origin = jnp.all(log_z <= LOG_ZERO, axis=0)
    return jnp.where(origin, 1, generator.phi(log_norm(jnp.where(origin, 0, log_z), p), len(log_z)))


def cdf(generator: Generator, p: Array, dim: int) -> Kernel:
    def kernel(u: Array) -> Array:
        log_x = generator.log_inverse(jnp.where(u == 1, 0.5, u), dim)
        return survival(generator, p, jnp.where(u == 1, LOG_ZERO, log_x))

    return kernel


def logpdf(generator: Generator, p: Array, dim: int) -> Kernel:
    density = _log_density(generator, p, dim)
    return lambda u: density(generator.log_inverse(u, dim))


def logpdf_from_logs(generator: Generator, p: Array, dim: int) -> Kernel:
    """The kernel takes the rows of log u, followed by those of log(1 - u)."""
    density = _log_density(generator, p, dim)
    return lambda logs: density(generator.log_inverse_from_logs(logs[:dim], logs[dim:], dim))


def _log_density(generator: Generator, p: Array, dim: int) -> Kernel:
    """The log-density as a function of log φ⁻¹(u)."""
    log_weights = reduced_log_weights(1 / p, dim)[-1]

    def kernel(log_x: Array) -> Array:
        log_x = settle(log_x)
        log_rho = settle(log_norm(log_x, p))
        joint = _log_derivative(log_weights, generator.log_terms(log_rho, dim, dim), dim, p)
        margins = p * (log_x - log_rho) - _finite(generator.log_terms(log_x, 1, dim)[1])
        return unfloored(joint + down(jnp.add, margins) + (dim - 1) * jnp.log(p) + math.lgamma(dim))

    return kernel


def _finite(log_slope: Array) -> Array:
    """A margin that rounds onto the edge of the support leaves the verdict to the joint part."""
    return jnp.where(log_slope == -jnp.inf, 0, log_slope)


def _next_coordinate(
    generator: Generator, p: Array, dim: int, log_weights: Array, m: Array, log_rho: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """Given m coordinates of norm ρ, map p log(x/ρ) to the conditional log cdf and new log ρ."""

    def log_derivative(at: Array) -> Array:
        return _log_derivative(log_weights, generator.log_terms(at, dim - 1, dim), m, p)

    before = log_derivative(log_rho)
    # Nothing follows coordinates that lie outside the support.
    before = jnp.where(unfloored(before) == -jnp.inf, jnp.nan, before)

    def conditional(log_ratio: Array) -> tuple[Array, Array]:
        growth = jax.nn.softplus(log_ratio)
        return log_derivative(log_rho + growth / p) - before - m * growth, log_rho + growth / p

    return conditional


def rosenblatt(generator: Generator, p: Array, dim: int) -> Kernel:
    table = reduced_log_weights(1 / p, dim - 1)

    def step(log_rho: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        log_weights, m, log_x = inputs
        conditional = _next_coordinate(generator, p, dim, log_weights, m, log_rho)
        log_w, log_rho = conditional(p * (log_x - log_rho))
        return log_rho, jnp.exp(log_w)

    def kernel(u: Array) -> Array:
        log_x = generator.log_inverse(u, dim)
        counts = jnp.arange(1, dim, dtype=jnp.int32)
        return jnp.concatenate([u[:1], lax.scan(step, log_x[0], (table, counts, log_x[1:]))[1]])

    return kernel


def complete(generator: Generator, p: Array, dim: int, given: int) -> Kernel:
    """Keep the first `given` coordinates, and turn uniforms in the others into their quantiles."""
    table = reduced_log_weights(1 / p, dim - 1)[given - 1 :]

    def step(log_rho: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        log_weights, m, log_w = inputs
        conditional = _next_coordinate(generator, p, dim, log_weights, m, log_rho)
        log_ratio = find_level(lambda ratio: conditional(ratio)[0], log_w, log(-log_w / m))
        log_w, grown = conditional(log_ratio)
        return grown, jnp.where(jnp.isnan(log_w), jnp.nan, log_rho + log_ratio / p)

    def kernel(values: Array) -> Array:
        log_rho = log_norm(generator.log_inverse(values[:given], dim), p)
        counts = jnp.arange(given, dim, dtype=jnp.int32)
        log_x = lax.scan(step, log_rho, (table, counts, log(values[given:])))[1]
        return jnp.concatenate(
            [values[:given], jnp.where(jnp.isnan(log_x), jnp.nan, generator.phi(log_x, dim))]
        )

    return kernel
