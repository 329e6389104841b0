"""The mass of a box: a density in the uncensored columns, and a probability in the others.

Each row starts with differences, and tries rules with more and more nodes until its error is small.
That search has no derivatives. They come from one more pass, with the rule that it found.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.loops import any_left
from lpjax._backend.ragged import Items, Ragged
from lpjax._base.checks import MAX_COSTLY, Sides
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import at_most, choose, eps, or_nan
from lpjax._numerics.logsums import LOG_ZERO, NEAR_LOG_ZERO, floored, safe_log
from lpjax.densities._box_rules import MOST_NODES, Boxes, Cubature, worst_differences
from lpjax.densities._partials import Nesting, Noisy, Partials

_MOST_POINTS = 2**17
_NODES = (1, 2, 3, 4, 6, 9, 14, 22, MOST_NODES)


class _Tolerance(NamedTuple):
    aim: float
    """The relative error at which the search stops."""
    limit: float
    """That beyond which the result is NaN."""
    loss: float
    """The factor that differences may lose where nodes would do."""


TOLERANCES = {4: _Tolerance(2e-4, 5e-3, 10), 8: _Tolerance(1e-10, 1e-6, 1e3)}


def most_points(dim: int) -> int:
    return min(_MOST_POINTS, MOST_NODES ** min(dim, MAX_COSTLY))


class _Sum(NamedTuple):
    """A rule's result, exp(log_first) total."""

    log_first: Array
    total: Array
    variance: Array
    first_noise: Array
    chances: Array
    """Of each costly column alone. Only differences give them."""

    @property
    def log(self) -> Array:
        return floored(self.log_first + safe_log(self.total))

    @property
    def rounding(self) -> Array:
        error = jnp.where(self.total > 0, jnp.sqrt(self.variance) / self.total, jnp.inf)
        return jnp.where(self.log_first < NEAR_LOG_ZERO, 0, error)


class _Terms(NamedTuple):
    law: Partials
    nesting: Nesting | None
    box: Boxes
    any_uncensored: bool
    """Whether a point can have an uncensored column."""
    size: int

    def ragged(self, rule: Cubature, wanted: Array) -> Ragged:
        counts = jnp.prod(self.box.radices(rule).astype(np.float32), axis=0)
        wanted &= counts <= _MOST_POINTS
        return Ragged.of(jnp.where(wanted, counts, 0).astype(np.int32), self.size)

    def at(self, rule: Cubature, items: Items) -> tuple[Noisy, Array]:
        """The logs of a chunk's terms, and their signs."""
        box, rule = jax.tree.map(lambda part: part[..., items.row], (self.box, rule))
        log_z, uncensored, log_weight, sign = box.points(self.nesting, rule, items.number)
        value, noise = (
            self.law.log_any(log_z, uncensored) if self.any_uncensored else self.law.log_cdf(log_z)
        )
        return Noisy(value + log_weight, noise), sign

    def offset(self, rule: Cubature, ragged: Ragged) -> Array:
        """The sum of the signs. Terms are taken less 1, which keeps the digits of a cdf near 1."""
        differs = jnp.any(self.box.used & ~rule.integrated, axis=0)
        return jnp.where(differs, 0, ragged.counts).astype(self.box.limits.dtype)

    def add_up(self, rule: Cubature, wanted: Array) -> _Sum:
        ragged, slots = self.ragged(rule, wanted), len(self.box.used)
        differences = jnp.sum(self.box.used & ~rule.integrated, axis=0)
        repeats = jnp.minimum(
            self.box.repeats, ((1 << differences) // 4).astype(self.box.dither.dtype)
        )

        def add(found: _Sum, items: Items) -> _Sum:
            (logs, noise), sign = self.at(rule, items)
            log_first, first_noise = (
                old + ragged.by_row(items, jnp.where(items.number == 0, new, 0))
                for old, new in ((found.log_first, logs), (found.first_noise, noise))
            )
            changes = jnp.expm1(logs - log_first[items.row])
            errors = (1 + changes) * noise + eps(logs) * jnp.abs(changes)
            # Tied terms share their error, as far as the dither moves them by less than that.
            spread = self.box.dither[items.row] * jnp.abs(changes) / 2
            shared = jnp.where(spread > errors, errors / spread, 1) * repeats[items.row]
            single = items.live & (lax.population_count(items.number) == 1)
            slot = jnp.where(single, 31 - lax.clz(items.number), slots)
            return _Sum(
                log_first,
                found.total + ragged.by_row(items, sign * changes),
                found.variance + ragged.by_row(items, errors**2 * (1 + shared)),
                first_noise,
                found.chances.at[slot, items.row].add(-changes, mode="drop"),
            )

        zeros = jnp.zeros_like(self.box.limits)
        blank = jnp.where(ragged.counts > 0, zeros[0], jnp.nan)
        return ragged.fold(add, _Sum(blank, self.offset(rule, ragged), zeros[0], zeros[0], zeros))

    def log_total(self, rule: Cubature, log_first: Array, wanted: Array) -> Array:
        """A function with the derivatives of the log of the mass."""
        ragged, most = self.ragged(rule, wanted), most_points(len(self.box.log_z))

        def changes(items: Items) -> Array:
            (logs, _), sign = self.at(rule, items)
            return sign * jnp.expm1(logs - log_first[items.row])

        total = ragged.total(changes, most, log_first.dtype) + self.offset(rule, ragged)
        return jnp.log(jnp.where(wanted, total, 1))


class _Found(NamedTuple):
    rule: Cubature
    log_first: Array
    log: Array
    error: Array


class _Refinement(NamedTuple):
    stage: Array
    best: _Found
    plain: _Sum
    """The result of the differences."""
    last: Array
    """The log that the rule before gave."""
    step: Array
    """How far that was from the one before it."""
    climbing: Array
    """Whether more nodes may still help."""
    done: Array


def _stages(tolerance: _Tolerance) -> tuple[np.ndarray, ...]:
    """Nodes, merging and the allowed loss: differences first, and then three ladders of rules."""
    ladders = ((False, tolerance.loss), (True, tolerance.loss), (True, 1))
    stages = [(1, False, math.inf)] + [(n, *ladder) for ladder in ladders for n in _NODES]
    return tuple(map(np.array, zip(*stages, strict=True)))


def _apart(log: Array, other: Array) -> Array:
    return jnp.where(
        (log < NEAR_LOG_ZERO) & (other < NEAR_LOG_ZERO), 0, jnp.abs(jnp.expm1(other - log))
    )


def _agrees(found: _Sum, error: Array, plain: _Sum) -> Array:
    """Nodes can all miss a spike, which differences cannot."""
    share = jnp.exp(at_most(found.log - plain.log_first, 1))
    return jnp.abs(share - plain.total) <= 32 * jnp.sqrt(plain.variance) + 8 * error * share


def _search(terms: _Terms, wanted: Array) -> tuple[_Found, Array]:
    """The best result for each row, and whether it is good enough."""
    box, nesting, zeros = terms.box, terms.nesting, jnp.zeros_like(terms.box.limits[0])
    tolerance = TOLERANCES[zeros.dtype.itemsize]
    stages = _stages(tolerance)
    smooth = [
        box.smooth_slots(nesting, m) if nesting else ~box.used & box.used for m in (False, True)
    ]
    has_ties = jnp.any(smooth[0] != smooth[1], axis=0) | (
        nesting is not None and jnp.any(nesting.excesses == 0)
    )

    def bounds(plain: _Sum) -> tuple[Array, Array]:
        # No rule is asked to beat the rounding of one term.
        aim = jnp.maximum(tolerance.aim, 4 * plain.first_noise)
        return aim, jnp.maximum(tolerance.limit, 4 * aim)

    def advance(now: _Refinement) -> _Refinement:
        nodes, merged, allowed = (jnp.asarray(part)[now.stage] for part in stages)
        first, fresh = now.stage == 0, nodes == 1
        integrated = worst_differences(
            jnp.where(merged, smooth[1], smooth[0]), now.plain.chances, allowed
        )
        rule = Cubature(
            integrated, *(jnp.full(zeros.shape, x) for x in (nodes.astype(np.int32), merged))
        )
        # The last ladder is dear, and only rescues rows that would be NaN.
        needed = (allowed > 1) | ~(now.best.error <= bounds(now.plain)[1])
        opens = integrated.any(axis=0) & (has_ties | ~merged) & needed
        active = ~now.done & (first | jnp.where(fresh, opens, now.climbing))
        found = terms.add_up(rule, active)
        plain = choose(first, found, now.plain)
        aim, limit = bounds(plain)
        step = jnp.where(first, 0, jnp.where(fresh, jnp.inf, _apart(found.log, now.last)))
        error = step + found.rounding
        error = jnp.where(first | _agrees(found, error, plain), error, jnp.inf)
        better = first | (active & (error < now.best.error))
        new = _Found(rule, found.log_first, found.log, error)
        best = choose(better, new, now.best)
        # A step measures the rule before. Steps that shrink fast put this one far below it.
        likely = jnp.where(now.step < jnp.inf, step * (step / now.step), step) + found.rounding
        settled = better & ((error <= aim) | (~first & (likely <= aim) & (error < limit / 10)))
        done = now.done | settled | jnp.isnan(plain.log_first)
        climbing = active & ~jnp.isnan(found.log_first) & (fresh | (step > 3 * found.rounding))
        return _Refinement(now.stage + 1, best, plain, found.log, step, climbing, done)

    def going(now: _Refinement) -> Array:
        return any_left(~now.done & (now.stage < (len(stages[0]) if nesting else 1)))

    never = jnp.zeros_like(wanted)
    rule = Cubature(jnp.zeros_like(box.used), jnp.ones(zeros.shape, np.int32), never)
    plain = _Sum(zeros, zeros, zeros, zeros, jnp.ones_like(box.limits))
    start = _Refinement(
        jnp.int32(0), _Found(rule, zeros, zeros, zeros), plain, zeros, zeros, never, ~wanted
    )
    end = loops.while_loop(going, advance, start)
    return end.best, wanted & (end.best.error <= bounds(end.plain)[1])


def log_mass_by_differences(
    law: Partials, log_z: Array, uncensored: Array, costly: Array, sides: Sides
) -> Array:
    """`log_mass` from the corners of each box, for rows with few costly columns."""
    log_at = law.log_any if sides.blank_rows else law.log_partial
    corners = np.arange(2**sides.differences, dtype=np.int32)
    slots = jnp.cumsum(costly, axis=0, dtype=np.int32)
    at_zero = costly & ((2 * corners[:, None, None] >> slots) & 1 == 0)
    points = jnp.hstack(jnp.unstack(jnp.where(at_zero, LOG_ZERO, log_z)))
    logs = log_at(points, jnp.tile(uncensored, len(corners))).value.reshape(len(corners), -1)
    signs = (-1.0) ** np.bitwise_count(corners)[:, None].astype(logs.dtype)
    terms = jnp.where(corners[:, None] < 1 << slots[-1], signs * jnp.exp(logs - logs[0]), 0)
    total = jnp.where(logs[0] < NEAR_LOG_ZERO, 1, terms.sum(axis=0))
    return or_nan(total > eps(total) ** 0.6, logs[0] + jnp.log(total))


def log_mass(
    law: Partials, log_z: Array, uncensored: Array, costly: Array, any_uncensored: bool, size: int
) -> Array:
    """The log of a density in the `uncensored` log z times a probability, or NaN if it is lost.

    The event is that Z is below z in the `costly` columns, and above it in the rest. Without
    `any_uncensored` the work for such columns is spared. `size` points are taken at once.
    """
    nesting = law.nesting()
    terms = _Terms(
        law,
        nesting,
        Boxes.of(log_z, uncensored, costly),
        any_uncensored or nesting is not None,
        size,
    )
    law, box = lax.stop_gradient((law, terms.box))
    fixed = terms._replace(law=law, nesting=law.nesting(), box=box)
    found, known = _search(
        fixed, (costly.sum(axis=0) <= MAX_COSTLY) & ~jnp.isnan(log_z).any(axis=0)
    )
    moving = known & (found.log > NEAR_LOG_ZERO)
    change = tangent_only(
        terms.log_total(found.rule, jnp.where(moving, found.log_first, 0), moving)
    )
    if nesting is not None:
        change += jnp.where(found.rule.merged, nesting.refusal(), 0)
    return or_nan(known, found.log + change)
