"""Draws for `expectation`: beside each row, pairs of rows that measure what no path shows.

When a parameter λ moves probability between two values of a draw, the derivative of E f gains the
term weight * (f(on) - f(off)), where `on` and `off` share all other randomness with the row. A
sampler here returns the row, then each pair, side by side, with the weights as its flags. The
row's own slope covers only what moves smoothly.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.blocks import Layout
from lpjax._numerics.elementary import log_huge
from lpjax._numerics.logarithm import log_positive
from lpjax._numerics.roots import find_root
from lpjax._numerics.streams import Stream
from lpjax.generators import Generator
from lpjax.measures import Measure
from lpjax.sampling.maxid import ReciprocalSampler
from lpjax.sampling.radial_points import measure_slope, points_above, prepare_maxima
from lpjax.sampling.radius_rule import RadiusRule
from lpjax.sampling.sampler import Block, Draw
from lpjax.sampling.survival import OuterPowerSampler, draw_log_radius
from lpjax.sampling.vp import log_vp_factors


def _coupled_vp(stream: Stream, q: Array, layout: Layout) -> tuple[Array, Array, Array, Array]:
    """log V_p, the same with one factor set to 1 and to its beta variate, and their weight.

    Factor j is 1 with probability q, so the derivative in q sums one such difference for each j.
    That difference is of size 1/j: j is drawn in proportion, which bounds the variance.
    """
    factors = log_vp_factors(stream.split(0), q, layout, layout.dim)
    harmonic = np.cumsum(1 / np.arange(1, layout.dim)).astype(q.dtype)
    j = 1 + jnp.searchsorted(harmonic[:-1], stream.uniform(0) * harmonic[-1])
    others = layout.reduce(jnp.add, jnp.where(layout.columns(1) == j, 0, factors))
    j = j.astype(q.dtype)
    return (
        layout.reduce(jnp.add, factors),
        others,
        others - stream.exponential(1) / j,
        harmonic[-1] * j,
    )


def _log_simplex(stream: Stream, layout: Layout) -> tuple[Array, Array]:
    """log U, and the log of the sum of the exponentials behind it."""
    exponentials = stream.exponential(layout.columns())
    log_sum = log_positive(layout.reduce(jnp.add, exponentials))
    return log_positive(exponentials) - log_sum, log_sum


def _side_by_side(
    layout: Layout, row: Array, slope: Callable[..., Array], pairs: list[tuple[Array, Array, Array]]
) -> Draw:
    others = [rows for on, off, _ in pairs for rows in (on, off)]

    def padded_slope(tangent: Generator | Measure | None) -> Array:
        moved = jnp.broadcast_to(slope(tangent), row.shape)
        return jnp.concatenate([moved, *map(jnp.zeros_like, others)], layout.axis)

    weights = tuple(weight for _, _, weight in pairs)
    return Draw(jnp.concatenate([row, *others], layout.axis), padded_slope, weights)


@dataclasses.dataclass(frozen=True)
class CoupledOuterPowerSampler(OuterPowerSampler):
    def rates(self, core: Generator, p: Array) -> list[Array]:
        """The parameter λ of each pair."""
        shape = core.beta_shape(self.dim)
        return [1 / p] if shape is None else [1 / p, shape]

    def prepare(self, core: Generator, p: Array) -> Callable[[Block], Draw]:
        dim, q = self.dim, 1 / p
        rule = RadiusRule.for_radius_alone(core, dim, p.dtype)
        shape = core.beta_shape(dim)

        def draw(block: Block) -> Draw:
            stream, layout = block.streams(), block.layout
            log_simplex, log_sum = _log_simplex(stream, layout)
            log_r = draw_log_radius(core, stream.split(0), log_sum, dim)
            log_v, on, off, weight = _coupled_vp(stream.split(1), q, layout)
            rest = log_r + q * log_simplex
            row = rest + log_v
            pairs = [(rest + on, rest + off, weight)]
            if shape is not None:
                # Beta(d, b + h) is Beta(d, b) Beta(d + b, h). For small h the second factor is 1,
                # but for rare jumps.
                log_jump = -stream.exponential(dim) / (dim + shape)
                weight = jnp.where(shape < 1, -1 / ((dim + shape) * jnp.expm1(log_jump)), 0)
                pairs.append((row + log_jump, row, weight))

            def slope(tangent: Generator | None) -> Array:
                if tangent is None:
                    return -q * q * log_simplex
                moved = rule.slopes(log_r)(tangent)
                if shape is None:
                    return moved
                end = jax.jvp(lambda g: jnp.asarray(g.log_radius_end(dim)), (core,), (tangent,))[1]
                return jnp.where(shape < 1, end, moved)

            return _side_by_side(layout, row, slope, pairs)

        return draw


@dataclasses.dataclass(frozen=True)
class CoupledReciprocalSampler(ReciprocalSampler):
    """By Mecke's formula, a change of intensity acts through one point added to the process."""

    def rates(self, core: Measure, p: Array) -> list[Array]:
        """The parameter λ of each pair."""
        log_mass = core.log_mass()
        return [1 / p] if log_mass is None else [1 / p, log_mass]

    def prepare(self, core: Measure, p: Array) -> Callable[[Block], Draw]:
        dim, q = self.dim, 1 / p
        cap = self.cap(points_above(core, dim, self.depth, p.dtype))
        draw_maxima = prepare_maxima(core, q, dim, "auto", cap)

        def draw(block: Block) -> Draw:
            layout = block.layout
            rows = jax.tree.map(layout.flip, draw_maxima(block))
            arrivals, _, log_simplex = rows.parts
            row = jnp.where(rows.exact, rows.log_y, jnp.nan)
            floor = layout.reduce(jnp.minimum, row)

            def margin(log_arrival: Array) -> Array:
                return core.log_radius(jnp.exp(log_arrival), dim) - floor

            # A point that arrives after `span` is below every coordinate.
            span = 1.01 * jnp.exp(find_root(margin, jnp.zeros_like(floor), high=log_huge(floor)))
            stream = block.streams().split(2**40)
            rest = (
                core.log_radius(span * stream.uniform(dim), dim)
                + q * _log_simplex(stream, layout)[0]
            )
            *log_vs, weight = _coupled_vp(stream.split(0), q, layout)
            added, on, off = (jnp.maximum(row, rest + log_v) for log_v in log_vs)
            pairs = [(on, off, span * weight)]
            if core.log_mass() is not None:
                pairs.append((added, row, span))

            def slope(tangent: Measure | None) -> Array:
                if tangent is None:
                    return -q * q * log_simplex
                if core.log_mass() is not None:
                    return jnp.zeros_like(row)
                return measure_slope(core, tangent, arrivals, dim)

            return _side_by_side(layout, row, slope, pairs)

        return draw
