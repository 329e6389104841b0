"""A nested Z, which has the survival function φ(ℓ(z)).

With a frailty M, Z is X/M for the X of `norms/_direction.py`. Without one, Z is R V W, and V is
Beta(N, d - N) for a count N that is drawn given W.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.blocks import block_rows
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.batches import own_axes
from lpjax._base.checks import Method
from lpjax._base.nest import Nest, PackedNest, powers_of
from lpjax._numerics.elementary import choose
from lpjax._numerics.random import Stream
from lpjax.generators import Generator
from lpjax.norms._direction import Stables
from lpjax.norms._polynomials import MAX_DIM, values_kept
from lpjax.norms._trees import Powers, Tree, tree_of
from lpjax.sampling._flat import FlatSampler, Survival, draw_log_radius, log_vp_given_count
from lpjax.sampling._noise import SurvivalNoise, nested_stables, raveled
from lpjax.sampling._sampler import Block, Draw, Output, Sampler


class NestedResiduals(NamedTuple):
    stables: Stables
    log_radial: Array
    """log M, or log ρ = log(R V) without a frailty."""
    log_v: Array


@dataclasses.dataclass(frozen=True)
class NestedSampler(Sampler):
    tree: Tree
    method: Method

    def is_valid(self, model: Survival) -> Array:
        return self.tree.is_valid(model.p) & model.generator.is_valid(self.dim)

    def own_axes(self, model: Survival) -> list[int]:
        return [*own_axes(model.generator), 1]

    def noise(self, block: Block) -> SurvivalNoise:
        return SurvivalNoise.of(block.streams(), block.layout)

    def stables(self, model: Survival, noise: SurvivalNoise) -> Stables:
        kanter = nested_stables(noise.stream, self.dim, self.tree.nests)
        return Stables.of(self.tree, self.tree.powers(model.p), noise.total(), noise.logs(), kanter)

    def transform(self, model: Survival, shared: None, noise: SurvivalNoise) -> Draw:
        generator, dim = model.generator, self.dim
        if self.method == "paper":
            log_sum = jnp.log(noise.total())
            log_vw = _log_vw_by_counts(self.tree, self.tree.powers(model.p), noise)
            return Draw(draw_log_radius(generator, noise.radial, log_sum, dim) + log_vw, ())
        stables = self.stables(model, noise)

        def by_frailty() -> tuple[Array, Array, Array]:
            log_m = fusion_barrier(generator.draw_log_frailty(noise.radial))
            return stables.log_x() - log_m, log_m, noise.stream.zeros()

        def by_radius() -> tuple[Array, Array, Array]:
            log_v, log_w = log_v_and_w(stables, noise)
            log_r = generator.draw_log_radius(fusion_barrier(noise.radial), dim)
            log_rho = fusion_barrier(log_r + log_v)
            return log_rho + log_w, log_rho, log_v

        log_z, *radial = loops.either(generator.has_frailty(dim), by_frailty, by_radius)
        return Draw(log_z, NestedResiduals(stables, *radial))

    def block_rows(self, model: Survival, rows: int, tuning: Tuning) -> int:
        peak = model.generator.term_cost(self.dim) + self.tree.nests
        if model.generator.has_frailty(self.dim) is not True and self.dim <= MAX_DIM:
            peak += values_kept(self.tree)
        return block_rows(rows, tuning, self.dim, peak)


def survival_sampler(
    generator: Generator, p: Array | Nest | PackedNest, dim: int, method: Method, output: Output
) -> tuple[Sampler, Survival]:
    """The sampler and the model of a flat or a nested Z."""
    if isinstance(p, Nest | PackedNest):
        sampler = NestedSampler(dim, tree_of(p.outline), method, output=output)
        return sampler, Survival(generator, powers_of(p))
    return FlatSampler(dim, method, output=output), Survival(generator, p)


def log_v_and_w(stables: Stables, noise: SurvivalNoise) -> tuple[Array, Array]:
    """log V and log W, or past the reach of the polynomials 0 and log(V W)."""
    if stables.tree.dim > MAX_DIM:
        return noise.stream.zeros(), _log_vw_by_counts(stables.tree, stables.powers, noise)
    log_w, weights = stables.direction(stables.powers, stables.log_x())
    vp, passed = noise.nested_vp(), jnp.cumsum(weights, axis=0)
    n = 1 + jnp.sum(passed[:-1] < vp.count_level().ravel() * passed[-1], axis=0)
    return log_vp_given_count(vp, noise.layout.per_row(n).astype(log_w.dtype), len(passed)), log_w


def _log_vw_by_counts(tree: Tree, powers: Powers, noise: SurvivalNoise) -> Array:
    simulate = jax.vmap(lambda row: _algorithm_1_up_the_tree(row, tree, powers))
    return noise.layout.flip(simulate(raveled(noise.nested_vp().stream)))


class _Members(NamedTuple):
    """For each column, the state of the largest finished member that holds it."""

    log_w: Array
    first: Array
    """That member's first column."""
    counted: Array
    """A member with the count N marks N of its columns."""


def _count(stream: Stream, alpha: Array, steps: Array, most: Array) -> Array:
    """N(steps, α). All rows loop to `most`, so that they share the loop."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, j = state
        rises = stream.uniform(j) * (j - 1).astype(alpha.dtype) < alpha * n.astype(alpha.dtype)
        return jnp.where(j <= steps, n + rises.astype(n.dtype), n), j + 1

    return loops.while_loop(lambda state: state[1] <= most, step, (jnp.int32(1), jnp.int32(2)))[0]


def _algorithm_1_up_the_tree(stream: Stream, tree: Tree, powers: Powers) -> Array:
    """log(V W) of one row.

    Each column starts with the count 1. A nest splits itself among its members by Dirichlet shares
    of their counts, and thins the sum of those as Algorithm 1 thins d. W multiplies the shares down
    to each column. The columns lie in the tree's order, each nest's together.
    """
    place = jnp.arange(tree.dim, dtype=np.int32)

    def finish(members: _Members, nest: tuple[Array, ...]) -> tuple[_Members, Array]:
        index, start, size, p, alpha = nest
        inside, draws = (place >= start) & (place < start + size), stream.split(index)
        counted = inside & members.counted
        # Gamma(N) is a sum of N exponentials.
        xi = jnp.where(counted, draws.exponential(place), 0)
        shares = jax.ops.segment_sum(xi, members.first, tree.dim)[members.first] / xi.sum()
        n = _count(draws.split(0), alpha, counted.sum(), size)
        finished = _Members(members.log_w + jnp.log(shares) / p, start, place - start < n)
        return choose(inside, finished, members), n

    columns = _Members(jnp.zeros(tree.dim, stream.dtype), place, jnp.ones(tree.dim, bool))
    order = tree.smallest_first
    facts = (order, tree.starts()[order], tree.sizes[order], powers.own[order], powers.ratio[order])
    root, counts = loops.scan(finish, columns, facts)
    ends = jnp.append(jnp.sort(stream.uniform(np.arange(tree.dim - 1))), jnp.ones(1, stream.dtype))
    return jnp.log(ends[counts[-1] - 1]) + root.log_w[tree.positions]
