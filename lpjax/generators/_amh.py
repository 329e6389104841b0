"""The generator of Ali, Mikhail and Haq."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax.extend import (
    Interval,
    Stream,
    decay,
    eps,
    exp,
    log,
    log1p,
    log_gap,
    log_geometric,
    log_softplus,
    polynomial,
)
from lpjax.generators._discrete_frailty import DiscreteFrailtyGenerator, Expansion


class AMH(DiscreteFrailtyGenerator):
    """φ(x) = (1 - theta)/(e^x - theta), for 0 ≤ theta < 1, or from -1 if d = 2.

    At p = 1, theta = 0 is independence, and Kendall's tau is
    1 - 2 (theta + (1 - theta)² log(1 - theta))/(3 theta²). The lower tail dependence is 0, and the
    upper is 2 - 2^(1/p). Gradients through `sample` go up to d = 1,000, and those through
    `expectation` to any dimension.
    """

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        low, note = (-1, "") if dim == 2 else (0, "theta < 0 needs dim = 2")
        return {"theta": Interval(low, 1, high_open=True, note=note)}

    def _parts(self, log_x: Array) -> tuple[Array, Array, Array]:
        """x, e^-x and 1 - theta e^-x."""
        x = exp(log_x)
        power, gap = decay(x)
        return x, power, (1 - self.theta) + self.theta * gap

    def phi(self, log_x: Array, dim: int) -> Array:
        _, power, rest = self._parts(log_x)
        return (1 - self.theta) * power / rest

    def _expansion(self, log_x: Array, phi: Array, j: np.ndarray) -> Expansion:
        x, _, rest = self._parts(log_x)
        log_lead = jnp.log1p(-self.theta) - x - 2 * log(rest)
        return Expansion(log_lead, -x - log(rest), self.theta, self.theta, jnp.ones_like(j))

    def log_inverse(self, u: Array, dim: int) -> Array:
        # The derivative of the odds themselves would overflow near u = 0.
        return self.log_inverse_from_logs(log(u), log1p(-u), dim)

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_softplus(jnp.log1p(-self.theta) + log_complement - log_u)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        # The odds φ/(1 - φ) are (1 - theta)/(e^x - 1).
        return -jax.nn.softplus(jnp.log1p(-self.theta) - self._parts(log_x)[0] - log_gap(log_x))

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        x = self._parts(log_x)[0]
        return -x - 2 * log1p(self.theta / (1 - self.theta) * decay(x)[1])

    def end_rates(self, dim: int) -> tuple[Array, float]:
        return -jnp.log1p(-self.theta), 1.0

    def tau(self, dim: int) -> Array:
        near = jnp.abs(self.theta) < 0.5
        series = [4 / (3 * k * (k + 1) * (k + 2)) for k in range(1, 48)]
        theta = jnp.where(near, 0.5, self.theta)
        closed = 1 - 2 * (theta + (1 - theta) ** 2 * jnp.log1p(-theta)) / (3 * theta**2)
        return jnp.where(near, self.theta * polynomial(series, self.theta), closed)

    def draw_log_frailty(self, stream: Stream) -> Array:
        return log_geometric(stream.exponential(0), jnp.log(-jnp.log(self.theta)))

    def draw_frailty_step(self, stream: Stream) -> tuple[Array, Array]:
        # P(M > m) is theta^m.
        return self.draw_log_frailty(stream), 1 / (1 - self.theta) + stream.zeros()

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        # In two dimensions, -φ'(R) is a uniform share of -φ'(Z_1): a quadratic in e^-R.
        theta, u = self.theta, stream.uniform(0)
        level = stream.uniform(1) * u * (1 - theta + theta * u) / (1 - theta) ** 2
        root = jnp.sqrt(jnp.maximum(1 + 4 * theta * level, 0))
        return log(jnp.maximum(log((1 + 2 * theta * level + root) / (2 * level)), eps(u)))
