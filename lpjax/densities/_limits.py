"""The limits of Rosenblatt's transform and its inverse, where a coordinate is exactly 0 or 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax.densities._partials import Pulls


class Limits(NamedTuple):
    """Flags for each value."""

    zero: Array
    """Its result is 0."""
    one: Array
    idle: Array
    """No result depends on the value, so a harmless one may stand in."""


def limits(pulls: Pulls, at_zero: Array, at_one: Array, inverse: bool) -> Limits:
    """Column by column. A coordinate's own 0 or 1 goes before any pull from earlier ones."""
    closeness, down, bounded = pulls

    def step(state: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple, Limits]:
        column, zero, one = inputs
        # For each column: how close it is to the earlier ones at 1, and to the rest of them.
        to_one, to_rest, to_zero, beyond = state
        place = jnp.minimum(column, len(closeness) - 1)
        falls = to_zero[place] & ~bounded
        rises = beyond | (~falls & (to_one[place] > to_rest[place]))
        if inverse:
            # The least quantile of a bounded law is the edge of its support.
            least = (zero & (~bounded | (column == 0))) | (falls & ~one)
            one |= beyond | (rises & ~zero)
            found = Limits(least, one, beyond | ((falls | rises) & ~(zero | inputs[2])))
        else:
            idle = beyond | (zero & bounded)
            found = Limits(zero | (rises & ~one), one | (falls & ~zero), idle)
        close = closeness[place, :, None]
        state = (
            jnp.maximum(to_one, jnp.where(one, close, 0)),
            jnp.maximum(to_rest, jnp.where(one, 0, close)),
            to_zero | (zero & down[place, :, None]),
            beyond | (zero & bounded),
        )
        return state, found

    zeros = jnp.zeros((len(closeness), at_zero.shape[1]), closeness.dtype)
    start, columns = (zeros, zeros + 1, zeros > 0, zeros[0] > 0), np.arange(len(at_zero))
    return loops.scan(step, start, (columns.astype(np.int32), at_zero, at_one))[1]
