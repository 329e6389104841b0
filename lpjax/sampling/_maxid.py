"""The max-infinitely divisible vector Y, and the reciprocal copula exp(-φ(Y))."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import block_rows
from lpjax._backend.logarithm import fast_exp
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import Method, as_count
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.elementary import decay, inside_unit_interval, or_nan
from lpjax.measures import Measure, NegativeLogistic
from lpjax.sampling._largest_first import Bivariate, LargestFirst
from lpjax.sampling._radial_points import Points, RadialPoints
from lpjax.sampling._sampler import Block, Draw, Sampler

MAX_DEFAULT_CAP = 2**24

Route = Bivariate | LargestFirst | RadialPoints


@functools.singledispatch
def route_for(measure: Measure, dim: int) -> type[Route]:
    """The fastest exact route. A measure with a tuned one registers it here."""
    return RadialPoints


@route_for.register
def _(measure: NegativeLogistic, dim: int) -> type[Route]:
    return Bivariate if dim == 2 else LargestFirst


def as_max_points(max_points: Any) -> int | None:
    return None if max_points is None else as_count("max_points", max_points, 1, 2**31 - 2**16)


@dataclasses.dataclass(frozen=True)
class MaxIdSampler(Sampler):
    method: Method
    max_points: int | None

    @property
    def rows_first(self) -> bool:
        return True

    def cap(self, mean_points: Array) -> Array:
        """The most points for a row that needs fewer than a Poisson number with this mean."""
        if self.max_points is not None:
            return jnp.asarray(self.max_points, np.int32)
        # Ten standard deviations above a Poisson mean, and a margin for small means.
        cap = jnp.minimum(mean_points + 10 * jnp.sqrt(mean_points) + 50, MAX_DEFAULT_CAP)
        return jnp.nan_to_num(cap, nan=1).astype(np.int32)

    def _route(self, model: Points) -> type[Route]:
        return RadialPoints if self.method == "paper" else route_for(model.measure, self.dim)

    def is_valid(self, model: Points) -> Array:
        return AT_LEAST_ONE.contains(model.p) & model.measure.is_valid(self.dim)

    def lacks_path(self, model: Points) -> Points:
        on_atom = (model.p == 1) & (not self._route(model).has_paths_at_one)
        return Points(jax.tree.map(lambda _: False, model.measure), on_atom)

    def prepare(self, model: Points) -> Route:
        return self._route(model).of(model, self.dim, self.method, self.cap)

    def draw(self, model: Points, shared: Route, block: Block) -> Draw:
        rows = shared.maxima(block)
        extras = (rows.exact & (model.p == model.p), rows.points)
        return Draw(rows.log_y, lambda moved: shared.path(moved, rows, block), extras)

    def block_rows(self, model: Points, rows: int, tuning: Tuning) -> int:
        # The paper's loop makes every row of a block wait for the slowest.
        values = tuning.pool if self.method == "auto" else tuning.lanes[1]
        return block_rows(rows, tuning._replace(block=values), self.dim)


@dataclasses.dataclass(frozen=True)
class ReciprocalSampler(MaxIdSampler):
    any_positive_p: bool

    def draw(self, model: Points, shared: Route, block: Block) -> Draw:
        rows = super().draw(model, shared, block)
        exact = rows.extras[0].reshape(-1, 1)
        return rows._replace(
            raw=or_nan(exact, rows.raw),
            path=lambda moved: or_nan(exact, rows.path(moved)),
            extras=rows.extras[:1],
        )

    def is_valid(self, model: Points) -> Array:
        if self.any_positive_p:
            return (model.p > 0) & (model.p < jnp.inf)
        return super().is_valid(model) & model.measure.has_margins(self.dim)

    def _of_depth(self, function: Callable[[Array], Array], model: Points, raw: Array) -> Array:
        """A function of -log u."""
        # One long axis, because a narrow last axis is not vectorised.
        log_y = fusion_barrier(raw.ravel())
        u = jnp.where(jnp.isnan(log_y), jnp.nan, function(model.measure.phi(log_y, self.dim)))
        return fusion_barrier(u).reshape(raw.shape)

    def finish(self, model: Points, raw: Array) -> Array:
        return self._of_depth(lambda depth: fast_exp(-depth), model, raw)

    def complement(self, model: Points, raw: Array) -> Array:
        return self._of_depth(lambda depth: decay(depth)[1], model, raw)

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)
