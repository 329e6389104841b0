"""The samplers of a nested Z, and of the nested copula φ(Z)."""

import dataclasses
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import block_rows
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import Method, NotApplicableError
from lpjax._numerics.derivatives import nan_if_moved
from lpjax.generators import Generator
from lpjax.norms._polynomials import MAX_DIM, values_kept
from lpjax.norms._trees import Powers, Tree
from lpjax.sampling._nested_routes import (
    Stables,
    log_vw_by_counts,
    log_vw_by_weights,
    path_by_weights,
)
from lpjax.sampling._radius_rule import Radial, RadiusRule, lacks_path, short_of_end
from lpjax.sampling._sampler import Block, Draw, Sampler
from lpjax.sampling._survival import ThroughGenerator, draw_log_radius


class Nested(NamedTuple):
    """The model of a nested Z."""

    generator: Generator
    powers: Array
    """Those of all the nests as they were written, each before its members."""


def all_leaves(flag: Any, model: Any) -> Any:
    """The flag, once for each number in the model."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(flag, leaf.shape), model)


def carrier(moved: Any, raw: Array) -> Array:
    """Stands for a path where there is none. It hands a NaN on, to and from every parameter."""
    return raw * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(moved))


def only_if(flag: bool | Array, moved: Generator) -> Generator:
    """Under `vmap` both routes run, and the other one may not apply to this generator."""
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, lax.stop_gradient(leaf)), moved)


def is_moving(moved: Generator, generator: Generator) -> bool:
    pairs = zip(jax.tree.leaves(moved), jax.tree.leaves(generator), strict=True)
    return any(new is not old for new, old in pairs)


def _refuse_gradient(moved: Nested) -> NoReturn:
    raise NotApplicableError("method 'paper' has no gradients for a tree: use method 'auto'")


@dataclasses.dataclass(frozen=True)
class NestedSampler(Sampler):
    tree: Tree
    method: Method

    @property
    def order(self) -> int:
        """With a frailty, Z has the norm ρ of the root's flat law in this many dimensions."""
        return self.dim + self.tree.nests - 1

    def is_valid(self, model: Nested) -> Array:
        return self.tree.is_valid(model.powers) & model.generator.is_valid(self.dim)

    def prepare(self, model: Nested) -> RadiusRule:
        return RadiusRule.of(self.tree.powers(model.powers).own[0], self.order, self.order)

    def block_rows(self, model: Nested, rows: int, tuning: Tuning) -> int:
        peak = model.generator.term_cost(self.dim) + self.tree.nests
        if model.generator.has_frailty(self.dim) is not True and self.dim <= MAX_DIM:
            peak += values_kept(self.tree)
        return block_rows(rows, tuning, self.dim, peak)

    def without_path(self, lacking: Any, move: Array) -> Array:
        # The powers share one vector, and a p that is held must not spoil the others.
        return move + nan_if_moved(move, lacking)

    def level_powers(self, model: Nested) -> Array:
        """Where a nest has its parent's p, no path serves either of the two."""
        tree, powers = self.tree, self.tree.powers(model.powers)
        level = powers.own <= powers.parent
        both = level.at[tree.parents[1:]].max(level[1:])
        return jnp.zeros(len(model.powers), bool).at[tree.kept].set(both)

    def lacks_path(self, model: Nested) -> Nested:
        generator, level = model.generator, self.level_powers(model)
        root = Radial(generator, self.tree.powers(model.powers).own[0])

        def by_frailty() -> Nested:
            if self.order > generator.max_order or not jax.tree.leaves(generator):
                return Nested(all_leaves(True, generator), level)
            return Nested(lacks_path(root, self.order, self.order).generator, level)

        def by_weights() -> Nested:
            if self.dim > MAX_DIM:
                return all_leaves(True, model)
            broken = jnp.logical_not(generator.has_paths(self.dim))
            return Nested(lacks_path(root, self.dim, self.dim).generator, level | broken)

        return loops.cond(generator.has_frailty(self.dim), by_frailty, by_weights)

    def draw(self, model: Nested, shared: RadiusRule, block: Block) -> Draw:
        generator, powers, stream = model.generator, self.tree.powers(model.powers), block.streams()
        if self.method == "paper":
            total = block.layout.reduce(jnp.add, stream.exponential(block.layout.columns()))
            log_r = draw_log_radius(generator, stream.split(0), jnp.log(total), self.dim)
            return Draw(log_r + log_vw_by_counts(self.tree, powers, stream), _refuse_gradient)
        stables, has_frailty = (
            Stables.draw(self.tree, powers, stream),
            generator.has_frailty(self.dim),
        )
        log_z, radial = loops.cond(
            has_frailty,
            lambda: self.by_frailty(generator, stables),
            lambda: self._by_radius(generator, stables),
        )

        def path(moved: Nested) -> Array:
            new, powers = moved.generator, self.tree.powers(moved.powers)
            if not is_moving(new, generator):
                new = None
            return loops.cond(
                has_frailty,
                lambda: self._path_by_frailty(new, powers, has_frailty, shared, stables, radial),
                lambda: (
                    carrier(moved, log_z)
                    if self.dim > MAX_DIM
                    else path_by_weights(stables, radial)(moved.generator, powers)
                ),
            )

        return Draw(log_z, path)

    def by_frailty(self, generator: Generator, stables: Stables) -> tuple[Array, Array]:
        """log Z and log M."""
        log_m = fusion_barrier(generator.draw_log_frailty(stables.stream.split(0)))
        return stables.log_x() - log_m, log_m

    def log_vw(self, stables: Stables) -> tuple[Array, Array]:
        """log V and log W, or past the reach of the weights 0 and log(V W)."""
        if self.dim <= MAX_DIM:
            return log_vw_by_weights(stables)
        return stables.stream.zeros(), log_vw_by_counts(self.tree, stables.powers, stables.stream)

    def _by_radius(self, generator: Generator, stables: Stables) -> tuple[Array, Array]:
        """log Z and log ρ."""
        log_v, log_w = self.log_vw(stables)
        log_rho = fusion_barrier(
            generator.draw_log_radius(fusion_barrier(stables.stream.split(0)), self.dim) + log_v
        )
        return log_rho + log_w, short_of_end(generator, self.dim, log_rho, log_v)

    def _path_by_frailty(
        self,
        generator: Generator | None,
        powers: Powers,
        applies: bool | Array,
        rule: RadiusRule,
        stables: Stables,
        log_m: Array,
    ) -> Array:
        """The powers move X. A generator that moves takes the rule of the flat norm."""
        path = stables.moved(powers, stables.slopes())
        if generator is None:
            return path
        if self.order > generator.max_order:
            return path + carrier(generator, log_m)
        log_stable = stables.per_row(stables.log_stables[0])
        log_rho = stables.log_erlang(1) / rule.p - log_stable - log_m
        return path + rule.path(Radial(only_if(applies, generator), rule.p), log_rho)


@dataclasses.dataclass(frozen=True)
class NestedCopulaSampler(ThroughGenerator, NestedSampler):
    pass
