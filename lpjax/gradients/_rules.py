"""For each sampler, the pathwise derivative of its raw draw."""

import abc
import dataclasses
import functools
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, map_rows
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.checks import NotApplicableError
from lpjax._numerics.derivatives import nan_if_moved
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.roots import value_and_derivative
from lpjax.generators import Extremal, Generator
from lpjax.gradients import _guards as guards
from lpjax.gradients._implicit import (
    ImplicitRule,
    ImplicitTable,
    is_worth_a_table,
    path_given_weights,
    short_of_end,
)
from lpjax.measures import Measure
from lpjax.norms._direction import Stables
from lpjax.norms._polynomials import MAX_DIM
from lpjax.norms._trees import Powers
from lpjax.sampling._flat import (
    FlatResiduals,
    FlatSampler,
    SphereSampler,
    Survival,
    VpSampler,
    log_on_sphere,
)
from lpjax.sampling._lanes import MaxId, Maxima
from lpjax.sampling._largest_first import Bivariate, LargestFirst, capped_q
from lpjax.sampling._maxid import ByRadius, MaxIdSampler
from lpjax.sampling._nested import NestedResiduals, NestedSampler
from lpjax.sampling._sampler import Reciprocal, RowSampler, Sampler
from lpjax.sampling._smooth import SmoothSampler
from lpjax.sampling._tail import TailResiduals, TailSampler, Tilted

Own = TypeVar("Own", bound=Sampler)


@dataclasses.dataclass(frozen=True)
class Rule(abc.ABC, Generic[Own]):
    sampler: Own

    def prepare(self, model: Any, rows: Any) -> Any:
        """The tables that the blocks of so many rows share."""
        return None

    @abc.abstractmethod
    def path(self, model: Any, tables: Any, residuals: Any, moved: Any) -> Array:
        """A smooth function of `moved` with the derivative that the raw draw has at `model`.

        Its value is unused.
        """

    def lacks_derivative(self, model: Any) -> Any:
        """In the model's structure: whether the path's derivative would be biased."""
        return guards.for_every_number(False, model)

    def guarded(self, lacking: Array, tangent: Array) -> Array:
        """A leaf's tangent, with NaN where it lacks a derivative."""
        return or_nan(jnp.logical_not(lacking), tangent)


@functools.singledispatch
def rule_for(sampler: Sampler) -> Rule:
    raise NotImplementedError(f"{type(sampler).__name__} has no rule for its derivative")


class FlatRule(Rule[FlatSampler]):
    """Z = ρ U^q. U stays, and ρ keeps its probability."""

    def prepare(self, model: Survival, rows: Any) -> ImplicitRule | ImplicitTable:
        rule = ImplicitRule.of(model.p, dim := self.sampler.dim, dim)
        return ImplicitTable.of(rule, model) if is_worth_a_table(model, dim, rows) else rule

    def path(
        self, model: Survival, tables: Any, residuals: FlatResiduals, moved: Survival
    ) -> Array:
        dim, q = self.sampler.dim, 1 / moved.p
        log_sum = fusion_barrier(log_positive(residuals.total))
        log_rho = residuals.log_scale + (1 / model.p) * log_sum
        log_rho = tables.path(moved, short_of_end(model.generator, dim, log_rho, residuals.log_v))
        return (log_rho - log_sum * q) + residuals.log_exponentials * q

    def lacks_derivative(self, model: Survival) -> Survival:
        return guards.of_implicit_rule(model, self.sampler.dim, self.sampler.dim)


class _VpRule(Rule[VpSampler]):
    """V_p is the ρ of the constant radius."""

    def prepare(self, model: Array, rows: Any) -> ImplicitRule:
        return ImplicitRule.of(model, self.sampler.dim, self.sampler.order)

    def path(self, model: Array, tables: ImplicitRule, residuals: Array, moved: Array) -> Array:
        return tables.path(Survival(Extremal(), moved), residuals)

    def lacks_derivative(self, model: Array) -> Array:
        sampler = self.sampler
        return guards.of_implicit_rule(Survival(Extremal(), model), sampler.dim, sampler.order).p


class _SphereRule(Rule[SphereSampler]):
    """Each gamma variate keeps its probability."""

    def path(self, model: Array, tables: None, residuals: Any, moved: Array) -> Array:
        log_gamma, exponentials = residuals
        gamma = jnp.exp(log_gamma)
        by_shape = lax.random_gamma_grad(jnp.full_like(gamma, 1 + 1 / model), gamma) / gamma  # pyright: ignore[reportCallIssue]
        log_gamma += by_shape * (1 / moved - 1 / model)
        return log_on_sphere(log_gamma, exponentials, moved, Layout(self.sampler.dim))


def path_by_weights(
    stables: Stables, log_rho: Array, generator: Generator, powers: Powers
) -> Array:
    """W follows X, and the norm ρ keeps its probability given W."""
    if stables.tree.dim > MAX_DIM:
        return guards.placeholder((generator, powers), stables.log_exponentials)

    @loops.recomputed
    def path(generator: Generator, powers: Powers) -> Array:
        log_w, weights = stables.direction(powers, stables.moved(powers, stables.derivatives()))
        return log_w + stables.layout.per_row(
            path_given_weights(generator, weights, log_rho.ravel())
        )

    return path(generator, powers)


class NestedRule(Rule[NestedSampler]):
    """The powers move X along Kanter's formula, and the generator moves a norm as in a flat law."""

    @property
    def order(self) -> int:
        """With a frailty, Z has the norm ρ of the root's flat law in this many dimensions."""
        return self.sampler.dim + self.sampler.tree.nests - 1

    def _root(self, model: Survival) -> Survival:
        return Survival(model.generator, self.sampler.tree.powers(model.p).own[0])

    def prepare(self, model: Survival, rows: Any) -> ImplicitRule:
        if self.sampler.method == "paper":
            raise NotApplicableError(
                "method 'paper' has no gradients for a tree: use method 'auto'"
            )
        return ImplicitRule.of(self._root(model).p, self.order, self.order)

    def path(
        self, model: Survival, tables: Any, residuals: NestedResiduals, moved: Survival
    ) -> Array:
        (stables, log_radial, log_v), dim = residuals, self.sampler.dim
        has_frailty, powers = model.generator.has_frailty(dim), stables.tree.powers(moved.p)
        pairs = zip(*map(jax.tree.leaves, (moved.generator, model.generator)), strict=True)
        generator_moves = any(new is not old for new, old in pairs)

        def by_frailty() -> Array:
            path = stables.moved(powers, stables.derivatives())
            if not generator_moves:
                return path
            if self.order > model.generator.max_order:
                return path + guards.placeholder(moved.generator, log_radial)
            log_stable = stables.layout.per_row(stables.log_stables[0])
            log_rho = stables.log_erlang(1) / tables.p - log_stable - log_radial
            # Under `vmap` both routes run, and this one may not apply to the generator.
            generator = jax.tree.map(
                lambda leaf: jnp.where(has_frailty, leaf, lax.stop_gradient(leaf)), moved.generator
            )
            return path + tables.path(Survival(generator, tables.p), log_rho)

        def by_weights() -> Array:
            log_rho = short_of_end(model.generator, dim, log_radial, log_v)
            return path_by_weights(stables, log_rho, moved.generator, powers)

        return loops.either(has_frailty, by_frailty, by_weights)

    def lacks_derivative(self, model: Survival) -> Survival:
        generator, root, dim = model.generator, self._root(model), self.sampler.dim
        level = guards.level_powers(self.sampler.tree, model.p)
        has_frailty = generator.has_frailty(dim)
        # Only a discrete frailty's verdict turns on the order, so both routes share any other.
        is_shared = not generator.has_whole_frailty and not isinstance(has_frailty, bool)
        shared = guards.of_implicit_rule(root, dim, dim) if is_shared and dim <= MAX_DIM else None

        def in_generator(order: int) -> Generator:
            return (shared or guards.of_implicit_rule(root, order, order)).generator

        def by_frailty() -> Survival:
            if self.order > generator.max_order or not jax.tree.leaves(generator):
                return Survival(guards.for_every_number(True, generator), level)
            return Survival(in_generator(self.order), level)

        def by_weights() -> Survival:
            if dim > MAX_DIM:
                return guards.for_every_number(True, model)
            return Survival(in_generator(dim), level | jnp.logical_not(generator.has_paths(dim)))

        return loops.either(has_frailty, by_frailty, by_weights)

    def guarded(self, lacking: Array, tangent: Array) -> Array:
        # The powers share one vector, and a p that is held must not make the others NaN.
        return tangent + nan_if_moved(tangent, lacking)


class SmoothRule(Rule[SmoothSampler]):
    """The map is its own path. Its ρ moves as that of the plain sampler does, with its limits."""

    def path(self, model: Survival, tables: None, residuals: Any, moved: Survival) -> Array:
        return self.sampler.log_z(moved, self.sampler.prepare(moved), residuals, 1)

    def lacks_derivative(self, model: Survival) -> Survival:
        dim, tree = self.sampler.dim, self.sampler.rays.tree
        if tree.nests > 1:
            return NestedRule(NestedSampler(dim, tree, "auto")).lacks_derivative(model)
        flat = guards.of_implicit_rule(model._replace(p=tree.powers(model.p).own[0]), dim, dim)
        return flat._replace(p=jnp.broadcast_to(flat.p, model.p.shape))

    guarded = NestedRule.guarded  # pyright: ignore[reportAssignmentType]


def radius_path(measure: Measure, arrival: Array, dim: int) -> Array:
    """The log radius of the point that arrives at this time, as a function of the measure."""
    here = lax.stop_gradient(measure)
    log_radius, falling = value_and_derivative(lambda t: here.log_radius(t, dim), arrival)
    # On an atom of the measure, a parameter can move mass without moving any point.
    smooth = (falling != 0) & (log_radius != -jnp.inf)
    unknown = jnp.where(smooth, 0, jnp.nan).astype(arrival.dtype)
    return measure.log_radius(arrival, dim) + guards.placeholder(measure, unknown)


class _MaxIdRule(Rule[MaxIdSampler]):
    """Each coordinate of Y moves as the point that gave it."""

    def prepare(self, model: MaxId, rows: Any) -> ImplicitRule | None:
        by_radius = self.sampler.route(model.measure) is ByRadius
        return ImplicitRule.of(model.p, self.sampler.dim, self.sampler.dim) if by_radius else None

    def path(self, model: MaxId, tables: Any, residuals: Maxima, moved: MaxId) -> Array:
        route, dim, q = self.sampler.route(model.measure), self.sampler.dim, capped_q(moved.p)
        # On the two routes of the negative logistic model, no random number depends on q.
        if route is LargestFirst:
            path = q * log_positive(residuals.parts[0]) - lax.lgamma(1 + q)
        elif route is Bivariate:
            path = q * residuals.parts[0] + jnp.log1p(q)
        else:
            arrival, log_v, log_u = residuals.parts

            def derivative_of_v(log_v: Array) -> Array:
                path = functools.partial(tables.path, log_rho=log_v)
                return value_and_derivative(lambda p: path(Survival(Extremal(), p)), model.p)[1]

            # Each winner's V costs d terms, so they go through the rule a few at a time.
            by_p = map_rows(derivative_of_v, log_v[..., None], dim)[..., 0]
            path = by_p * moved.p + log_u * (1 / moved.p) + radius_path(moved.measure, arrival, dim)
        is_copula = self.sampler.output == Reciprocal()
        return or_nan(residuals.exact.reshape(-1, 1), path) if is_copula else path

    def lacks_derivative(self, model: MaxId) -> MaxId:
        # At p = 1, V_p is an atom, and mass that leaves it follows no path.
        on_atom = (model.p == 1) & (self.sampler.route(model.measure) is ByRadius)
        return MaxId(guards.for_every_number(False, model.measure), on_atom)


class _TailRule(Rule[TailSampler]):
    """The first column stays, and each other keeps its conditional probability."""

    def path(self, model: Tilted, tables: None, residuals: TailResiduals, moved: Tilted) -> Array:
        return self.sampler.weighted(
            moved.copula._given_one_path(residuals), residuals, model.depth
        )


class _RowRule(Rule[RowSampler]):
    """A user's `draw_row` is its own path."""

    def path(self, model: Any, tables: None, residuals: Any, moved: Any) -> Array:
        return self.sampler.transform(moved, None, residuals).raw


rule_for.register(FlatSampler, FlatRule)
rule_for.register(VpSampler, _VpRule)
rule_for.register(SphereSampler, _SphereRule)
rule_for.register(NestedSampler, NestedRule)
rule_for.register(SmoothSampler, SmoothRule)
rule_for.register(MaxIdSampler, _MaxIdRule)
rule_for.register(TailSampler, _TailRule)
rule_for.register(RowSampler, _RowRule)
