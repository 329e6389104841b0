"""The one entry to a draw, and its derivative: the sampler's rule, and then its output."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from lpjax._backend.compiling import compiled, standard_promotion
from lpjax._backend.primitives import batched_like
from lpjax._backend.similar_sizes import from_similar_size
from lpjax._backend.tuning import fusion_barrier, spread
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import Shape, as_dtype, as_key, as_shape, is_traced
from lpjax._base.frozen import cast
from lpjax._numerics.random import as_start
from lpjax.gradients._guards import first_order_only
from lpjax.gradients._rules import Rule, rule_for
from lpjax.sampling._compiled import kernel_for
from lpjax.sampling._engine import Request, as_sharding, draw_batch, draw_rows
from lpjax.sampling._sampler import Draw, Sampler

# For up to this many numbers, a gradient keeps the derivative of every value in each. For more it
# keeps nothing and draws each block again, which costs the same for any number.
_KEPT_DERIVATIVES = 2

Tangents = dict[int, Array]
"""A tangent of the model, by the index of the leaf. A leaf that stays has no entry."""

Direction = tuple[int, int]
"""One number of the model: the index of its leaf, and its position there."""


def draw(
    sampler: Sampler,
    model: Any,
    key: Array,
    shape: Shape,
    dtype: Any,
    start: Any = 0,
    out_sharding: Any = None,
) -> tuple[Array, Any]:
    """The values of the rows from `start` on, and the sampler's extras."""
    rows, dtype, (leaves, structure) = as_shape(shape), as_dtype(dtype), jax.tree.flatten(model)
    # Half of a small call is spent here, so the usual scalars skip the walks through the tree.
    plain = all(isinstance(x, Array) and not x.ndim and x.dtype == dtype for x in leaves)
    batch = () if plain else batch_shape_of(model, sampler.own_axes(model))
    if not plain or any(leaf.weak_type for leaf in leaves):
        model = cast(model, dtype)
    sharding, kernel = as_sharding(out_sharding, rows, batch), kernel_for(sampler, model)
    request = Request(sampler, rows, dtype, sharding, kernel)
    key, first = as_key(key), as_start(start)
    if sampler.max_rows < math.inf and not is_traced(first):
        end = (int(first[0]) << 32) + int(first[1]) + math.prod((*rows, *batch))
        if not jax.export.is_symbolic_dim(end) and end > sampler.max_rows:
            raise ValueError(f"start = {start}: this method's rows end at {sampler.max_rows}")
    if batch:
        as_shape((*rows, *batch))
        return _compiled_batch(request, model, key, first)
    whole = functools.partial(_compiled_draw, request, model, key, first)
    if request.sharding is not None:
        return whole()

    def part(shape: tuple[int, ...], skipped: int) -> Any:
        words = divmod((int(first[0]) << 32) + int(first[1]) + skipped, 2**32)
        return _compiled_draw(
            request._replace(shape=shape), model, key, np.array([*words, 0], np.uint32)
        )

    program = (sampler, kernel, dtype, structure, key.dtype)
    inputs, dim = (model, key, first), sampler.dim
    return from_similar_size(program, inputs, rows, dim, dim, whole, part)


@compiled(0)
def _compiled_draw(request: Request, model: Any, key: Array, start: Any) -> Any:
    return _differentiable(request, model, key, start)


@compiled(0)
def _compiled_batch(request: Request, model: Any, key: Array, start: Any) -> Any:
    return draw_batch(_compiled_draw, request, model, key, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(request: Request, model: Any, key: Array, start: Array) -> Any:
    return batched_like(draw_rows(request, None, model, key, start), (model, key, start))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiable_jvp(request: Request, primals: Any, tangents: Any) -> Any:
    rule, inputs = rule_for(request.sampler), (first_order_only(primals[0]), *primals[1:])
    lacking = jax.tree.leaves(rule.lacks_derivative(inputs[0]))
    moves = {
        index: rule.guarded(lacking[index], move)
        for index, move in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(move, SymbolicZero)
    }
    directions = [(index, at) for index, move in moves.items() for at in range(move.size)]
    if len(directions) > _KEPT_DERIVATIVES:
        value, extras = draw_rows(request, None, *inputs)
        tangent, _ = draw_rows(request, functools.partial(_tangent, rule), *inputs, moves)
    else:
        task = functools.partial(_value_and_derivatives, rule, directions)
        (value, derivatives), extras = draw_rows(request, task, *inputs)
        tangent = jnp.zeros_like(value)
        for (index, position), derivative in zip(directions, derivatives, strict=True):
            tangent += derivative * spread(moves[index].ravel()[position], derivative, True)
    return batched_like((value, extras), primals), (
        tangent,
        zero_from_primal(extras, symbolic_zeros=True),
    )


def _linearise(function: Callable[..., Array], model: Any, moving: Any, *others: Array) -> Any:
    """`function(model, *others)`, and its tangent as a function of `Tangents` and the others'."""
    leaves, structure = jax.tree.flatten(model)

    def of_parts(parts: Tangents, *others: Array) -> Array:
        moved = structure.unflatten(parts.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(moved, *others)

    return jax.linearize(of_parts, {index: leaves[index] for index in moving}, *others)


def _like(raw: Array, tangent: Array) -> Array:
    # Adding zero also gives the tangent the type of the draw inside a `shard_map`.
    return tangent + jnp.zeros_like(raw)


def _finish(sampler: Sampler, draw: Draw) -> Callable[[Any, Array], Array]:
    """A function of the model and the raw draw that has the derivatives of the values."""

    def by_slopes(model: Any, raw: Array) -> Array:
        thetas = (spread(theta, raw) for theta in jax.tree.leaves(model.generator))
        return functools.reduce(jnp.add, map(jnp.multiply, draw.slopes, (raw, *thetas)))

    return sampler.finish if draw.slopes is None else by_slopes


def _tangent(rule: Rule, model: Any, rows: Any, moves: Tangents) -> Callable[[Draw], Array]:
    tables = rule.prepare(model, rows)

    def of_block(draw: Draw) -> Array:
        path = functools.partial(rule.path, model, tables, draw.residuals)
        shift = _like(draw.raw, _linearise(path, model, moves)[1](moves))
        return _linearise(_finish(rule.sampler, draw), model, moves, draw.raw)[1](moves, shift)

    return of_block


def _along(
    direction: Direction, tangent: Callable[..., Array], still: Tangents, *others: Array
) -> Array:
    """The tangent for a unit move of one number."""
    index, position = direction
    unit = still[index].ravel().at[position].set(1).reshape(still[index].shape)
    # A linear function is its own derivative. This form leaves out the other leaves' work.
    at = (unit, *others)
    return jax.jvp(lambda move, *others: tangent(still | {index: move}, *others), at, at)[1]


def _value_and_derivatives(
    rule: Rule, directions: list[Direction], model: Any, rows: Any
) -> Callable[[Draw], tuple[Array, list[Array]]]:
    sampler, tables = rule.sampler, rule.prepare(model, rows)

    def of_block(draw: Draw) -> tuple[Array, list[Array]]:
        still = {index: jnp.zeros_like(jax.tree.leaves(model)[index]) for index, _ in directions}
        path = functools.partial(rule.path, model, tables, draw.residuals)
        along_path = _linearise(path, model, still)[1]
        shifts = [_along(direction, along_path, still) for direction in directions]
        value, tangent = _linearise(_finish(sampler, draw), model, still, draw.raw)
        derivatives = [
            fusion_barrier(_along(direction, tangent, still, _like(draw.raw, shift)))
            for direction, shift in zip(directions, shifts, strict=True)
        ]
        return sampler.output.round(value) if draw.values is None else draw.values, derivatives

    return of_block
