"""P(U > u) of a flat Gumbel or Clayton copula, by integrals over its frailty.

With x = φ⁻¹(u) it is E Π_j (1 - exp(-S (M x_j)^p)). S is positive stable, or 1 at p = 1. M is gamma
with the mean 1 and the variance theta, or 1 for Gumbel. Nothing cancels, in any dimension.

By Kanter's formula, q log S = D(angle) - (1 - q) log E - `offset`, for a uniform angle in (0, π)
and a unit exponential E. D rises from 0 to infinity. This module calls the first two terms W.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import polynomial
from lpjax._base.checks import is_traced
from lpjax._numerics.derivatives import refusal, tangent_only
from lpjax._numerics.elementary import STIRLING, at_least, at_most, eps, log_gap, or_nan
from lpjax._numerics.quadrature import (
    GAUSS_NODES,
    TO_LEGENDRE,
    LogWithError,
    log_integral,
    tanh_sinh,
)
from lpjax._numerics.roots import find_root
from lpjax.densities._boxes import TOLERANCES
from lpjax.generators import Clayton, Exponential

MAX_DIM = 1000
SURE = 1e20
"""The log x of a column that is sure to lie above its u."""
_REACH = 4.0
"""log E stays below this, to rounding."""


def has_gamma_frailty(generator: Any) -> Any:
    """Whether the integral applies. A subclass may have another φ, and a traced theta gives NaN."""
    if type(generator) is Clayton:
        return is_traced(generator) or np.asarray(generator.theta) >= 0
    return type(generator) is Exponential


def _depth(like: Array) -> float:
    """Minus the log of a share that no sum would notice."""
    return 4 - math.log(eps(like))


def _log_angle_beyond(level: Array, m: Array) -> Array:
    """log P(D > level). D is the same for q and 1 - q, and m is the smaller of them."""

    def scaled(d: Array) -> Array:
        # On this scale D is nearly straight in the logit of the angle. Below the floor it cancels.
        return jnp.log(jnp.expm1(at_least(d, m * eps(m) ** 0.75)) / m)

    def rise(logit: Array) -> Array:
        angle, rest = math.pi * jax.nn.sigmoid(logit), math.pi * jax.nn.sigmoid(-logit)
        sine = jnp.sin(jnp.where(logit < 0, angle, rest))
        log_ratio = jnp.log(jnp.sin(m * angle) / m) - jnp.log(sine)
        excess = m * (1 - jnp.cos(angle) * jnp.exp(log_ratio)) - 2 * jnp.sin(m * angle / 2) ** 2
        return (1 - m) * jnp.log1p(excess / (1 - m)) + m * log_ratio

    target = scaled(at_least(level, m * eps(m) ** 0.67))
    noise = 16 * eps(m) * (1 + jnp.abs(target) + jnp.exp(-target))

    def residual(logit: Array) -> Array:
        # A search inside the rounding of D would hold up all the others.
        gap = target - scaled(rise(logit))
        return jnp.where(jnp.abs(gap) < noise, tangent_only(gap), gap)

    return jax.nn.log_sigmoid(-find_root(residual, jnp.maximum(target, target / 2 - 0.7)))


def _edges(like: Array) -> np.ndarray:
    """Of the table's panels, in W/(1 - q). They reach `_depth` for the least 1 - q."""
    doublings = np.arange(math.ceil(math.log2(_depth(like) / eps(like))) - 1)
    return np.append(np.arange(-_REACH, _REACH, 0.5), _REACH * 2.0**doublings).astype(like.dtype)


class _StableTail(NamedTuple):
    """P(W > w), as a Legendre series on each of some panels."""

    rest: Array
    """1 - q, which is also the width of W's peak."""
    offset: Array
    series: Array
    """Of log P(W > w) + w, which is constant far out."""

    @staticmethod
    def of(p: Array) -> "_StableTail":
        """For q = 1/p < 1."""
        q, rest, edges = 1 / p, (p - 1) / p, _edges(p)
        m = jnp.where(p < 2, rest, q)
        v = edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS_NODES.astype(p.dtype)) / 2
        v = at_most(jnp.asarray(v), _depth(p) / rest)
        # The chance that D/(1 - q) passes v + y, over y = log E on either side of its mode.
        ends = jnp.stack([at_least(-v, -_depth(p) * p), at_least(-v, 0), jnp.full_like(v, _REACH)])
        rule = tanh_sinh(8 * p.dtype.itemsize + 1, p.dtype)
        lengths = jnp.diff(ends, axis=0)[..., None]
        y = ends[:-1, ..., None] + lengths * rule.nodes
        beyond = _log_angle_beyond(rest * (v[..., None] + y), m)
        terms = lengths * rule.weights * jnp.exp(y - jnp.exp(y) + beyond + rest * v[..., None])
        values = jnp.log(jnp.exp(log_gap(-v) + rest * v) + terms.sum(axis=(0, -1)))
        # The mean comes out first, so that its rounding stays out of the derivatives.
        mean = values.mean(axis=1, keepdims=True)
        series = jnp.sum((values - mean)[:, None] * TO_LEGENDRE.astype(p.dtype), axis=-1)
        offset = -m * jnp.log(m) - (1 - m) * jnp.log1p(-m)
        return _StableTail(rest, offset, series.at[:, :1].add(mean))

    def log_survival(self, w: Array) -> Array:
        """For w from -`_REACH` (1 - q) on."""
        edges, v = jnp.asarray(_edges(w)), at_most(w, _depth(w)) / self.rest
        panel = jnp.sum(v[..., None] >= edges[1:-1], axis=-1)
        t = 2 * (v - edges[panel]) / jnp.diff(edges)[panel] - 1
        basis = [jnp.ones_like(t), t]
        for k in range(1, len(GAUSS_NODES) - 1):
            basis.append(((2 * k + 1) * t * basis[k] - k * basis[k - 1]) / (k + 1))
        return jnp.sum(self.series[panel] * jnp.stack(basis, axis=-1), axis=-1) - w


def _log_product(s: Array) -> Array:
    """log Π (1 - exp(-e^s)) along the last axis."""
    return log_gap(at_most(s, 2 * _REACH)).sum(axis=-1)


def _over_stable(tail: _StableTail, p: Array, log_x: Array) -> LogWithError:
    """The mean over S, by parts: the product's derivative in W times the tail of W."""
    least = log_x.min()
    spreads, knee = at_most(log_x - least, 1e4), tail.offset - least
    # The nodes count from whichever is sharper: the peak of W at 0, or the product's knee.
    origin, knee = jnp.where(p < 2, 0, knee), jnp.where(p < 2, knee, 0)
    peak = tail.rest * np.array([-_REACH, -2, 0, *(2 * 5.0 ** np.arange(_depth(p) / 1.8))], p.dtype)
    peak -= origin
    low = lax.stop_gradient(jnp.maximum(peak[0], knee - _depth(p) / (p - 1)))
    high = jnp.maximum(low, knee + _REACH / p)
    around = knee + np.array([_REACH, 2.5, 1.5, 0, -3, -10, -30], p.dtype) / p

    def integrand(inputs: tuple, nodes: Array) -> LogWithError:
        tail, p, spreads, knee, origin = inputs
        s = at_most(p * (spreads + (nodes - knee)[:, None]), 2 * _REACH)
        factors = log_gap(s)
        rate = jax.nn.logsumexp(s - factors - jnp.exp(s), axis=-1) + jnp.log(p)
        return factors.sum(axis=-1) + rate + log_tail(tail, origin + nodes), jnp.zeros_like(nodes)

    def log_tail(tail: _StableTail, w: Array) -> Array:
        return tail.log_survival(at_least(w, -_REACH * tail.rest))

    edges = jnp.clip(jnp.concatenate([low[None], peak, around]), low, high)
    log, error = log_integral(integrand, (tail, p, spreads, knee, origin), edges, 80)
    # Below its peak the tail is 1, and the table's rounding would swamp a derivative in p.
    first = jnp.where(low > peak[0] + tail.rest / 8, log_tail(tail, origin + low), 0)
    total = jnp.logaddexp(log, _log_product(p * (spreads + (low - knee))) + first)
    return total, error * jnp.exp(log - total)


def _given_gamma(tail: _StableTail, p: Array, log_x: Array) -> LogWithError:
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


def _over_gamma(theta: Array, tail: _StableTail, p: Array, log_x: Array) -> LogWithError:
    def integrand(inputs: tuple, y: Array) -> LogWithError:
        theta, tail, p, log_x = inputs
        logs, errors = lax.map(lambda m: _given_gamma(tail, p, log_x + m), y * jnp.sqrt(theta))
        return logs + _log_gamma_density(theta, y), errors

    # Each column tilts the law of M by its first power at most.
    far, tilt, width = _depth(p) * theta, len(log_x) * theta, jnp.sqrt(theta)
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


def _near_zero(theta: Array, tail: _StableTail, p: Array, log_x: Array) -> LogWithError:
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
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_StableTail.of, safe))
    tail = loops.cond(p > 1, lambda: _StableTail.of(safe), lambda: blank._replace(rest=1 / safe))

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
