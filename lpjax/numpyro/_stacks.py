"""Distributions whose batch shape follows their leaves when JAX stacks or slices them."""

# NumPyro's own way to declare a support does not pass its annotations.
# pyright: reportIncompatibleMethodOverride=false, reportAssignmentType=false, reportArgumentType=false

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution, constraints
from numpyro.distributions.util import validate_sample

from lpjax._base.checks import as_real, is_traced
from lpjax._base.exporting import register_for_export
from lpjax.copulas import Copula

Shape = tuple[int, ...]


class Stackable(Distribution):
    """A distribution that holds a copula.

    `vmap` and `scan` put new axes, the stack, in front of every leaf, while NumPyro's shapes are
    static. So the stack is read off the copula and mapped over here, and subclasses only ever see
    the shapes that they were built with.
    """

    pytree_aux_fields = ("_built_shapes",)
    has_rsample = True
    copula: Copula

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register_for_export(cls, cls.gather_pytree_aux_fields(), cls.tree_unflatten)

    def __init__(self, copula_batch: Shape, batch: Shape, validate_args: bool | None) -> None:
        self._built_shapes = (copula_batch, batch)
        super().__init__(batch, (self.copula.dim,), validate_args=validate_args)

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        raise NotImplementedError

    def _log_prob(self, value: Array) -> Array:
        """`value` has all the batch axes."""
        raise NotImplementedError

    def _support_of_one(self) -> Any:
        raise NotImplementedError

    def _stack_and_batch(self) -> tuple[Shape, Shape]:
        built, batch = self._built_shapes
        now, own = self.copula.batch_shape, len(batch) - len(built)
        added, removed = max(len(now) - len(built), 0), max(len(built) - len(now), 0)
        shared = zip(now[added:], built[removed:], batch[own + removed :], strict=True)
        return now[:added], batch[:own] + tuple(
            size if length == was else length for length, was, size in shared
        )

    @property
    def batch_shape(self) -> Shape:
        stack, batch = self._stack_and_batch()
        return stack + batch

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        stack, batch = self._stack_and_batch()
        if stack:
            return jax.vmap(lambda one: one.support)(self)
        # With all their axes, the bounds still line up with the batch once they are stacked.
        return jax.tree.map(
            lambda bound: jnp.array(bound, ndmin=len(batch) + 1), self._support_of_one()
        )

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else Expanded(self, batch_shape)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        stack, _ = self._stack_and_batch()
        if not stack:
            return self._sample(key, sample_shape)
        count = math.prod(stack)
        flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(stack) :]), self)
        draw = jax.vmap(lambda one, key: one._sample(key, sample_shape), 0, len(sample_shape))
        return draw(flat, jax.random.split(key, count)).reshape(self.shape(sample_shape))

    @validate_sample
    def _warn_outside_support(self, value: Array) -> float:
        """Around `log_prob` itself, NumPyro's validation would turn a NaN into -inf."""
        return 0.0

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = as_real("value", value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has the shape {value.shape}; "
                f"its last axis must have length {self.copula.dim}"
            )
        if not is_traced(value):
            self._warn_outside_support(value)
        shape = jnp.broadcast_shapes(value.shape, self.shape())
        return self._stacked_log_prob(jnp.broadcast_to(value, shape))

    def _stacked_log_prob(self, value: Array) -> Array:
        stack, _ = self._stack_and_batch()
        if not stack:
            return self._log_prob(value)
        if stack[0] == 1:
            return jax.tree.map(lambda leaf: leaf[0], self)._stacked_log_prob(value)
        axis = -len(self.batch_shape)
        return jax.vmap(Stackable._stacked_log_prob, (0, axis - 1), axis)(self, value)


class Expanded(Stackable):
    """NumPyro's `ExpandedDistribution`, with the same draws, in a form that can be stacked."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Stackable, batch_shape: Sequence[int]) -> None:
        batch = ExpandedDistribution(base_dist, tuple(batch_shape)).batch_shape
        if isinstance(base_dist, Expanded) and not base_dist._stack_and_batch()[0]:
            base_dist = base_dist.base_dist
        self.base_dist: Stackable = base_dist
        super().__init__(self.copula.batch_shape, batch, validate_args=False)

    @property
    def copula(self) -> Copula:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base_dist.copula

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        expanded = ExpandedDistribution(self.base_dist, self.batch_shape)
        return jnp.asarray(expanded.sample(key, sample_shape))

    def _log_prob(self, value: Array) -> Array:
        return self.base_dist.log_prob(value)

    def _support_of_one(self) -> Any:
        return self.base_dist.support
