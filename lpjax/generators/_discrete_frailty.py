"""The derivatives of a generator whose frailty M is discrete: Frank, Joe and Ali-Mikhail-Haq.

Such a generator is φ(x) = g(e^-x), where g(z) = E z^M is the probability generating function of M.
Its terms t_k(x) = (-x)^k φ⁽ᵏ⁾(x)/k! follow from those of g by Faà di Bruno's formula:

    t_k(x) = x^k Σ A_kj b_j over j = 1, ..., k,    with b_j = z^j g⁽ʲ⁾(z)/j! at z = e^-x.

A_kj = j! S(k, j)/k!, with the Stirling numbers S of the second kind, is the same for every family.
A family gives its b_j as an `Expansion`. In all three, b_j is a constant times the j-th power of
one function y of x. So t_k is a polynomial in y, in which nothing cancels if there is a frailty.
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

from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.checks import NotApplicableError
from lpjax._numerics.elementary import at_least, eps, leading, tiny
from lpjax._numerics.family_tools import log_polynomials
from lpjax._numerics.logsums import LOG_ZERO, log_weighted_sum
from lpjax.generators._base import Generator


class Expansion(NamedTuple):
    """The b_j of a family, as a product of factors.

        b_1 = lead,    b_j = lead · first · y · constants[j - 2] · (later · y)^(j-2) for j ≥ 2.

    `first` and `later` are not logs, because they are 0 at independence and may be negative.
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


class DiscreteFrailtyGenerator(Generator):
    """A family gives `phi` and `_expansion`."""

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
                higher = log_polynomials(scaled[2:, 1:], b.log_y + log_later) + 2 * b.log_y
                absent = jnp.full((2, *log_x.shape), LOG_ZERO, log_x.dtype)
                rest.append((b.first * b.later, jnp.concatenate([absent, higher])))
            sums = log_weighted_sum(sums, rest)
        terms = leading(np.arange(1, order + 1), log_x) * log_x + b.log_lead + sums
        return jnp.concatenate([log(at_least(phi, tiny(phi)))[None], terms])

    def for_slopes(self) -> Generator:
        # At independence P(M > 1) is 0, but its derivative is not. A theta one rounding error
        # further keeps the terms for M > 1 from underflowing.
        excess, step = lax.stop_gradient(self.theta) - self.independent_at, eps(self.theta)
        shift = jnp.where((excess >= 0) & (excess < step), step - excess, 0)
        return jax.tree.map(lambda theta: theta + shift, self)

    def has_frailty(self, dim: int) -> bool | Array:
        return dim > 2 or self.theta >= 0

    def tail_indices(self, dim: int) -> tuple[Array | float, Array | float]:
        return jnp.inf, 1.0
