"""Primitives for the families' formulas, each of which is one stage of work on a CPU.

They hold the calls of `settle`, so that a family need not know of it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.backend import settle
from lpjax._numerics.blocks import Layout
from lpjax._numerics.elementary import at_most, leading, log_huge
from lpjax._numerics.logarithm import fast_exp, log
from lpjax._numerics.streams import Stream, minus_log


def exp(x: Array) -> Array:
    """exp(x), held just short of overflow."""
    return settle(fast_exp(at_most(x, log_huge(x))))


def negative_log(u: Array, complement: Array | None = None) -> Array:
    """-log u. Given 1 - u as well, it keeps its digits near u = 1."""
    return settle(-log(u) if complement is None else minus_log(settle(u), complement))


def power_terms(log_coefficients: Array | np.ndarray, log_base: Array, log_factor: Array) -> Array:
    """log(coefficients[k] base^k factor) for k = 0, 1, ... on a new first axis."""
    log_base, log_factor = settle((log_base, log_factor))
    coefficients = leading(settle(jnp.asarray(log_coefficients, log_base.dtype)), log_base)
    if len(log_coefficients) <= 2:
        # Reverse mode would sum over the new axis, and a CPU is slow at so short a sum.
        return jnp.stack([c + k * log_base + log_factor for k, c in enumerate(coefficients)])
    powers = leading(np.arange(len(log_coefficients)), log_base) * log_base[None]
    return coefficients + powers + log_factor[None]


def exponential_sum(stream: Stream, scales: Array) -> Array:
    """Σ scales[k] E_k for each stream, with one unit exponential for each column of a row."""
    layout = Layout(len(scales))
    terms = stream.exponential(layout.columns()) * jnp.expand_dims(settle(scales), 1 - layout.axis)
    return layout.reduce(jnp.add, settle(terms))
