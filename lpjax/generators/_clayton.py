"""Clayton's generator, for either sign of theta."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax.extend import (
    Interval,
    Stream,
    at_least,
    at_most,
    cond,
    decay,
    eps,
    exp,
    exponential_sum,
    floored,
    log,
    log1mexp,
    log1p,
    log1p_over,
    log_decay_ratio,
    log_gap,
    log_huge,
    log_minus_log,
    log_positive,
    log_products,
    log_unit_gamma,
    negative_log,
    polynomial,
    power_terms,
    product_above_minus_one,
    tiny,
)
from lpjax.generators._base import Generator, Result
from lpjax.generators._extremal import log_complement_of_power, log_decay_length_of_power, log_room

# Up to this dimension, d exponentials cost less than one gamma variate by rejection.
_FEW = 12


def _slack(theta: Array, dim: int) -> Array:
    """1 + (dim - 1) theta: 0 at the float nearest to the lower bound, and accurate above it."""
    bound = float(np.asarray(-1 / (dim - 1), theta.dtype))
    residual = float(1 + (dim - 1) * Fraction(bound))
    return jnp.where(theta <= bound, 0, (dim - 1) * (theta - bound) + residual)


def _rates(theta: Array, count: int, dim: int) -> Array:
    """1 + k theta for k = 0, ..., count - 1."""
    k = jnp.arange(count, dtype=theta.dtype)
    return jnp.where(k == dim - 1, _slack(theta, dim), 1 + k * theta)


class Clayton(Generator):
    """φ(x) = (1 + theta x)₊^(-1/theta), for theta ≥ -1/(d-1). At 0 it is exp(-x).

    At p = 1 Kendall's tau is theta/(theta + 2). The lower tail dependence is 2^(-1/(p theta)) for
    theta > 0 and else 0, and the upper is 2 - 2^(1/p). A negative theta has a bounded support.

    On its lower bound, the float nearest to -1/(d - 1) in the precision of the points, the copula
    has no density. That is refused, or NaN if traced. The next float above has one.
    """

    theta: Array

    def __init__(self, theta: ArrayLike) -> None:
        self._set_parameters(theta=theta)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        note = "theta >= -1/(dim - 1)"
        return {"theta": Interval(-1 / (dim - 1), note=note, full_support_above=0)}

    def _split(self, log_x: Array) -> tuple[Array, Array]:
        """Split log x where 1 + theta x equals theta x to rounding, so that nothing overflows.

        Returns the part below that point, and the part above it divided by theta.
        """
        large = self.theta > math.sqrt(tiny(log_x))
        theta = jnp.where(large, self.theta, 1)
        knee = jnp.where(large, 1 - math.log(eps(log_x)) - jnp.log(theta), log_huge(log_x))
        return at_most(log_x, knee), jnp.where(log_x > knee, log_x - knee, 0) / theta

    def log_phi(self, log_x: Array, dim: int) -> Array:
        below, above = self._split(log_x)
        x = exp(below)
        inside = -(log1p_over(self.theta, x) + above)
        return jnp.where(self.theta * x <= -1, -jnp.inf, inside)

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        # t_(k+1)/t_k is (1 + k theta)/(k + 1) times the odds x/(1 + theta x). A large theta moves
        # into the odds: else the rounding of large logs would be most of the derivative in theta.
        large, counts = self.theta > 1, np.arange(1, order + 1, dtype=log_x.dtype)
        scale = jnp.where(large, self.theta, 1)
        scaled = 1 + (1 / scale - 1) / counts
        plain = _rates(self.theta, order, dim) / (scale * counts)
        coefficients = log_products(jnp.where(large & (counts > 1), scaled, plain))
        below, _ = self._split(log_x)
        y = product_above_minus_one(self.theta, jnp.exp(below))
        far = large & (y > 1)
        inverted = jnp.where(far, 1 / jnp.where(far, y, 1), y)
        log_odds = jnp.where(far, 0, below + jnp.log(scale)) - log1p(inverted)
        return power_terms(coefficients, log_odds, self.log_phi(log_x, dim))

    def has_frailty(self, dim: int) -> bool | Array:
        return self.theta >= 0

    def prefers_frailty(self, dim: int) -> bool | Array:
        return dim > _FEW and self.theta >= 0

    def draw_log_frailty(self, stream: Stream) -> Array:
        return log_unit_gamma(stream, jnp.abs(self.theta))

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        # log(1 + theta R) is theta times a sum of exponentials with the rates 1 + k theta.
        size = jnp.maximum(jnp.abs(self.theta), eps(self.theta) ** 2)
        total = exponential_sum(stream, size / _rates(self.theta, dim, dim))
        return jnp.where(self.theta > 0, total, 0) + log_positive(-jnp.expm1(-total) / size)

    def log_radius_end(self, dim: int) -> Array:
        bounded = self.theta < 0
        return jnp.where(bounded, -jnp.log(jnp.where(bounded, -self.theta, 1)), jnp.inf)

    def has_atom(self, dim: int) -> Array:
        return _slack(self.theta, dim) == 0

    def beta_shape(self, dim: int) -> Array:
        # Only values below 1 matter, so a small or positive theta gets a constant.
        return -1 / at_most(self.theta, -1 / (dim + 1)) - (dim - 1)

    def mean_log_radius(self, dim: int) -> tuple[Array, Array]:
        # Either sign of theta gives Stirling's series for the digamma function.
        narrow = jnp.abs(self.theta) < 0.1
        series = [0, 1 / 2, 1 / 12, 0, -1 / 120, 0, 1 / 252, 0, -1 / 240, 0, 1 / 132]
        erlang = lax.digamma(jnp.asarray(dim, self.theta.dtype))
        return erlang + polynomial(series, jnp.where(narrow, self.theta, 0)), narrow

    def log_inverse(self, u: Array, dim: int) -> Array:
        depth = negative_log(u)
        return log(depth) + log_decay_ratio(-self.theta * depth)

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_minus_log(log_u, log_complement) + log_decay_ratio(self.theta * log_u)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        # Up to here 1 - φ(x) is x, to rounding.
        least = math.log(eps(log_x)) - 4 - jnp.log1p(jnp.abs(self.theta))
        log_phi = floored(self.log_phi(jnp.where(log_x < least, least, log_x), dim))
        return jnp.where(log_x < least, log_x, log1mexp(log_phi))

    def complement(self, log_x: Array, dim: int) -> Array:
        return decay(-floored(self.log_phi(log_x, dim)))[1]

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        depth = fall / (1 + order * self.theta)
        log_level = -self.theta * floored(self.log_phi(log_x, dim))
        return log_level + log(depth) + log_decay_ratio(-self.theta * depth)

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        return (1 + self.theta) * floored(self.log_phi(log_x, dim))

    def on_best_scale(
        self, dim: int, function: Callable[[Generator, Any], Result], points: Any
    ) -> Result:
        # The scale -1/theta has no limit at 0, but near there the support's edge is out of reach.
        switch = -min(0.01, 0.5 / (dim - 1))
        bounded = self.theta < switch
        near_zero = jax.tree.map(lambda theta: jnp.where(bounded, 0, theta), self)
        return cond(
            bounded,
            lambda: function(_BoundedClayton(at_most(self.theta, switch)), points),
            lambda: function(near_zero, points),
        )

    def end_rates(self, dim: int) -> tuple[float, Array]:
        return 0.0, jnp.where(self.theta > 0, 0, jnp.where(self.theta < 0, jnp.inf, 1))

    def tau(self, dim: int) -> Array:
        return self.theta / (self.theta + 2)

    def tail_indices(self, dim: int) -> tuple[Array, float]:
        heavy = self.theta > eps(self.theta)
        return jnp.where(heavy, 1 / jnp.where(heavy, self.theta, 1), jnp.inf), 1.0


class _BoundedClayton(Generator):
    """φ(x) = (1 - x)₊^(-1/theta), for theta < 0: the same copula, with its support ending at 1.

    Near the end log x is minus the distance to it, which therefore keeps all its digits.
    """

    ends_at_one: ClassVar[bool] = True

    theta: Array

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return jnp.where(log_x >= 0, -jnp.inf, log_room(log_x) * (-1 / self.theta))

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        k = jnp.arange(order, dtype=log_x.dtype)
        ratios = at_least(_rates(self.theta, order, dim), tiny(log_x)) / (-self.theta * (k + 1))
        return power_terms(log_products(ratios), log_x - log_room(log_x), self.log_phi(log_x, dim))

    def log_inverse(self, u: Array, dim: int) -> Array:
        return log1mexp(-self.theta * log(u))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        return log_gap(jnp.log(-self.theta) + log_minus_log(log_u, log_complement))

    def log_complement(self, log_x: Array, dim: int) -> Array:
        return log_complement_of_power(log_x, -jnp.log(-self.theta))

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        return log_decay_length_of_power(log_x, -1 / self.theta - order, fall)

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        return jnp.where(log_x >= 0, -jnp.inf, log_room(log_x) * ((1 + self.theta) / -self.theta))

    def log_radius_end(self, dim: int) -> float:
        return 0.0

    def end_rates(self, dim: int) -> tuple[Array, float]:
        return -jnp.log(-self.theta), jnp.inf
