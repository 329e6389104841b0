"""Derivatives that are stated beside a value, or refused as NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lpjax._backend.compiling import standard_promotion
from lpjax._backend.primitives import batched_like, elementwise

_tangent_only = elementwise("tangent_only", jnp.zeros_like, jnp.zeros_like, lambda dx, *_: dx)


def tangent_only(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return _tangent_only(x)


def nan_if_moved(tangent: Array, unknown: Array) -> Array:
    """NaN where `unknown` holds and the tangent is not 0, else 0.

    A factor of NaN would spoil the directions that do not move the entry. Two overflows that
    cancel do not, and they are linear, so reverse mode works too.
    """

    def overflow(value: Array) -> Array:
        for _ in range(3):
            value = lax.optimization_barrier(value * (float(jnp.finfo(value.dtype).max) / 4))
        return value

    moved = jnp.where(unknown, tangent, 0)
    return jnp.where(unknown, overflow(moved) - overflow(moved), 0)


@jax.custom_jvp
def with_derivative(x: Array, derivative: Array) -> Array:
    """Zero, with this derivative in x. A NaN in it spoils only the directions that move x."""
    return batched_like(jnp.zeros_like(x + derivative), (x, derivative))


@with_derivative.defjvp
def _with_derivative_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    unknown, move = jnp.isnan(primals[1]), tangents[0]
    tangent = jnp.where(unknown, 0, primals[1]) * move + nan_if_moved(move, unknown)
    return with_derivative(*primals), tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusal(unknown: Callable[[Any], Array], tree: Any) -> Any:
    """Zeros like the tree, with derivatives of NaN if `unknown(tree)`. A value never calls it.

    That gives one flag for all, or a tree of them.
    """
    return batched_like(jax.tree.map(jnp.zeros_like, tree), tree)


@refusal.defjvp
@standard_promotion()
def _refusal_jvp(unknown: Callable[[Any], Array], primals: Any, tangents: Any) -> Any:
    refused = unknown(lax.stop_gradient(primals[0]))
    zeros = batched_like(jax.tree.map(jnp.zeros_like, primals[0]), primals[0])

    def of_leaf(move: Any, flag: Array) -> Any:
        return move if move.dtype == jax.dtypes.float0 else nan_if_moved(move, flag)

    return zeros, jax.tree.map(of_leaf, tangents[0], jax.tree.broadcast(refused, tangents[0]))


def float_leaves(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)]


def without_derivatives_where(flags: Array, model: Any, values: Array) -> Array:
    """The values, with derivatives of NaN in the model's leaves wherever a flag is set."""
    # Each number has its own factor, so that no two moves cancel.
    moves = jnp.concatenate([values[:0], *(jnp.ravel(x) for x in float_leaves(model))])
    zero = jnp.sum(tangent_only(moves) * np.sqrt(np.arange(2, 2 + len(moves)))).astype(values.dtype)
    return values + with_derivative(zero, jnp.where(flags, jnp.nan, jnp.zeros_like(values)))


def without_derivatives_if(unknown: Callable[[Any], Array], model: Any, value: Array) -> Array:
    """The value itself, with derivatives of NaN in the model's leaves if `unknown(model)`."""
    zeros = float_leaves(refusal(unknown, model))
    return value + sum(jnp.sum(zero).astype(value.dtype) for zero in zeros)


def _on_edge(ends: tuple[float, ...], points: Array) -> Array:
    return functools.reduce(jnp.logical_or, (points == end for end in ends))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def edge_term(
    gradient: Callable[[Any, Array], Array], ends: tuple[float, ...], model: Any, points: Array
) -> Array:
    """Zero for each row, with the derivative `gradient(model, points)` in coordinates on an end.

    It completes a function that treats those coordinates as constants. Differentiating a first
    derivative in one of them gives NaN.
    """
    return batched_like(jnp.zeros_like(points[..., 0]), (model, points))


@functools.partial(edge_term.defjvp, symbolic_zeros=True)
@standard_promotion()
def _edge_term_jvp(
    gradient: Callable[[Any, Array], Array], ends: tuple[float, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (model, points), move = primals, tangents[1]
    edge = _on_edge(ends, points)
    refused = jnp.sum(refusal(functools.partial(_on_edge, ends), points), axis=-1)
    moves = [part for part in jax.tree.leaves(tangents[0]) if not isinstance(part, SymbolicZero)]
    tangent = refused * sum(jnp.sum(part) for part in moves)
    if not isinstance(move, SymbolicZero):
        partials = gradient(model, points)
        unknown = edge & jnp.isnan(partials)
        partials = jnp.where(edge & ~unknown, partials, 0) + refused[..., None]
        tangent += jnp.sum(partials * move + nan_if_moved(move, unknown), axis=-1)
    return edge_term(gradient, ends, model, points), tangent
