"""The shape of a tree as arrays of indices, so that no program grows with it, and its norms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.nest import Outline
from lpjax._numerics.elementary import at_least, log1p
from lpjax._numerics.logsums import LOG_ZERO


class Powers(NamedTuple):
    """For each nest its own p and its parent's, which is 1 for the root."""

    own: Array
    parent: Array

    @property
    def ratio(self) -> Array:
        """α, in (0, 1]. Equal powers give exactly 1, whichever way a division is compiled."""
        ratio = self.parent / self.own
        return ratio + lax.stop_gradient(jnp.where(self.own <= self.parent, 1 - ratio, 0))


@dataclasses.dataclass(frozen=True)
class Tree:
    """Nests are numbered so that a parent comes before its members.

    A nest of one member has no effect on the law, and is left out.
    """

    outline: Outline
    written_parents: np.ndarray = dataclasses.field(compare=False)
    """The parent of each nest as the user wrote them, and -1 for the root."""
    kept: np.ndarray = dataclasses.field(compare=False)
    """The written nests that remain."""
    parents: np.ndarray = dataclasses.field(compare=False)
    homes: np.ndarray = dataclasses.field(compare=False)
    """The smallest nest of each column."""

    @property
    def dim(self) -> int:
        return len(self.homes)

    @property
    def nests(self) -> int:
        return len(self.parents)

    @functools.cached_property
    def own_columns(self) -> list[list[int]]:
        """For each nest, the columns that are its members."""
        columns: list[list[int]] = [[] for _ in self.parents]
        for column, home in enumerate(self.homes):
            columns[home].append(column)
        return columns

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of columns in each nest, at any depth."""
        sizes = np.bincount(self.homes, minlength=self.nests)
        for nest in range(self.nests - 1, 0, -1):
            sizes[self.parents[nest]] += sizes[nest]
        return sizes

    @functools.cached_property
    def smallest_first(self) -> np.ndarray:
        """The nests by size, so that each comes after its members."""
        return np.argsort(self.sizes, kind="stable").astype(np.int32)

    @functools.cached_property
    def children(self) -> list[list[int]]:
        """For each nest, the nests that are its members, by size."""
        children: list[list[int]] = [[] for _ in self.parents]
        for nest in self.smallest_first[:-1]:
            children[self.parents[nest]].append(int(nest))
        return children

    def starts(self, spare: int = 0) -> np.ndarray:
        """Where each nest begins: `spare` places come first, then its columns and its children."""
        lengths = self.sizes + spare
        for nest in range(self.nests - 1, 0, -1):
            lengths[self.parents[nest]] += lengths[nest] - self.sizes[nest]
        starts = np.zeros(self.nests, np.int32)
        for nest, children in enumerate(self.children):
            free = starts[nest] + spare + len(self.own_columns[nest])
            for child in children:
                starts[child], free = free, free + lengths[child]
        return starts

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The place of each column when every nest's columns lie together."""
        positions = np.zeros(self.dim, np.int32)
        for start, columns in zip(self.starts(), self.own_columns, strict=True):
            positions[columns] = start + np.arange(len(columns))
        return positions

    def ancestry(self, column: int) -> list[int]:
        """The nests that hold a column, the smallest first."""
        path = [int(self.homes[column])]
        while path[-1]:
            path.append(int(self.parents[path[-1]]))
        return path

    def is_valid(self, written: Array) -> Array:
        return jnp.all(
            (written >= _of_parents(written, self.written_parents)) & (written < jnp.inf)
        )

    def powers(self, written: Array) -> Powers:
        own = jnp.asarray(written)[self.kept]
        return Powers(own, _of_parents(own, self.parents))

    def from_root(self, combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Combine each nest's value with those of all its ancestors, in log(depth) rounds."""
        above = self.parents
        while (above >= 0).any():
            reached = (above >= 0).reshape((-1,) + (1,) * (values.ndim - 1))
            values = fusion_barrier(values)
            values = jnp.where(reached, combine(values, values[np.maximum(above, 0)]), values)
            above = np.where(above >= 0, above[above], -1)
        return values

    def meetings(self) -> Array:
        """The smallest nest that holds both columns, for every pair of distinct ones."""
        # Neighbours meet in the last nest that holds both. Any two meet in the first of the
        # nests in which the neighbours between them meet.
        between = np.zeros(self.dim, np.int32)
        for nest, (start, size) in enumerate(zip(self.starts(), self.sizes, strict=True)):
            between[start + 1 : start + size] = nest
        places = jnp.arange(self.dim, dtype=np.int32)
        later = lax.cummin(jnp.where(places > places[:, None], between, self.nests - 1), axis=1)
        return jnp.minimum(later, later.T)[self.positions][:, self.positions]

    def mean_by_nest(self, of_pairs: Array) -> Array:
        """For each nest, the mean over the pairs of columns that meet in it."""
        apart, meetings = ~np.eye(self.dim, dtype=bool), self.meetings()
        zeros = jnp.zeros(self.nests, of_pairs.dtype).at[meetings]
        return zeros.add(jnp.where(apart, of_pairs, 0)) / zeros.add(apart * 1)


def _of_parents(values: Array, parents: np.ndarray) -> Array:
    return jnp.pad(values, (1, 0), constant_values=1)[parents + 1]


@functools.lru_cache(maxsize=256)
def tree_of(outline: Outline) -> Tree:
    written_parents, kept, parents, homes = [], [], [], {}

    def visit(nest: Outline, written_parent: int, parent: int) -> None:
        written = len(written_parents)
        written_parents.append(written_parent)
        if len(nest) > 1:
            kept.append(written)
            parents.append(parent)
            parent = len(parents) - 1
        for member in nest:
            if isinstance(member, tuple):
                visit(member, written, parent)
            else:
                homes[member] = parent

    visit(outline, -1, -1)
    parts = (written_parents, kept, parents, [homes[column] for column in range(len(homes))])
    return Tree(outline, *(np.array(part, np.int32) for part in parts))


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
