"""Weighted rows that crowd into a tail, after Arbenz, Cambou and Hofert.

One column, picked at random, lies at a distance v from the tail's edge with the density g(v). The
others are drawn given it. So a row is Σ g(v_j)/d times as likely as under the copula.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend.blocks import block_rows
from lpjax._backend.compiling import compiled
from lpjax._backend.tuning import Tuning
from lpjax._base.checks import as_real, is_traced, require_scalar
from lpjax._numerics.elementary import inside_unit_interval
from lpjax._numerics.logsums import Tails
from lpjax._numerics.random import Stream
from lpjax.sampling._engine import run
from lpjax.sampling._sampler import Block, Draw, Sampler

if TYPE_CHECKING:
    from lpjax.copulas._base import Copula

Tail = Literal["upper", "lower"]


class Tilted(NamedTuple):
    copula: "Copula"
    """One that is not rotated."""
    depth: Array


def _distance(stream: Stream, depth: Array) -> Tails:
    """Half of them are uniform, and half have a density in proportion to 1/(v + depth)."""
    share = stream.uniform(1)
    crowded = depth * jnp.expm1(share * jnp.log1p(1 / depth))
    return Tails.of(inside_unit_interval(jnp.where(stream.uniform(2) < 0.5, crowded, share)))


def _weights(distances: Array, depth: Array) -> Array:
    return 2 / (1 + jnp.mean(1 / (distances + depth), axis=0) / jnp.log1p(1 / depth))


@dataclasses.dataclass(frozen=True)
class TailSampler(Sampler):
    """Its `dim` counts the weight, which follows a row's values."""

    flip: tuple[int, ...]
    upper: tuple[int, ...]
    """The columns that crowd towards 1. The others crowd towards 0."""
    least_depth: float

    @property
    def rows_first(self) -> bool:
        return True

    def is_valid(self, model: Tilted) -> Array:
        return model.copula.is_valid() & (model.depth >= self.least_depth) & (model.depth <= 1)

    def block_rows(self, model: Tilted, rows: int, tuning: Tuning) -> int:
        peak = max(model.copula._row_cost("conditional")[1], self.dim**2 // 8)
        return block_rows(rows, tuning, max(self.dim, 16), peak)

    def draw(self, model: Tilted, shared: None, block: Block) -> Draw:
        dim, stream = self.dim - 1, jax.tree.map(jnp.ravel, block.streams())
        flipped = np.isin(np.arange(dim), self.flip)[:, None]
        upper = flipped ^ np.isin(np.arange(dim), self.upper)[:, None]
        column = jnp.minimum((stream.uniform(0) * dim).astype(np.int32), dim - 1)
        given = _distance(stream, model.depth).flipped(jnp.asarray(upper[:, 0])[column])
        drawn, path = model.copula._given_one(stream.split(0), column, given)

        def weighted(points: Tails) -> Array:
            chosen = np.arange(dim)[:, None] == column
            points = Tails(*(jnp.where(chosen, *pair) for pair in zip(given, points, strict=True)))
            rows = self.values(points.flipped(flipped))
            weights = _weights(jnp.exp(points.flipped(upper).lower), model.depth)
            return jnp.concatenate([rows, weights[None]]).T

        return Draw(weighted(drawn), lambda moved: weighted(path(moved.copula)))

    def values(self, points: Tails) -> Array:
        low, high = points
        rows = jnp.where(high < low, -jnp.expm1(high), jnp.exp(low))
        return rows + lax.stop_gradient(inside_unit_interval(rows) - rows)

    def finish(self, model: Tilted, raw: Array) -> Array:
        return raw


@dataclasses.dataclass(frozen=True)
class _LogitSampler(TailSampler):
    def values(self, points: Tails) -> Array:
        return points.lower - points.upper


def _least_depth(near_one: bool, dtype: Any) -> float:
    limits = np.finfo(dtype)
    return float(4 * limits.eps if near_one else limits.tiny * 2.0**36)


def least_depth(copula: "Copula") -> float:
    """The least that `sample_logits` takes."""
    return _least_depth(not copula.unflipped()[0]._takes_tails, np.float64)


def sample_logits(
    copula: "Copula", key: Array, rows: int, start: int, upper: Sequence[int], depth: float
) -> Array:
    """Float64 rows as log(u/(1 - u)), which has the digits of both tails, and then the weight."""
    copula.check()
    inner, flip = copula.unflipped()
    sampler = _LogitSampler(copula.dim + 1, flip, tuple(upper), least_depth(copula))
    return run(sampler, Tilted(inner, jnp.asarray(depth)), key, rows, np.float64, start)[0]


def tail_sampler(
    copula: "Copula", tail: Any, depth: ArrayLike, dtype: np.dtype
) -> tuple[TailSampler, Tilted]:
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail = {tail!r} must be 'upper' or 'lower'")
    (inner, flip), value = copula.unflipped(), as_real("depth", depth)
    require_scalar("depth", value)
    least = _least_depth(tail == "upper" or (bool(flip) and not inner._takes_tails), dtype)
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


@compiled()
def rows_and_weights(joined: Array) -> tuple[Array, Array]:
    return joined[..., :-1], joined[..., -1]
