"""Derivatives that are stated beside a value, or refused as NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lpjax._backend.compiling import standard_promotion


@jax.custom_jvp
def tangent_only(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return jnp.zeros_like(x)


@tangent_only.defjvp
def _tangent_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Not `tangent_only` again: reverse mode through `scan` would drop its rule for the next order.
    x = jnp.where(jnp.isfinite(primals[0]), primals[0], 0)
    return x - lax.stop_gradient(x), tangents[0]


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusal(unknown: Callable[[Any], Array], tree: Any) -> Any:
    """Zeros like the tree, with derivatives of NaN if `unknown(tree)`. A value never calls it."""
    return jax.tree.map(jnp.zeros_like, tree)


@refusal.defjvp
@standard_promotion()
def _refusal_jvp(unknown: Callable[[Any], Array], primals: Any, tangents: Any) -> Any:
    refused = unknown(lax.stop_gradient(primals[0]))
    zeros = jax.tree.map(jnp.zeros_like, primals[0])
    return zeros, jax.tree.map(lambda move: nan_if_moved(move, refused), tangents[0])


def without_derivatives_if(unknown: Callable[[Any], Array], model: Any, value: Array) -> Array:
    """The value itself, with derivatives of NaN in the model's leaves if `unknown(model)`."""
    zeros = jax.tree.leaves(refusal(unknown, model))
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
    return jnp.zeros_like(points[..., 0])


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
