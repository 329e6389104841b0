"""The conditional laws of the outer power copula, one coordinate after another.

Given m coordinates of norm ρ, the next one raises the norm to ρ', and with the D_m of
`outer_power` its conditional cdf is D_m(ρ')/D_m(ρ) (ρ/ρ')^(m p).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import at_least, at_most, choose, eps, log_gap, tiny
from lpjax._numerics.logsums import Points, floats_of, floored, join, log_of, take, unfloored
from lpjax._numerics.roots import find_level
from lpjax.densities._outer_power import log_derivative, norm
from lpjax.densities._points import checked_inverse, points_at
from lpjax.generators import Generator

_LOG_HALF = -math.log(2)


class _Move(NamedTuple):
    """The next coordinate, as log x, log ρ' and p log(ρ'/ρ)."""

    log_x: Array
    log_rho: Array
    growth: Array


class _Step(NamedTuple):
    """The law of the next coordinate, given m of them with the norm ρ."""

    generator: Generator
    p: Array
    dim: int
    log_weights: Array
    m: Array
    log_rho: Array

    def by_ratio(self, log_ratio: Array) -> _Move:
        """The move with p log(x/ρ) = log_ratio."""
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
            return log_derivative(self.log_weights[:-1], terms, self.m, p)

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
            this = log_derivative(self.log_weights, terms, self.m, p)
            following = log_derivative(next_weights, terms, self.m + 1, p)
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

        def off_the_edge(root: Array) -> Array:
            # A root within rounding of the support's edge moves as the points just inside do.
            back = eps(root) ** 0.6 * self.p * (1 + jnp.abs(self.log_rho))
            back = at_most(back * (1 + jnp.exp(at_most(-root, 50))), 1)
            outside = unfloored(log_cdf(self.by_ratio(root + back))) == -jnp.inf
            return jnp.where(outside, root - back, root)

        return self.by_ratio(
            find_level(lambda at: log_cdf(self.by_ratio(at)), log_w, start, anchor=off_the_edge)
        )


def rosenblatt(p: Array, table: Array, generator: Generator, u: Points) -> Array:
    """`table` is that of `reduced_log_weights`."""
    dim = len(table)

    def step(log_rho: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        log_weights, m, log_x = inputs
        law = _Step(generator, p, dim, log_weights, m, log_rho)
        move = law.by_ratio(p * (log_x - log_rho))
        if generator.ends_at_one:
            move = move._replace(log_rho=norm(generator, jnp.stack([log_rho, log_x]), p))
        log_cdf, inside = law.log_cdf()
        known = inside & generator.has_digits(move.log_rho, dim)
        return move.log_rho, jnp.where(known, jnp.exp(at_most(log_cdf(move), 1)), jnp.nan)

    log_x = checked_inverse(generator, u, dim)
    counts = jnp.arange(1, dim, dtype=jnp.int32)
    later = loops.scan(step, log_x[0], (table[:-1], counts, log_x[1:]))[1]
    return jnp.concatenate([floats_of(take(u, slice(1))), later])


def quantiles(p: Array, table: Array, given: int, generator: Generator, values: Points) -> Points:
    """Keep the first `given` coordinates, and turn uniforms in the others into their quantiles."""
    dim, kept = len(table), take(values, slice(given))

    def step(log_rho: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        log_weights, next_weights, m, log_w = inputs
        law = _Step(generator, p, dim, log_weights, m, log_rho)
        log_cdf, inside = law.log_cdf()
        short, is_short = law.by_hazard(next_weights, log_w)
        found = law.by_search(log_cdf, jnp.where(is_short | ~inside, _LOG_HALF, log_w))
        move = choose(is_short, short, found)
        return move.log_rho, (move.log_x, inside & generator.has_digits(log_rho, dim))

    log_rho = norm(generator, checked_inverse(generator, kept, dim), p)
    counts = jnp.arange(given, dim, dtype=jnp.int32)
    inputs = (table[given - 1 : -1], table[given:], counts, log_of(values)[given:])
    log_x, known = loops.scan(step, log_rho, inputs)[1]
    # Nothing follows coordinates that lie outside the support.
    known = lax.cummin(known.astype(jnp.int32)) > 0
    return join(kept, points_at(generator, log_x, dim, known, values))
