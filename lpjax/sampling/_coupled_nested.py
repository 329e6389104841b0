"""Coupled draws of a nested copula.

The generator moves R as in a flat copula. With a frailty, a nest whose α is near 1 leaves Kanter's
path, whose variance grows there. For T = -α log S and Euler's constant γ,

    ∂/∂α E g(T) = γ E g'(T) - ∫ E (g'(T) - g'(T - α t))/(e^t - 1) dt.

Each row takes one such nest and one t.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._base.checks import as_dtype
from lpjax._base.frozen import cast
from lpjax._base.weak_terms import Coupled, Nudge
from lpjax.generators import Extremal, Generator
from lpjax.norms._polynomials import MAX_DIM
from lpjax.norms._trees import Tree
from lpjax.sampling._coupled_survival import RadiusMove, lacks_radius_path, nudge
from lpjax.sampling._engine import run
from lpjax.sampling._nested import Nested, NestedCopulaSampler, all_leaves, carrier
from lpjax.sampling._nested_routes import Stables, path_by_weights
from lpjax.sampling._radius_rule import RadiusRule
from lpjax.sampling._sampler import Block, Draw

_NEAR = 0.95


class _Shrink(NamedTuple):
    """For each row, the nest that shrinks by t. Arrays of nests are 0 for the others."""

    nest: Array
    slopes: Array
    """Of α log S in α, in place of Kanter's."""
    log_factors: Array
    weights: Array

    @staticmethod
    def draw(stables: Stables) -> "_Shrink":
        powers, stream = stables.powers, stables.stream.split(3)
        near = (powers.ratio > _NEAR)[:, None]
        ranks = jnp.cumsum(near, axis=0, dtype=stream.dtype)
        picked = jnp.minimum(jnp.floor(stream.uniform(0).ravel() * ranks[-1]) + 1, ranks[-1])
        chosen = near & (ranks == picked)
        # t is a squared exponential: with less weight near 0, a kink in f would have no variance.
        root = stream.exponential(1).ravel()
        t = root * root
        weights = jnp.where(chosen, ranks[-1] * 2 * root * jnp.exp(root - t) / -jnp.expm1(-t), 0)
        return _Shrink(
            stables.per_row(jnp.argmax(chosen, axis=0)),
            jnp.where(near, weights - np.euler_gamma, stables.slopes()),
            jnp.where(chosen, -t / powers.own[:, None], 0),
            weights / powers.parent[:, None],
        )


@dataclasses.dataclass(frozen=True)
class _CoupledSampler(NestedCopulaSampler):
    with_nudges: bool

    def prepare(self, model: Nested) -> Any:
        return None

    def lacks_path(self, model: Nested) -> Nested:
        generator, powers = model
        return loops.cond(
            generator.has_frailty(self.dim),
            lambda: Nested(self._lacks(generator, self.order + 1), all_leaves(False, powers)),
            lambda: Nested(
                self._lacks(generator, self.dim), self.level_powers(model) | (self.dim > MAX_DIM)
            ),
        )

    def _lacks(self, generator: Generator, dim: int) -> Generator:
        flags = lacks_radius_path(generator, dim)
        return jax.tree.map(all_leaves, flags, generator)

    def _move(self, model: Nested, stables: Stables, log_r: Array, dim: int) -> RadiusMove:
        if not self.with_nudges:
            return RadiusMove([])
        rule = RadiusRule.at_one(dim, dim, log_r.dtype)
        return RadiusMove.of(model.generator, rule, stables.stream, log_r, stables.log_erlang(0))

    def draw(self, model: Nested, shared: Any, block: Block) -> Draw:
        generator, has_frailty = model.generator, model.generator.has_frailty(self.dim)
        stables = Stables.draw(self.tree, self.tree.powers(model.powers), block.streams())

        def by_frailty() -> tuple[Array, Array, Array, RadiusMove]:
            log_z, log_m = self.by_frailty(generator, stables)
            log_r = stables.log_erlang(0) - log_m
            return log_z, log_r, log_m, self._move(model, stables, log_r, self.order + 1)

        def by_radius() -> tuple[Array, Array, Array, RadiusMove]:
            log_v, log_w = self.log_vw(stables)
            log_r = generator.draw_log_radius(stables.stream.split(0), self.dim)
            return log_r + log_v + log_w, log_r, log_v, self._move(model, stables, log_r, self.dim)

        log_z, log_r, log_v, move = loops.cond(has_frailty, by_frailty, by_radius)
        shrink, extras = _Shrink.draw(stables), ()
        if self.with_nudges:
            weights = jnp.where(has_frailty, stables.to_columns(shrink.weights), 0)
            nudges = [nudge(self, model, log_z + stables.to_columns(shrink.log_factors), weights)]
            if move.log_other is not None:
                nudges.append(
                    nudge(self, model, log_z + (move.log_other - log_r), move.other_slope)
                )
            extras = (shrink.nest, nudges)

        def path(moved: Nested) -> Array:
            powers = self.tree.powers(moved.powers)
            return move.path(moved.generator) + loops.cond(
                has_frailty,
                lambda: stables.moved(powers, shrink.slopes),
                lambda: (
                    carrier(moved.powers, log_z)
                    if self.dim > MAX_DIM
                    else path_by_weights(stables, log_v)(Extremal(), powers)
                ),
            )

        return Draw(log_z, path, extras)


def sample_coupled(
    model: Nested, tree: Tree, key: Array, n: int, start: Any, dtype: Any, traced: bool
) -> Coupled:
    """The further rows are drawn only for a `traced` model, since no other has a derivative."""
    rows, extras = run(_CoupledSampler(tree.dim, tree, "auto", traced), model, key, n, dtype, start)
    if not extras:
        return Coupled(rows)
    ratios = tree.powers(cast(model.powers, as_dtype(dtype))).ratio
    parameters = [ratios[extras[0]][:, None], *jax.tree.leaves(model.generator)]
    nudges = zip(parameters, extras[1], strict=False)
    return Coupled(rows, tuple(Nudge(by, *arrays) for by, arrays in nudges))
