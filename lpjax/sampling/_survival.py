"""Z = ρ U^q with survival function φ(‖z‖_p), and the outer power copula φ(Z).

Every route gives Z = scale E^q, for d unit exponentials E and one scale a row. A row's counters
go to the exponentials first, and then to V_p or the stable variate.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpjax._backend import loops
from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.logarithm import fast_exp, log_positive
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import Method
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.elementary import eps, inside_unit_interval, log_huge
from lpjax._numerics.random import Stream, log_stable_power
from lpjax.generators import Generator
from lpjax.sampling._radius_rule import Radial, RadiusRule, lacks_path, short_of_end
from lpjax.sampling._radius_table import RadiusTable, is_worth_a_table
from lpjax.sampling._sampler import Block, Draw, Sampler, Shortcut
from lpjax.sampling._vp import log_vp_by_paper, log_vp_by_product


def draw_log_radius(generator: Generator, stream: Stream, log_erlang: Array, dim: int) -> Array:
    """log R. With a frailty M, R is Gamma(d)/M."""
    return loops.cond(
        generator.prefers_frailty(dim),
        lambda: log_erlang - generator.draw_log_frailty(stream),
        lambda: generator.draw_log_radius(stream, dim),
    )


def _log_sum(exponentials: Array, layout: Layout) -> Array:
    """This sum is Gamma(d) and independent of U, so R may use it."""
    return fusion_barrier(log_positive(layout.reduce(jnp.add, exponentials)))


class _Scale(NamedTuple):
    log: Array
    log_v: Array
    """0 on a route that has no V_p."""


def _scale_by_frailty(model: Radial, stream: Stream, dim: int) -> _Scale:
    """S^-q/M for a positive q-stable S: no row sum and no loop."""
    rest = stream.skip(dim)
    log_stable = loops.cond(model.p == 1, rest.zeros, lambda: log_stable_power(rest, 1 / model.p))
    return _Scale(-model.generator.draw_log_frailty(stream.split(0)) - log_stable, rest.zeros())


def _scale_by_radius(model: Radial, stream: Stream, exponentials: Array, dim: int) -> _Scale:
    """R V_p/(ΣE)^q, with V_p as a product."""
    q, rest, layout = 1 / model.p, stream.skip(dim), Layout(dim)
    log_v = loops.cond(model.p == 1, rest.zeros, lambda: log_vp_by_product(rest, q, layout, dim))
    log_r = model.generator.draw_log_radius(fusion_barrier(stream.split(0)), dim)
    return _Scale(log_r + log_v - q * _log_sum(exponentials, layout), log_v)


def _scale_by_paper(model: Radial, stream: Stream, exponentials: Array, dim: int) -> _Scale:
    """R V_p/(ΣE)^q, with V_p from Algorithm 1."""
    q, log_sum = 1 / model.p, _log_sum(exponentials, Layout(dim))
    log_v = log_vp_by_paper(stream.skip(dim), q, dim, dim)
    log_r = draw_log_radius(model.generator, stream.split(0), log_sum, dim)
    return _Scale(log_r + log_v - q * log_sum, log_v)


@dataclasses.dataclass(frozen=True)
class SurvivalSampler(Sampler):
    method: Method

    def is_valid(self, model: Radial) -> Array:
        return AT_LEAST_ONE.contains(model.p) & model.generator.is_valid(self.dim)

    def prepare(self, model: Radial) -> RadiusRule:
        return RadiusRule.of(model.p, self.dim, self.dim)

    def prepare_paths(self, model: Radial, shared: RadiusRule, rows: Any) -> Any:
        return RadiusTable.of(shared, model) if is_worth_a_table(model, self.dim, rows) else shared

    def lacks_path(self, model: Radial) -> Radial:
        return lacks_path(model, self.dim, self.dim)

    def block_rows(self, model: Radial, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning, self.dim, model.generator.term_cost(self.dim))

    def _scale(self, model: Radial, stream: Stream, exponentials: Array) -> _Scale:
        if self.method == "paper":
            return _scale_by_paper(model, stream, exponentials, self.dim)
        return loops.cond(
            model.generator.prefers_frailty(self.dim),
            lambda: _scale_by_frailty(model, stream, self.dim),
            lambda: _scale_by_radius(model, stream, exponentials, self.dim),
        )

    def draw(self, model: Radial, shared: RadiusRule, block: Block) -> Draw:
        stream, q = block.streams(), 1 / model.p
        exponentials = fusion_barrier(stream.exponential(block.layout.columns()))
        log_scale, log_v = self._scale(model, stream, exponentials)
        log_scale = fusion_barrier(log_scale)
        log_exponentials = fusion_barrier(log_positive(exponentials))

        def path(moved: Radial) -> Array:
            log_sum = _log_sum(exponentials, block.layout)
            drawn = short_of_end(model.generator, self.dim, log_scale + q * log_sum, log_v)
            log_rho = shared.path(moved, drawn)
            return (log_rho - log_sum * (1 / moved.p)) + log_exponentials * (1 / moved.p)

        draw = Draw(log_scale + q * log_exponentials, path)
        return self._with_shortcut(draw, model, log_scale, exponentials)

    def _with_shortcut(
        self, draw: Draw, model: Radial, log_scale: Array, exponentials: Array
    ) -> Draw:
        return draw


def _plain_shortcut(model: Radial, log_scale: Array, exponentials: Array) -> Shortcut:
    """φ from Z itself, for a block that stays in range. At p = 1, Z needs no logs at all."""
    generator, p = model
    has_slopes = generator.has_plain_slopes

    def log_z() -> Array:
        return log_scale + (1 / p) * fusion_barrier(log_positive(exponentials))

    def finish(moved: Radial, shift: Array) -> Array:
        z = loops.cond(
            p == 1 if has_slopes else True,
            lambda: fusion_barrier(jnp.exp(log_scale)) * exponentials,
            lambda: fast_exp(log_z()),
        )
        return moved.generator.plain_phi(z * (1 + shift))

    in_range = jnp.max(jnp.abs(log_scale)) < log_huge(p) + 2 * math.log(eps(p))
    applies = ((p == 1) | has_slopes) & generator.has_plain_phi() & in_range
    return Shortcut(applies, finish, has_slopes, log_z)


class ThroughGenerator(Sampler):
    """Makes a sampler of Z one of the copula φ(Z). Its model has a `generator`."""

    def is_valid(self, model: Any) -> Array:
        return super().is_valid(model) & model.generator.has_margins(self.dim)  # pyright: ignore[reportAbstractUsage]

    def finish(self, model: Any, raw: Array) -> Array:
        return fusion_barrier(model.generator.phi(raw, self.dim))

    def complement(self, model: Any, raw: Array) -> Array:
        return fusion_barrier(model.generator.complement(raw, self.dim))

    def complement_cost(self, model: Any) -> int:
        # Without a closed form it is an integral for each value.
        closed = type(model.generator).log_inverse is not Generator.log_inverse
        return 1 if closed else 100

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)


@dataclasses.dataclass(frozen=True)
class OuterPowerSampler(ThroughGenerator, SurvivalSampler):
    def _with_shortcut(
        self, draw: Draw, model: Radial, log_scale: Array, exponentials: Array
    ) -> Draw:
        if model.generator.has_plain_phi() is False:
            return draw
        return draw._replace(shortcut=_plain_shortcut(model, log_scale, exponentials))
