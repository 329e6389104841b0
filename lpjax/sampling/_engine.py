"""Runs a sampler over blocks of rows, on each device that is to hold them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.core import max_dim
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, fill_rows, stack_rows
from lpjax._backend.tuning import Tuning, tuned
from lpjax._numerics.elementary import or_nan, reported_to_checkify
from lpjax._numerics.random import Stream, Word
from lpjax.sampling._sampler import Block, Draw, Sampler

Task = Callable[..., Callable[[Draw], Any]]
"""From the model, the number of rows and any tangents, to what is wanted of each block's draw."""


class Request(NamedTuple):
    """What is static about a call."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None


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
    sampler, rows, layout = request.sampler, math.prod(shape), Layout(request.sampler.dim)
    valid = sampler.is_valid(model) & sampler.output.is_valid(model, sampler.dim)
    valid = reported_to_checkify(valid & (start[2] == 0))
    # NaN ends every loop at once, where a value out of range might keep one going.
    model = jax.tree.map(functools.partial(or_nan, valid), model)
    source = Stream.from_key(key, request.dtype).skip(Word(start[0], start[1]).plus(offset))
    shared, drawn = sampler.prepare(model), max_dim(rows, 1)
    wanted = task(model, rows, *tangents) if task else functools.partial(sampler.values, model)

    def run(tuning: Tuning) -> Any:
        room = tuning.room // (sampler.output.complement_cost(model) if sampler.flip else 1)
        size = sampler.block_rows(model, drawn, tuning._replace(room=room))

        def compute(first: Array) -> Any:
            noise = sampler.noise(Block(source.skip(first), size, layout, tuning, bool(task)))
            draw = sampler.transform(model, shared, noise)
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


def _row_axes(sharding: NamedSharding) -> tuple[str, ...]:
    names = sharding.spec[0] if len(sharding.spec) else None
    return () if names is None else names if isinstance(names, tuple) else (names,)


def _parts(sharding: NamedSharding) -> int:
    return math.prod(sharding.mesh.shape[name] for name in _row_axes(sharding))


def as_sharding(requested: Any, shape: tuple[int, ...]) -> NamedSharding | None:
    if requested is None:
        return None
    if isinstance(requested, PartitionSpec):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise ValueError(f"out_sharding = {requested} needs a mesh: call it under jax.set_mesh")
        requested = NamedSharding(mesh, requested)
    if not isinstance(requested, NamedSharding):
        raise ValueError(f"out_sharding = {requested!r} must be a NamedSharding or a PartitionSpec")
    if any(entry is not None for entry in requested.spec[1 if shape else 0 :]):
        raise ValueError(
            f"out_sharding = {requested.spec} may split only the first axis of the rows: "
            "several mesh axes can share it, as in P(('x', 'y'))"
        )
    if shape and shape[0] % _parts(requested):
        raise ValueError(
            f"shape = {shape}: its first axis must be a multiple of the {_parts(requested)} shards"
        )
    return requested


def _on_each_device(
    draw: Callable[..., Any], sharding: NamedSharding | None, shape: tuple[int, ...], *inputs: Any
) -> Any:
    """Run `draw(shape, offset, *inputs)` for each device's share of the rows."""
    if sharding is None:
        return draw(shape, Word.of(0), *inputs)
    axes = _row_axes(sharding)
    local = (shape[0] // _parts(sharding), *shape[1:]) if axes else shape

    def share(*inputs: Any) -> Any:
        index: Array | int = lax.axis_index(axes).astype(np.uint32) if axes else 0
        return draw(local, Word.of(index * math.prod(local)), *inputs)

    spec = PartitionSpec(axes) if axes else PartitionSpec()
    # The loops' states start constant and come to vary by device, which the check would refuse.
    return jax.shard_map(
        share, mesh=sharding.mesh, in_specs=PartitionSpec(), out_specs=spec, check_vma=False
    )(*inputs)
