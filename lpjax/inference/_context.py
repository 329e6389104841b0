"""Keeps estimation independent of the caller's JAX settings, mesh and transformations."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._base.checks import is_traced
from lpjax._base.compiling import standard_promotion

Tree = TypeVar("Tree")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A search steps outside the support on purpose, and NaN marks a gap or an absent error.

    By default an accelerator would multiply matrices to about three digits, in optax too.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_matmul_precision("highest"),
        standard_promotion(),
    ):
        yield


def gathered(array: Any) -> Any:
    """The whole array on every device of an explicit mesh, because a rank needs all the rows."""
    if not isinstance(array, Array):
        return array
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh  # pyright: ignore[reportAttributeAccessIssue]
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def varying_together(tree: Tree) -> Tree:
    """The same values, each of which now depends on all the others.

    Inside `shard_map`, a loop's state must vary by device from the start, and a gradient in a value
    that all devices share would be summed over them.
    """
    if not is_traced(tree):
        return tree
    anchor = jnp.stack([leaf.ravel()[0] == 0 for leaf in jax.tree.leaves(tree)]).any()
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)
