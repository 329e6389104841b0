"""Z given one of its columns, for any tree and generator. Each further column costs its depth.

The density of the columns so far is a sum over counts: each nest has the sum m of its members'
counts, and its own count n. Given the counts, the next column's survival function is a product:
a power of each norm above it, and the root's n-th derivative of φ. So that column is the least of
one variate for each factor, and the winner says which counts rise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import log_gap, log_softplus
from lpjax.norms._trees import Powers, Tree
from lpjax.sampling._noise import TailNoise


class _Nests(NamedTuple):
    """Arrays are (nests, rows)."""

    log_norm: Array
    members: Array
    """m. It is 0 for a nest that has no column yet."""
    own: Array
    """n."""


class _Level(NamedTuple):
    """A nest above the next column. Paths are padded to one length with nests that are not real."""

    nest: _Nests
    powers: Powers
    number: Array
    real: Array


def _log_growth(log_norm: Array, log_added: Array, p: Array) -> Array:
    """The log of the growth of log ℓ, when a value joins the ℓp norm."""
    return log_softplus(p * (log_added - log_norm)) - jnp.log(p)


def _log_added(log_norm: Array, log_growth: Array, p: Array) -> Array:
    """The inverse of that."""
    log_rise = log_growth + jnp.log(p)
    return log_norm + jnp.exp(log_growth) + log_gap(log_rise) / p


def _descend(exponentials: Array, log_added: Array, levels: _Level) -> tuple[Array, Array]:
    """From what the generator would add to the root's norm: log z, and the level that won."""

    def down(state: tuple[Array, Array], step: tuple[_Level, Array]) -> tuple[tuple, None]:
        at, exponential = step
        (log_added, winner), (log_norm, m, n), (p, parent) = state, at.nest, at.powers
        offered = _log_growth(log_norm, log_added, parent)
        own = log(exponential) - jnp.log((m - n) * p + n * (p - parent))
        filled = at.real & (m > 0)
        wins = filled & (own < offered)
        found = _log_added(log_norm, jnp.where(wins, own, offered), p)
        return (jnp.where(filled, found, log_added), jnp.where(wins, at.number, winner)), None

    return loops.scan(
        down, (log_added, jnp.full(log_added.shape, -1, np.int32)), (levels, exponentials)
    )[0]


def _ascend(log_z: Array, winner: Array, levels: _Level) -> _Nests:
    def up(log_added: Array, at: _Level) -> tuple[Array, _Nests]:
        (log_norm, m, n), (p, parent) = at.nest, at.powers
        growth, filled = _log_growth(log_norm, log_added, p), at.real & (m > 0)
        after = jnp.where(filled, log_norm + jnp.exp(growth), log_added)
        passed = jnp.where(filled, _log_added(log_norm, growth, parent), log_added)
        return passed, _Nests(after, m + (at.number >= winner), n + (at.number > winner))

    return loops.scan(up, log_z, levels, reverse=True)[1]


def _paths(tree: Tree) -> np.ndarray:
    """For each column its nests from the root down, and then one past the last nest."""
    paths = [tree.ancestry(column)[::-1] for column in range(tree.dim)]
    depth = max(map(len, paths))
    return np.array([path + [tree.nests] * (depth - len(path)) for path in paths], np.int32)


def log_z_given_one(
    log_length: Callable[[Array, Array, Array], Array],
    tree: Tree,
    powers: Powers,
    noise: TailNoise,
    log_given: Array,
) -> Array:
    """log Z as (columns, rows). `log_length` is the generator's `log_decay_length`."""
    column = noise.column
    place, starts = jnp.asarray(tree.positions)[column], tree.starts()[:, None]
    holds = ((place >= starts) & (place < starts + tree.sizes[:, None])).astype(log_given.dtype)

    def draw(nests: _Nests, step: tuple[Array, Array]) -> tuple[_Nests, Array]:
        (index, path), given = step, step[0] == column
        draws, rows = noise.exponentials(index, len(path)), jnp.minimum(path, tree.nests - 1)
        above = _Nests(*(part[rows] for part in nests))
        numbers = np.arange(len(path), dtype=np.int32)
        levels = _Level(above, Powers(*(p[rows] for p in powers)), numbers, path < tree.nests)  # pyright: ignore[reportArgumentType]
        order = jnp.minimum(nests.own[0], tree.dim - 1)
        offered = log_length(nests.log_norm[0], order, draws[0])
        log_z, winner = _descend(draws[1:], offered, levels)
        parts = zip(nests, above, _ascend(log_z, winner, levels), strict=True)
        after = (
            all.at[path].set(jnp.where(given, old, new), mode="drop") for all, old, new in parts
        )
        return _Nests(*after), jnp.where(given, log_given, log_z)

    steps = (np.arange(tree.dim, dtype=np.int32), _paths(tree))
    first = _Nests(holds * log_given, holds, holds)
    return loops.scan(draw, first, steps, unroll=noise.unrolled)[1]
