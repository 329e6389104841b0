"""Runs a sampler over blocks of rows, and gives the result its derivatives."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.sharding import NamedSharding

from lpjax._numerics.backend import Tuning, settle, tuned
from lpjax._numerics.blocks import Layout, fill_rows
from lpjax._numerics.checks import Shape, as_dtype, as_shape
from lpjax._numerics.model import cast
from lpjax._numerics.streams import Stream, Word, as_start
from lpjax.sampling.sampler import Block, Draw, Sampler
from lpjax.sampling.sharding import as_sharding, on_each_device

Direction = tuple[int, int]
"""A leaf of (core, p), and a flat position in it."""


def _finish(
    sampler: Sampler, core: Any, draw: Draw, directions: tuple[Direction, ...]
) -> list[Array]:
    """A block's finished values, then their derivative in each direction."""
    if not directions:
        value = draw.shortcut(None) if draw.shortcut else sampler.finish(core, draw.log_value)
        return [sampler.round(value)]
    leaves, structure = jax.tree.flatten(core)
    zeros = [jnp.zeros_like(leaf) for leaf in leaves]
    value, linear = jax.linearize(sampler.finish, core, draw.log_value)
    results = [sampler.round(draw.shortcut(value) if draw.shortcut else value)]
    for index, position in directions:
        units = list(zeros)
        if index < len(leaves):
            units[index] = zeros[index].ravel().at[position].set(1).reshape(zeros[index].shape)
        tangent = structure.unflatten(units)
        slope = draw.slope(tangent if index < len(leaves) else None)
        results.append(settle(linear(tangent, jnp.broadcast_to(slope, value.shape))))
    return results


class _Request(NamedTuple):
    """What is static about a call."""

    sampler: Sampler
    shape: tuple[int, ...]
    sharding: NamedSharding | None


def _draw_rows(
    sampler: Sampler,
    directions: tuple[Direction, ...],
    shape: tuple[int, ...],
    offset: Word,
    model: tuple[Any, Array],
    key: Array,
    start: Array,
) -> tuple[Array, tuple[Array, ...], list[Array]]:
    """Values, flags and one array of slopes for each direction, all with rows first."""
    rows = math.prod(shape)
    valid = sampler.is_valid(*model) & (start[2] == 0)
    # NaN ends every loop at once, where a value out of range might keep one going.
    core, p = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), model)
    source = Stream.from_key(key, p.dtype).skip(Word(start[0], start[1]).plus(offset))
    draw_block = sampler.prepare(core, p)
    layout = Layout(sampler.dim)

    def run(tuning: Tuning) -> Any:
        size = sampler.block_rows(max(rows, 1), tuning)

        def compute(first: Array) -> Any:
            draw = draw_block(Block(source.skip(first), size, layout, tuning))
            values = _finish(sampler, core, draw, directions)
            values = [jnp.where(valid, v, jnp.nan) for v in values]
            value, *slopes = values if draw.rows_first else map(layout.flip, values)
            return value, tuple(flag.reshape(-1, 1) for flag in draw.flags), slopes

        return fill_rows(compute, max(rows, 1), size)

    def shaped(array: Array) -> Array:
        # V_p and the flags are numbers, not vectors of length 1.
        return array[:rows].reshape(shape + (array.shape[1:] if array.shape[1] > 1 else ()))

    return jax.tree.map(shaped, tuned(run, rows * sampler.dim))


def _draw(request: _Request, directions: tuple[Direction, ...], *inputs: Any) -> Any:
    draw = functools.partial(_draw_rows, request.sampler, directions)
    return on_each_device(draw, request.sharding, request.shape, *inputs)


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """The identity, placed inside a derivative rule that must not be differentiated again."""
    # Reverse mode through `scan` can drop the rule below. `nextafter` has no derivative either.
    return jax.tree.map(lambda x: jnp.nextafter(x, x), tree)


@first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "lpjax gives first derivatives through a sample, not second ones: they would be biased. "
        "Take differences of gradients, or use cdf and logpdf, which have second derivatives"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(request: _Request, model: Any, key: Array, start: Array) -> Any:
    return _draw(request, (), model, key, start)[:2]


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(request: _Request, primals: Any, tangents: Any) -> Any:
    model, key, start = primals
    moves = jax.tree.leaves(tangents[0])
    directions = tuple(
        (index, position)
        for index, move in enumerate(moves)
        if not isinstance(move, SymbolicZero)
        for position in range(move.size)
    )
    value, flags, slopes = _draw(request, directions, first_order_only(model), key, start)
    tangent = jnp.zeros_like(value)
    for (index, position), slope in zip(directions, slopes, strict=True):
        tangent += slope * moves[index].ravel()[position]
    still = tuple(
        jnp.zeros_like(flag)
        if flag.dtype == value.dtype
        else np.zeros(flag.shape, jax.dtypes.float0)
        for flag in flags
    )
    return (value, flags), (tangent, still)


@functools.partial(jax.jit, static_argnums=0)
def _run(request: _Request, model: Any, key: Array, start: Array) -> Any:
    return _differentiable(request, model, key, start)


def run(
    sampler: Sampler,
    core: Any,
    p: Array,
    key: Array,
    shape: Shape,
    dtype: Any,
    start: Any = 0,
    out_sharding: Any = None,
) -> tuple[Array, tuple[Array, ...]]:
    """Draw the rows from `start` on: their values, and the sampler's flags."""
    rows = as_shape(shape)
    request = _Request(sampler, rows, as_sharding(out_sharding, rows))
    return _run(request, cast((core, p), as_dtype(dtype)), key, as_start(start))
