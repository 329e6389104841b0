"""The tail of a positive stable variable S, whose Laplace transform is exp(-s^q).

By Kanter's formula, q log S = D(angle) - (1 - q) log E - `offset`, for a uniform angle in (0, π)
and a unit exponential E. D rises from 0 to infinity. This module calls the first two terms W.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import at_least, at_most, eps, log_gap
from lpjax._numerics.quadrature import GAUSS_NODES, TO_LEGENDRE, tanh_sinh
from lpjax._numerics.roots import find_root

REACH = 4.0
"""log E stays below this, to rounding."""


def depth(like: Array) -> float:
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
    """Of the table's panels, in W/(1 - q). They reach `depth` for the least 1 - q."""
    doublings = np.arange(math.ceil(math.log2(depth(like) / eps(like))) - 1)
    return np.append(np.arange(-REACH, REACH, 0.5), REACH * 2.0**doublings).astype(like.dtype)


class StableTail(NamedTuple):
    """P(W > w), as a Legendre series on each of some panels."""

    rest: Array
    """1 - q, which is also the width of W's peak."""
    offset: Array
    series: Array
    """Of log P(W > w) + w, which is constant far out."""

    @staticmethod
    def of(p: Array) -> "StableTail":
        """For q = 1/p < 1."""
        q, rest, edges = 1 / p, (p - 1) / p, _edges(p)
        m = jnp.where(p < 2, rest, q)
        v = edges[:-1, None] + np.diff(edges)[:, None] * (1 + GAUSS_NODES.astype(p.dtype)) / 2
        v = at_most(jnp.asarray(v), depth(p) / rest)
        # The chance that D/(1 - q) passes v + y, over y = log E on either side of its mode.
        ends = jnp.stack([at_least(-v, -depth(p) * p), at_least(-v, 0), jnp.full_like(v, REACH)])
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
        return StableTail(rest, offset, series.at[:, :1].add(mean))

    def log_survival(self, w: Array) -> Array:
        """For w from -REACH (1 - q) on."""
        edges, v = jnp.asarray(_edges(w)), at_most(w, depth(w)) / self.rest
        panel = jnp.sum(v[..., None] >= edges[1:-1], axis=-1)
        t = 2 * (v - edges[panel]) / jnp.diff(edges)[panel] - 1
        basis = [jnp.ones_like(t), t]
        for k in range(1, len(GAUSS_NODES) - 1):
            basis.append(((2 * k + 1) * t * basis[k] - k * basis[k - 1]) / (k + 1))
        return jnp.sum(self.series[panel] * jnp.stack(basis, axis=-1), axis=-1) - w
