"""The weak derivatives of a flat Z, of a nested one, and of Y.

Mass that moves from one scale of Z to another changes f by the integral of its derivative between
them. One random point of that interval estimates it, with no difference to cancel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import at_most, log1p_over, log_huge
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_root
from lpjax.generators import Extremal, Generator
from lpjax.gradients import _guards as guards
from lpjax.gradients._implicit import ImplicitRule, has_one_parameter
from lpjax.gradients._rules import NestedRule, path_by_weights, radius_path
from lpjax.gradients._weak import WeakDraw, WeakRule
from lpjax.measures import Measure
from lpjax.norms._direction import Stables
from lpjax.norms._polynomials import MAX_DIM
from lpjax.sampling._flat import FlatSampler, Survival, draw_log_radius, log_vp_factors
from lpjax.sampling._lanes import MaxId
from lpjax.sampling._maxid import ByRadius, MaxIdSampler
from lpjax.sampling._nested import NestedSampler, log_v_and_w
from lpjax.sampling._noise import AddedPointNoise, PointNoise, SurvivalNoise, SwitchedVpNoise
from lpjax.sampling._sampler import Block, Sampler

# From this α on, the variance along Kanter's formula is the larger one.
_NEAR_ONE = 0.95


class _SwitchedVp(NamedTuple):
    """log V_p, and the same with one factor set to 1 and to its beta variate.

    Factor j is 1 with probability q, so the derivative in q sums one difference for each j. That
    difference is of size 1/j: j is drawn in proportion, which bounds the variance.
    """

    log_v: Array
    on: Array
    off: Array
    j: Array
    total: float
    """The sum of 1/j."""

    @staticmethod
    def of(noise: SwitchedVpNoise, q: Array, layout: Layout) -> "_SwitchedVp":
        factors = log_vp_factors(noise.factors, q, layout, layout.dim)
        sums = np.cumsum(1 / np.arange(1, layout.dim)).astype(q.dtype)
        j = 1 + layout.reduce(jnp.add, (layout.along(sums) < noise.pick * sums[-1]).astype(q.dtype))
        on = layout.reduce(jnp.add, jnp.where(layout.columns(1).astype(q.dtype) == j, 0, factors))
        log_v = layout.reduce(jnp.add, factors)
        return _SwitchedVp(log_v, on, on - noise.beta / j, j, float(sums[-1]))


def _log_simplex(exponentials: Array, layout: Layout) -> tuple[Array, Array]:
    """log U, and the log of the sum of the exponentials behind it."""
    log_sum = log_positive(layout.reduce(jnp.add, exponentials))
    return log_positive(exponentials) - log_sum, log_sum


class _RadiusMove(NamedTuple):
    """How the law of log R changes with the generator's parameters."""

    derivatives: Any
    """Of the row's own log R, in the generator's structure, with a leaf's own axes last."""
    log_other: Any = None
    """The radius of a second row, for a family of one parameter that needs one."""
    other_rate: Any = None

    @staticmethod
    def of(
        generator: Generator, dim: int, noise: SurvivalNoise, log_r: Array, log_erlang: Array
    ) -> "_RadiusMove":
        rule = ImplicitRule.at_one(dim, dim, log_r.dtype)

        def path(moved: Generator) -> Array:
            return rule.path(Survival(moved, rule.p), log_r)

        if not _has_second_row(generator, dim):
            return _RadiusMove(jax.jacfwd(path)(generator) if jax.tree.leaves(generator) else [])
        if generator.has_whole_frailty:
            return loops.cond(
                generator.has_frailty(dim),
                lambda: _move_of_count(generator, noise.radial, log_erlang, noise.radius_move()[0]),
                lambda: _move_along(path, generator, log_r, dim),
            )
        return loops.cond(
            generator.beta_shape(dim) < 1,  # pyright: ignore[reportOptionalOperand]
            lambda: _move_of_beta(generator, log_r, dim, *noise.radius_move()[1:]),
            lambda: _move_along(path, generator, log_r, dim),
        )

    def nudges(self, log_z: Array, log_r: Array) -> list[tuple[Array, Any]]:
        if self.log_other is None:
            return []
        return [(log_z + (self.log_other - log_r), self.other_rate)]

    def path(self, moved: Generator) -> Array | int:
        pairs = zip(jax.tree.leaves(self.derivatives), jax.tree.leaves(moved), strict=True)
        return sum(jnp.sum(rate * leaf, axis=range(-leaf.ndim, 0)) for rate, leaf in pairs)


def _has_second_row(generator: Generator, dim: int) -> bool:
    single = has_one_parameter(generator)
    return single and (generator.has_whole_frailty or generator.beta_shape(dim) is not None)


def _radius_lacks_derivative(generator: Generator, dim: int) -> Generator:
    if _has_second_row(generator, dim) or not jax.tree.leaves(generator):
        return guards.for_every_number(False, generator)
    at_one = Survival(generator, jnp.ones((), generator.dtype))
    return guards.of_implicit_rule(at_one, dim, dim).generator


def _derivative(function: Callable[[Generator], Any], generator: Generator) -> tuple[Array, Array]:
    """The value, and its derivative in the generator's one parameter."""
    ones = jax.tree.map(jnp.ones_like, generator)
    return jax.jvp(lambda moved: jnp.asarray(function(moved)), (generator,), (ones,))


def _move_along(
    path: Callable[[Generator], Array], generator: Generator, log_r: Array, dim: int
) -> _RadiusMove:
    rate, centre = _derivative(path, generator)[1], generator.mean_log_radius(dim)
    if centre is None:
        return _RadiusMove(rate, log_r, jnp.zeros_like(log_r))
    # A narrow R spreads out fast, so its derivatives are large and of either sign. Less their known
    # mean, they add nothing at a fixed radius, and there they cancel the row's noise.
    log_centre, mean_rate = _derivative(lambda g: g.mean_log_radius(dim)[0], generator)  # pyright: ignore[reportOptionalSubscript]
    return _RadiusMove(rate, log_centre + 0 * log_r, jnp.where(centre[1], mean_rate - rate, 0))


def _move_of_count(
    generator: Generator, stream: Stream, log_erlang: Array, share: Array
) -> _RadiusMove:
    """From Gamma(d)/m to Gamma(d)/(m + 1)."""
    log_m, rate = generator.draw_frailty_step(stream)
    inverse = jnp.exp(-log_m)
    length = log1p_over(inverse, jnp.ones_like(inverse))  # m log(1 + 1/m)
    log_other = log_erlang - log_m - share * length * inverse
    return _RadiusMove(jnp.zeros_like(log_other), log_other, -rate * length)


def _move_of_beta(
    generator: Generator, log_r: Array, dim: int, exponential: Array, share: Array
) -> _RadiusMove:
    """Beta(d, b + h) is Beta(d, b) Beta(d + b, h). That last factor is 1, but for rare jumps."""
    shape, by_theta = _derivative(lambda moved: moved.beta_shape(dim), generator)
    _, end_rate = _derivative(lambda moved: moved.log_radius_end(dim), generator)
    rate = dim + at_most(shape, 1)
    jump = exponential / rate
    other_rate = by_theta * jump / (rate * jnp.expm1(-jump))
    return _RadiusMove(end_rate + 0 * log_r, log_r - share * jump, other_rate)


class _WeakFlatRule(WeakRule[FlatSampler]):
    """Z = R V_p U^q, with one factor of V_p switched off in the further row."""

    def draw(
        self, model: Survival, shared: Any, noise: SurvivalNoise, with_terms: bool
    ) -> WeakDraw:
        generator, q, dim = model.generator, 1 / model.p, self.sampler.dim
        log_u, log_sum = _log_simplex(noise.exponentials, noise.layout)
        log_r = draw_log_radius(generator, noise.radial, log_sum, dim)
        v = _SwitchedVp.of(noise.switched_vp(), q, noise.layout)
        log_z = log_r + q * log_u + v.log_v
        if not with_terms:
            return WeakDraw(log_z, ())
        move = _RadiusMove.of(generator, dim, noise, log_r, log_sum)
        nudges = [(log_r + v.off + q * log_u, v.total), *move.nudges(log_z, log_r)]
        return WeakDraw(log_z, (move, log_u), nudges)

    def parameters(self, model: Survival, choice: Any) -> list[Any]:
        return [1 / model.p, *jax.tree.leaves(model.generator)]

    def path(self, model: Survival, tables: None, residuals: Any, moved: Survival) -> Array:
        move, log_u = residuals
        return move.path(moved.generator) + log_u * (1 / moved.p)

    def lacks_derivative(self, model: Survival) -> Survival:
        lacking = _radius_lacks_derivative(model.generator, self.sampler.dim)
        return Survival(lacking, jnp.array(False))


class _Shrink(NamedTuple):
    """For each row, the nest that shrinks by t. Arrays of nests are 0 for the others."""

    nest: Array
    derivatives: Array
    """Of α log S in α, in place of Kanter's."""
    log_factors: Array
    weights: Array

    @staticmethod
    def of(stables: Stables, pick: Array, root: Array) -> "_Shrink":
        powers = stables.powers
        near = (powers.ratio > _NEAR_ONE)[:, None]
        ranks = jnp.cumsum(near, axis=0, dtype=pick.dtype)
        chosen = near & (ranks == jnp.minimum(jnp.floor(pick * ranks[-1]) + 1, ranks[-1]))
        # t is a squared exponential: with less weight near 0, a kink in f would have no variance.
        t = root * root
        weights = jnp.where(chosen, ranks[-1] * 2 * root * jnp.exp(root - t) / -jnp.expm1(-t), 0)
        return _Shrink(
            stables.layout.per_row(jnp.argmax(chosen, axis=0)),
            jnp.where(near, weights - np.euler_gamma, stables.derivatives()),
            jnp.where(chosen, -t / powers.own[:, None], 0),
            weights / powers.parent[:, None],
        )


class _WeakNestedRule(WeakRule[NestedSampler]):
    """The generator moves R as in a flat law. With a frailty, a nest whose α is near 1 shrinks.

    For T = -α log S and Euler's constant γ,

        ∂/∂α E g(T) = γ E g'(T) - ∫ E (g'(T) - g'(T - α t))/(e^t - 1) dt.

    Each row takes one such nest and one t.
    """

    @property
    def _erlang_order(self) -> int:
        """With a frailty, R is a sum of this many exponentials over M."""
        return self.sampler.dim + self.sampler.tree.nests

    def draw(
        self, model: Survival, shared: Any, noise: SurvivalNoise, with_terms: bool
    ) -> WeakDraw:
        generator, stables, dim = (
            model.generator,
            self.sampler.stables(model, noise),
            noise.layout.dim,
        )

        def move(log_r: Array, dim: int) -> _RadiusMove:
            if not with_terms:
                return _RadiusMove([])
            return _RadiusMove.of(generator, dim, noise, log_r, stables.log_erlang(0))

        def by_frailty() -> tuple[Array, Array, Array, _RadiusMove]:
            log_m = fusion_barrier(generator.draw_log_frailty(noise.radial))
            log_r = stables.log_erlang(0) - log_m
            return stables.log_x() - log_m, log_r, log_m, move(log_r, self._erlang_order)

        def by_radius() -> tuple[Array, Array, Array, _RadiusMove]:
            log_v, log_w = log_v_and_w(stables, noise)
            log_r = generator.draw_log_radius(noise.radial, dim)
            return log_r + log_v + log_w, log_r, log_v, move(log_r, dim)

        has_frailty = generator.has_frailty(dim)
        log_z, log_r, log_v, moves = loops.either(has_frailty, by_frailty, by_radius)
        if not with_terms:
            return WeakDraw(log_z, ())
        shrink = _Shrink.of(stables, *noise.shrink())
        rates = jnp.where(has_frailty, stables.to_columns(shrink.weights), 0)
        shrunk = log_z + stables.to_columns(shrink.log_factors)
        residuals = (moves, stables, shrink.derivatives, log_v)
        nudges = [(shrunk, rates), *moves.nudges(log_z, log_r)]
        return WeakDraw(log_z, residuals, nudges, choice=shrink.nest)

    def parameters(self, model: Survival, choice: Array) -> list[Any]:
        ratios = self.sampler.tree.powers(model.p).ratio
        return [ratios[choice][:, None], *jax.tree.leaves(model.generator)]

    def path(self, model: Survival, tables: None, residuals: Any, moved: Survival) -> Array:
        (move, stables, derivatives, log_v), powers = residuals, self.sampler.tree.powers(moved.p)
        return move.path(moved.generator) + loops.either(
            model.generator.has_frailty(self.sampler.dim),
            lambda: stables.moved(powers, derivatives),
            lambda: path_by_weights(stables, log_v, Extremal(), powers),
        )

    def lacks_derivative(self, model: Survival) -> Survival:
        (generator, p), dim = model, self.sampler.dim

        def lacking(dim: int, powers: Any) -> Survival:
            flags = Survival(_radius_lacks_derivative(generator, dim), powers)
            return jax.tree.map(guards.for_every_number, flags, model)

        return loops.cond(
            generator.has_frailty(dim),
            lambda: lacking(self._erlang_order, False),
            lambda: lacking(dim, guards.level_powers(self.sampler.tree, p) | (dim > MAX_DIM)),
        )

    def guarded(self, lacking: Array, tangent: Array) -> Array:
        return NestedRule(self.sampler).guarded(lacking, tangent)


def _added_arrival(
    measure: Measure, dim: int, floor: Array, noise: AddedPointNoise
) -> tuple[Array, Array]:
    """A time at which a point could pass the least coordinate, and 1 over its density."""

    def margin(log_arrival: Array) -> Array:
        return measure.log_radius(jnp.exp(log_arrival), dim) - floor

    span = 1.01 * jnp.exp(find_root(margin, jnp.zeros_like(floor), high=log_huge(floor)))
    # The span grows with d, but it is the early points that move any one coordinate. So half of
    # the times have a density in proportion to 1/(1 + t).
    share, log_span = noise.arrival, jnp.log1p(span)
    arrival = jnp.where(noise.coin < 0.5, jnp.expm1(share * log_span), share * span)
    return arrival, 2 / (1 / span + 1 / ((1 + arrival) * log_span))


class _WeakMaxIdRule(WeakRule[MaxIdSampler]):
    """By Mecke's formula, a change of intensity acts through one point that is added to Y."""

    def draw(self, model: MaxId, shared: Any, noise: Block, with_terms: bool) -> WeakDraw:
        (measure, p), layout, dim = model, noise.layout, self.sampler.dim
        rows = jax.tree.map(layout.flip, shared.maxima(noise))
        log_y = jnp.where(rows.exact, rows.log_y, jnp.nan)
        if not with_terms:
            return WeakDraw(log_y, rows.parts)
        added = PointNoise(noise.streams()).added(layout)
        arrival, weight = _added_arrival(measure, dim, layout.reduce(jnp.minimum, log_y), added)
        point = measure.log_radius(arrival, dim) + _log_simplex(added.exponentials, layout)[0] / p
        v = _SwitchedVp.of(added.vp, 1 / p, layout)
        on, off, with_point = (
            jnp.maximum(log_y, point + log_v) for log_v in (v.on, v.off, v.log_v)
        )
        by_mass = [] if measure.log_mass() is None else [(weight, with_point, log_y)]
        return WeakDraw(log_y, rows.parts, jumps=[(weight * v.total * v.j, on, off), *by_mass])

    def parameters(self, model: MaxId, choice: Any) -> list[Any]:
        return [1 / model.p, model.measure.log_mass()]

    def path(self, model: MaxId, tables: None, residuals: Any, moved: MaxId) -> Array:
        arrivals, _, log_u = residuals
        if model.measure.log_mass() is not None:
            return log_u * (1 / moved.p)
        return log_u * (1 / moved.p) + radius_path(moved.measure, arrivals, self.sampler.dim)


def weak_rule_for(sampler: Sampler, model: Any) -> WeakRule | None:
    """None if the pathwise derivative has a bounded variance, or is all that is known."""
    if isinstance(sampler, FlatSampler):
        return _WeakFlatRule(sampler)
    if isinstance(sampler, NestedSampler):
        return _WeakNestedRule(sampler)
    if isinstance(sampler, MaxIdSampler) and sampler.route(model.measure) is ByRadius:
        return _WeakMaxIdRule(sampler)
    return None
