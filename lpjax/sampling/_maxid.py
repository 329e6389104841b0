"""The max-infinitely divisible vector Y, for any radial measure."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax import paper
from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import Method, as_count
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._numerics.elementary import or_nan
from lpjax.measures import Measure, NegativeLogistic
from lpjax.norms._counts import count_weights, exceedances
from lpjax.sampling._flat import log_vp_by_product, log_vp_by_table, uses_table
from lpjax.sampling._lanes import ChooseCap, MaxId, Maxima, Progress, Step, depth, run_lanes
from lpjax.sampling._largest_first import Bivariate, LargestFirst
from lpjax.sampling._noise import PointNoise, raveled
from lpjax.sampling._sampler import Block, Draw, Reciprocal, Sampler

MAX_DEFAULT_CAP = 2**24


def as_max_points(max_points: Any) -> int | None:
    return None if max_points is None else as_count("max_points", max_points, 1, paper.MAX_POINTS)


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
    arrivals = lane.memory + jnp.cumsum(lane.noise.wait(lane.points + offsets), axis)
    log_radii = measure.log_radius(arrivals, dim)
    numbers = lane.points + lax.slice_in_dim(offsets, 0, ahead, axis=axis)
    vp = lane.noise.vp(numbers, dim)
    if uses_table(dim):
        log_v = log_vp_by_table(vp, tail, dim)
    else:
        log_v = log_vp_by_product(vp, q, layout, dim)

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
    exponentials = lane.noise.exponentials(number, layout)
    log_scale, log_sum = fusion_barrier(
        (pick(log_radii) + log_v, log_positive(layout.reduce(jnp.add, exponentials)))
    )
    log_simplex = jnp.minimum(log_positive(exponentials) - log_sum, 0)
    parts = (pick(arrivals), log_v, log_simplex)
    return Step(number + 1, pick(arrivals), log_scale + q * log_simplex, pick(log_radii, 1), parts)


class ByRadius(NamedTuple):
    """The route for any measure: the points in the order of their radius, as in Algorithm 2."""

    model: MaxId
    cap: Array
    tail: Array
    """P(N > k)."""

    @staticmethod
    def of(model: MaxId, dim: int, choose_cap: ChooseCap) -> "ByRadius":
        cap = choose_cap(_points_above(model.measure, dim, depth(dim), model.p.dtype))
        tail = exceedances(count_weights(1 / model.p, dim))
        return ByRadius(model, jnp.where(jnp.isnan(model.p), 0, cap), tail)

    def start(self, noise: PointNoise) -> Array:
        """The latest arrival."""
        return noise.stream.zeros()

    def advance(self, layout: Layout, lane: Progress) -> Step:
        return _advance(lane, self.model.measure, 1 / self.model.p, self.tail, layout, self.cap)

    def log_y(self, values: Array, memory: Array) -> Array:
        return values

    def maxima(self, block: Block) -> Maxima:
        """The parts are those of `paper.Winners`."""
        return run_lanes(block, self, 3)


Route = Bivariate | LargestFirst | ByRadius


def _by_paper(model: MaxId, cap: Array, block: Block) -> Maxima:
    measure, q, dim = model.measure, 1 / model.p, block.layout.dim
    simulate = jax.vmap(lambda row: paper.simulate_y(row, measure, q, dim, cap))
    winners, exact, points = simulate(raveled(block.streams()))
    return Maxima(winners.log_y, winners[1:], exact, points)


@dataclasses.dataclass(frozen=True)
class MaxIdSampler(Sampler):
    """Its residuals are the `Maxima`. Its extras say whether a row is exact, and its points."""

    method: Method
    max_points: int | None
    p_range: Interval = AT_LEAST_ONE

    rows_first: ClassVar[bool] = True

    def route(self, measure: Measure) -> type[Route]:
        if self.method == "paper" or not isinstance(measure, NegativeLogistic):
            return ByRadius
        return Bivariate if self.dim == 2 else LargestFirst

    def _cap(self, mean_points: Array) -> Array:
        """The most points for a row that needs fewer than a Poisson number with this mean."""
        if self.max_points is not None:
            return jnp.asarray(self.max_points, np.int32)
        # Ten standard deviations above a Poisson mean, and a margin for small means.
        cap = jnp.minimum(mean_points + 10 * jnp.sqrt(mean_points) + 50, MAX_DEFAULT_CAP)
        return jnp.nan_to_num(cap, nan=1).astype(np.int32)

    def is_valid(self, model: MaxId) -> Array:
        return self.p_range.contains(model.p) & model.measure.is_valid(self.dim)

    def prepare(self, model: MaxId) -> Route:
        return self.route(model.measure).of(model, self.dim, self._cap)

    def noise(self, block: Block) -> Block:
        """Rows need any number of points, so each lane makes the `PointNoise` of its own row."""
        return block

    def transform(self, model: MaxId, shared: Route, noise: Block) -> Draw:
        rows = (
            _by_paper(model, shared.cap, noise) if self.method == "paper" else shared.maxima(noise)
        )
        return self.draw_of(model, rows)

    def draw_of(self, model: MaxId, rows: Maxima) -> Draw:
        exact = rows.exact & (model.p == model.p)
        if self.output == Reciprocal():  # A copula has no use for a lower bound.
            return Draw(or_nan(exact.reshape(-1, 1), rows.log_y), rows, (exact,))
        return Draw(rows.log_y, rows, (exact, rows.points))

    def block_rows(self, model: MaxId, rows: int, tuning: Tuning) -> int:
        # The paper's loop makes every row of a block wait for the slowest.
        values = tuning.pool if self.method == "auto" else tuning.lanes[1]
        return block_rows(rows, tuning._replace(block=values), self.dim)
