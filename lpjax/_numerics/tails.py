"""Points of the unit cube that keep their digits at both ends."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.elementary import log1p
from lpjax._numerics.logarithm import log


class Tails(NamedTuple):
    """log u and log(1 - u)."""

    lower: Array
    upper: Array

    @staticmethod
    def of(u: Array) -> "Tails":
        return Tails(log(u), log1p(-u))

    def flipped(self, where: np.ndarray | Array) -> "Tails":
        lower, upper = self
        return Tails(jnp.where(where, upper, lower), jnp.where(where, lower, upper))

    def as_floats(self) -> tuple[Array, Array]:
        """u, and whether it has at least half of the digits of 1 - u. If not, u is a stand-in."""
        limits = jnp.finfo(self.lower.dtype)
        held = self.lower > np.log(limits.tiny).item()
        held &= self.upper > np.log(limits.eps).item() / 2
        return jnp.exp(jnp.where(held, self.lower, -1)), held


Points = TypeVar("Points", Array, Tails)
"""Either form, with the columns on the first axis."""


def log_of(points: Points) -> Array:
    return points.lower if isinstance(points, Tails) else log(points)


def floats_of(points: Points) -> Array:
    return jnp.exp(points.lower) if isinstance(points, Tails) else points


def take(points: Points, columns: slice | np.ndarray) -> Points:
    return jax.tree.map(lambda part: part[columns], points)


def join(first: Points, second: Points) -> Points:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)
