"""What Frank, Joe and Ali-Mikhail-Haq share: a frailty on the whole numbers.

Then φ(x) = g(exp(-x)), and t_k = x^k Σ_j A_kj b_j over j = 1..k, where A_kj is the coefficient of
s^k in (e^s - 1)^j and b_j = z^j g⁽ʲ⁾(z)/j!. In all three, b_j is a constant times the j-th power
of one odds y, so each term is a polynomial in y with no cancellation.
"""

import abc
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.checks import NotApplicableError
from lpjax._numerics.elementary import at_least, eps, leading, tiny
from lpjax._numerics.logsums import LOG_ZERO, log_sum_exp, log_weighted_sum
from lpjax.generators._base import Generator


class Expansion(NamedTuple):
    """b_1 = lead, and b_j = lead first y constants[j - 2] (later y)^(j-2) from j = 2 on.

    `first` and `later` stay out of the logs, because they are 0 at independence.
    """

    log_lead: Array
    log_y: Array
    first: Array
    later: Array
    constants: Array


@functools.cache
def _log_table(order: int) -> np.ndarray:
    """log A_kj at [k - 1, j - 1], by A_kj = (A_(k-1)j + A_(k-1)(j-1)) j/k."""
    table = np.full((order + 1, order + 1), -np.inf)
    table[0, 0] = 0
    for k in range(1, order + 1):
        table[k, 1:] = np.logaddexp(table[k - 1, 1:], table[k - 1, :-1]) + np.log(
            np.arange(1, order + 1) / k
        )
    return np.maximum(table[1:, 1:], LOG_ZERO)


def _log_polynomials(log_table: Array, log_y: Array) -> Array:
    """log Σ_i exp(log_table[n, i]) y^i, for each row n of a lower triangular table."""
    size = len(log_table)
    degrees = leading(np.arange(size), log_y)
    if math.lgamma(size + 3) > math.log(eps(log_y) / tiny(log_y)):
        # The coefficients span more than a float can: one sum in logs for each row.
        @loops.recomputed
        def one_row(row: Array) -> Array:
            return log_sum_exp(leading(row, log_y) + degrees * log_y)

        return lax.map(one_row, log_table)
    # Otherwise two matrix products: in powers of y up to 1, and in powers of 1/y above.
    n, i = np.indices((size, size))
    table = jnp.exp(log_table)
    reversed_table = jnp.where(i <= n, table[n, n - i], 0)
    large = log_y > 0
    powers = jnp.exp(degrees * jnp.where(large, -log_y, log_y))
    rising, falling = (
        jnp.tensordot(t, powers, 1, precision="highest") for t in (table, reversed_table)
    )
    return log(jnp.where(large, falling, rising)) + degrees * jnp.where(large, log_y, 0)


class CountingGenerator(Generator):
    has_whole_frailty: ClassVar[bool] = True
    max_order: ClassVar[float] = 1000
    independent_at: ClassVar[float] = 0
    """The theta for which M is 1."""

    theta: Array

    def __init__(self, theta: ArrayLike) -> None:
        self._set_parameters(theta=theta)

    @abc.abstractmethod
    def _expansion(self, log_x: Array, phi: Array, j: np.ndarray) -> Expansion:
        """The factors of b_1, and of b_j for the given j = 2, 3, ..."""

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return log(at_least(self.phi(log_x, dim), tiny(log_x)))

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        if order > self.max_order:
            raise NotApplicableError(
                f"dim = {dim}: gradients of {type(self).__name__} go up to dim = {self.max_order}"
            )
        table = _log_table(order).astype(log_x.dtype)
        phi = fusion_barrier(self.phi(log_x, dim))
        b = self._expansion(log_x, phi, np.arange(2, order + 1, dtype=log_x.dtype))
        sums, rest = leading(table[:, 0], log_x), []
        if order > 1:
            scaled = jnp.log(b.constants) + table[:, 1:]
            rest.append((b.first, leading(scaled[:, 0], log_x) + b.log_y))
            if order > 2:
                log_later = jnp.log(at_least(b.later, 1e3 * math.sqrt(tiny(log_x))))
                higher = _log_polynomials(scaled[2:, 1:], b.log_y + log_later) + 2 * b.log_y
                absent = jnp.full((2, *log_x.shape), LOG_ZERO, log_x.dtype)
                rest.append((b.first * b.later, jnp.concatenate([absent, higher])))
            sums = log_weighted_sum(sums, rest)
        terms = leading(np.arange(1, order + 1), log_x) * log_x + b.log_lead + sums
        return jnp.concatenate([log(at_least(phi, tiny(phi)))[None], terms])

    def for_slopes(self) -> Generator:
        # At independence M > 1 has no mass, yet mass sets out for it. A trace keeps its terms.
        excess, step = lax.stop_gradient(self.theta) - self.independent_at, eps(self.theta)
        nudge = jnp.where((excess >= 0) & (excess < step), step - excess, 0)
        return jax.tree.map(lambda theta: theta + nudge, self)

    def has_frailty(self, dim: int) -> bool | Array:
        return dim > 2 or self.theta >= 0

    def tail_indices(self, dim: int) -> tuple[Array | float, Array | float]:
        return jnp.inf, 1.0
