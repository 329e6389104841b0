"""The cdf of Y, by whichever route its measure allows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.checks import NotApplicableError
from lpjax._numerics.logsums import floored
from lpjax.densities import _galambos as galambos
from lpjax.densities import _reciprocal as reciprocal
from lpjax.measures import Measure, NegativeLogistic


def cdf(measure: Measure, p: Array, log_y: Array) -> Array:
    if isinstance(measure, NegativeLogistic):
        return jnp.exp(-galambos.exponent(p, floored(-log_y)))
    if len(log_y) > reciprocal.MAX_CDF_DIM:
        raise NotApplicableError(
            f"dim = {len(log_y)}: with this measure the cdf has 2^dim terms, "
            f"and goes up to dim = {reciprocal.MAX_CDF_DIM}"
        )
    return jnp.exp(-reciprocal.exponent(measure, p, log_y))


def cdf_cost(measure: Measure, dim: int) -> int:
    """Intermediate values for one row."""
    if isinstance(measure, NegativeLogistic):
        return dim * (galambos.node_count(dim, np.dtype("float64")) if dim > 2 else 1)
    return dim * 2 ** min(dim, reciprocal.MAX_CDF_DIM)
