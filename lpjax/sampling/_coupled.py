"""Draws for `expectation`: beside each row, further rows that measure what its path leaves out.

They share all other randomness with the row, so their terms cancel most of its noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._numerics.random import Stream
from lpjax.sampling._vp import log_vp_factors


class SwitchedVp(NamedTuple):
    """log V_p, and the same with one factor set to 1 and to its beta variate.

    Factor j is 1 with probability q, so the derivative in q sums one difference for each j. That
    difference is of size 1/j: j is drawn in proportion, which bounds the variance.
    """

    log_v: Array
    on: Array
    off: Array
    j: Array
    total: float
    """The sum of 1/j."""

    @staticmethod
    def draw(stream: Stream, q: Array, layout: Layout) -> "SwitchedVp":
        factors = log_vp_factors(stream.split(0), q, layout, layout.dim)
        sums = np.cumsum(1 / np.arange(1, layout.dim)).astype(q.dtype)
        passed = layout.along(sums) < stream.uniform(0) * sums[-1]
        j = 1 + layout.reduce(jnp.add, passed.astype(q.dtype))
        others = layout.reduce(
            jnp.add, jnp.where(layout.columns(1).astype(q.dtype) == j, 0, factors)
        )
        off = others - stream.exponential(1) / j
        return SwitchedVp(layout.reduce(jnp.add, factors), others, off, j, float(sums[-1]))


def draw_log_simplex(stream: Stream, layout: Layout) -> tuple[Array, Array]:
    """log U, and the log of the sum of the exponentials behind it."""
    exponentials = stream.exponential(layout.columns())
    log_sum = log_positive(layout.reduce(jnp.add, exponentials))
    return log_positive(exponentials) - log_sum, log_sum
