"""How a row that was drawn given one column moves with the parameters."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import eps, or_nan
from lpjax._numerics.logsums import LOG_ZERO, unfloored
from lpjax.densities._partials import Partials


def moving_log_z(law: Partials, log_z: Array, column: Array, log_given: Array) -> Array:
    """log z with derivatives: each further column keeps its conditional cdf, in their order."""
    places = np.arange(len(log_z))[:, None]
    # A row that rounds onto the edge of the support moves as the points just inside do.
    inside = lax.stop_gradient(log_z - 16 * eps(log_z) * jnp.abs(log_z))

    @loops.recomputed
    def step(moves: Array, index: Array) -> tuple[Array, None]:
        earlier = (places == column) | (places < index)
        both = earlier | (places == index)
        points = [jnp.where(on, inside + moves, LOG_ZERO) for on in (earlier, both, both)]
        seen = jnp.concatenate([earlier, earlier, both], axis=1)
        before, after, density = jnp.split(law.log_partial(jnp.hstack(points), seen).value, 3)
        rate = or_nan(unfloored(density) > -jnp.inf, jnp.exp(after - density))
        move = tangent_only((after - before) * lax.stop_gradient(rate))
        return jnp.where((places == index) & (places != column), move, moves), None

    moves = jnp.where(places == column, tangent_only(log_given), jnp.zeros_like(log_z))
    return log_z + loops.scan(step, moves, np.arange(len(log_z), dtype=np.int32))[0]
