"""The max-infinitely divisible vector Y, and the reciprocal copula exp(-φ(Y))."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.backend import Tuning, settle
from lpjax._numerics.blocks import block_rows
from lpjax._numerics.checks import Method, as_count
from lpjax._numerics.elementary import inside_unit_interval
from lpjax.measures import Measure, NegativeLogistic
from lpjax.sampling.largest_first import prepare_bivariate, prepare_largest_first
from lpjax.sampling.radial_points import points_above, prepare_radial_points
from lpjax.sampling.sampler import Block, Draw, Sampler

MAX_DEFAULT_CAP = 2**24


def as_max_points(max_points: Any) -> int | None:
    return None if max_points is None else as_count("max_points", max_points, 1, 2**31 - 2**16)


@dataclasses.dataclass(frozen=True)
class MaxIdSampler(Sampler):
    method: Method
    max_points: int | None

    @property
    def depth(self) -> float:
        """Some coordinate ends below the level where φ is this with probability under 1e-19."""
        return math.log(self.dim) + 45

    def cap(self, mean_points: Array) -> Array:
        if self.max_points is not None:
            return jnp.asarray(self.max_points, np.int32)
        # Ten standard deviations above a Poisson mean, and a margin for small means.
        cap = jnp.minimum(mean_points + 10 * jnp.sqrt(mean_points) + 50, MAX_DEFAULT_CAP)
        return jnp.nan_to_num(cap, nan=1).astype(np.int32)

    def prepare(self, core: Measure, p: Array) -> Callable[[Block], Draw]:
        if self.method == "auto" and isinstance(core, NegativeLogistic):
            prepare = prepare_bivariate if self.dim == 2 else prepare_largest_first
            draw = prepare(p, self.dim, self.cap, self.depth)
        else:
            cap = self.cap(points_above(core, self.dim, self.depth, p.dtype))
            draw = prepare_radial_points(core, p, self.dim, self.method, cap)

        def draw_flagged(block: Block) -> Draw:
            rows = draw(block)
            return rows._replace(flags=(rows.flags[0] & (p == p), rows.flags[1]))

        return draw_flagged

    def block_rows(self, rows: int, tuning: Tuning) -> int:
        # The paper's loop makes every row of a block wait for the slowest.
        return block_rows(rows, tuning.pool if self.method == "auto" else tuning.lanes, self.dim)


@dataclasses.dataclass(frozen=True)
class ReciprocalSampler(MaxIdSampler):
    any_positive_p: bool

    def prepare(self, core: Measure, p: Array) -> Callable[[Block], Draw]:
        draw = super().prepare(core, p)

        def draw_exact_or_nan(block: Block) -> Draw:
            rows = draw(block)
            exact = rows.flags[0].reshape(-1, 1)
            return rows._replace(
                log_value=jnp.where(exact, rows.log_value, jnp.nan),
                slope=lambda tangent: jnp.where(exact, rows.slope(tangent), jnp.nan),
                flags=rows.flags[:1],
            )

        return draw_exact_or_nan

    def is_valid(self, core: Measure, p: Array) -> Array:
        if self.any_positive_p:
            return (p > 0) & (p < jnp.inf)
        return super().is_valid(core, p) & core.has_margins(self.dim)

    def finish(self, core: Measure, log_value: Array) -> Array:
        # One long axis, because a narrow last axis is not vectorised.
        log_y = settle(log_value.ravel())
        u = jnp.where(jnp.isnan(log_y), jnp.nan, jnp.exp(-core.phi(log_y, self.dim)))
        return settle(u).reshape(log_value.shape)

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)
