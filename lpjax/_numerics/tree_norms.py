"""The norm of every nest."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics import loops
from lpjax._numerics.elementary import at_least, log1p
from lpjax._numerics.logsums import LOG_ZERO
from lpjax._numerics.trees import Tree


class _Walk(NamedTuple):
    """One step for each member, which adds it to its nest. A nest follows its last member."""

    nest: np.ndarray
    level: np.ndarray
    column: np.ndarray
    """Or -1, for the nest that the step before has finished."""
    is_first: np.ndarray


@functools.lru_cache(maxsize=256)
def _walk(tree: Tree) -> tuple[_Walk, np.ndarray]:
    """The steps, and the one that finishes each nest."""
    steps, last = [], np.zeros(tree.nests, np.int32)

    def visit(nest: int, level: int) -> None:
        for index, child in enumerate(tree.children[nest]):
            visit(child, level + 1)
            steps.append((nest, level, -1, index == 0))
        for index, column in enumerate(tree.own_columns[nest], len(tree.children[nest])):
            steps.append((nest, level, column, index == 0))
        last[nest] = len(steps) - 1

    visit(0, 0)
    return _Walk(*np.array(steps, np.int32).T), last


def log_norms(tree: Tree, powers: Array, log_x: Array) -> Array:
    """log ℓ of each nest, from columns on the first axis in which LOG_ZERO stands for 0.

    A nest's sum is kept as its largest member and the others' share of that, so that a norm just
    below 1 keeps its distance from 1.
    """
    walk, last = _walk(tree)

    def add(state: tuple[Array, Array], step: tuple[_Walk, Array, Array]) -> tuple[tuple, Array]:
        (open_nests, finished), (at, p, column) = state, step
        member = jnp.where(at.column < 0, finished, column)
        top, rest = lax.dynamic_index_in_dim(open_nests, at.level, keepdims=False)
        top, rest = jnp.where(at.is_first, 2 * LOG_ZERO, top), jnp.where(at.is_first, 0, rest)
        larger = member > top
        # The floor keeps the derivative in p finite where a member is 0.
        ratio = jnp.exp(p * at_least(jnp.where(larger, top - member, member - top), -1e3))
        top, rest = (
            jnp.where(larger, member, top),
            jnp.where(larger, (1 + rest) * ratio, rest + ratio),
        )
        open_nests = lax.dynamic_update_index_in_dim(
            open_nests, jnp.stack([top, rest]), at.level, 0
        )
        log_norm = top + log1p(rest) / p
        return (open_nests, log_norm), log_norm

    blank = jnp.zeros((walk.level.max() + 1, 2, *log_x.shape[1:]), log_x.dtype)
    steps = (walk, powers[walk.nest], log_x[np.maximum(walk.column, 0)])
    return loops.scan(add, (blank, blank[0, 0]), steps)[1][last]
