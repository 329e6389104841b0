"""The polynomial b behind every partial derivative of φ(ℓ(z)), built up the tree.

A nest multiplies its members' polynomials, each taken at its share D = (ℓ_member/ℓ_nest)^p of x.
Then it thins the degree m to the count N(m, α) of Algorithm 1. A column gives x if the derivative
is in it, and else 1; its factor p D/z is left to the caller. No coefficient is negative.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.tuning import fusion_barrier, own_buffer
from lpjax._numerics.elementary import choose, leading, log_factorials
from lpjax._numerics.logsums import is_log_zero
from lpjax._numerics.wide import Wide, product_of_polynomials, sum_of_products, window
from lpjax.norms._counts import split_weights, weight_shares
from lpjax.norms._trees import Powers, Tree

MAX_DIM = 500

# Merges run in a few loops, each padded to its largest. A further loop must save this many
# products a row to be worth compiling.
_MOST_LOOPS, _WORTH_A_LOOP = 3, 4000


class _Merges(NamedTuple):
    """Each thins a nest's polynomial, and multiplies it into what its parent has so far."""

    nest: np.ndarray
    start: np.ndarray
    degree: np.ndarray
    parent_start: np.ndarray
    parent_degree: np.ndarray


def _products(merges: _Merges) -> int:
    own, other = int(merges.degree.max()) + 1, int(merges.parent_degree.max()) + 1
    return len(merges.nest) * (own * own + min(own, other) * (own + other))


@functools.lru_cache(maxsize=256)
def _schedule(tree: Tree) -> list[_Merges]:
    starts, degrees, rows = tree.starts(spare=1), [len(own) for own in tree.own_columns], []
    for nest in tree.smallest_first[:-1]:
        parent = tree.parents[nest]
        rows.append((nest, starts[nest], tree.sizes[nest], starts[parent], degrees[parent]))
        degrees[parent] += int(tree.sizes[nest])
    if not rows:
        return []
    table = np.array(rows, np.int32)

    def loops_for(cuts: tuple[int, ...]) -> list[_Merges]:
        return [_Merges(*part.T) for part in np.split(table, cuts)]

    rises = 1 + np.flatnonzero(np.diff(table[:, 2]))
    places = rises[:: 1 + len(rises) // 24].tolist()
    choices = (cuts for n in range(_MOST_LOOPS) for cuts in itertools.combinations(places, n))
    return min(
        map(loops_for, choices), key=lambda all: sum(_products(one) + _WORTH_A_LOOP for one in all)
    )


def values_kept(tree: Tree) -> int:
    """How many values of one row a gradient keeps."""
    kept = (len(m.nest) * (m.degree.max() + m.parent_degree.max() + 2) for m in _schedule(tree))
    return int(tree.dim + sum(kept))


class _Thinning(NamedTuple):
    """α (m - 1)! P(N(m, α) = k)/(k - 1)! for one nest, in parts that are small for each α."""

    table: Wide
    rest: Array
    """1 - α, which is a factor wherever k < m."""
    factors: Wide
    """For each k."""

    @staticmethod
    def of(powers: Powers, degree: int) -> "_Thinning":
        table, log_factors = split_weights(powers.ratio, degree)
        factorials = np.pad(log_factorials(degree), (1, 0))
        ratios = Wide.constant(factorials[:, None] - factorials, powers.own.dtype)
        alpha = Wide.of(jnp.where(np.arange(degree + 1) > 0, powers.ratio, 1))
        rest, factors = (powers.own - powers.parent) / powers.own, Wide.from_log(log_factors)
        return _Thinning(table.times(ratios), *fusion_barrier((rest, factors.times(alpha))))

    def of_degrees(self, polynomial: Wide) -> Wide:
        degree, rest = len(polynomial.mantissa) - 1, fusion_barrier(Wide.of(self.rest))

        def factors(entry: tuple[Wide, Wide, Array, Array]) -> tuple[Wide, Wide]:
            coefficient, row, below, _ = entry
            return coefficient, row.times(choose(below, rest, Wide(1, 0))).each(_for_rows)

        def share(entry: tuple[Wide, Wide, Array, Array]) -> Array:
            return _for_rows(jnp.matmul(powers, entry[3], precision="highest"))

        below, shares = np.tri(degree + 1, k=-1, dtype=bool), weight_shares(degree)
        powers = jnp.stack([self.rest**k for k in range(shares.shape[1])])
        entries = (polynomial, self.table, below, shares.astype(self.rest.dtype))
        total = sum_of_products(factors, entries, polynomial.exponent, share)
        return total.times(self.factors.each(_for_rows))


def _for_rows(values: Array) -> Array:
    return values[:, None]


class Thinnings(NamedTuple):
    """The tables that all rows share."""

    of_merges: list[_Thinning]
    of_root: _Thinning

    @staticmethod
    def of(tree: Tree, powers: Powers) -> "Thinnings":
        def tables(merges: _Merges) -> _Thinning:
            chosen = Powers(powers.own[merges.nest], powers.parent[merges.nest])
            return jax.vmap(lambda one: _Thinning.of(one, int(merges.degree.max())))(chosen)

        root = Powers(powers.own[0], powers.parent[0])
        return Thinnings(list(map(tables, _schedule(tree))), _Thinning.of(root, tree.dim))


def _merged(own: Wide, other: Wide, thinning: _Thinning, log_share: Array) -> Wide:
    shares = Wide.from_log(leading(np.arange(len(own.mantissa)), log_share) * log_share)
    return product_of_polynomials(thinning.of_degrees(own).times(shares), other)


def _run(merges: _Merges, tables: _Thinning, log_shares: Array, slots: Wide) -> Wide:
    own, other = int(merges.degree.max()), int(merges.parent_degree.max())

    def merge(slots: Wide, step: tuple[_Merges, _Thinning, Array]) -> tuple[Wide, None]:
        at, table, log_share = step
        degrees = np.arange(own + other + 1)[:, None]
        old = window(slots, at.parent_start, len(degrees))
        product = loops.recomputed(_merged)(
            window(slots, at.start, own + 1).only(degrees[: own + 1] <= at.degree),
            old.each(lambda part: part[: other + 1]).only(degrees[: other + 1] <= at.parent_degree),
            table,
            log_share,
        )

        def write(whole: Array, new: Array, old: Array) -> Array:
            part = jnp.where(degrees <= at.degree + at.parent_degree, new, old)
            return lax.dynamic_update_slice_in_dim(whole, part, at.parent_start, 0)

        return jax.tree.map(write, slots, fusion_barrier(product), old), None

    return loops.scan(merge, own_buffer(slots), (merges, tables, log_shares[merges.nest]))[0]


def _own_polynomials(tree: Tree, columns: Array, like: Array) -> Wide:
    """x to the number of a nest's own `columns`, for all nests in one array of slots."""
    room = max((m.degree.max() + m.parent_degree.max() for m in _schedule(tree)), default=0)
    starts, slots = tree.starts(spare=1), np.arange(tree.dim + tree.nests + room)
    order = np.argsort(starts)
    owners = order[np.searchsorted(starts[order], slots, side="right") - 1]
    counts = jax.ops.segment_sum(columns.astype(np.int32), tree.homes, tree.nests)
    zeros = jnp.zeros((len(slots), *like.shape), like.dtype)
    return Wide(zeros + 1, zeros).only(counts[owners] == (slots - starts[owners])[:, None])


def coefficients(
    tree: Tree, powers: Powers, thinnings: Thinnings, log_norms: Array, columns: Array
) -> Wide:
    """b_0, ..., b_d of the root for each row. `columns` marks those of the derivative."""
    parents = log_norms[np.maximum(tree.parents, 0)]
    # The derivative is in no column of a nest of zeros, so its share has no effect.
    log_ratios = jnp.where(is_log_zero(log_norms), 0, log_norms - parents)
    log_shares = powers.parent[:, None] * log_ratios
    slots = _own_polynomials(tree, columns, log_norms[0])
    for merges, tables in zip(_schedule(tree), thinnings.of_merges, strict=True):
        slots = _run(merges, tables, log_shares, slots)
    return thinnings.of_root.of_degrees(slots.each(lambda part: part[: tree.dim + 1]))
