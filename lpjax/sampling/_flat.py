"""The paper's flat objects: V_p, the sphere, and Z = R V_p U^q with survival function φ(‖z‖_p)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax import paper
from lpjax._backend import loops
from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.logarithm import log, log_positive
from lpjax._backend.primitives import WIDE
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import MAX_DIM_MAXID, Method
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.elementary import log1p
from lpjax._numerics.random import Stream, log_stable_power, log_unit_gamma
from lpjax.generators import Generator
from lpjax.norms._counts import count_weights, exceedances
from lpjax.sampling._noise import SphereNoise, SurvivalNoise, VpNoise, raveled
from lpjax.sampling._sampler import Block, Draw, Sampler


def log_vp_factors(exponentials: Array, q: Array, layout: Layout, order: int) -> Array:
    """The logs of d - 1 independent factors whose product is V_p.

    Factor j is 1 with probability q and Beta(j, 1) otherwise. From j = `order` on it is always
    Beta(j, 1), which gives F_d^order.
    """
    j = layout.columns(1)
    log_miss = jnp.where(j < order, jnp.log1p(-q), 0) if order < layout.dim else jnp.log1p(-q)
    # Given that it passes -log(1 - q), an exponential's excess is exponential again.
    return jnp.minimum(-log_miss - exponentials, 0) * (1 / j).astype(q.dtype)


def log_vp_by_product(noise: VpNoise, q: Array, layout: Layout, order: int) -> Array:
    """log V_p at O(d) a row, with no sort, no sequential count and no table."""
    factors = log_vp_factors(noise.exponentials(layout), q, layout, order)
    return layout.reduce(jnp.add, fusion_barrier(factors))


def uses_table(dim: int) -> bool:
    """Whether O(d²) once beats O(d) for each draw, when V_p is all that a draw needs."""
    return WIDE <= dim <= MAX_DIM_MAXID


def log_vp_by_table(noise: VpNoise, tail: Array, dim: int) -> Array:
    """log V_p at O(log d) a draw: look N up in `tail`, P(N > k), and draw Beta(N, d - N)."""
    n = 1 + jnp.searchsorted(-tail[1:], -noise.count_level(), side="right").astype(tail.dtype)
    return log_vp_given_count(noise, n, dim)


def log_vp_given_count(noise: VpNoise, n: Array, dim: int) -> Array:
    """The log of Beta(N, d - N), or 0 if N = d."""
    shapes = jnp.stack([n, jnp.maximum(dim - n, 1)])
    below, above = log_unit_gamma(noise.gamma_pair(n.ndim), 1 / shapes)
    return -log1p((dim - n) / n * jnp.exp(above - below))


def _log_vp_by_paper(noise: VpNoise, q: Array, dim: int, order: int) -> Array:
    v = jax.vmap(lambda row: paper.simulate_vp(row, q, dim, order))(raveled(noise.stream))
    return log(v).reshape(noise.stream.zeros().shape)


@dataclasses.dataclass(frozen=True)
class VpSampler(Sampler):
    """Its model is p, and its residual log V_p."""

    order: int
    method: Method

    def is_valid(self, model: Array) -> Array:
        return AT_LEAST_ONE.contains(model)

    def prepare(self, model: Array) -> Array:
        return exceedances(count_weights(1 / model, self.order))

    def noise(self, block: Block) -> VpNoise:
        return VpNoise(block.streams())

    def transform(self, model: Array, shared: Array, noise: VpNoise) -> Draw:
        if self.method == "paper":
            log_v = _log_vp_by_paper(noise, 1 / model, self.dim, self.order)
        elif uses_table(self.dim):
            log_v = log_vp_by_table(noise, shared, self.dim)
        else:
            log_v = log_vp_by_product(noise, 1 / model, Layout(self.dim), self.order)
        return Draw(log_v, log_v)

    def block_rows(self, model: Array, rows: int, tuning: Tuning) -> int:
        cheap = self.method == "auto" and uses_table(self.dim)
        # The gradient's terms still cost d values a row.
        return block_rows(rows, tuning, max(WIDE, self.dim // 16) if cheap else self.dim, self.dim)


def log_on_sphere(log_gamma: Array, exponentials: Array, p: Array, layout: Layout) -> Array:
    """log(ξ/‖ξ‖_p). Gamma(1/p) is Gamma(1 + 1/p) U^p, which keeps ξ in range for large p."""
    log_xi = log_gamma / p - exponentials
    log_xi -= lax.stop_gradient(layout.reduce(jnp.maximum, log_xi))
    return log_xi - fusion_barrier(log(layout.reduce(jnp.add, jnp.exp(p * log_xi))) / p)


@dataclasses.dataclass(frozen=True)
class SphereSampler(Sampler):
    """The positive part of the unit sphere of the p-norm. Its model is p."""

    def is_valid(self, model: Array) -> Array:
        return AT_LEAST_ONE.contains(model)

    def noise(self, block: Block) -> SphereNoise:
        return SphereNoise.of(block.streams(), block.layout)

    def transform(self, model: Array, shared: None, noise: SphereNoise) -> Draw:
        shape = 1 + 1 / model
        parts = log_unit_gamma(noise.gammas, 1 / shape) + jnp.log(shape), noise.exponentials
        return Draw(log_on_sphere(*parts, model, Layout(self.dim)), parts)


class Survival(NamedTuple):
    """The model of Z."""

    generator: Generator
    p: Array
    """One power, or those of a tree's nests as they were written, each before its members."""


class FlatResiduals(NamedTuple):
    """Z is scale E^q."""

    log_scale: Array
    total: Array
    """The sum of E."""
    log_exponentials: Array
    log_v: Array
    """0 on a route that has no V_p."""


def draw_log_radius(generator: Generator, stream: Stream, log_erlang: Array, dim: int) -> Array:
    """log R. With a frailty M, R is Gamma(d)/M."""
    return loops.either(
        generator.prefers_frailty(dim),
        lambda: log_erlang - generator.draw_log_frailty(stream),
        lambda: generator.draw_log_radius(stream, dim),
    )


def _scale_by_frailty(model: Survival, noise: SurvivalNoise) -> tuple[Array, Array]:
    """S^-q/M for a positive q-stable S: no row sum and no loop."""
    zeros = noise.stream.zeros
    log_stable = loops.cond(
        model.p == 1, zeros, lambda: log_stable_power(noise.flat_stable(), 1 / model.p)
    )
    return -model.generator.draw_log_frailty(noise.radial) - log_stable, zeros()


def _scale_by_radius(model: Survival, noise: SurvivalNoise) -> tuple[Array, Array]:
    """R V_p/(ΣE)^q, with V_p as a product."""
    q, layout, dim = 1 / model.p, noise.layout, noise.layout.dim
    log_v = loops.cond(
        model.p == 1, noise.stream.zeros, lambda: log_vp_by_product(noise.flat_vp(), q, layout, dim)
    )
    log_r = model.generator.draw_log_radius(fusion_barrier(noise.radial), dim)
    return log_r + log_v - q * log_positive(noise.total()), log_v


def _scale_by_paper(model: Survival, noise: SurvivalNoise) -> tuple[Array, Array]:
    """R V_p/(ΣE)^q, with V_p from Algorithm 1."""
    q, log_sum, dim = 1 / model.p, log_positive(noise.total()), noise.layout.dim
    log_v = _log_vp_by_paper(noise.flat_vp(), q, dim, dim)
    return draw_log_radius(model.generator, noise.radial, log_sum, dim) + log_v - q * log_sum, log_v


@dataclasses.dataclass(frozen=True)
class FlatSampler(Sampler):
    """Every route gives Z = scale E^q, for d unit exponentials E and one scale a row."""

    method: Method

    def is_valid(self, model: Survival) -> Array:
        return AT_LEAST_ONE.contains(model.p) & model.generator.is_valid(self.dim)

    def noise(self, block: Block) -> SurvivalNoise:
        return SurvivalNoise.of(block.streams(), block.layout)

    def transform(self, model: Survival, shared: None, noise: SurvivalNoise) -> Draw:
        if self.method == "paper":
            log_scale, log_v = _scale_by_paper(model, noise)
        else:
            log_scale, log_v = loops.either(
                model.generator.prefers_frailty(self.dim),
                lambda: _scale_by_frailty(model, noise),
                lambda: _scale_by_radius(model, noise),
            )
        residuals = FlatResiduals(fusion_barrier(log_scale), noise.total(), noise.logs(), log_v)
        return self.draw_of(model, residuals)

    def draw_of(self, model: Survival, residuals: FlatResiduals) -> Draw:
        return Draw(residuals.log_scale + (1 / model.p) * residuals.log_exponentials, residuals)

    def block_rows(self, model: Survival, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning, self.dim, model.generator.term_cost(self.dim))
