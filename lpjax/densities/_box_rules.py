"""Cubature rules that turn the mass of a box into a sum over points.

A column that is censored from above has z between 0 and its limit. It is called costly, because a
difference takes both ends and so doubles the points. Where that difference would cancel, Gauss
nodes integrate the derivative instead. Each costly column has a slot, the largest first.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.loops import any_left
from lpjax._base.checks import MAX_COSTLY
from lpjax._numerics.elementary import eps, log_decay_ratio
from lpjax._numerics.logsums import LOG_ZERO
from lpjax.densities._partials import Nesting

MOST_NODES = 32
# A column smooths the cdf in another whose z^p is up to this many times its own.
_REACH = 30
# Where one end of a difference is less than this share of the other, it hardly cancels.
_CANCELS = 0.5
# The most that a tie moves in log z, by the bytes of a float.
_MOST_DITHER = {4: 5e-4, 8: 1e-10}
# No two sets of these have the same sum.
_DITHERS = 2 * (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]) % 1) - 1


class Cubature(NamedTuple):
    """The rule of each row."""

    integrated: Array
    """(slots, rows): the columns that take nodes."""
    nodes: Array
    merged: Array
    """Whether nests of equal p count as one."""


class CubaturePoints(NamedTuple):
    log_z: Array
    uncensored: Array
    log_weight: Array
    sign: Array


@functools.cache
def _gauss_tables() -> np.ndarray:
    """Nodes in (0, 1) and the logs of their weights, at [part, count, index]."""
    tables = np.full((2, MOST_NODES + 1, MOST_NODES), 0.5)
    for count in range(1, MOST_NODES + 1):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        tables[:, count, :count] = (1 + nodes) / 2, np.log(weights / 2)
    return tables


class _Partner(NamedTuple):
    """For each slot, the nearest of the other columns that are not 0."""

    nest: Array
    """-1 if there is none."""
    level: Array
    log_z: Array


def _levels(nesting: Nesting, nests: Array, merged: Array | bool) -> Array:
    """Numbers from 1 on that rise down the tree, and are equal where nests count as one."""
    powers = lax.stop_gradient(nesting.powers)
    return jnp.where(merged, powers[nests], 1 + nests.astype(powers.dtype))


def _nearest(partners: _Partner, present: Array) -> _Partner:
    """Along the first axis."""
    level = jnp.max(jnp.where(present, partners.level, 0), axis=0)
    nearest = present & (partners.level == level)
    return _Partner(
        jnp.max(jnp.where(nearest, partners.nest, -1), axis=0),
        level,
        jnp.max(jnp.where(nearest, partners.log_z, LOG_ZERO), axis=0),
    )


def _dithered(limits: Array, used: Array) -> tuple[Array, Array, Array]:
    """Sorted limits with their ties moved apart, the size of that move, and the repeats it spares.

    Ties give many equal terms, whose rounding errors would add up in place of averaging out. The
    moves within a tie sum to 0, so the mass hardly changes.
    """
    fixed, count = lax.stop_gradient(limits), used.sum(axis=0).astype(limits.dtype)
    sizes = eps(limits) * (1 + jnp.abs(fixed)) * 2**count
    sizes = jnp.minimum(sizes, _MOST_DITHER[limits.dtype.itemsize])
    # Closer than this, even steps between the columns give equal sums too.
    apart = ~used[1:] | (fixed[:-1] - fixed[1:] > 4 * eps(limits) ** 0.5)
    groups = jnp.cumsum(jnp.pad(apart, ((1, 0), (0, 0))), axis=0)
    together = (groups[:, None] == groups).astype(limits.dtype)
    ties, dithers = together.sum(axis=0), _DITHERS[: len(limits), None].astype(limits.dtype)
    moves = sizes * (dithers - jnp.sum(together * dithers[:, None], axis=0) / ties)
    # Among n ties, a term has about 2^n/√(πn) equals on average.
    repeats = jnp.prod(jnp.where(ties > 1, 2 * (math.pi * ties) ** (-0.5 / ties), 1), axis=0)
    return limits + moves, jnp.max(jnp.where(used, sizes, 0), axis=0), repeats - 1


class Boxes(NamedTuple):
    """Rows with their columns sorted into slots. Rows are on the last axis."""

    log_z: Array
    """0 in the costly columns."""
    uncensored: Array
    slot_of: Array
    """For each column, or -1."""
    columns: Array
    limits: Array
    used: Array
    dither: Array
    repeats: Array
    """How many others would equal a term of the differences, but for the dither."""

    @staticmethod
    def of(log_z: Array, uncensored: Array, costly: Array) -> "Boxes":
        slots = np.arange(min(len(log_z), MAX_COSTLY), dtype=np.int32)[:, None]
        keys = lax.stop_gradient(jnp.where(costly, jnp.nan_to_num(log_z), -jnp.inf))
        columns = lax.top_k(keys.T, len(slots))[1].T
        used = costly.sum(axis=0) > slots
        is_here = used[:, None] & (columns[:, None] == np.arange(len(log_z))[:, None])
        slot_of = jnp.max(jnp.where(is_here, slots[:, None], -1), axis=0)
        limits = jnp.where(used, jnp.take_along_axis(log_z, columns, axis=0), 0)
        limits, *ties = _dithered(limits, used)
        return Boxes(
            jnp.where(costly, LOG_ZERO, log_z), uncensored, slot_of, columns, limits, used, *ties
        )

    def _base(self, nesting: Nesting, merged: Array | bool) -> tuple[_Partner, Array]:
        """The columns that are not costly as partners of each slot, and which are not 0."""
        every = np.arange(len(self.log_z), dtype=np.int32)[:, None, None]
        nests, log_z = nesting.meet(jnp.asarray(every), self.columns), self.log_z[:, None]
        partners = _Partner(nests, _levels(nesting, nests, merged), lax.stop_gradient(log_z))
        return partners, log_z > LOG_ZERO

    def smooth_slots(self, nesting: Nesting, merged: bool) -> Array:
        """Those that no smaller costly column meets in a nest that has nothing else."""
        base, present = self._base(nesting, merged)
        large = nesting.powers[base.nest] * (self.limits - base.log_z) < math.log(_REACH)
        level = _nearest(base, present & large & nesting.smoothed).level
        level = jnp.maximum(level, jnp.where(merged & nesting.smooth_alone, 1, 0))
        among = _levels(nesting, nesting.meet(self.columns[:, None], self.columns), merged)
        smaller = np.tri(len(self.used), k=-1, dtype=bool)[..., None] & self.used[:, None]
        return self.used & ~jnp.any(smaller & (among > level), axis=0)

    def radices(self, rule: Cubature) -> Array:
        return jnp.where(rule.integrated, rule.nodes, 1 + self.used.astype(np.int32))

    def _nodes(
        self, nesting: Nesting, rule: Cubature, digits: Array, ends: Array
    ) -> tuple[Array, Array]:
        """log z and the log of its weight in log z, for every slot as if it took nodes."""
        base = _nearest(*self._base(nesting, rule.merged))
        nests = nesting.meet(self.columns[:, None], self.columns)
        sizes = jnp.broadcast_to(lax.stop_gradient(self.limits)[:, None], nests.shape)
        among = _Partner(nests, _levels(nesting, nests, rule.merged), sizes)
        both = (jnp.concatenate([a[None], b]) for a, b in zip(base, among, strict=True))
        present = jnp.concatenate(
            [base.nest[None] >= 0, jnp.broadcast_to(ends[:, None], nests.shape)]
        )
        partner = _nearest(_Partner(*both), present)
        p = jnp.where(partner.nest < 0, nesting.alone, nesting.powers[partner.nest])
        # The nodes are even in log(b^p + z^p) for the partner b, where powers are exponentials.
        even = (partner.nest < 0) | (rule.merged & nesting.smooth_alone & (p == 1))
        length = jnp.logaddexp(0, p * jnp.minimum(self.limits - partner.log_z, 80))
        length = lax.stop_gradient(jnp.where(even, 0, length))
        t, log_weight = jnp.asarray(_gauss_tables(), p.dtype)[:, rule.nodes, digits]
        stretch = jnp.log(t) + log_decay_ratio(t * length)
        below = stretch - log_decay_ratio(length) - (1 - t) * length
        return self.limits + below / p, log_weight - stretch - jnp.log(p)

    def points(self, nesting: Nesting | None, rule: Cubature, number: Array) -> CubaturePoints:
        """For each row, the point of its rule with this number."""
        radices, digits = self.radices(rule), []
        for radix in radices:
            number, digit = lax.div(number, radix), lax.rem(number, radix)
            digits.append(digit)
        digits = jnp.stack(digits)
        ends, zeros = ~rule.integrated & (digits == 1), jnp.zeros_like(self.limits)
        nodes, log_weights = loops.cond(
            nesting is not None and any_left(rule.integrated),
            lambda: self._nodes(nesting, rule, digits, ends),  # pyright: ignore[reportArgumentType]
            lambda: (zeros, zeros),
        )
        in_slots = jnp.where(rule.integrated, nodes, jnp.where(ends, self.limits, LOG_ZERO))
        costly, slot = self.slot_of >= 0, jnp.maximum(self.slot_of, 0)
        return CubaturePoints(
            jnp.where(costly, jnp.take_along_axis(in_slots, slot, axis=0), self.log_z),
            self.uncensored | (costly & jnp.take_along_axis(rule.integrated, slot, axis=0)),
            jnp.sum(jnp.where(rule.integrated, log_weights, 0), axis=0),
            (1 - 2 * (ends.sum(axis=0) % 2)).astype(zeros.dtype),
        )


def worst_differences(smooth: Array, chances: Array, allowed: Array) -> Array:
    """The smooth slots to integrate, so that the others lose no more than the factor `allowed`.

    `chances` are those of each costly column alone, given the columns that are not costly.
    """
    candidates = smooth & (chances < _CANCELS)
    losses = jnp.where(candidates, -jnp.log(jnp.maximum(chances, 1e-30) / math.sqrt(2)), 0)
    before = np.tri(len(smooth), dtype=bool).T[..., None]
    milder = (losses[:, None] < losses) | ((losses[:, None] == losses) & before)
    return candidates & (jnp.sum(jnp.where(milder, losses[:, None], 0), axis=0) > jnp.log(allowed))
