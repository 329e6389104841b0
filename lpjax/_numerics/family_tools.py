"""Primitives for the families' formulas, each of which is one stage of work on a CPU.

They hold the calls of `fusion_barrier`, so that a family need not know of it.
"""

import functools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, cumulative
from lpjax._backend.logarithm import log, log_positive
from lpjax._backend.tuning import fusion_barrier, own_buffer, spread, tangent_barrier
from lpjax._numerics.elementary import at_most, eps, leading, log_huge, tiny
from lpjax._numerics.logsums import log_sum_exp
from lpjax._numerics.random import Stream, minus_log


def exp(x: Array) -> Array:
    """exp(x), held just short of overflow."""
    return fusion_barrier(jnp.exp(at_most(x, log_huge(x))))


def negative_log(u: Array, complement: Array | None = None) -> Array:
    """-log u. Given 1 - u as well, it keeps its digits near u = 1."""
    return fusion_barrier(
        -log(u) if complement is None else minus_log(fusion_barrier(u), complement)
    )


def log_products(ratios: Array) -> Array:
    """The logs of 1, ratios[0], ratios[0] ratios[1] and so on, for `power_terms`."""
    logs = jnp.where(ratios > 0, log_positive(ratios), -jnp.inf)
    # However short they are, XLA must not repeat the sums for each row.
    return own_buffer(cumulative(jnp.pad(tangent_barrier(logs), (1, 0))))


def power_terms(log_coefficients: Array | np.ndarray, log_base: Array, log_factor: Array) -> Array:
    """log(coefficients[k] base^k factor) for k = 0, 1, ... on a new first axis."""
    log_base, log_factor = fusion_barrier((log_base, log_factor))
    coefficients = leading(fusion_barrier(jnp.asarray(log_coefficients, log_base.dtype)), log_base)
    if len(log_coefficients) <= 2:
        # Reverse mode would sum over the new axis, and a CPU is slow at so short a sum.
        return jnp.stack([c + k * log_base + log_factor for k, c in enumerate(coefficients)])
    orders = leading(np.arange(len(log_coefficients)), log_base)
    shaped = orders + log_base
    return coefficients + orders * spread(log_base[None], shaped) + spread(log_factor[None], shaped)


def log_polynomials(log_table: Array, log_y: Array) -> Array:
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


def exponential_sum(stream: Stream, scales: Array) -> Array:
    """Σ scales[k] E_k for each stream, with one unit exponential for each column of a row."""
    layout = Layout(len(scales))
    terms = stream.exponential(layout.columns()) * jnp.expand_dims(
        fusion_barrier(scales), 1 - layout.axis
    )
    return layout.reduce(jnp.add, fusion_barrier(terms))


@functools.cache
def bernoulli(index: int) -> Fraction:
    if index == 0:
        return Fraction(1)
    earlier = sum((math.comb(index + 1, k) * bernoulli(k) for k in range(index)), Fraction())
    return -earlier / (index + 1)
