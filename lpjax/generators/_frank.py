"""Frank's generator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax.extend import (
    Interval,
    Stream,
    at_least,
    at_most,
    bernoulli,
    decay,
    eps,
    exp,
    inside_unit_interval,
    log,
    log1mexp,
    log1p,
    log1p_over,
    log_decay_ratio,
    log_gap,
    log_geometric,
    log_minus_log,
    log_positive,
    polynomial,
    tiny,
)
from lpjax.generators._discrete_frailty import DiscreteFrailtyGenerator, Expansion


class Frank(DiscreteFrailtyGenerator):
    """φ(x) = -log(1 - (1 - e^-theta) e^-x)/theta, for theta ≥ 0, or any theta if d = 2.

    At p = 1, theta = 0 is independence, and Kendall's tau is 1 - 4 (1 - D(theta))/theta for the
    first Debye function D. The lower tail dependence is 0, and the upper is 2 - 2^(1/p).
    Gradients through `sample` go up to d = 1,000, and those through `expectation` to any
    dimension.
    """

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        negative = Interval(0, note="theta < 0 needs dim = 2")
        return {"theta": Interval() if dim == 2 else negative}

    def phi(self, log_x: Array, dim: int) -> Array:
        # 1 - z = (1 - e^-x) + e^(-theta - x). Where both parts are far below 1, or the second is
        # far above, a common factor comes out first.
        theta, reach = self.theta, 1 - math.log(eps(log_x))
        lift = at_least(jnp.where(-log_x < theta, -log_x, theta) - reach, 0)
        x = exp(log_x + lift)
        exponent = lift - theta - x
        (power, gap), tilted = decay(x), exp(at_most(exponent, reach))
        # Near z = 0 the sum would round z away, so z/theta is formed on its own.
        size = jnp.where(theta < 0, -theta, theta)
        share = jnp.exp(log_decay_ratio(size)) * jnp.where(theta < 0, tilted, power)
        near = size * share < 0.5
        far = (lift - at_least(exponent - reach, 0) - log_positive(gap + tilted)) / jnp.where(
            size < 0.25, 1, theta
        )
        return jnp.where(near, log1p_over(-theta, jnp.where(near, share, 0)), far)

    def _expansion(self, log_x: Array, phi: Array, j: np.ndarray) -> Expansion:
        x = exp(log_x)
        log_lead = log_decay_ratio(self.theta) - x + self.theta * phi
        return Expansion(log_lead, log_lead, self.theta, self.theta, jnp.asarray(1 / j))

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        terms = super().log_terms(log_x, order, dim)
        if dim > 2 or order < 2:
            return terms
        # t_2/t_1 is x (1 + y)/2, and for very negative theta only this form of 1 + y is accurate.
        return terms.at[2].set(terms[1] + log_x - math.log(2) + self.theta * jnp.exp(terms[0]))

    def log_inverse(self, u: Array, dim: int) -> Array:
        both = jnp.stack([u, 1 - u])
        return self._log_inverse(both, log(both))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        logs = jnp.stack([log_u, log_complement])
        return self._log_inverse(jnp.exp(logs), logs)

    def _log_inverse(self, both: Array, logs: Array) -> Array:
        """From u and 1 - u, and their logs. Powers of e^|theta| cancel on paper, not in floats."""
        negative = self.theta < 0
        size = jnp.where(negative, -self.theta, self.theta)
        log_ratio, log_rest = logs + log_decay_ratio(size * both) - log_decay_ratio(size)
        return log_minus_log(
            log_ratio - jnp.where(negative, size, 0) * both[1],
            log_rest - jnp.where(negative, 0, size) * both[0],
        )

    def log_complement(self, log_x: Array, dim: int) -> Array:
        # 1 - φ is log(1 + y)/theta, for y = (e^theta - 1)(1 - e^-x).
        theta, gap, phi = self.theta, log_gap(log_x), self.phi(log_x, dim)
        log_share = log_decay_ratio(-theta) + gap
        # Below the floor y changes no digit, and second derivatives would overflow.
        least = math.log(eps(log_x)) - 4 - jnp.log1p(jnp.abs(theta))
        y = theta * jnp.exp(at_most(jnp.where(log_share < least, least, log_share), 1))
        near = jnp.abs(y) < 0.5
        near_ratio = log1p_over(jnp.where(near, y, 0), jnp.ones_like(y))
        growth = jnp.logaddexp(-exp(log_x), theta + gap)
        ratio = jnp.where(near, near_ratio, growth / jnp.where(near, 1, theta))
        upper = log(ratio) + jnp.where(near, log_share, 0)
        return jnp.where(phi < 0.5, log1p(-at_most(phi, 0.5)), upper)

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        # For negative theta, theta φ' is y/(1 + y) with y = (e^-theta - 1) e^-x.
        theta, x = at_most(self.theta, -1), exp(log_x)
        plateau = -jax.nn.softplus(x + theta - log1mexp(theta))
        return jnp.where(self.theta < -1, plateau, super().log_relative_slope(log_x, dim))

    def end_rates(self, dim: int) -> tuple[Array, float]:
        return log_decay_ratio(-self.theta), 1.0

    def tau(self, dim: int) -> Array:
        """An odd function: by its power series near 0, and by a sum of exponentials beyond."""
        near = jnp.abs(self.theta) < 2
        small, size = jnp.where(near, self.theta, 0), jnp.where(near, 2, jnp.abs(self.theta))
        series = [float(4 * bernoulli(n) / math.factorial(n + 1)) for n in range(2, 38, 2)]
        k, inverse = np.arange(1, 21, dtype=self.dtype), 1 / size
        debye = math.pi**2 / 6 * inverse - jnp.sum(jnp.exp(-k * size) * (1 + inverse / k) / k)
        far = jnp.sign(self.theta) * (1 - 4 * inverse * (1 - debye))
        return jnp.where(near, small * polynomial(series, small * small), far)

    def draw_log_frailty(self, stream: Stream) -> Array:
        # The logarithmic law is geometric, given a uniform share of theta (Kemp, 1981).
        share = jnp.maximum(self.theta * stream.uniform(0), tiny(self.theta))
        return log_geometric(stream.exponential(1), log_minus_log(log1mexp(-share), -share))

    def draw_frailty_step(self, stream: Stream) -> tuple[Array, Array]:
        # Given the share u, P(M > m) is (1 - e^(-theta u))^m.
        return self.draw_log_frailty(stream), stream.uniform(0)

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        # In two dimensions, -φ'(R) is a uniform share of -φ'(Z_1).
        u, share = stream.uniform(0), stream.uniform(1)
        level = log1p_over(self.theta, share * u * jnp.exp(log_decay_ratio(-self.theta * u)))
        return self.log_inverse(inside_unit_interval(level), dim)
