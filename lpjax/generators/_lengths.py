"""The step over which a derivative of φ falls by a given factor, by a search."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import at_least, eps, leading, or_nan, tiny
from lpjax._numerics.logsums import floored, unfloored
from lpjax._numerics.roots import find_root

if TYPE_CHECKING:
    from lpjax.generators._base import Generator


def log_decay_length(
    generator: "Generator", log_x: Array, order: Array, fall: Array, dim: int
) -> Array:
    def pick(terms: Array, k: Array) -> Array:
        return jnp.sum(jnp.where(leading(np.arange(len(terms)), k) == k, floored(terms), 0), axis=0)

    terms = generator.log_terms(log_x, dim, dim)
    here = pick(terms, order)
    inside, noise = unfloored(here) > -jnp.inf, 1 + jnp.abs(here) + order * jnp.abs(log_x)

    def shortfall(log_step: Array) -> Array:
        growth = jnp.logaddexp(0, log_step - log_x)
        there = pick(generator.log_terms(log_x + growth, dim - 1, dim), order)
        fallen = here - there + order * growth
        # Within the rounding of the logs a search would only wander.
        met = ~inside | (jnp.abs(fallen - fall) < 2 * eps(fall) * noise)
        return jnp.where(met, 0, log(fall) - log(at_least(fallen, tiny(fall))))

    # The step at a constant rate, which is right for a fall that is lost in that rounding.
    log_ratio = log(fall / (order + 1)) + here - pick(terms, order + 1)
    start = log_x + jnp.where(log_ratio < 1e20, log_ratio, 0)
    found = jnp.where(inside, find_root(shortfall, start), log_x + 2 * math.log(eps(fall)))
    return or_nan(generator.has_digits(log_x, dim) & (log_x == log_x), found)
