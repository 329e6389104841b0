"""Joe's generator."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax.extend import (
    STIRLING,
    Interval,
    Stream,
    decay,
    eps,
    exp,
    log,
    log1mexp,
    log1p,
    log_decay_ratio,
    log_gap,
    log_minus_log,
    polynomial,
    tanh_sinh,
)
from lpjax.generators._discrete_frailty import DiscreteFrailtyGenerator, Expansion

_SHIFT = 9


def _log_gamma_ratio(z: Array, alpha: Array) -> Array:
    """log Γ(z - alpha)/Γ(z) for z >= 2. A difference of `lgamma` would cancel for large z."""
    above, below = jnp.ones_like(z), jnp.ones_like(z)
    far = z + _SHIFT
    step = 1 / far
    for i in range(_SHIFT):
        above, below = above * ((z + i) * step), below * ((z + i - alpha) * step)

    def remainder(inverse: Array) -> Array:
        return inverse * polynomial(STIRLING, inverse * inverse)

    main = (far - alpha - 0.5) * log1p(-alpha * step) + alpha * (1 - log(far))
    return log(above / below) + main + (remainder(1 / (far - alpha)) - remainder(step))


class Joe(DiscreteFrailtyGenerator):
    """φ(x) = 1 - (1 - e^-x)^(1/theta), for theta ≥ 1.

    At p = 1, theta = 1 is independence, and Kendall's tau is
    1 - 4 Σ 1/(k (theta k + 2)(theta k - theta + 2)) over k ≥ 1. The lower tail dependence is 0, and
    the upper is 2 - 2^(1/(p theta)). Gradients through `sample` go up to d = 1,000, and those
    through `expectation` to any dimension.
    """

    independent_at: ClassVar[float] = 1

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        return {"theta": Interval(1, note="theta >= 1")}

    def phi(self, log_x: Array, dim: int) -> Array:
        return decay(log_gap(log_x) * (-1 / self.theta))[1]

    def _expansion(self, log_x: Array, phi: Array, j: np.ndarray) -> Expansion:
        alpha, gap = 1 / self.theta, log_gap(log_x)
        log_y = -exp(log_x) - gap
        constants = jnp.cumprod(jnp.where(j == 2, 1, j - 1 - alpha) / j)
        first = (self.theta - 1) * alpha
        return Expansion(
            jnp.log(alpha) + log_y + alpha * gap, log_y, first, jnp.ones_like(first), constants
        )

    def log_inverse(self, u: Array, dim: int) -> Array:
        log_complement = self.theta * log1p(-u)
        return log_minus_log(log1mexp(log_complement), log_complement)

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        log_depth = jnp.log(self.theta) + log_minus_log(log_complement, log_u)
        return log_minus_log(log_gap(log_depth), self.theta * log_complement)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        return log_gap(log_x) / self.theta

    def has_frailty(self, dim: int) -> bool:
        return True

    def _log_count(self, level: Array) -> Array:
        """The log of the least k >= 1 for which Γ(k + 1 - alpha)/Γ(k + 1) is below e^-level."""
        # The ratio lies between (k + 1)^-alpha and k^-alpha, which leaves two candidates.
        log_guess, exact = self.theta * level, -math.log(eps(level))
        k = jnp.maximum(jnp.floor(exp(jnp.minimum(log_guess, exact))), 1)
        count = jnp.where(_log_gamma_ratio(k + 1, 1 / self.theta) < -level, k, k + 1)
        return jnp.where(log_guess < exact, log(count), log_guess)

    def end_rates(self, dim: int) -> tuple[Array, float]:
        return jnp.where(self.theta > 1, jnp.inf, 0), 1.0

    def tau(self, dim: int) -> Array:
        """1 - (2/theta) ∫ t (1 - t^b)/(b (1 - t)) dt, with b = 2/theta - 1."""
        rule = tanh_sinh(121, np.dtype(np.float64))
        near_one = rule.nodes > 0.5
        depth = -np.where(near_one, np.log1p(-rule.complements * near_one), np.log(rule.nodes))
        weights = rule.weights * depth / rule.complements
        depth, weights = (jnp.asarray(part, self.dtype) for part in (depth, weights))
        # Measured from theta = 1, where tau is 0, so that a small tau keeps its digits.
        first, here = (
            jnp.exp(log_decay_ratio(b * depth) - depth) for b in (1.0, 2 / self.theta - 1)
        )
        return (self.theta - 1 - 2 * jnp.sum(weights * (here - first))) / self.theta

    def draw_log_frailty(self, stream: Stream) -> Array:
        # Sibuya's law has P(M > k) = Γ(k + 1 - alpha)/(Γ(k + 1) Γ(1 - alpha)).
        rest = (self.theta - 1) / self.theta
        return self._log_count(stream.exponential(0) - lax.lgamma(rest))

    def draw_frailty_step(self, stream: Stream) -> tuple[Array, Array]:
        # At theta = 1, M is 1, yet P(M > m) has a derivative for every m. So m + 1 is drawn as M
        # given M > 1.
        alpha, rest = 1 / self.theta, (self.theta - 1) / self.theta
        log_next = self._log_count(stream.exponential(0) - lax.lgamma(1 + rest))
        log_next, exact = jnp.maximum(log_next, math.log(2)), -math.log(eps(log_next))
        log_m = log_next + log1mexp(-log_next)
        digamma = lax.digamma(jnp.exp(jnp.minimum(log_next, exact)) - alpha)
        sums = jnp.where(log_next < exact, digamma, log_next) - lax.digamma(1 + rest)
        return log_m, alpha * (1 + jnp.exp(-log_m)) * (1 + rest * sums)

    def tail_indices(self, dim: int) -> tuple[float, Array]:
        return jnp.inf, 1 / self.theta
