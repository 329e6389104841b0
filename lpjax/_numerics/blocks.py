"""Work on many rows one block at a time, so that memory stays near the size of the result."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.backend import Tuning, settle, tuned

Tree = TypeVar("Tree")

Kernel = Callable[[Array], Array]
"""A function of a (values, rows) array."""

WIDE = 32


def down(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the first axis. A short one is unrolled, which vectorises the work across rows."""
    if len(values) >= WIDE or values.ndim == 1:
        return combine.reduce(values, axis=0)  # pyright: ignore[reportFunctionMemberAccess]
    return functools.reduce(combine, jnp.unstack(values))


class Layout(NamedTuple):
    """How a block of rows lies in memory.

    Only the last axis is vectorised, so narrow rows are stored as columns. A quantity with one
    value for each row keeps an axis of length 1, and broadcasts either way.
    """

    dim: int

    @property
    def axis(self) -> int:
        """The axis along a row."""
        return 1 if self.dim >= WIDE else 0

    def along(self, values: np.ndarray) -> np.ndarray:
        """A vector with one entry for each position in a row."""
        return np.expand_dims(values, 1 - self.axis)

    def columns(self, first: int = 0) -> np.ndarray:
        return self.along(np.arange(first, self.dim, dtype=np.int32))

    def per_row(self, values: Array) -> Array:
        """A vector with one entry for each row."""
        return jnp.expand_dims(values, self.axis)

    def flip(self, values: Array) -> Array:
        """Between this layout and (rows, values), in either direction."""
        return values if self.axis == 1 else values.T

    def reduce(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Combine the values of each row with `jnp.add`, `jnp.minimum` or the like."""
        if self.axis == 1:
            return combine.reduce(values, axis=1, keepdims=True)  # pyright: ignore[reportFunctionMemberAccess]
        return down(combine, values)[None]


def block_rows(rows: int, budget: int, cost: int) -> int:
    """Rows in each of a few equal blocks of at most about `budget` values, at `cost` a row."""
    blocks = -(-rows // max(1, budget // cost))
    size = -(-rows // blocks)
    return min(rows, size if size < 256 else -(-size // 32) * 32)


def fill_rows(compute: Callable[[Array], Tree], rows: int, size: int) -> Tree:
    """Join `compute(first)`, which gives `size` rows from `first` on, into `rows` rows.

    The last block overlaps the one before it, which spares a padded copy of the result.
    """
    compute = jax.jit(compute)  # One trace serves the shapes and the loop.
    zero = jnp.zeros((), np.int32)
    if size == rows:
        return compute(zero)

    def write(result: Tree, first: Array) -> tuple[Tree, None]:
        def update(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, part, first, axis=0, allow_negative_indices=False
            )

        return jax.tree.map(update, result, compute(first)), None

    blank = jax.tree.map(
        lambda part: jnp.zeros((rows, *part.shape[1:]), part.dtype), jax.eval_shape(compute, zero)
    )
    firsts = jnp.minimum(jnp.arange(-(-rows // size), dtype=np.int32) * size, rows - size)
    return lax.scan(write, blank, firsts)[0]


def map_rows(function: Kernel, rows: Array, cost: int) -> Array:
    """Apply a function of (values, rows) arrays to rows on any leading axes, block by block.

    `cost` is the number of intermediate values for one row. Reverse mode recomputes each block.
    """
    flat = rows.reshape(-1, rows.shape[-1])
    count = len(flat)

    def apply(block: Array) -> Array:
        return function(settle(block.T)).T

    def run(tuning: Tuning) -> Array:
        size = block_rows(max(count, 1), tuning.block, cost)
        if size >= count:
            return apply(flat)
        # A size that divides the rows spares a padded copy of them.
        fewest = -(-count // size)
        size = next((count // n for n in range(fewest, 2 * fewest) if count % n == 0), size)
        blocks = jnp.pad(flat, ((0, -count % size), (0, 0)), "edge").reshape(
            -1, size, flat.shape[1]
        )
        results = lax.map(jax.checkpoint(lambda block: settle(apply(block))), blocks)  # pyright: ignore[reportPrivateImportUsage]
        return results.reshape(-1, *results.shape[2:])[:count]

    result = tuned(run, count * cost)
    return result.reshape(rows.shape[:-1] + result.shape[1:])
