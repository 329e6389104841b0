"""A generator and a kind of copula, written with the hooks that the second release documents."""

import jax
import jax.numpy as jnp

import lpjax
from lpjax import extend


class TwoRates(lpjax.generators.Generator):
    """φ(x) = (e^-x + e^(-theta x))/2, whose frailty is 1 or theta."""

    theta: jax.Array

    @classmethod
    def ranges(cls, dim):
        return {"theta": lpjax.Interval(low=1, note="the faster rate")}

    def log_phi(self, log_x, dim):
        return self.log_terms(log_x, 0, dim)[0]

    def log_terms(self, log_x, order, dim):
        first, second = (
            extend.power_terms(-extend.log_factorials(order + 1), at, -extend.exp(at))
            for at in (log_x, log_x + jnp.log(self.theta))
        )
        return jnp.logaddexp(first, second) - jnp.log(2)

    def has_frailty(self, dim):
        return True

    def prefers_frailty(self, dim):
        return True

    def draw_log_frailty(self, stream):
        return jnp.where(stream.uniform(0) < 0.5, 0, jnp.log(self.theta))

    def has_digits(self, log_x, dim):
        return True

    def term_cost(self, dim):
        return 2 * dim


class Blend(lpjax.Copula):
    """C(u, v) = uv (1 + theta (1 - u)(1 - v)), with the optional kernels."""

    theta: jax.Array
    dim: int = lpjax.static(default=2)

    def ranges(self):
        return {"theta": lpjax.Interval(-1, 1, low_open=False, high_open=False)}

    def _quantile(self, u, w):
        tilt = self.theta * (1 - 2 * u)
        return 2 * w / (1 + tilt + jnp.sqrt((1 + tilt) ** 2 - 4 * tilt * w))

    def draw_row(self, key, dtype):
        u, w = jax.random.uniform(key, (2,), dtype)
        return jnp.stack([u, self._quantile(u, w)])

    def cdf_kernel(self, u):
        return u[0] * u[1] * (1 + self.theta * (1 - u[0]) * (1 - u[1]))

    def logpdf_kernel(self, u):
        return self.log_partial_kernel(u, True)

    def log_partial_kernel(self, u, seen):
        plain, bent = jnp.where(seen, 1, u), jnp.where(seen, 1 - 2 * u, u * (1 - u))
        return jnp.log(plain.prod(axis=0) + self.theta * bent.prod(axis=0))

    def rosenblatt_kernel(self, u):
        return jnp.stack([u[0], u[1] * (1 + self.theta * (1 - 2 * u[0]) * (1 - u[1]))])

    def conditional_kernel(self, values, given):
        (known,) = given
        return values.at[1 - known].set(self._quantile(values[known], values[1 - known]))

    def edge_slopes_kernel(self, u):
        return jax.grad(lambda points: self.cdf_kernel(points).sum())(u)

    def tau_formula(self):
        return 2 * self.theta / 9

    def tail_dependence_formula(self):
        return 0 * self.theta, 0 * self.theta

    def opposite_tails_formula(self):
        return 0 * self.theta

    def sample_coupled(self, key, n, *, start=0, dtype=None):
        """Terms that are no part of this law, so that the result shows that they were added."""
        rows = self.sample(key, n, start=start, dtype=dtype)
        fixed = jax.lax.stop_gradient(rows)
        nudge = extend.Nudge(parameter=self.theta, rows=fixed, direction=1 - fixed)
        jump = extend.Jump(parameter=self.theta, weight=fixed[:, 0], on=fixed, off=fixed / 2)
        return extend.Coupled(rows, nudges=(nudge,), jumps=(jump,))
