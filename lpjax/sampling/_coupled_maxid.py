"""Coupled draws of a reciprocal copula.

By Mecke's formula, a change of intensity acts through one point that is added to the process.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._base.weak_terms import Coupled, Jump
from lpjax._numerics.elementary import log_huge
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_root
from lpjax.measures import Measure
from lpjax.sampling._coupled import SwitchedVp, draw_log_simplex
from lpjax.sampling._engine import run
from lpjax.sampling._maxid import ReciprocalSampler
from lpjax.sampling._radial_points import Points, RadialPoints, radius_path
from lpjax.sampling._sampler import Block, Draw


def _added_arrival(measure: Measure, dim: int, floor: Array, stream: Stream) -> tuple[Array, Array]:
    """A time at which a point could pass the least coordinate, and 1 over its density."""

    def margin(log_arrival: Array) -> Array:
        return measure.log_radius(jnp.exp(log_arrival), dim) - floor

    span = 1.01 * jnp.exp(find_root(margin, jnp.zeros_like(floor), high=log_huge(floor)))
    # The span grows with d, but it is the early points that move any one coordinate. So half of
    # the times have a density in proportion to 1/(1 + t).
    share, log_span = stream.uniform(dim), jnp.log1p(span)
    early = stream.uniform(dim + 1) < 0.5
    arrival = jnp.where(early, jnp.expm1(share * log_span), share * span)
    return arrival, 2 / (1 / span + 1 / ((1 + arrival) * log_span))


@dataclasses.dataclass(frozen=True)
class _CoupledSampler(ReciprocalSampler):
    with_jumps: bool

    @property
    def rows_first(self) -> bool:
        return False

    def prepare(self, model: Points) -> RadialPoints:
        return RadialPoints.of(model, self.dim, "auto", self.cap)

    def lacks_path(self, model: Points) -> Points:
        return jax.tree.map(lambda _: False, model)

    def _jumps(self, model: Points, block: Block, log_y: Array) -> list[tuple[Array, Array, Array]]:
        layout, q, stream = block.layout, 1 / model.p, block.streams().split(2**40)
        floor = layout.reduce(jnp.minimum, log_y)
        arrival, weight = _added_arrival(model.measure, self.dim, floor, stream)
        point = (
            model.measure.log_radius(arrival, self.dim) + q * draw_log_simplex(stream, layout)[0]
        )
        v = SwitchedVp.draw(stream.split(0), q, layout)

        def with_point(log_v: Array | float) -> Array:
            return self.round(self.finish(model, jnp.maximum(log_y, point + log_v)))

        jumps = [(weight * v.total * v.j, with_point(v.on), with_point(v.off))]
        if model.measure.log_mass() is not None:
            jumps.append((weight, with_point(v.log_v), with_point(-jnp.inf)))
        return jumps

    def draw(self, model: Points, shared: RadialPoints, block: Block) -> Draw:  # pyright: ignore[reportIncompatibleMethodOverride]
        rows = jax.tree.map(block.layout.flip, shared.maxima(block))
        log_y = jnp.where(rows.exact, rows.log_y, jnp.nan)

        def path(moved: Points) -> Array:
            arrivals, _, log_simplex = rows.parts
            direction = log_simplex * (1 / moved.p)
            if model.measure.log_mass() is not None:
                return direction
            return direction + radius_path(moved.measure, arrivals, self.dim)

        return Draw(log_y, path, self._jumps(model, block, log_y) if self.with_jumps else [])


def sample_coupled(
    model: Points, dim: int, key: Array, n: int, start: Any, dtype: Any, traced: bool
) -> Coupled:
    """The further rows are drawn only for a `traced` model, since no other has a derivative."""
    sampler = _CoupledSampler(dim, "auto", None, any_positive_p=False, with_jumps=traced)
    rows, jumps = run(sampler, model, key, n, dtype, start)
    parameters = [1 / model.p, model.measure.log_mass()]
    return Coupled(
        rows, jumps=tuple(Jump(by, *arrays) for by, arrays in zip(parameters, jumps, strict=False))
    )
