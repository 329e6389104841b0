"""P(U > u) of a flat Gumbel or Clayton copula, by integrals over its frailty.

With x = φ⁻¹(u) it is E Π_j (1 - exp(-S (M x_j)^p)). S is positive stable, or 1 at p = 1. M is gamma
with the mean 1 and the variance theta, or 1 for Gumbel. Nothing cancels, in any dimension.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import polynomial
from lpjax._numerics.derivatives import refusal
from lpjax._numerics.elementary import at_least, at_most, eps, log_gap, or_nan
from lpjax._numerics.quadrature import Estimate, log_integral
from lpjax.densities._boxes import TOLERANCES
from lpjax.densities._stable import REACH, StableTail, depth
from lpjax.generators._joe import STIRLING

MAX_DIM = 1000
SURE = 1e20
"""The log x of a column that is sure to lie above its u."""


def _log_product(s: Array) -> Array:
    """log Π (1 - exp(-e^s)) along the last axis."""
    return log_gap(at_most(s, 2 * REACH)).sum(axis=-1)


def _over_stable(tail: StableTail, p: Array, log_x: Array) -> Estimate:
    """The mean over S, by parts: the product's derivative in W times the tail of W."""
    least = log_x.min()
    gaps, knee = at_most(log_x - least, 1e4), tail.offset - least
    # The nodes count from whichever is sharper: the peak of W at 0, or the product's knee.
    origin, knee = jnp.where(p < 2, 0, knee), jnp.where(p < 2, knee, 0)
    peak = tail.rest * np.array([-REACH, -2, 0, *(2 * 5.0 ** np.arange(depth(p) / 1.8))], p.dtype)
    peak -= origin
    low = lax.stop_gradient(jnp.maximum(peak[0], knee - depth(p) / (p - 1)))
    high = jnp.maximum(low, knee + REACH / p)
    around = knee + np.array([REACH, 2.5, 1.5, 0, -3, -10, -30], p.dtype) / p

    def integrand(inputs: tuple, nodes: Array) -> Estimate:
        tail, p, gaps, knee, origin = inputs
        s = at_most(p * (gaps + (nodes - knee)[:, None]), 2 * REACH)
        factors = log_gap(s)
        rate = jax.nn.logsumexp(s - factors - jnp.exp(s), axis=-1) + jnp.log(p)
        return factors.sum(axis=-1) + rate + log_tail(tail, origin + nodes), jnp.zeros_like(nodes)

    def log_tail(tail: StableTail, w: Array) -> Array:
        return tail.log_survival(at_least(w, -REACH * tail.rest))

    edges = jnp.clip(jnp.concatenate([low[None], peak, around]), low, high)
    log, error = log_integral(integrand, (tail, p, gaps, knee, origin), edges, 80)
    # Below its peak the tail is 1, and the table's rounding would swamp a derivative in p.
    first = jnp.where(low > peak[0] + tail.rest / 8, log_tail(tail, origin + low), 0)
    total = jnp.logaddexp(log, _log_product(p * (gaps + (low - knee))) + first)
    return total, error * jnp.exp(log - total)


def _given_gamma(tail: StableTail, p: Array, log_x: Array) -> Estimate:
    """The probability where `log_x` holds log M x."""
    return loops.cond(
        p > 1,
        lambda: _over_stable(tail, jnp.where(p > 1, p, 2), log_x),
        lambda: (_log_product(log_x), jnp.zeros_like(p)),
    )


def _log_gamma_density(theta: Array, y: Array) -> Array:
    """That of y = log M/√theta, which tends to a standard normal as theta falls to 0."""
    m, small = y * jnp.sqrt(theta), theta < 0.1
    near = jnp.abs(m) < 0.5
    series = polynomial([1 / math.factorial(k) for k in range(2, 17)], jnp.where(near, m, 0))
    t, shape = jnp.where(small, theta, 0), 1 / jnp.where(small, 1, theta)
    stirling = math.log(2 * math.pi) / 2 + t * polynomial(STIRLING, t * t)
    scale = jnp.where(small, stirling, lax.lgamma(shape) + shape - (shape - 0.5) * jnp.log(shape))
    return -jnp.where(near, y * y * series, (jnp.expm1(m) - m) / theta) - scale


def _over_gamma(theta: Array, tail: StableTail, p: Array, log_x: Array) -> Estimate:
    def integrand(inputs: tuple, y: Array) -> Estimate:
        theta, tail, p, log_x = inputs
        logs, errors = lax.map(lambda m: _given_gamma(tail, p, log_x + m), y * jnp.sqrt(theta))
        return logs + _log_gamma_density(theta, y), errors

    # Each column tilts the law of M by its first power at most.
    far, tilt, width = depth(p) * theta, len(log_x) * theta, jnp.sqrt(theta)
    low, high = -far - jnp.sqrt(2 * far), jnp.log1p(tilt + far + jnp.sqrt(2 * far * (1 + tilt)))
    steps = np.array([-30, -10, -3, 0, 3], p.dtype)
    edges = [low[None], width * steps, high + steps, steps - log_x.min()]
    edges = jnp.clip(jnp.concatenate(edges), low, high) / width
    return log_integral(integrand, (theta, tail, p, log_x), edges, 48)


def _always(_: Array) -> Array:
    return jnp.array(True)


@jax.custom_jvp
def _to_first_order(x: Array) -> Array:
    """x, with a second derivative of NaN."""
    return x


_to_first_order.defjvps(lambda tangent, _, x: tangent * (1 + refusal(_always, x)))


def _near_zero(theta: Array, tail: StableTail, p: Array, log_x: Array) -> Estimate:
    """The first order in theta, which is half of the second derivative in M."""
    step = eps(p) ** 0.18
    shifts = step * np.arange(-2, 3, dtype=p.dtype)
    logs, errors = lax.map(lambda m: _given_gamma(tail, p, log_x + m), shifts)
    differences = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]], p.dtype) / 12
    first, second = jnp.sum(differences * (logs - logs[2]), axis=1)
    rate = ((first**2 + second) / step**2 - first / step) / 2
    return logs[2] + _to_first_order(theta) * rate, errors[2] + theta**2 * jnp.abs(rate) ** 1.5


def log_orthant(theta: Array | None, p: Array) -> Callable[[Array], Array]:
    """log P(U > u) from one row's log x, or NaN if it has no digits. None stands for Gumbel."""
    safe = jnp.where(p > 1, p, 2)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(StableTail.of, safe))
    tail = loops.cond(p > 1, lambda: StableTail.of(safe), lambda: blank._replace(rest=1 / safe))

    def row(log_x: Array) -> Array:
        if theta is None:
            log, error = _given_gamma(tail, p, log_x)
        else:
            tiny = theta < eps(p) ** 0.7 / 10
            small, large = jnp.where(tiny, theta, 0), jnp.where(tiny, 1, theta)
            log, error = loops.cond(
                tiny,
                lambda: _near_zero(small, tail, p, log_x),
                lambda: _over_gamma(large, tail, p, log_x),
            )
        known = 10 * error + 2 * eps(p) * jnp.abs(log) <= TOLERANCES[p.dtype.itemsize].limit
        # At p = 1 tail dependence sets in, which the value there does not show.
        return or_nan(known, log) + refusal(_is_one, p)

    return row


def _is_one(p: Array) -> Array:
    return p == 1
