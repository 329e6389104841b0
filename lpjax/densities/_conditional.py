"""The conditional laws of an outer power copula, one column after another.

Given the columns A, the conditional cdf of another is ∂_A φ(ℓ(z)) with that column at its z, over
the same with it at 0. A tree takes that ratio as it stands.

A flat norm needs less. The m given columns count only by their norm ρ, which the next one raises
to ρ', and the ratio is D_m(ρ')/D_m(ρ) (ρ/ρ')^(m p) with the D_m of `log_series`. That saves a
factor of d, and keeps more digits at both ends.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import at_least, at_most, choose, eps, log_gap, or_nan, tiny
from lpjax._numerics.logsums import (
    LOG_ZERO,
    Points,
    floats_of,
    floored,
    join,
    log_of,
    take,
    unfloored,
)
from lpjax._numerics.roots import ROOTS, find_level
from lpjax.densities._outer_power import OuterPowerLaw, checked_inverse, points_at
from lpjax.generators import Generator
from lpjax.norms._norm import FlatNorm, log_series
from lpjax.norms._trees import Tree

_LOG_HALF = -math.log(2)


def rosenblatt(law: OuterPowerLaw, u: Points) -> Array:
    """Each column's cdf given those before it."""
    if isinstance(law.norm, FlatNorm):
        later = law.on_best_scale(_flat_cdfs, u)
    else:
        later = _nested_cdfs(law, u)
    return jnp.concatenate([floats_of(take(u, slice(1))), later])


def quantiles(law: OuterPowerLaw, values: Points, given: tuple[int, ...]) -> Points:
    """Keep the `given` columns, and turn uniforms in the others into their quantiles."""
    free = [column for column in range(law.dim) if column not in given]
    if not free:
        return values
    order = np.array([*given, *free])
    ordered: Any = take(values, order)
    if isinstance(law.norm, FlatNorm):
        found = law.on_best_scale(functools.partial(_flat_quantiles, given=len(given)), ordered)
    else:
        found = _nested_quantiles(law, ordered, given, free)
    return take(join(take(ordered, slice(len(given))), found), np.argsort(order))


def with_derivatives(law: OuterPowerLaw, log_z: Array, column: Array, log_given: Array) -> Array:
    """Rows that were drawn given one column, with their implicit reparameterisation gradient.

    Each further column keeps its conditional cdf, in the order of the columns.
    """
    places = np.arange(len(log_z))[:, None]
    # A row that rounds onto the edge of the support moves as the points just inside do.
    inside = lax.stop_gradient(log_z - 16 * eps(log_z) * jnp.abs(log_z))

    @loops.recomputed
    def step(tangents: Array, index: Array) -> tuple[Array, None]:
        earlier = (places == column) | (places < index)
        both = earlier | (places == index)
        points = [jnp.where(on, inside + tangents, LOG_ZERO) for on in (earlier, both, both)]
        columns = jnp.concatenate([earlier, earlier, both], axis=1)
        before, after, density = jnp.split(law.log_partial(jnp.hstack(points), columns).value, 3)
        rate = or_nan(unfloored(density) > -jnp.inf, jnp.exp(after - density))
        tangent = tangent_only((after - before) * lax.stop_gradient(rate))
        return jnp.where((places == index) & (places != column), tangent, tangents), None

    tangents = jnp.where(places == column, tangent_only(log_given), jnp.zeros_like(log_z))
    return log_z + loops.scan(step, tangents, np.arange(len(log_z), dtype=np.int32))[0]


# A flat norm.


class _Move(NamedTuple):
    """The next coordinate, as log z, log ρ' and p log(ρ'/ρ)."""

    log_z: Array
    log_rho: Array
    growth: Array


class _NextColumn(NamedTuple):
    """The law of the next coordinate, given m of them with the norm ρ."""

    generator: Generator
    p: Array
    dim: int
    log_weights: Array
    m: Array
    log_rho: Array

    def by_ratio(self, log_ratio: Array) -> _Move:
        """The move with p log(z/ρ) = log_ratio."""
        growth = jax.nn.softplus(log_ratio)
        return _Move(self.log_rho + log_ratio / self.p, self.log_rho + growth / self.p, growth)

    def by_share(self, logit: Array) -> _Move:
        """The move by a share of the way to log ρ = 0, so that the rest keeps its digits."""
        room = at_least(-self.log_rho, 16 * tiny(logit))
        log_rho = -at_least(room * jax.nn.sigmoid(-logit), 16 * tiny(logit))
        log_growth = jnp.log(self.p) + log(room) + jax.nn.log_sigmoid(logit)
        return _Move(log_rho + log_gap(log_growth) / self.p, log_rho, jnp.exp(log_growth))

    def log_cdf(self) -> tuple[Callable[[_Move], Array], Array]:
        """The conditional log cdf, and whether the given coordinates lie in the support."""
        generator, p, dim = self[:3]

        @jax.jit  # One trace serves every call.
        def level(log_rho: Array) -> Array:
            if dim == 2:
                return floored(generator.log_relative_slope(log_rho, dim))
            terms = generator.log_terms(log_rho, dim - 1, dim)
            return log_series(self.log_weights[:-1], terms, self.m, p)

        before = level(self.log_rho)
        power = (p - 1) / p if dim == 2 else self.m.astype(p.dtype)

        def log_cdf(move: _Move) -> Array:
            return level(move.log_rho) - before - power * move.growth

        return log_cdf, unfloored(before) > -jnp.inf

    def by_hazard(self, next_weights: Array, log_w: Array) -> tuple[_Move, Array]:
        """The quantile by the midpoint rule on the hazard, and whether that is the better way.

        Near w = 1 the log cdf is a small difference of large logs. The hazard is a ratio.
        """
        generator, p, dim = self[:3]
        m = self.m.astype(p.dtype)

        def guess(move: _Move, _: None) -> tuple[_Move, tuple[Array, Array, Array]]:
            terms = generator.log_terms(move.log_rho, dim, dim)
            this = log_series(self.log_weights, terms, self.m, p)
            following = log_series(next_weights, terms, self.m + 1, p)
            log_ratio = log(-log_w / m) + this - following + move.growth
            usable = (unfloored(this) > -jnp.inf) & (jnp.abs(log_ratio) < 1e20) & (log_ratio < -2)
            log_ratio = jnp.where(usable, log_ratio, -2)
            return self.by_ratio(log_ratio + _LOG_HALF), (log_ratio, usable, this)

        start = _Move(self.log_rho, self.log_rho, jnp.zeros_like(self.log_rho))
        (first, second), usable, sizes = loops.scan(guess, start, None, length=2)[1]
        error = (second - first) ** 2 + jnp.exp(2 * second) / 12
        noise = eps(log_w) * (1 + jnp.abs(sizes[0]) + m * jnp.abs(self.log_rho))
        better = (-log_w * error < noise) & (-log_w < 2 * eps(log_w) ** (1 / 3))
        return self.by_ratio(second), usable[0] & usable[1] & better

    def by_search(self, log_cdf: Callable[[_Move], Array], log_w: Array) -> _Move:
        """The quantile as a root."""
        start = log(-log_w / self.m.astype(log_w.dtype))
        if self.generator.ends_at_one:
            # Past this share no result changes, and second derivatives would overflow.
            log_room = log(at_least(-self.log_rho, tiny(log_w)))
            last = at_least(log_room - 0.4 * math.log(tiny(log_w)), 5 - math.log(eps(log_w)))
            logit = find_level(lambda at: log_cdf(self.by_share(at)), log_w, start, high=last)
            return self.by_share(logit)

        def rounding(root: Array) -> Array:
            back = eps(root) ** 0.6 * self.p * (1 + jnp.abs(self.log_rho))
            return at_most(back * (1 + jnp.exp(at_most(-root, 50))), 1)

        return self.by_ratio(
            find_level(lambda at: log_cdf(self.by_ratio(at)), log_w, start, rounding=rounding)
        )


def _flat_cdfs(law: OuterPowerLaw, u: Points) -> Array:
    generator, p, dim, table = law.generator, law.norm.powers_of_pairs(), law.dim, law.norm.tables

    def step(log_rho: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        log_weights, m, log_z = inputs
        following = _NextColumn(generator, p, dim, log_weights, m, log_rho)
        move = following.by_ratio(p * (log_z - log_rho))
        if generator.ends_at_one:
            move = move._replace(log_rho=law.log_norms(jnp.stack([log_rho, log_z]))[0])
        log_cdf, inside = following.log_cdf()
        known = inside & generator.has_digits(move.log_rho, dim)
        return move.log_rho, jnp.where(known, jnp.exp(at_most(log_cdf(move), 1)), jnp.nan)

    log_z = checked_inverse(generator, u, dim)
    counts = jnp.arange(1, dim, dtype=jnp.int32)
    return loops.scan(step, log_z[0], (table[:-1], counts, log_z[1:]))[1]


def _flat_quantiles(law: OuterPowerLaw, values: Points, given: int) -> Points:
    """The law is exchangeable, so only the number of the given columns counts."""
    generator, p, dim, table = law.generator, law.norm.powers_of_pairs(), law.dim, law.norm.tables

    def step(log_rho: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        log_weights, next_weights, m, log_w = inputs
        following = _NextColumn(generator, p, dim, log_weights, m, log_rho)
        log_cdf, inside = following.log_cdf()
        short, is_short = following.by_hazard(next_weights, log_w)
        found = following.by_search(log_cdf, jnp.where(is_short | ~inside, _LOG_HALF, log_w))
        move = choose(is_short, short, found)
        return move.log_rho, (move.log_z, inside & generator.has_digits(log_rho, dim))

    log_rho = law.log_norms(checked_inverse(generator, take(values, slice(given)), dim))[0]
    counts = jnp.arange(given, dim, dtype=jnp.int32)
    inputs = (table[given - 1 : -1], table[given:], counts, log_of(values)[given:])
    log_z, known = loops.scan(step, log_rho, inputs)[1]
    # Nothing follows coordinates that lie outside the support.
    known = lax.cummin(known.astype(jnp.int32)) > 0
    return points_at(generator, log_z, dim, known, values)


# A nested norm.


def _nested_cdfs(law: OuterPowerLaw, u: Points) -> Array:
    log_z, columns = law.log_inverse(u), np.arange(law.dim)[:, None]

    def step(column: Array) -> Array:
        # Both derivatives go through one copy of the code, side by side.
        sides = [jnp.where(columns < column + more, log_z, LOG_ZERO) for more in (0, 1)]
        both = jnp.concatenate(sides, axis=1)
        norms = law.log_norms(both)
        before, after = jnp.split(law.log_derivative(both, norms, column > columns), 2)
        known = (unfloored(before) > -jnp.inf) & law.has_digits(jnp.split(norms[0], 2)[1])
        return or_nan(known, jnp.exp(at_most(after - before, 1)))

    return lax.map(loops.recomputed(step), jnp.arange(1, law.dim, dtype=np.int32))


def _meetings(tree: Tree, given: tuple[int, ...], free: list[int]) -> np.ndarray:
    """For each free column in turn, the smallest nest that it shares with an earlier one."""
    reached, nests = {nest for column in given for nest in tree.ancestry(column)}, []
    for column in free:
        nests.append(next(nest for nest in tree.ancestry(column) if nest in reached))
        reached.update(tree.ancestry(column))
    return np.array(nests, np.int32)


def _nested_quantile(
    law: OuterPowerLaw, log_z: Array, column: Array, nest: Array, log_w: Array
) -> tuple[Array, Array]:
    """log z of one more column, and whether the earlier ones lie in the support.

    The search is for p log(z/ℓ), with the p and the norm ℓ of the nest where it meets them.
    """
    dim, p = law.dim, law.norm.powers.own[nest]
    earlier, own = log_z[:, :1] != LOG_ZERO, np.arange(dim)[:, None] == column
    norms = law.log_norms(log_z)
    before = law.log_derivative(log_z, norms, earlier)
    inside = unfloored(before) > -jnp.inf
    log_w = jnp.where(inside, log_w, -1)

    # Near w = 1 the log cdf is a small difference of large logs. There it is in proportion to
    # (z/ℓ)^p, so it is scaled down from a z where it still has half of its digits.
    end = law.of_generator(lambda best: jnp.asarray(best.log_radius_end(dim), log_z.dtype))
    least = eps(log_z) ** 0.45
    linear = lax.stop_gradient(log(least * at_most(at_least(end - norms[0], tiny(log_z)), 1)))
    linear = jnp.where(-log_w < least, linear, LOG_ZERO)

    @jax.jit  # One trace serves every call.
    def log_cdf(log_ratio: Array) -> Array:
        held = at_least(log_ratio, linear)
        moved = jnp.where(own, norms[nest] + held / p, log_z)
        after = law.log_derivative(moved, law.log_norms(moved), earlier)
        return (after - before) * jnp.exp(log_ratio - held)

    def rounding(root: Array) -> Array:
        size = p * (jnp.abs(norms[0]) + (end == jnp.inf)) * jnp.exp(at_most(-root, 50))
        return at_most((eps(root) * (1 + jnp.abs(root) + size)) ** 0.6, 1)

    start = log(-log_w / earlier.sum().astype(log_w.dtype))
    log_new = norms[nest] + find_level(log_cdf, log_w, start, rounding=rounding) / p
    # On the edge no room is left.
    log_new = jnp.where(inside, log_new, norms[nest] + 2 * math.log(eps(log_new)))
    return log_new, inside & law.has_digits(norms[0])


def _nested_quantiles(
    law: OuterPowerLaw, values: Points, given: tuple[int, ...], free: list[int]
) -> Points:
    """`values` holds the given columns and then the free ones."""

    def step(log_z: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        log_new, known = _nested_quantile(law, log_z, *inputs)
        return log_z.at[inputs[0]].set(log_new), (log_new, known)

    kept, order = take(values, slice(len(given))), np.argsort([*given, *free])
    start = jnp.pad(law.log_inverse(kept), ((0, len(free)), (0, 0)), constant_values=LOG_ZERO)
    nests = _meetings(law.norm.tree, given, free)
    inputs = (np.array(free, np.int32), nests, log_of(values)[len(given) :])
    log_new, known = loops.scan(loops.recomputed(step, keep=ROOTS), start[order], inputs)[1]
    return law.of_generator(lambda best: points_at(best, log_new, law.dim, known[:1], values))
