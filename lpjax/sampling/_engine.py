"""Runs a sampler over blocks of rows, and gives the result its derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import max_dim
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.sharding import NamedSharding

from lpjax._base.checks import Shape, as_dtype, as_key, as_shape
from lpjax._base.compiling import compiled, standard_promotion
from lpjax._base.frozen import cast
from lpjax._base.similar_sizes import from_similar_size
from lpjax._numerics import loops
from lpjax._numerics.backend import Tuning, settle, tuned
from lpjax._numerics.blocks import Layout, fill_rows, stack_rows
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.streams import Stream, Word, as_start
from lpjax.sampling._sampler import Block, Draw, Sampler
from lpjax.sampling._sharding import as_sharding, on_each_device

# For up to this many numbers, a gradient keeps the slope of every value in each. For more it
# keeps nothing and draws each block again, which costs the same for any number.
_KEPT_SLOPES = 2

Moves = dict[int, Array]
"""A tangent of the model, by the index of the leaf. A leaf that stays has no entry."""


class _Request(NamedTuple):
    """What is static about a call."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None


def _linearise(
    sampler: Sampler, model: Any, draw: Draw, moving: list[int]
) -> tuple[Array, Callable[[Moves], Array]]:
    """A block's finished values, and their tangent as a linear function of the model's."""
    leaves, structure = jax.tree.flatten(model)

    def moved(parts: Moves) -> Any:
        return structure.unflatten(parts.get(index, leaf) for index, leaf in enumerate(leaves))

    here = {index: leaves[index] for index in moving}
    _, along_path = jax.linearize(lambda parts: draw.path(moved(parts)), here)
    value, finish = jax.linearize(
        lambda parts, raw: sampler.finish(moved(parts), raw), here, draw.raw
    )

    def tangent(moves: Moves) -> Array:
        raw = jnp.broadcast_to(along_path(moves), draw.raw.shape)
        # Adding zero gives the tangent the type of the draw inside a `shard_map`.
        return finish(moves, raw + jnp.zeros_like(draw.raw))

    return value, tangent


def _slope(tangent: Callable[[Moves], Array], still: Moves, index: int, position: int) -> Array:
    """The tangent for a unit move of one number."""
    unit = still[index].ravel().at[position].set(1).reshape(still[index].shape)
    # A linear function is its own derivative. This form leaves out the other leaves' work.
    return settle(jax.jvp(lambda move: tangent(still | {index: move}), (unit,), (unit,))[1])


def _values(sampler: Sampler, model: Any, draw: Draw, known: Array | None = None) -> Array:
    if draw.shortcut:
        return sampler.round(draw.shortcut(known))
    return sampler.round(sampler.finish(model, draw.raw) if known is None else known)


def _values_and_slopes(
    directions: list[tuple[int, int]], sampler: Sampler, model: Any, draw: Draw
) -> tuple[Array, list[Array]]:
    still = {index: jnp.zeros_like(jax.tree.leaves(model)[index]) for index, _ in directions}
    value, tangent = _linearise(sampler, model, draw, list(still))
    slopes = [_slope(tangent, still, *direction) for direction in directions]
    return _values(sampler, model, draw, value), slopes


def _tangents(sampler: Sampler, model: Any, draw: Draw, moves: Moves) -> Array:
    return _linearise(sampler, model, draw, list(moves))[1](moves)


def _draw_rows(
    request: _Request,
    task: Callable[..., Any],
    shape: tuple[int, ...],
    offset: Word,
    model: Any,
    key: Array,
    start: Array,
    *moves: Moves,
) -> tuple[Any, Any]:
    """The task's arrays and the sampler's extras for one device's rows, with rows first."""
    sampler, rows = request.sampler, math.prod(shape)
    valid = sampler.is_valid(model) & (start[2] == 0)
    # NaN ends every loop at once, where a value out of range might keep one going.
    model = jax.tree.map(functools.partial(or_nan, valid), model)
    source = Stream.from_key(key, request.dtype).skip(Word(start[0], start[1]).plus(offset))
    shared, layout = sampler.prepare(model), Layout(sampler.dim)
    drawn, needs_path = max_dim(rows, 1), task is not _values
    if needs_path:
        shared = sampler.prepare_paths(model, shared, rows)

    def run(tuning: Tuning) -> Any:
        size = sampler.block_rows(model, drawn, tuning)

        def compute(first: Array) -> Any:
            block = Block(source.skip(first), size, layout, tuning, needs_path)
            draw = sampler.draw(model, shared, block)
            arrays = jax.tree.map(
                functools.partial(or_nan, valid), task(sampler, model, draw, *moves)
            )
            result = (arrays, draw.extras)
            result = result if sampler.rows_first else jax.tree.map(layout.flip, result)
            return jax.tree.map(lambda array: array.reshape(size, -1), result)

        if moves:
            return stack_rows(loops.recomputed(compute), drawn, size)
        return fill_rows(compute, drawn, size)

    def shaped(array: Array) -> Array:
        # V_p and the flags are numbers, not vectors of length 1.
        return array[:rows].reshape(shape + (array.shape[1:] if array.shape[1] > 1 else ()))

    return jax.tree.map(shaped, tuned(run, rows * sampler.dim))


def _draw(request: _Request, task: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    draw = functools.partial(_draw_rows, request, task)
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
    return _draw(request, _values, model, key, start)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiable_jvp(request: _Request, primals: Any, tangents: Any) -> Any:
    inputs = (first_order_only(primals[0]), *primals[1:])
    lacking = jax.tree.leaves(request.sampler.lacks_path(inputs[0]))
    moves = {
        index: request.sampler.without_path(lacking[index], move)
        for index, move in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(move, SymbolicZero)
    }
    directions = [(index, at) for index, move in moves.items() for at in range(move.size)]
    if len(directions) > _KEPT_SLOPES:
        value, extras = _draw(request, _values, *inputs)
        tangent, _ = _draw(request, _tangents, *inputs, moves)
    else:
        task = functools.partial(_values_and_slopes, directions)
        (value, slopes), extras = _draw(request, task, *inputs)
        tangent = jnp.zeros_like(value)
        for (index, position), slope in zip(directions, slopes, strict=True):
            tangent += slope * moves[index].ravel()[position]
    return (value, extras), (tangent, zero_from_primal(extras, symbolic_zeros=True))


@compiled(0)
def _run(request: _Request, model: Any, key: Array, start: Any) -> Any:
    return _differentiable(request, model, key, start)


def run(
    sampler: Sampler,
    model: Any,
    key: Array,
    shape: Shape,
    dtype: Any,
    start: Any = 0,
    out_sharding: Any = None,
) -> tuple[Array, Any]:
    """Draw the rows from `start` on: their values, and the sampler's extras."""
    rows = as_shape(shape)
    request = _Request(sampler, rows, as_dtype(dtype), as_sharding(out_sharding, rows))
    model, key, first = cast(model, request.dtype), as_key(key), as_start(start)
    whole = functools.partial(_run, request, model, key, first)
    if request.sharding is not None:
        return whole()

    def part(shape: tuple[int, ...], skipped: int) -> Any:
        words = divmod((int(first[0]) << 32) + int(first[1]) + skipped, 2**32)
        return _run(request._replace(shape=shape), model, key, np.array([*words, 0], np.uint32))

    program = (sampler, request.dtype, jax.tree.structure(model), key.dtype)
    inputs, dim = (model, key, first), sampler.dim
    return from_similar_size(program, inputs, rows, dim, dim, whole, part)
