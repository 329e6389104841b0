"""A support with its own bounds for each coordinate, and its map from the real numbers."""

# pyright: reportIncompatibleMethodOverride=false, reportArgumentType=false

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from lpjax._margins.law import from_real_line, move_inside


def includes_ends(support: Any) -> bool:
    """Whether a constraint on one number is met at its finite bounds."""
    closed = (constraints.interval, constraints.greater_than_eq, constraints.less_than_eq)
    return isinstance(support, closed) and not isinstance(support, constraints.open_interval)


class BoxConstraint(constraints.interval):
    """Vectors between two arrays of bounds, which may be infinite.

    It is an `interval`, because only then does NumPyro notice that the bounds may depend on other
    latent sites, and constrain each posterior draw with that draw's own bounds.
    """

    event_dim = 1

    def __init__(self, lower_bound: Array, upper_bound: Array, closed: tuple[bool, ...]) -> None:
        super().__init__(lower_bound, upper_bound)
        self.closed = closed

    def beside(self, x: Any) -> list[Array]:
        """x and the two bounds, in one shape and precision."""
        x = jnp.asarray(x)
        dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float
        parts = (x, self.lower_bound, self.upper_bound)
        return jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in parts))

    def __call__(self, x: Any) -> Array:
        x, low, high = self.beside(x)
        closed = jnp.broadcast_to(np.array(self.closed), x.shape) & jnp.isfinite(x)
        return jnp.where(closed, (x >= low) & (x <= high), (x > low) & (x < high)).all(axis=-1)

    def __repr__(self) -> str:
        return f"BoxConstraint(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"

    def feasible_like(self, prototype: Any) -> Array:
        return ToBox(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> Any:
        bounds = (self.lower_bound, self.upper_bound)
        return bounds, (("lower_bound", "upper_bound"), {"closed": self.closed})

    def eq(self, other: Any, static: bool = False) -> Any:
        return (
            isinstance(other, BoxConstraint)
            and self.closed == other.closed
            and super().eq(other, static)
        )


class ToBox(Transform):
    """For each coordinate a sigmoid, an exponential or the identity, by its finite bounds."""

    def __init__(self, box: BoxConstraint) -> None:
        self.box = box

    @property
    def domain(self) -> Any:
        return constraints.real_vector

    @property
    def codomain(self) -> BoxConstraint:
        return self.box

    def __call__(self, x: Any) -> Array:
        x, low, high = self.box.beside(x)
        return move_inside(from_real_line(x, low, high, unit=1, free=x), low, high)

    def _inverse(self, y: Any) -> Array:
        y, low, high = self.box.beside(y)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        above, below = jnp.where(has_low, y - low, 1), jnp.where(has_high, high - y, 1)
        return jnp.where(has_low | has_high, jnp.log(above) - jnp.log(below), y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        x, low, high = self.box.beside(x)
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        width = jnp.where(has_low & has_high, high - low, 1)
        two_sided = jnp.log(width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        one_sided = jnp.where(has_low, x, jnp.where(has_high, -x, 0))
        return jnp.where(has_low & has_high, two_sided, one_sided).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, *map(jnp.shape, jax.tree.leaves(self.box)))

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.box,), (("box",), {})

    def eq(self, other: Any, static: bool = False) -> Any:
        return isinstance(other, ToBox) and self.box.eq(other.box, static)


biject_to.register(BoxConstraint, ToBox)
Box = BoxConstraint  # The name in stored pickles.
