"""Work on many rows one block at a time, on the devices that hold them, in little memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import max_dim, min_dim
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._backend import loops
from lpjax._backend.tuning import Tuning, fusion_barrier, is_below, tuned

Function = TypeVar("Function", bound=Callable[..., Array])


def automatic_parts(rows: Array) -> int:
    """Into how many equal runs the compiler may have split these rows, on automatic axes."""
    mesh, count = jax.typeof(rows).sharding.mesh, math.prod(rows.shape[:-1])
    if jax.export.is_symbolic_dim(count):
        return 1
    return math.gcd(count, math.prod(mesh.shape[name] for name in mesh.auto_axes))


def on_own_rows(function: Function) -> Function:
    """Run `function(model, rows, *static)` on each device's rows, if explicit axes split them."""

    @functools.wraps(function)
    def run(model: Any, rows: Array, *static: Any) -> Array:
        sharding = jax.typeof(rows).sharding
        if all(axes is None for axes in sharding.spec):
            return function(*loops.in_one_type((model, rows)), *static)
        mesh, by_rows = sharding.mesh, PartitionSpec(*sharding.spec[:-1])
        return jax.shard_map(
            lambda model, rows: function(model, rows, *static),
            mesh=mesh,
            in_specs=(PartitionSpec(), by_rows),
            out_specs=by_rows,
            axis_names=set(mesh.explicit_axes),
        )(model, jax.sharding.reshard(rows, NamedSharding(mesh, by_rows)))

    return cast(Function, run)


Tree = TypeVar("Tree")

Kernel = Callable[[Array], Array]
"""A function of a (values, rows) array."""

WIDE = 32


def reduce_leading(combine: Callable[[Array, Array], Array], values: Array) -> Array:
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


def _map_groups(function: Kernel, groups: Array, cost: int, peak: int) -> Array:
    """Map (groups, rows, values). A block takes rows from every group, so no group is moved."""
    parts, width = groups.shape[::2]
    count: Any = groups.shape[1]  # It may be symbolic.

    def apply(block: Array) -> Array:
        result = function(fusion_barrier(block.reshape(-1, width).T)).T
        return result.reshape(block.shape[:2] + result.shape[1:])

    def run(tuning: Tuning) -> Array:
        size = block_rows(max_dim(count, 1), tuning, cost, peak)
        if size == count or is_below(count, 1):
            return apply(groups)
        if not jax.export.is_symbolic_dim(count):
            # A size that divides the rows spares a padded copy of them.
            fewest = -(-count // size)
            size = next((count // n for n in range(fewest, 2 * fewest) if count % n == 0), size)
        blocks: Any = max_dim((count + size - 1) // size, 1)
        if blocks * size == count:
            padded = groups
        else:
            last: Any = count - 1
            padded = groups[:, jnp.minimum(jnp.arange(blocks * size), last)]
        stacked = padded.reshape(parts, blocks, size, width).swapaxes(0, 1)
        results = lax.map(loops.recomputed(lambda block: fusion_barrier(apply(block))), stacked)
        joined = results.swapaxes(0, 1).reshape(parts, blocks * size, *results.shape[3:])
        symbolic = jax.export.is_symbolic_dim(count)
        return joined[:, jnp.arange(count) if symbolic else slice(count)]

    return tuned(run, count * cost)


def map_rows(function: Kernel, rows: Array, cost: int, peak: int = 1) -> Array:
    """Apply a function of (values, rows) arrays to rows on any leading axes, block by block.

    `cost` and `peak` are as in `block_rows`. Reverse mode recomputes each block. Rows that
    automatic axes split stay on their devices.
    """
    parts, count = automatic_parts(rows), math.prod(rows.shape[:-1])
    result = _map_groups(function, rows.reshape(parts, count // parts, rows.shape[-1]), cost, peak)
    return result.reshape(rows.shape[:-1] + result.shape[2:])
