"""Weighted rows that crowd into a tail, after Arbenz, Cambou and Hofert.

One column, picked at random, lies at a distance v from the tail's edge with the density g(v). The
others are drawn given it. So a row is Σ g(v_j)/d times as likely as under the copula.
"""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend.blocks import block_rows
from lpjax._backend.tuning import Tuning
from lpjax._base.checks import as_real, is_traced, require_scalar
from lpjax._numerics.elementary import inside_unit_interval
from lpjax._numerics.logsums import Tails
from lpjax.sampling._noise import TailNoise
from lpjax.sampling._sampler import Block, Draw, Identity, Output, Sampler

Tail = Literal["upper", "lower"]

_MOST_UNROLLED = 17


class Tilted(NamedTuple):
    copula: Any
    """One that is not rotated."""
    depth: Array


class TailResiduals(NamedTuple):
    column: Array
    given: Tails
    of_copula: Any


def _distance(noise: TailNoise, depth: Array) -> Tails:
    """Half of them are uniform, and half have a density in proportion to 1/(v + depth)."""
    crowded = depth * jnp.expm1(noise.distance * jnp.log1p(1 / depth))
    return Tails.of(inside_unit_interval(jnp.where(noise.coin < 0.5, crowded, noise.distance)))


@dataclasses.dataclass(frozen=True)
class TailSampler(Sampler):
    """Its `dim` counts the weight, which follows a row's values."""

    flipped: tuple[int, ...]
    upper: tuple[int, ...]
    """The columns that crowd towards 1. The others crowd towards 0."""
    least_depth: float
    as_logits: bool = False
    """Whether a value is log(u/(1 - u)), which has the digits of both tails."""
    output: Output = dataclasses.field(default_factory=Identity, kw_only=True)

    rows_first: ClassVar[bool] = True

    def _among(self, columns: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(self.dim - 1), columns)[:, None]

    @property
    def _upper_inside(self) -> np.ndarray:
        return self._among(self.flipped) ^ self._among(self.upper)

    def is_valid(self, model: Tilted) -> Array:
        return model.copula.is_valid() & (model.depth >= self.least_depth) & (model.depth <= 1)

    def noise(self, block: Block) -> TailNoise:
        unrolled = block.tuning.has_host and self.dim <= _MOST_UNROLLED
        return TailNoise.of(block.streams(), self.dim - 1, unrolled)

    def transform(self, model: Tilted, shared: None, noise: TailNoise) -> Draw:
        is_upper = jnp.asarray(self._upper_inside[:, 0])[noise.column]
        given = _distance(noise, model.depth).flipped(is_upper)
        points, of_copula = model.copula._given_one(noise, given)
        residuals = TailResiduals(noise.column, given, of_copula)
        return Draw(self.weighted(points, residuals, model.depth), residuals)

    def weighted(self, points: Tails, residuals: TailResiduals, depth: Array) -> Array:
        chosen = np.arange(self.dim - 1)[:, None] == residuals.column
        pairs = zip(residuals.given, points, strict=True)
        points = Tails(*(jnp.where(chosen, *pair) for pair in pairs))
        low, high = points.flipped(self._among(self.flipped))
        rows = jnp.where(high < low, -jnp.expm1(high), jnp.exp(low))
        rows += lax.stop_gradient(inside_unit_interval(rows) - rows)
        distances = jnp.exp(points.flipped(self._upper_inside).lower)
        weights = 2 / (1 + jnp.mean(1 / (distances + depth), axis=0) / jnp.log1p(1 / depth))
        return jnp.concatenate([low - high if self.as_logits else rows, weights[None]]).T

    def block_rows(self, model: Tilted, rows: int, tuning: Tuning) -> int:
        peak = max(model.copula._row_cost("conditional")[1], self.dim**2 // 8)
        return block_rows(rows, tuning, max(self.dim, 16), peak)


def least_depth(near_one: bool, dtype: Any) -> float:
    limits = np.finfo(dtype)
    return float(4 * limits.eps if near_one else limits.tiny * 2.0**36)


def logit_sampler(copula: Any, upper: tuple[int, ...]) -> TailSampler:
    """For float64 rows, in which the columns of `upper` crowd towards 1 and the rest towards 0."""
    inner, flip = copula.unflipped()
    least = least_depth(not inner._takes_tails, np.float64)
    return TailSampler(copula.dim + 1, flip, upper, least, as_logits=True)


def tail_sampler(
    copula: Any, tail: Any, depth: ArrayLike, dtype: np.dtype
) -> tuple[TailSampler, Tilted]:
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail = {tail!r} must be 'upper' or 'lower'")
    (inner, flip), value = copula.unflipped(), as_real("depth", depth)
    require_scalar("depth", value)
    least = least_depth(tail == "upper" or (bool(flip) and not inner._takes_tails), dtype)
    if not is_traced(value) and not least <= np.asarray(depth, float) <= 1:
        ways = ["float64, with jax_enable_x64"] * (dtype == np.float32)
        ways += ["the lower tail of RotatedCopula(copula), whose rows are 1 - u"] * (
            tail == "upper"
        )
        deeper = f". To go deeper, use {' or '.join(ways)}" if ways else ""
        raise ValueError(
            f"depth = {np.asarray(depth)!s} must be from {least:.2g} to 1, "
            f"which {dtype} can hold in the {tail} tail{deeper}"
        )
    upper = tuple(range(copula.dim)) * (tail == "upper")
    return TailSampler(copula.dim + 1, flip, upper, least), Tilted(inner, value)
