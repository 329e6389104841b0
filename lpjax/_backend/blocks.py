"""Work on many rows one block at a time, on the devices that hold them, in little memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import max_dim, min_dim

from lpjax._backend import loops
from lpjax._backend.primitives import WIDE, is_below
from lpjax._backend.tuning import Tuning, fusion_barrier, tangent_barrier, tuned


def automatic_parts(array: Array, count: Any) -> int:
    """Into how many equal runs the compiler may have split so many rows, on automatic axes."""
    mesh = jax.typeof(array).sharding.mesh
    if jax.export.is_symbolic_dim(count):
        return 1
    return math.gcd(count, math.prod(mesh.shape[name] for name in mesh.auto_axes))


Tree = TypeVar("Tree")

Kernel = Callable[[Array], Array]
"""A function of a (values, rows) array."""


def reduce_leading(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the first axis. A short one is unrolled, which vectorises the work across rows."""
    if len(values) >= WIDE or values.ndim == 1:
        return combine.reduce(values, axis=0)  # pyright: ignore[reportFunctionMemberAccess]
    return functools.reduce(combine, jnp.unstack(values))


def cumulative(values: Array, reverse: bool = False) -> Array:
    """The running sums of a vector. A short one is unrolled, for the members of a batch."""
    if len(values) >= WIDE:
        return lax.cumsum(values, reverse=reverse)
    reached = np.tri(len(values), dtype=bool)
    pairs = zip(reached if reverse else reached.T, jnp.unstack(values), strict=True)
    return tangent_barrier(functools.reduce(jnp.add, (jnp.where(*pair, 0) for pair in pairs)))


def weighted_sums(weights: list[Array], values: Array) -> list[Array]:
    """Sums along the first axis of (values, rows). A batch of tiny matrix products is slow."""
    if is_below(values.shape[1], WIDE):
        values = tangent_barrier(values)
        return [tangent_barrier(reduce_leading(jnp.add, w[:, None] * values)) for w in weights]
    return list(jnp.matmul(jnp.stack(weights), values, precision="highest"))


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

    def columns_first(self, values: Array) -> Array:
        """Between this layout and (values, rows), in either direction."""
        return values.T if self.axis == 1 else values

    def reduce(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Combine the values of each row with `jnp.add`, `jnp.minimum` or the like."""
        if self.axis == 1:
            return combine.reduce(values, axis=1, keepdims=True)  # pyright: ignore[reportFunctionMemberAccess]
        return reduce_leading(combine, values)[None]


def block_rows(rows: int, tuning: Tuning, cost: int, peak: int = 1) -> int:
    """Rows in each of a few equal blocks, at `cost` values a row and `peak` in one large array."""
    most = max(1, min(tuning.block // cost, tuning.room // peak))
    if jax.export.is_symbolic_dim(rows):
        return min_dim(rows, most)
    size = -(-rows // -(-rows // most))
    return min(rows, size if size < 256 else -(-size // 32) * 32)


def fill_rows(compute: Callable[[Array], Tree], rows: Any, size: int) -> Tree:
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
    firsts = jnp.arange(max_dim((rows + size - 1) // size, 1), dtype=np.int32) * size
    return loops.scan(write, blank, jnp.minimum(firsts, rows - size))[0]


def stack_rows(compute: Callable[[Array], Tree], rows: Any, size: int) -> Tree:
    """`fill_rows` for a tangent. Reverse mode through that copies all rows for each block."""
    if jax.export.is_symbolic_dim(rows) or size == rows:
        return fill_rows(compute, rows, size)
    firsts = np.arange(0, rows, size, dtype=np.int32)
    parts = loops.scan(lambda _, first: (None, compute(first)), None, firsts)[1]
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:rows], parts)


def map_blocks(function: Callable[[Any], Tree], rows: Any, cost: int, peak: int) -> Tree:
    """Apply a function to blocks along the first axis of every leaf, and join its results.

    `cost` and `peak` are as in `block_rows`. Reverse mode recomputes each block. A block takes rows
    from each run that automatic axes make, so the rows stay on their devices.
    """
    leaves = jax.tree.leaves(rows)
    total = leaves[0].shape[0]
    parts = max(automatic_parts(leaf, total) for leaf in leaves)
    count: Any = total // parts  # It may be symbolic.

    def run(tuning: Tuning) -> Tree:
        size = block_rows(max_dim(count, 1), tuning, cost, peak)
        if size == count or is_below(count, 1):
            return function(rows)
        symbolic = jax.export.is_symbolic_dim(count)
        if not symbolic:
            # A size that divides the rows spares a padded copy of them.
            fewest = -(-count // size)
            size = next((count // n for n in range(fewest, 2 * fewest) if count % n == 0), size)
        blocks: Any = max_dim((count + size - 1) // size, 1)

        def split(leaf: Array) -> Array:
            runs = leaf.reshape(parts, count, *leaf.shape[1:])
            if blocks * size != count:
                runs = runs[:, jnp.minimum(jnp.arange(blocks * size), count - 1)]
            return runs.reshape(parts, blocks, size, *leaf.shape[1:]).swapaxes(0, 1)

        def apply(block: Any) -> Tree:
            found = function(jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), block))
            return fusion_barrier(
                jax.tree.map(lambda leaf: leaf.reshape(parts, size, *leaf.shape[1:]), found)
            )

        def join(leaf: Array) -> Array:
            runs = lax.collapse(leaf.swapaxes(0, 1), 1, 3)
            return lax.collapse(runs[:, jnp.arange(count) if symbolic else slice(count)], 0, 2)

        return jax.tree.map(join, lax.map(loops.recomputed(apply), jax.tree.map(split, rows)))

    return tuned(run, count * cost)


def map_rows(function: Kernel, rows: Array, cost: int, peak: int = 1) -> Array:
    """`map_blocks` for a function of (values, rows) arrays, and rows on any leading axes."""
    flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    result = map_blocks(lambda block: function(fusion_barrier(block.T)).T, flat, cost, peak)
    return result.reshape(rows.shape[:-1] + result.shape[1:])
