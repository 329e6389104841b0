"""Y for any radial measure, with its points in the order of their radius."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.blocks import Layout, map_rows
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.checks import Method
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import value_and_derivative
from lpjax.generators import Extremal
from lpjax.measures import Measure
from lpjax.norms._counts import count_weights, exceedances
from lpjax.sampling import _paper as paper
from lpjax.sampling._lanes import Maxima, Progress, Step, depth, run_lanes
from lpjax.sampling._radius_rule import Radial, RadiusRule
from lpjax.sampling._sampler import Block
from lpjax.sampling._vp import log_vp_by_product, log_vp_by_table, uses_table

ChooseCap = Callable[[Array], Array]
"""From a bound on the mean number of points that a row needs, to the most that it may use."""


class Points(NamedTuple):
    """The model of Y."""

    measure: Measure
    p: Array


def _points_above(measure: Measure, dim: int, depth: float, dtype: np.dtype) -> Array:
    """A bound on the mean number of points above the level y where φ(y) is `depth`.

    A radius above d y adds at least 1/e to φ(y), so y is at least G⁻¹(e depth)/d.
    """
    arrivals = jnp.asarray(math.e * depth * 2.0 ** np.arange(32), dtype)
    log_radii = measure.log_radius(arrivals, dim)
    return jnp.min(jnp.where(log_radii > log_radii[0] - math.log(dim), jnp.inf, arrivals))


def _advance(
    lane: Progress, measure: Measure, q: Array, tail: Array, layout: Layout, cap: Array
) -> Step:
    """Skip to the next point with η V above the floor, and draw its direction alone."""
    dim, axis = layout.dim, layout.axis
    ahead = max(1, dim // 16) if uses_table(dim) else 1
    offsets = layout.along(np.arange(ahead + 1, dtype=np.int32))
    arrivals = lane.memory + jnp.cumsum(lane.stream.exponential(lane.points + offsets), axis)
    log_radii = measure.log_radius(arrivals, dim)
    numbers = lane.points + lax.slice_in_dim(offsets, 0, ahead, axis=axis)
    streams = fusion_barrier(lane.stream.split(numbers).skip(dim))
    if uses_table(dim):
        log_v = log_vp_by_table(streams, tail, dim)
    else:
        log_v = log_vp_by_product(streams, q, layout, dim)

    if ahead == 1:
        chosen = jnp.zeros_like(lane.points)
    else:
        matters = log_radii[:, :-1] + log_v > lane.floor
        last = (log_radii[:, 1:] <= lane.floor) | (numbers + 1 >= cap)
        chosen = jnp.min(jnp.where(matters | last, offsets[:, :-1], ahead - 1), 1, keepdims=True)

    def pick(values: Array, shift: int = 0) -> Array:
        if ahead == 1:
            return lax.slice_in_dim(values, shift, shift + 1, axis=axis)
        return jnp.take_along_axis(values, chosen + shift, axis, mode="promise_in_bounds")

    number, log_v = lane.points + chosen, pick(log_v)
    exponentials = fusion_barrier(
        fusion_barrier(lane.stream.split(number)).exponential(layout.columns())
    )
    log_scale, log_sum = fusion_barrier(
        (pick(log_radii) + log_v, log_positive(layout.reduce(jnp.add, exponentials)))
    )
    log_simplex = jnp.minimum(log_positive(exponentials) - log_sum, 0)
    parts = (pick(arrivals), log_v, log_simplex)
    return Step(number + 1, pick(arrivals), log_scale + q * log_simplex, pick(log_radii, 1), parts)


def _by_paper(block: Block, measure: Measure, q: Array, cap: Array) -> Maxima:
    simulate = jax.vmap(lambda row: paper.simulate_y(row, measure, q, block.layout.dim, cap))
    winners, exact, points = simulate(jax.tree.map(jnp.ravel, block.streams()))
    return Maxima(winners.log_y, winners[1:], exact, points)


def radius_path(measure: Measure, arrival: Array, dim: int) -> Array:
    """The log radius of the point that arrives at this time, as a function of the measure."""
    here = lax.stop_gradient(measure)
    log_radius, falling = value_and_derivative(lambda t: here.log_radius(t, dim), arrival)
    # On an atom of the measure, a parameter can move mass without moving any point.
    smooth = (falling != 0) & (log_radius != -jnp.inf)
    moving = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(measure))
    return (
        measure.log_radius(arrival, dim)
        + jnp.where(smooth, 0, jnp.nan).astype(arrival.dtype) * moving
    )


class RadialPoints(NamedTuple):
    """The route for any measure."""

    model: Points
    method: Method
    cap: Array
    tail: Array
    """P(N > k)."""
    rule: RadiusRule

    # At p = 1, V_p is an atom, and mass that leaves it follows no path.
    has_paths_at_one = False

    @staticmethod
    def of(model: Points, dim: int, method: Method, choose_cap: ChooseCap) -> "RadialPoints":
        cap = choose_cap(_points_above(model.measure, dim, depth(dim), model.p.dtype))
        tail = exceedances(count_weights(1 / model.p, dim))
        rule = RadiusRule.of(model.p, dim, dim)
        return RadialPoints(model, method, jnp.where(jnp.isnan(model.p), 0, cap), tail, rule)

    def start(self, stream: Stream) -> Array:
        """The latest arrival."""
        return stream.zeros()

    def advance(self, layout: Layout, lane: Progress) -> Step:
        return _advance(lane, self.model.measure, 1 / self.model.p, self.tail, layout, self.cap)

    def log_y(self, values: Array, memory: Array) -> Array:
        return values

    def maxima(self, block: Block) -> Maxima:
        """The parts are each winner's arrival, log V and log U."""
        measure, q = self.model.measure, 1 / self.model.p
        if self.method == "paper":
            return _by_paper(block, measure, q, self.cap)
        return run_lanes(block, self, 3)

    def path(self, model: Points, rows: Maxima, block: Block) -> Array:
        (arrival, log_v, log_simplex), dim, p = rows.parts, block.layout.dim, self.model.p

        def slope_of_v(log_v: Array) -> Array:
            return value_and_derivative(lambda p: self.rule.path(Radial(Extremal(), p), log_v), p)[
                1
            ]

        # Each winner's V costs d terms, so they go through the rule a few at a time.
        slopes = map_rows(slope_of_v, log_v[..., None], dim)[..., 0]
        by_p = slopes * model.p + log_simplex * (1 / model.p)
        return by_p + radius_path(model.measure, arrival, dim)
