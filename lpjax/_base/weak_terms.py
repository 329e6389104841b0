"""The terms of a weak derivative, which a copula hands to `expectation`."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array


class Nudge(NamedTuple):
    """Adds the derivative of f at `rows` along `direction`, for a unit change of `parameter`."""

    parameter: Any
    rows: Array
    direction: Array


class Jump(NamedTuple):
    """Adds `weight` (f(`on`) - f(`off`)), for a unit change of `parameter`."""

    parameter: Any
    weight: Array
    on: Array
    off: Array


@dataclasses.dataclass(frozen=True)
class Coupled:
    """Exact rows with their pathwise derivatives, and the terms that complete a weak derivative.

    The arrays of each term have one entry for each row, and no derivative.
    """

    rows: Array
    nudges: tuple[Nudge, ...] = ()
    jumps: tuple[Jump, ...] = ()
