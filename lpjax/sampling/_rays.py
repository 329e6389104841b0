"""Z = ρ W: a ray W from a fixed number of uniforms, and the law of ρ along it.

Every step is smooth in the uniforms and in the parameters, with no count and no rejection. Given W,
ρ has the survival function S(x) = Σ P(N > k) t_k(x). A flat norm's N is independent of W. A tree
with a frailty has the N of its root's flat law in `order` dimensions, given its stable variates as
well. A tree without one has a law of N for each ray.

Arrays are (columns, rows). A uniform comes with its complement.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, reduce_leading
from lpjax._backend.logarithm import log, log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.checks import NotApplicableError, is_traced
from lpjax._base.frozen import Frozen, static
from lpjax._numerics.derivatives import refusal, tangent_only
from lpjax._numerics.elementary import at_least, at_most, eps, or_nan, tiny
from lpjax._numerics.logsums import floored
from lpjax._numerics.random import Kanter, log_stable_power, minus_log
from lpjax._numerics.roots import Reading, find_crossing
from lpjax.generators import Generator
from lpjax.norms._counts import count_weights
from lpjax.norms._direction import Stables
from lpjax.norms._polynomials import MAX_DIM, values_kept
from lpjax.norms._trees import Tree

MAX_DIM_RAYS = 10_000

Uniforms = tuple[Array, Array]

_LAGUERRE = np.polynomial.laguerre.laggauss(12)


class Chances(NamedTuple):
    """Each has its own relative precision."""

    below: Array
    above: Array
    density: Array
    """Of log ρ."""

    def towards(self, sign: Any) -> Array:
        """`below` for a sign of 1, and `above` for -1."""
        if isinstance(sign, int):
            return self.below if sign > 0 else self.above
        return jnp.where(sign > 0, self.below, self.above)


class RadialPart(Frozen):
    """The law of ρ on each ray."""

    generator: Generator
    weights: Array
    """P(N = k), as (order, rows) or (order, 1)."""
    count: Any
    """The order of the radius R that goes with them. The weights beyond it are 0."""
    dim: int = static()

    def _log_terms(self, log_rho: Array) -> Array:
        return floored(self.generator.for_slopes().log_terms(log_rho, len(self.weights), self.dim))

    def _of_order(self, terms: Array, k: Any) -> Array:
        return terms[k] if isinstance(k, int) else lax.dynamic_index_in_dim(terms, k, 0, False)

    def _radius_below(self, log_rho: Array, terms: Array) -> Array:
        """A small P(R ≤ ρ), by Gauss and Laguerre's rule on the density of log R."""
        last, before = (self._of_order(lax.stop_gradient(terms), self.count - k) for k in (0, 1))
        rate = self.count * jnp.clip(1 - last / at_least(before, tiny(last)), 0.01, 1)

        @loops.recomputed
        def add(total: Array, node: Array) -> tuple[Array, None]:
            logs = self._of_order(self._log_terms(log_rho - node[0] / rate), self.count)
            return total + node[1] * jnp.exp(logs + node[0]), None

        nodes = np.transpose(_LAGUERRE).astype(log_rho.dtype)
        return loops.scan(add, jnp.zeros_like(log_rho), nodes)[0] * self.count / rate

    @jax.jit  # One trace serves every call.
    def chances(self, log_rho: Array) -> Chances:
        """For `log_rho` with the rays on its last axis."""
        terms = fusion_barrier(jnp.exp(self._log_terms(log_rho)))
        weights = jnp.expand_dims(self.weights, range(1, log_rho.ndim))
        k = jnp.arange(1, len(weights) + 1, dtype=weights.dtype).reshape(-1, *[1] * log_rho.ndim)

        def total(factors: Array, terms: Array) -> Array:
            return fusion_barrier(reduce_leading(jnp.add, fusion_barrier(factors) * terms))

        above = total(lax.cumsum(weights, 0, reverse=True), terms[:-1])
        density = total(k * weights, terms[1:])
        # P(ρ ≤ x) is Σ P(N ≤ k) t_k(x) over k below the count, and P(R ≤ x).
        inner = (k < self.count).astype(k.dtype)
        counted = total(inner * lax.cumsum(weights, 0), terms[1:])
        whole = self.generator.complement(log_rho, self.dim)
        rest = whole - total(inner, terms[1:])
        # That difference matters only near p = 1, where nothing else is large.
        noise = eps(rest) * (8 + jnp.abs(log_rho)) * total(k * inner, terms[1:])
        lost = (noise > eps(rest) ** 0.45 * (counted + rest)) & (rest < 0.02 * whole)
        rest = loops.cond(
            loops.any_left(lost),
            lambda: jnp.where(lost, self._radius_below(log_rho, terms), rest),
            lambda: rest,
        )
        return Chances(at_least(counted + rest, 0), above, density)

    def log_quantile(self, level: Uniforms, order: int = 1) -> Array:
        """log ρ with P(ρ ≤ it) = `level[0]`, and with derivatives up to this order."""
        sign = jnp.where(level[0] < level[1], 1, -1).astype(level[0].dtype)
        target = at_least(jnp.where(sign > 0, *level), tiny(sign) / eps(sign))
        fixed, aim = lax.stop_gradient((self, target))

        def read(log_rho: Array) -> Reading:
            chances = fixed.chances(log_rho)
            chance = at_least(chances.towards(sign), tiny(sign))
            value = sign * (log(aim) - log(chance))
            return Reading(value, -chances.density / chance, log_rho, log_rho)

        # ρ is about N times a coordinate.
        mean_count = jnp.sum(jnp.arange(1, len(self.weights) + 1)[:, None] * fixed.weights, axis=0)
        middle = fixed.generator.log_inverse(jnp.full(1, 0.5, sign.dtype), self.dim)
        end = jnp.asarray(self.generator.log_radius_end(self.dim), sign.dtype)
        start = jnp.minimum(middle + jnp.log(mean_count), end - 0.1) + 0 * sign
        tolerance = eps(sign) ** 0.6
        found = find_crossing(read, start, -1e20 + 0 * sign, at_most(end, 1e20), tolerance)
        on_atom = jnp.isnan(found.after.value) & self.generator.has_atom(self.dim)
        # Past the end of a support nothing moves, so the derivatives are taken just inside.
        place = found.place
        at = jnp.where(end - place < 2 * tolerance * (1 + jnp.abs(place)), found.low, place)
        density, moved = fixed.chances(at).density, jnp.zeros_like(place)
        inverse = jnp.where(density > 0, sign / at_least(density, tiny(sign)), 0)
        # Each step leaves the value as it is, and puts one more order of derivatives right.
        for _ in range(order):
            moved += tangent_only(inverse * (target - self.chances(at + moved).towards(sign)))
        return or_nan(~jnp.isnan(density), jnp.where(on_atom, end, place + moved))


def _is_zero(excesses: Array) -> Array:
    return excesses <= 0


@dataclasses.dataclass(frozen=True)
class Rays:
    """What is static about the rays of a norm. A flat one has a tree of one nest."""

    tree: Tree

    @property
    def order(self) -> int:
        return self.tree.dim + self.tree.nests - 1

    @property
    def uniforms(self) -> int:
        """The angles of the nests below the root, their exponentials, and then the columns."""
        return self.order + self.tree.nests - 1

    def check(self, generator: Generator) -> None:
        dim, has_frailty = self.tree.dim, generator.has_frailty(self.tree.dim)
        if self.order > (most := min(generator.max_order, MAX_DIM_RAYS)):
            raise NotApplicableError(
                f"the rays of {type(generator).__name__} take up to {most} columns and inner "
                f"nests together, not {self.order}"
            )
        lacks = not is_traced(has_frailty) and not np.all(has_frailty)
        if lacks and self.tree.nests > 1 and dim > MAX_DIM:
            raise NotApplicableError(
                f"dim = {dim}: without a frailty, the rays of a tree go up to dim = {MAX_DIM}"
            )

    def peak(self, generator: Generator) -> int:
        """The most values that a ray holds in one array."""
        may_lack = generator.has_frailty(self.tree.dim) is not True and self.tree.dim <= MAX_DIM
        return generator.term_cost(self.order) + values_kept(self.tree) * may_lack

    def prepare(self, written: Array) -> Array:
        """The law of N that the rays share, as (order, 1)."""
        return count_weights(1 / self.tree.powers(written).own[0], self.order)[:, None]

    def of(
        self, generator: Generator, written: Array, shared: Array, uniforms: Uniforms
    ) -> tuple[Array, RadialPart]:
        """log W, which falls as a column's uniform rises, and the law of ρ."""
        tree, inner, powers = self.tree, self.tree.nests - 1, self.tree.powers(written)
        exponentials = fusion_barrier(minus_log(*(part[inner:] for part in uniforms)))
        log_sum = fusion_barrier(log_positive(reduce_leading(jnp.add, exponentials)))
        logs, q = fusion_barrier(log_positive(exponentials[inner:])), 1 / powers.own[0]
        if not inner:
            return (logs - log_sum) * q, RadialPart(generator, shared, tree.dim, tree.dim)

        in_layout = Layout(tree.dim).columns_first
        # The root's stable variate belongs to ρ.
        kanter = Kanter(uniforms[0][:inner], uniforms[1][:inner], exponentials[:inner])
        log_stables = jnp.pad(log_stable_power(kanter, powers.ratio[1:, None]), ((1, 0), (0, 0)))
        total = Layout(tree.dim).per_row(reduce_leading(jnp.add, exponentials[inner:]))
        parts = total, in_layout(logs), kanter
        stables = Stables(powers, *parts, fusion_barrier(log_stables), tree)
        # Where a nest has its parent's p, W has no pathwise derivative in the two.
        log_x = stables.log_x() + refusal(_is_zero, (powers.own - powers.parent)[1:]).sum()

        def by_frailty() -> tuple[Array, Array]:
            weights = shared if has_frailty is True else shared + jnp.zeros_like(log_sum)
            return in_layout(log_x) - q * log_sum, weights

        def by_weights() -> tuple[Array, Array]:
            if tree.dim > MAX_DIM:
                return jax.tree.map(lambda part: part * math.nan, by_frailty())
            log_w, weights = stables.direction(powers, log_x)
            return in_layout(log_w), jnp.pad(weights, ((0, inner), (0, 0)))

        has_frailty = generator.has_frailty(tree.dim)
        log_w, weights = loops.either(has_frailty, by_frailty, by_weights)
        return log_w, RadialPart(generator, weights, tree.dim + inner * has_frailty, tree.dim)
