"""Between the unit cube, in either form of a point, and a generator's own scale."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.logsums import Points, Tails, floored
from lpjax.generators import Generator


def searches(generator: Generator) -> bool:
    """Whether φ⁻¹ has no closed form."""
    return type(generator).log_inverse is Generator.log_inverse


def checked_inverse(generator: Generator, u: Points, dim: int) -> Array:
    """log φ⁻¹(u), or NaN where a search has run into the rounding of a user's formula."""
    if isinstance(u, Tails):
        return generator.log_inverse_from_logs(*u, dim)
    log_x = generator.log_inverse(u, dim)
    if not searches(generator):
        return log_x
    fixed, at = lax.stop_gradient((generator, log_x))
    return or_nan(jnp.abs(fixed.log_phi(at, dim) - log(u)) < 2e-3, log_x)


def points_at(generator: Generator, log_x: Array, dim: int, known: Any, like: Points) -> Points:
    """φ(x) in the form of `like`, and NaN where it is not known."""
    if isinstance(like, Tails):
        logs = generator.log_phi(log_x, dim), generator.log_complement(log_x, dim)
        return Tails(*(or_nan(known, floored(part)) for part in logs))
    return or_nan(known, generator.phi(log_x, dim))
