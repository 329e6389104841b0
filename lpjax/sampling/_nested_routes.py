"""The routes to a nested Z, which has the survival function φ(ℓ(z)).

Down the tree, each nest scales its columns by a positive stable variate. That gives X with the
survival function exp(-ℓ), smooth in every p. With a frailty M, Z is X/M. Without one, Z is R V W:
W is X/ℓ(X), and V is Beta(N, d - N) for a count N that is drawn given W.

Arrays of nests are (nests, rows). Arrays of columns are in the block's layout.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import log_factorials
from lpjax._numerics.random import Stream, log_stable_power
from lpjax._numerics.wide import Wide
from lpjax.generators import Generator
from lpjax.norms._polynomials import Thinnings, coefficients
from lpjax.norms._trees import Powers, Tree, log_norms
from lpjax.sampling._nested_paper import simulate_log_vw
from lpjax.sampling._radius_rule import path_given_weights
from lpjax.sampling._vp import log_vp_given_count


class Stables(NamedTuple):
    """The random numbers of X. A row's counters go to its columns, then two to each nest."""

    tree: Tree
    powers: Powers
    stream: Stream
    exponentials: Array
    log_exponentials: Array
    log_stables: Array
    """α log S for each nest."""

    @staticmethod
    def draw(tree: Tree, powers: Powers, stream: Stream) -> "Stables":
        exponentials = fusion_barrier(stream.exponential(Layout(tree.dim).columns()))
        log_stables = fusion_barrier(
            log_stable_power(_of_nests(tree, stream), powers.ratio[:, None])
        )
        logs = fusion_barrier(log_positive(exponentials))
        return Stables(tree, powers, stream, exponentials, logs, log_stables)

    def per_row(self, values: Array) -> Array:
        return Layout(self.tree.dim).per_row(values)

    def turned(self, values: Array) -> Array:
        """Between the block's layout and the columns first, in either direction."""
        return values.T if Layout(self.tree.dim).axis else values

    def to_columns(self, of_nests: Array) -> Array:
        """For each column, the sum over the nests that hold it."""
        sums = fusion_barrier(self.turned(self.tree.from_root(jnp.add, of_nests)))
        axis = Layout(self.tree.dim).axis
        return jnp.take(sums, self.tree.homes, axis=axis, mode="clip")

    def _log_x(self, powers: Powers, log_stables: Array) -> Array:
        layout = Layout(self.tree.dim)
        inverses = jnp.expand_dims(
            fusion_barrier((1 / powers.own)[self.tree.homes]), 1 - layout.axis
        )
        scales = self.to_columns(log_stables * (1 / powers.parent)[:, None])
        return self.log_exponentials * inverses - scales

    def log_x(self) -> Array:
        return self._log_x(self.powers, self.log_stables)

    def slopes(self) -> Array:
        """Those of `log_stables` in α, along Kanter's formula."""
        streams, ratio = _of_nests(self.tree, self.stream), self.powers.ratio[:, None]
        return jax.jvp(lambda at: log_stable_power(streams, at), (ratio,), (ratio * 0 + 1,))[1]

    def moved(self, powers: Powers, slopes: Array) -> Array:
        """log X as a function of the powers."""
        change = (powers.ratio - self.powers.ratio)[:, None]
        return self._log_x(powers, self.log_stables + fusion_barrier(slopes) * change)

    def log_erlang(self, first: int) -> Array:
        """log G for the sum G of the columns' exponentials and those of the nests from `first` on.

        X is homogeneous in all of them, so it is that gamma variate times an independent vector.
        """
        waiting = _of_nests(self.tree, self.stream).exponential(1)[first:].sum(axis=0)
        total = Layout(self.tree.dim).reduce(jnp.add, self.exponentials) + self.per_row(waiting)
        return fusion_barrier(log_positive(total))


def _of_nests(tree: Tree, stream: Stream) -> Stream:
    counters = tree.dim + 2 * np.arange(tree.nests)[:, None]
    return jax.tree.map(lambda word: word.reshape(1, -1), stream).skip(counters)


def _direction(stables: Stables, powers: Powers, log_x: Array) -> tuple[Array, Array]:
    """log W, and P(N = k | W) for k = 1, ..., d on the first axis."""
    tree = stables.tree
    norms = log_norms(tree, powers.own, fusion_barrier(stables.turned(log_x)))
    b = coefficients(tree, powers, Thinnings.of(tree, powers), norms, jnp.ones((tree.dim, 1), bool))
    factorials = Wide.constant(log_factorials(tree.dim)[:, None], log_x.dtype)
    weights, _ = b.each(lambda part: part[1:]).times(factorials).scaled()
    return log_x - stables.per_row(norms[0]), weights / weights.sum(axis=0)


def log_vw_by_weights(stables: Stables) -> tuple[Array, Array]:
    """log V and log W, at O(d²) a row."""
    log_w, weights = _direction(stables, stables.powers, stables.log_x())
    stream, passed = stables.stream.split(1), jnp.cumsum(weights, axis=0)
    n = 1 + jnp.sum(passed[:-1] < stream.uniform(0).ravel() * passed[-1], axis=0)
    return log_vp_given_count(stream, stables.per_row(n).astype(log_w.dtype), len(passed)), log_w


def path_by_weights(stables: Stables, log_rho: Array) -> Callable[[Generator, Powers], Array]:
    """W follows X, and the norm ρ keeps its probability given W."""

    @loops.recomputed
    def path(generator: Generator, powers: Powers) -> Array:
        log_w, weights = _direction(stables, powers, stables.moved(powers, stables.slopes()))
        return log_w + stables.per_row(path_given_weights(generator, weights, log_rho.ravel()))

    return path


def log_vw_by_counts(tree: Tree, powers: Powers, stream: Stream) -> Array:
    """log(V W) by the count up the tree, which has no path."""
    simulate = jax.vmap(lambda row: simulate_log_vw(row, tree, powers))
    return Layout(tree.dim).flip(simulate(jax.tree.map(jnp.ravel, stream.split(1))))
