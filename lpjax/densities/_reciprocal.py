"""The max-id law of any radial measure."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.logsums import LOG_ZERO, log_norm
from lpjax._numerics.quadrature import integrate, tanh_sinh
from lpjax._numerics.roots import value_and_derivative
from lpjax.measures import Measure

MAX_CDF_DIM = 12


def subsets(dim: int) -> np.ndarray:
    """Whether coordinate j is in each non-empty set, at [j, the set's bits less one]."""
    return (np.arange(1, 2**dim) >> np.arange(dim)[:, None] & 1).astype(bool)


def exponent(measure: Measure, p: Array, log_y: Array) -> Array:
    """-log P(Y <= y) by inclusion and exclusion, at 2^d terms. An infinite y drops out."""
    dim = len(log_y)
    members = subsets(dim)[..., None]
    free = (log_y == jnp.inf)[:, None]
    norms = log_norm(jnp.where(members, jnp.where(free, 0, log_y[:, None]), LOG_ZERO), p)
    signs = np.where(members.sum(axis=0) % 2, 1, -1).astype(log_y.dtype)
    return jnp.sum(
        jnp.where(jnp.any(members & free, axis=0), 0, signs * measure.phi(norms, dim)), axis=0
    )


@functools.partial(jax.jit, static_argnums=2)
def tau(measure: Measure, p: Array, dim: int) -> Array:
    """The chance that one point wins both coordinates among the points of two copies of Y.

    A point is r (w^q, (1 - w)^q) with w uniform, and r has the tail T(r) = φ(r) - q r φ'(r). So tau
    is 2 ∫∫ T d(F²), with F the bivariate cdf along the ray of w. Only φ' is needed, which may jump.
    """
    q, cells = 1 / p, 4096
    ends = lax.stop_gradient(measure.log_inverse(jnp.array([20, 1e-7], p.dtype), dim))
    # φ of a coordinate reaches these levels at a norm up to 2^q times as large.
    log_r = jnp.linspace(ends[0], ends[1] + q * math.log(2), 2 * cells + 1, dtype=p.dtype)
    values, slopes = value_and_derivative(lambda at: measure.phi(at, dim), log_r)
    tail = (values - q * slopes)[1::2]

    def along_ray(share: Array, _: Array) -> Array:
        shifts = q * jnp.stack([jnp.log(share / 2), jnp.log1p(-share / 2)])
        both = measure.phi(log_r[::2] + shifts[:, None], dim).sum(axis=0) - values[::2]
        return jnp.sum(tail * jnp.diff(jnp.exp(-2 * both)))

    return 2 * integrate(along_ray, tanh_sinh(65, p.dtype))


def tail_dependence(measure: Measure, p: Array, dim: int) -> tuple[Array, Array]:
    """Both coefficients are limits, read here far into each tail."""
    depth = float(jnp.finfo(p.dtype).eps) ** 0.6
    x = jnp.array([-math.log(depth) / 2, -math.log(depth), depth], p.dtype)
    shared = measure.phi(measure.log_inverse(x, dim) + math.log(2) / p, dim)
    nearer, gap = (x - shared)[:2]
    # A gap that still grows has no limit, and the lower coefficient is 0.
    return jnp.where(gap > 1.05 * nearer, 0, jnp.exp(-gap)), shared[2] / x[2]
