"""What a sampler supplies.

A sampler draws by any exact means. Beside the draw it returns a path: a smooth function of the
model that moves as the draw should. Nothing is differentiated through the draw itself.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.random import Stream


class Block(NamedTuple):
    """Consecutive rows to draw."""

    source: Stream
    """Its split i is the stream of the block's row i."""
    rows: int
    layout: Layout
    tuning: Tuning
    needs_path: bool = True
    """If not, the draw's `path` is never called."""

    def streams(self) -> Stream:
        return fusion_barrier(
            self.source.split(self.layout.per_row(jnp.arange(self.rows, dtype=np.int32)))
        )


class Shortcut(NamedTuple):
    """A cheaper way to the finished values of some blocks."""

    applies: Array
    finish: Callable[[Any, Array], Array]
    """Of the model and a shift of `raw`, which is zero and is there for its derivative."""
    has_slopes: bool
    """If not, `finish` is never differentiated."""
    raw: Callable[[], Array]
    """`raw` afresh, so that only the other blocks pay for it."""


class Draw(NamedTuple):
    """A block's result, in the block's layout."""

    raw: Array
    """What `finish` turns into the values: their logs, for the paper's objects."""
    path: Callable[[Any], Array]
    """A function of the model with the derivative that `raw` should have. Its value is unused."""
    extras: Any = ()
    """A pytree of further results that have no derivative."""
    shortcut: Shortcut | None = None


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """The static description of a draw. Its model is any pytree of real parameters."""

    dim: int

    @property
    def rows_first(self) -> bool:
        """Whether a draw's arrays are (rows, values), whatever the block's layout."""
        return False

    @abc.abstractmethod
    def is_valid(self, model: Any) -> Array:
        """Whether the parameters are in range. If not, the values are NaN."""

    @abc.abstractmethod
    def draw(self, model: Any, shared: Any, block: Block) -> Draw:
        """One block. `shared` comes from `prepare`."""

    def prepare(self, model: Any) -> Any:
        """The work that all blocks share."""
        return None

    def prepare_paths(self, model: Any, shared: Any, rows: Any) -> Any:
        """`shared`, with any further work that only the paths of so many rows need."""
        return shared

    def lacks_path(self, model: Any) -> Any:
        """In the model's structure: whether no path gives the slope, which is then NaN."""
        return jax.tree.map(lambda _: False, model)

    def without_path(self, lacking: Any, move: Array) -> Array:
        """A leaf's tangent, with NaN where it lacks a path."""
        return or_nan(jnp.logical_not(lacking), move)

    def finish(self, model: Any, raw: Array) -> Array:
        """The values that the user gets. It is differentiated as it stands."""
        return fusion_barrier(jnp.exp(raw))

    def complement(self, model: Any, raw: Array) -> Array:
        """1 less the values, with all the digits near 0 that the draw has."""
        return 1 - self.finish(model, raw)

    def complement_cost(self, model: Any) -> int:
        """How many times more room that takes than the draw."""
        return 1

    def round(self, value: Array) -> Array:
        """A last correction of rounding, which derivatives ignore."""
        return value

    def block_rows(self, model: Any, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning, self.dim)
