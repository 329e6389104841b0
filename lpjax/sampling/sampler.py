"""What a sampler supplies.

A sampler draws by any exact means, without derivatives. Beside the logs of its values it returns
a function for their slope in one parameter, so nothing is differentiated through the draw itself.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._numerics.backend import Tuning, settle
from lpjax._numerics.blocks import Layout, block_rows
from lpjax._numerics.checks import AT_LEAST_ONE
from lpjax._numerics.streams import Stream


class Block(NamedTuple):
    """Consecutive rows to draw."""

    source: Stream
    """Its split i is the stream of the block's row i."""
    rows: int
    layout: Layout
    tuning: Tuning

    def streams(self) -> Stream:
        return settle(self.source.split(self.layout.per_row(jnp.arange(self.rows, dtype=np.int32))))


class Draw(NamedTuple):
    """A block's result, in the block's layout."""

    log_value: Array
    slope: Callable[[Any], Array]
    """The derivative of `log_value` along a tangent of the generator or measure; in p for None."""
    flags: tuple[Array, ...] = ()
    """Further results, one for each row, that have no derivative."""
    rows_first: bool = False
    """Whether the arrays are (rows, values) already."""
    shortcut: Callable[[Array | None], Array] | None = None
    """The finished values by a cheaper route where one applies, and else the ones passed in."""


@dataclasses.dataclass(frozen=True)
class Sampler(abc.ABC):
    """The static description of a draw. `core` is its generator or measure, or None."""

    dim: int

    @abc.abstractmethod
    def prepare(self, core: Any, p: Array) -> Callable[[Block], Draw]:
        """Do the work that all rows share, and return the function that draws a block."""

    def is_valid(self, core: Any, p: Array) -> Array:
        valid = AT_LEAST_ONE.contains(p)
        return valid if core is None else valid & core.is_valid(self.dim)

    def finish(self, core: Any, log_value: Array) -> Array:
        """The values that the user gets."""
        return settle(jnp.exp(log_value))

    def round(self, value: Array) -> Array:
        """A last correction of rounding, which derivatives ignore."""
        return value

    def block_rows(self, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning.block, self.dim)
