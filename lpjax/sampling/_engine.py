"""Runs a sampler over blocks of rows, on each device that is to hold them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import max_dim
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, fill_rows, stack_rows
from lpjax._backend.members import explicit_sharding, map_own_members, member_cost, on_own_devices
from lpjax._backend.tuning import CPU, Tuning, tuned
from lpjax._base.batches import batch_shape_of, like_a_member
from lpjax._numerics.elementary import or_nan, reported_to_checkify
from lpjax._numerics.random import Stream, Word
from lpjax.sampling._compiled import Compiled
from lpjax.sampling._sampler import Block, Draw, Sampler

Task = Callable[..., Callable[[Draw], Any]]
"""From the model, the number of rows and any tangents, to what is wanted of each block's draw."""


class Request(NamedTuple):
    """What is static about a call."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None
    kernel: str | None
    """The instruction set of the compiled kernel, if that makes this draw."""
    stride: int = 1
    """From one row's number to the next one's. The members of a batch take turns."""


def draw_rows(
    request: Request, task: Task | None, model: Any, key: Array, start: Array, *tangents: Any
) -> tuple[Any, Any]:
    """The values, or else the task's arrays, and the sampler's extras. Rows come first."""
    draw = functools.partial(_draw_own_rows, request, task)
    return _on_each_device(draw, request.sharding, request.shape, model, key, start, *tangents)


def _draw_own_rows(
    request: Request,
    task: Task | None,
    shape: tuple[int, ...],
    offset: Word,
    model: Any,
    key: Array,
    start: Array,
    *tangents: Any,
) -> tuple[Any, Any]:
    sampler, rows = request.sampler, math.prod(shape)
    valid = sampler.is_valid(model) & sampler.output.is_valid(model, sampler.dim)
    begin = Word(start[0], start[1]).plus(offset)
    if sampler.max_rows < math.inf:
        valid &= (
            begin.plus(Word.of(jnp.asarray(max_dim(rows - 1, 0), np.uint32) * request.stride)).high
            == 0
        )
    valid = reported_to_checkify(valid & (start[2] == 0))
    # NaN ends every loop at once, where a value out of range might keep one going.
    model = jax.tree.map(functools.partial(or_nan, valid), model)
    origin = Stream.from_key(key, request.dtype)
    inputs = (model, origin.skip(begin), origin, begin.low, valid, *tangents)
    compiled = None
    if request.kernel and not any(map(jax.export.is_symbolic_dim, (rows, request.stride))) and rows:
        compiled = Compiled(sampler, request.kernel)  # pyright: ignore[reportArgumentType]
    if compiled and compiled.gives_values and not task:
        by_jax = functools.partial(_draw_blocks, request, None, None, shape)
        return compiled.values(shape, request.stride, by_jax, *inputs)
    return _draw_blocks(request, compiled, task, shape, *inputs)


def _draw_blocks(
    request: Request,
    compiled: Compiled | None,
    task: Task | None,
    shape: tuple[int, ...],
    model: Any,
    source: Stream,
    origin: Stream,
    begin: Array,
    valid: Array,
    *tangents: Any,
) -> tuple[Any, Any]:
    sampler, rows, layout = request.sampler, math.prod(shape), Layout(request.sampler.dim)
    shared = None if compiled else sampler.prepare(model)
    drawn, stride = max_dim(rows, 1), request.stride
    wanted = task(model, rows, *tangents) if task else functools.partial(sampler.values, model)

    def run(tuning: Tuning) -> Any:
        room = tuning.room // (sampler.output.complement_cost(model) if sampler.flip else 1)
        size = sampler.block_rows(model, drawn, tuning._replace(room=room))

        def compute(first: Array) -> Any:
            at = Word.of(first * stride)
            own, number = source.skip(at), begin + at.low
            block = Block(own, size, layout, tuning, bool(task), stride, origin, number)
            if compiled:
                draw = compiled.draw(model, block, with_values=not tangents)
            else:
                draw = sampler.transform(model, shared, sampler.noise(block))
            result = (jax.tree.map(functools.partial(or_nan, valid), wanted(draw)), draw.extras)
            result = result if sampler.rows_first else jax.tree.map(layout.flip, result)
            return jax.tree.map(lambda array: array.reshape(size, -1), result)

        if tangents:
            return stack_rows(loops.recomputed(compute), drawn, size)
        return fill_rows(compute, drawn, size)

    def shaped(array: Array) -> Array:
        # V_p and the flags are numbers, not vectors of length 1.
        return array[:rows].reshape(shape + (array.shape[1:] if array.shape[1] > 1 else ()))

    return jax.tree.map(shaped, tuned(run, rows * sampler.dim))


def _mesh_axes(sharding: NamedSharding, axis: int) -> tuple[str, ...]:
    names = sharding.spec[axis] if len(sharding.spec) > axis else None
    return () if names is None else names if isinstance(names, tuple) else (names,)


def _parts(sharding: NamedSharding, axis: int = 0) -> int:
    return math.prod(sharding.mesh.shape[name] for name in _mesh_axes(sharding, axis))


def as_sharding(
    requested: Any, shape: tuple[int, ...], batch: tuple[int, ...]
) -> NamedSharding | None:
    if requested is None:
        return None
    if isinstance(requested, PartitionSpec):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise ValueError(f"out_sharding = {requested} needs a mesh: call it under jax.set_mesh")
        requested = NamedSharding(mesh, requested)
    if not isinstance(requested, NamedSharding):
        raise ValueError(f"out_sharding = {requested!r} must be a NamedSharding or a PartitionSpec")
    sizes = (*shape, *batch)
    for axis in (axis for axis, names in enumerate(requested.spec) if names is not None):
        if 0 < axis < len(shape) or axis >= len(sizes):
            raise ValueError(
                f"out_sharding = {requested.spec} may split only the first axis of the rows, and "
                "those of a batch: several mesh axes can share one, as in P(('x', 'y'))"
            )
        if sizes[axis] % (parts := _parts(requested, axis)):
            subject = (
                f"shape = {shape}: its first axis"
                if axis < len(shape)
                else f"batch_shape = {batch}: its axis {axis - len(shape)}"
            )
            raise ValueError(f"{subject} must be a multiple of the {parts} shards")
    return requested


def _on_each_device(
    draw: Callable[..., Any], sharding: NamedSharding | None, shape: tuple[int, ...], *inputs: Any
) -> Any:
    """Run `draw(shape, offset, *inputs)` for each device's share of the rows."""
    if sharding is None:
        return draw(shape, Word.of(0), *inputs)
    axes = _mesh_axes(sharding, 0)
    local = (shape[0] // _parts(sharding), *shape[1:]) if axes else shape

    def share(*inputs: Any) -> Any:
        index: Array | int = lax.axis_index(axes).astype(np.uint32) if axes else 0
        return draw(local, Word.of(index * math.prod(local)), *inputs)

    spec = PartitionSpec(axes) if axes else PartitionSpec()
    # The loops' states start constant and come to vary by device, which the check would refuse.
    return jax.shard_map(
        share, mesh=sharding.mesh, in_specs=PartitionSpec(), out_specs=spec, check_vma=False
    )(*inputs)


def draw_batch(
    draw_one: Callable[..., Any], request: Request, model: Any, key: Array, start: Array
) -> Any:
    """`draw_one(request, member, key, start)` for each member, as (*shape, *batch_shape, ...)."""
    (sampler, shape, _, sharding, *_), own = request, request.sampler.own_axes(model)
    batch = batch_shape_of(model, own)
    if sharding is None and (split := explicit_sharding(model, own)):
        sharding = NamedSharding(split.mesh, PartitionSpec(*[None] * len(shape), *split.spec))
    parts = _parts(sharding) if sharding and shape else 1
    local, members = (shape[0] // parts, *shape[1:]) if shape else (), math.prod(batch)
    single, rows = request._replace(shape=local, sharding=None, stride=members), math.prod(local)
    # The number of the first row that each device draws for each member.
    firsts = jnp.arange(parts, dtype=np.uint32)[:, None] * (rows * members)
    firsts += jnp.arange(members, dtype=np.uint32)
    firsts = firsts.reshape((parts, *[1] * len(shape))[: len(shape)] + batch)

    def of_member(inputs: tuple[Any, ...]) -> Any:
        member, first, words, start = inputs
        moved = jnp.stack([*Word(start[0], start[1]).plus(Word.of(first)), start[2]])
        return draw_one(single, member, jax.random.wrap_key_data(words, impl=impl), moved)

    def of_device(inputs: tuple[Any, ...]) -> Any:
        model, firsts, *rest = inputs
        inputs = (model, firsts.reshape(firsts.shape[len(shape) :]), *rest)
        found = map_own_members(of_member, inputs, own, cost)
        places = range(len(batch)), range(len(shape), len(shape) + len(batch))
        return jax.tree.map(lambda part: jnp.moveaxis(part, *places), found)

    # A sampler knows its own room only through the size of its blocks.
    fit = sampler.block_rows(like_a_member(model, own), 2**30, CPU._replace(block=CPU.room))
    cost = member_cost(model, sampler.dim, rows, (sampler.dim, CPU.room // fit))
    own, impl = [*own, 0, 1, 1], jax.random.key_impl(key)
    return on_own_devices(
        of_device, (model, firsts, jax.random.key_data(key), start), own, sharding
    )
