"""Runs code that is written for one member over a batch, in blocks, on the devices that hold it."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._backend import loops
from lpjax._backend.blocks import map_blocks
from lpjax._base.batches import batch_shape_of, leading_shapes, own_axes

Function = TypeVar("Function", bound=Callable[..., Array])

Cost = tuple[int, int]
"""Intermediate values, in all and in the largest array. They size a block."""


def explicit_sharding(tree: Any, own: list[int]) -> NamedSharding | None:
    """That of the batch's axes, if explicit axes of a mesh split any leaf."""
    spec, mesh = [None] * len(batch_shape_of(tree, own)), None
    for leaf, shape in zip(jax.tree.leaves(tree), leading_shapes(tree, own), strict=True):
        sharding = jax.typeof(leaf).sharding
        for at, axes in enumerate(sharding.spec):
            mesh = mesh if axes is None else sharding.mesh
            if axes is not None and at < len(shape):
                spec[at - len(shape)] = axes
    return None if mesh is None else NamedSharding(mesh, PartitionSpec(*spec))


def on_own_devices(
    function: Callable[[Any], Any], tree: Any, own: list[int], sharding: NamedSharding | None
) -> Any:
    """`function(tree)` for each device's share. Its results have the batch's axes in front."""
    if sharding is None:
        return function(loops.in_one_type(tree))
    (leaves, structure), mesh = jax.tree.flatten(tree), sharding.mesh
    rank = len(batch_shape_of(tree, own))
    spec, specs = [*sharding.spec, *[None] * rank][:rank], []
    for shape in leading_shapes(tree, own):
        axes = zip(shape, spec[len(spec) - len(shape) :], strict=True)
        specs.append(PartitionSpec(*(None if size == 1 else names for size, names in axes)))
    is_explicit = mesh.explicit_axes and not {*jax.tree.leaves(spec)} & {*mesh.auto_axes}
    if is_explicit:
        leaves = jax.sharding.reshard(leaves, [NamedSharding(mesh, one) for one in specs])
    # The loops' states start constant and come to vary by device, which the check would refuse.
    return jax.shard_map(
        lambda *leaves: function(structure.unflatten(leaves)),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=PartitionSpec(*spec),
        axis_names={*mesh.explicit_axes, *(() if is_explicit else mesh.auto_axes)},
        check_vma=False,
    )(*leaves)


def map_own_members(
    function: Callable[[Any], Any], tree: Any, own: list[int], cost: Cost | None
) -> Any:
    """`map_members` on one device."""
    (leaves, structure), shape = jax.tree.flatten(tree), batch_shape_of(tree, own)
    varying = {}
    # A leaf that all members share stays one number, and the work on it is done once.
    for at, (leaf, front) in enumerate(zip(leaves, leading_shapes(tree, own), strict=True)):
        rest = np.shape(leaf)[len(front) :]
        if all(size == 1 for size in front):
            leaves[at] = jnp.reshape(leaf, rest) if front else leaf
        else:
            varying[at] = jnp.broadcast_to(leaf, shape + rest).reshape(math.prod(shape), *rest)

    def of_one(member: dict[int, Array]) -> Any:
        return function(structure.unflatten(member.get(at, x) for at, x in enumerate(leaves)))

    def of_block(block: dict[int, Array]) -> Any:
        if any(leaf.shape[0] != 1 for leaf in block.values()):
            return jax.vmap(of_one)(block)
        alone = of_one({at: leaf[0] for at, leaf in block.items()})
        return jax.tree.map(lambda part: jnp.asarray(part)[None], alone)

    found = map_blocks(of_block, varying, *cost) if varying and cost else of_block(varying)
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), found)


def map_members(
    function: Callable[[Any], Any], tree: Any, cost: Cost | None, own: list[int] | None = None
) -> Any:
    """`function(member)` for each member, with the batch's axes in front of each result.

    `cost` is that of one member, or None to take all at once. `own` is as `own_axes` gives it.
    """
    own = own_axes(tree) if own is None else own
    if not batch_shape_of(tree, own):
        return function(tree)
    local = functools.partial(map_own_members, function, own=own, cost=cost)
    sharding = explicit_sharding(tree, own)
    return on_own_devices(local, tree, own, sharding) if sharding else local(tree)


def member_cost(model: Any, dim: int, rows: Any, of_a_row: Cost) -> Cost:
    """That of its rows, and of its tables or its checks."""
    nodes = jax.tree.leaves(model, lambda node: hasattr(node, "_check_room"))
    room = max([min(dim, 1000) ** 2, *(getattr(node, "_check_room", 0) for node in nodes)])
    count = 1024 if jax.export.is_symbolic_dim(rows) else max(rows, 1)
    return count * of_a_row[0], count * of_a_row[1] + room


def _of_batch(
    function: Callable[[Any, Array], Array], model: Any, rows: Array, cost: Cost
) -> Array:
    """Each member takes all the rows that it is broadcast against."""
    batch = batch_shape_of(model)
    shape = jnp.broadcast_shapes(batch, rows.shape[:-1])
    batch, rows = (1,) * (len(shape) - len(batch)) + batch, jnp.array(rows, ndmin=len(shape) + 1)
    shared = tuple(axis for axis, size in enumerate(batch) if size == 1)
    sizes, last = [shape[axis] for axis in shared], range(len(shape), len(shape) + len(shared))
    # The axes of the rows go behind the members', and leave axes of length 1 in their places.
    rows = jnp.expand_dims(rows, last)
    for axis, behind in zip(shared, last, strict=True):
        rows = rows.swapaxes(axis, behind)
    own = [*own_axes(model), len(shared) + 1]
    cost = member_cost(model, rows.shape[-1], math.prod(sizes), cost)
    found = map_own_members(lambda pair: function(*pair), (model, rows), own, cost)
    for axis, behind in zip(shared, last, strict=True):
        found = found.swapaxes(axis, behind)
    return found.squeeze(last)


def broadcasting(cost: Callable[..., Cost]) -> Callable[[Function], Function]:
    """Lets `function(model, rows, *static)` take a batch, and rows that explicit axes split.

    `cost` takes the same arguments, and gives that of one row.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def run(model: Any, rows: Array, *static: Any) -> Array:
            def of_one(model: Any, rows: Array) -> Array:
                return function(model, rows, *static)

            def local(pair: tuple[Any, Array]) -> Array:
                return _of_batch(of_one, *pair, cost(*pair, *static)) if batch else of_one(*pair)

            batch, own = batch_shape_of(model), [*own_axes(model), 1]
            try:
                jnp.broadcast_shapes(batch, rows.shape[:-1])
            except ValueError:
                raise ValueError(
                    f"points with the leading shape {rows.shape[:-1]} do not broadcast against "
                    f"the batch shape {batch}"
                ) from None
            return on_own_devices(local, (model, rows), own, explicit_sharding((model, rows), own))

        return cast(Function, run)

    return decorate
