"""What a sampler is, and the maps that turn its raw draw into a user's values."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.batches import own_axes
from lpjax._numerics.elementary import decay, inside_unit_interval
from lpjax._numerics.random import Stream
from lpjax.generators import Generator
from lpjax.sampling._noise import row_keys


class Block(NamedTuple):
    """Consecutive rows to draw."""

    source: Stream
    """Its split `stride` i is the stream of the block's row i."""
    rows: int
    layout: Layout
    tuning: Tuning
    needs_residuals: bool = True
    stride: int = 1
    origin: Any = None
    """The key's own stream."""
    first: Any = 0
    """The number of the block's first row, less any multiple of 2^32."""

    def numbers(self) -> Array:
        return self.first + jnp.arange(self.rows, dtype=np.uint32) * self.stride

    def streams(self, rows: Array | None = None) -> Stream:
        """Those of the rows with these numbers, or of all."""
        rows = self.layout.per_row(jnp.arange(self.rows, dtype=np.int32)) if rows is None else rows
        return fusion_barrier(self.source.split(rows * self.stride))


class Draw(NamedTuple):
    """A block's result, as plain arrays in the block's layout."""

    raw: Array
    """What the output turns into values: their logs, for the paper's objects."""
    residuals: Any
    """What the derivative of `raw` needs."""
    extras: Any = ()
    """Further results that have no derivative."""
    values: Any = None
    """The finished values, if they are known already."""
    slopes: Any = None
    """Likewise their derivatives in `raw`, and then in the generator's parameter if it has one."""


@dataclasses.dataclass(frozen=True)
class Output:
    """The map from a raw draw to values, which is differentiated as it stands. This one is exp."""

    def is_valid(self, model: Any, dim: int) -> bool | Array:
        return True

    def value(self, model: Any, raw: Array, dim: int) -> Array:
        return fusion_barrier(jnp.exp(raw))

    def complement(self, model: Any, raw: Array, dim: int) -> Array:
        """1 less the value, with all the digits near 0 that the draw has."""
        return 1 - self.value(model, raw, dim)

    def complement_cost(self, model: Any) -> int:
        """How many times more room that takes than the draw."""
        return 1

    def round(self, value: Array) -> Array:
        """A last correction of rounding, which derivatives ignore."""
        return value


class Identity(Output):
    def value(self, model: Any, raw: Array, dim: int) -> Array:
        return raw


class _UnitCube(Identity):
    def round(self, value: Array) -> Array:
        """A value that is plainly outside the cube becomes NaN."""
        return jnp.where(jnp.abs(value - 0.5) < 0.5001, inside_unit_interval(value), jnp.nan)


class Archimedean(Output):
    """The outer power copula φ(Z)."""

    def is_valid(self, model: Any, dim: int) -> bool | Array:
        return model.generator.has_margins(dim)

    def value(self, model: Any, raw: Array, dim: int) -> Array:
        return fusion_barrier(model.generator.phi(raw, dim))

    def complement(self, model: Any, raw: Array, dim: int) -> Array:
        return fusion_barrier(model.generator.complement(raw, dim))

    def complement_cost(self, model: Any) -> int:
        # Without a closed form it is an integral for each value.
        return 100 if type(model.generator).log_inverse is Generator.log_inverse else 1

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)


class Reciprocal(Output):
    """The reciprocal copula exp(-φ(Y))."""

    def is_valid(self, model: Any, dim: int) -> bool | Array:
        return model.measure.has_margins(dim)

    def _of_phi(self, function: Any, model: Any, raw: Array, dim: int) -> Array:
        log_y = fusion_barrier(raw.ravel())  # A narrow last axis would not be vectorised.
        u = jnp.where(jnp.isnan(log_y), jnp.nan, function(model.measure.phi(log_y, dim)))
        return fusion_barrier(u).reshape(raw.shape)

    def value(self, model: Any, raw: Array, dim: int) -> Array:
        return self._of_phi(lambda phi: jnp.exp(-phi), model, raw, dim)

    def complement(self, model: Any, raw: Array, dim: int) -> Array:
        return self._of_phi(lambda phi: decay(phi)[1], model, raw, dim)

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """The static description of a draw. Its model is any pytree of real parameters.

    It draws by any exact means, since nothing is differentiated through it: `lpjax.gradients` has
    a rule for each sampler.
    """

    dim: int
    output: Output = dataclasses.field(default_factory=Output, kw_only=True)
    flip: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    """The columns that are turned into 1 - u."""

    rows_first: ClassVar[bool] = False
    """Whether a draw's arrays are (rows, values), whatever the block's layout."""
    max_rows: ClassVar[float] = math.inf
    """How far the rows' numbers may go, if that is 2^32 or less."""

    @abc.abstractmethod
    def is_valid(self, model: Any) -> Array:
        """Whether the parameters are in range. If not, the values are NaN."""

    def own_axes(self, model: Any) -> list[int]:
        """For each leaf, how many of its last axes do not belong to a batch."""
        return own_axes(model)

    def prepare(self, model: Any) -> Any:
        """The work that all blocks share."""
        return None

    @abc.abstractmethod
    def noise(self, block: Block) -> Any:
        """The block's random numbers."""

    @abc.abstractmethod
    def transform(self, model: Any, shared: Any, noise: Any) -> Draw:
        """`shared` comes from `prepare`."""

    def block_rows(self, model: Any, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning, self.dim)

    def finish(self, model: Any, raw: Array) -> Array:
        """The output, with its flips."""
        if len(self.flip) in (0, self.dim):
            return (self.output.complement if self.flip else self.output.value)(
                model, raw, self.dim
            )
        flipped = np.isin(np.arange(self.dim), self.flip)
        return jnp.where(
            flipped if self.rows_first else Layout(self.dim).along(flipped),
            self.output.complement(model, raw, self.dim),
            self.output.value(model, raw, self.dim),
        )

    def values(self, model: Any, draw: Draw) -> Array:
        if draw.values is not None:
            return draw.values
        return self.output.round(self.finish(model, draw.raw))


@dataclasses.dataclass(frozen=True)
class RowSampler(Sampler):
    """For a copula that only says how to draw one row. Its model is the copula."""

    output: Output = dataclasses.field(default_factory=_UnitCube, kw_only=True)

    rows_first: ClassVar[bool] = True

    def is_valid(self, model: Any) -> Array:
        return model.is_valid()

    def noise(self, block: Block) -> tuple[Array, Array]:
        """The rows' keys, and an array of their dtype."""
        return row_keys(block.streams()), jnp.zeros((), block.source.dtype)

    def transform(self, model: Any, shared: None, noise: tuple[Array, Array]) -> Draw:
        keys, dtype = jax.random.wrap_key_data(noise[0], impl="threefry2x32"), noise[1].dtype
        rows = jax.vmap(lambda key: jnp.asarray(model.draw_row(key, dtype), dtype))(keys)
        if rows.shape[1:] != (self.dim,):
            raise ValueError(f"draw_row gave the shape {rows.shape[1:]}, not ({self.dim},)")
        return Draw(rows, noise)
