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

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, fill_rows, stack_rows
from lpjax._backend.compiling import compiled, standard_promotion
from lpjax._backend.similar_sizes import from_similar_size
from lpjax._backend.tuning import Tuning, fusion_barrier, tuned
from lpjax._base.checks import Shape, as_dtype, as_key, as_shape
from lpjax._base.frozen import cast
from lpjax._numerics.elementary import or_nan, reported_to_checkify
from lpjax._numerics.random import Stream, Word, as_start
from lpjax.sampling._sampler import Block, Draw, Sampler
from lpjax.sampling._sharding import as_sharding, on_each_device

# For up to this many numbers, a gradient keeps the slope of every value in each. For more it
# keeps nothing and draws each block again, which costs the same for any number.
_KEPT_SLOPES = 2

Moves = dict[int, Array]
"""A tangent of the model, by the index of the leaf. A leaf that stays has no entry."""

Direction = tuple[int, int]
"""One number of the model: the index of its leaf, and its position there."""


class _Request(NamedTuple):
    """What is static about a call."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None


def _linearise(function: Callable[..., Array], model: Any, moving: Any, *others: Array) -> Any:
    """`function(model, *others)`, and its tangent as a function of `Moves` and the others'."""
    leaves, structure = jax.tree.flatten(model)

    def of_parts(parts: Moves, *others: Array) -> Array:
        moved = structure.unflatten(parts.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(moved, *others)

    return jax.linearize(of_parts, {index: leaves[index] for index in moving}, *others)


def _like(raw: Array, tangent: Array) -> Array:
    # Adding zero also gives the tangent the type of the draw inside a `shard_map`.
    return tangent + jnp.zeros_like(raw)


def _slope(
    tangent: Callable[..., Array], still: Moves, direction: Direction, *others: Array
) -> Array:
    """The tangent for a unit move of one number."""
    index, position = direction
    unit = still[index].ravel().at[position].set(1).reshape(still[index].shape)
    # A linear function is its own derivative. This form leaves out the other leaves' work.
    at = (unit, *others)
    return jax.jvp(lambda move, *others: tangent(still | {index: move}, *others), at, at)[1]


def _by_shortcut(model: Any, draw: Draw, otherwise: Callable[[], Array]) -> Array:
    if (shortcut := draw.shortcut) is None:
        return otherwise()
    unshifted = jnp.zeros((), draw.raw.dtype)
    return loops.cond(shortcut.applies, lambda: shortcut.finish(model, unshifted), otherwise)


def _values(sampler: Sampler, model: Any, draw: Draw) -> Array:
    def general() -> Array:
        return sampler.finish(model, draw.shortcut.raw() if draw.shortcut else draw.raw)

    return sampler.round(_by_shortcut(model, draw, general))


def _values_and_slopes(
    directions: list[Direction], sampler: Sampler, model: Any, draw: Draw
) -> tuple[Array, list[Array]]:
    still = {index: jnp.zeros_like(jax.tree.leaves(model)[index]) for index, _ in directions}
    _, along_path = _linearise(draw.path, model, still)
    shifts = [_slope(along_path, still, direction) for direction in directions]

    def through(finish: Callable[..., Array], at: Array) -> tuple[Array, list[Array]]:
        value, tangent = _linearise(finish, model, still, at)
        return value, [
            fusion_barrier(_slope(tangent, still, direction, _like(at, shift)))
            for direction, shift in zip(directions, shifts, strict=True)
        ]

    shortcut = draw.shortcut
    if shortcut and shortcut.has_slopes:
        value, slopes = loops.cond(
            shortcut.applies,
            lambda: through(shortcut.finish, jnp.zeros_like(draw.raw)),
            lambda: through(sampler.finish, draw.raw),
        )
        return sampler.round(value), slopes
    value, slopes = through(sampler.finish, draw.raw)
    # The values are those of a draw with no gradient, to the last bit.
    return sampler.round(_by_shortcut(model, draw, lambda: value)), slopes


def _tangents(sampler: Sampler, model: Any, draw: Draw, moves: Moves) -> Array:
    shift = _linearise(draw.path, model, moves)[1](moves)
    return _linearise(sampler.finish, model, moves, draw.raw)[1](moves, _like(draw.raw, shift))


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
    valid = reported_to_checkify(sampler.is_valid(model) & (start[2] == 0))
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
