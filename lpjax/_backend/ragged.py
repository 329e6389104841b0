"""Loops over the items of rows that each have their own number. The time goes with the total."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.loops import any_left

State = TypeVar("State")

MOST_ITEMS = 2**30
_BRANCHES = 64


class Items(NamedTuple):
    """One chunk. Those that are not `live` fill it up, as copies of a row's first item."""

    row: Array
    number: Array
    live: Array


class Ragged(NamedTuple):
    counts: Array
    ends: Array
    size: int
    """The items in a chunk."""

    @staticmethod
    def of(counts: Array, size: int) -> "Ragged":
        """Rows beyond `MOST_ITEMS` in all get none."""
        counts = jnp.where(jnp.cumsum(counts.astype(np.float32)) < MOST_ITEMS, counts, 0)
        return Ragged(counts, jnp.cumsum(counts, dtype=np.int32), size)

    def _has(self, chunk: Array) -> Array:
        return any_left(chunk < (self.ends[-1] + (self.size - 1)) // self.size)

    def _items(self, chunk: Array) -> Items:
        place = chunk * self.size + jnp.arange(self.size, dtype=np.int32)
        row = jnp.searchsorted(self.ends, jnp.minimum(place, self.ends[-1] - 1), side="right")
        live = place < self.ends[-1]
        return Items(row, jnp.where(live, place - (self.ends - self.counts)[row], 0), live)

    def by_row(self, items: Items, values: Array) -> Array:
        """The sum of a chunk's values for each row."""
        values = jnp.where(items.live, values, 0)
        return jax.ops.segment_sum(values, items.row, self.counts.shape[0], indices_are_sorted=True)

    def fold(self, step: Callable[[State, Items], State], state: State) -> State:
        """Take the chunks in order. Reverse mode does not apply."""

        def advance(now: tuple[Array, State]) -> tuple[Array, State]:
            return now[0] + 1, step(now[1], self._items(now[0]))

        return loops.while_loop(lambda now: self._has(now[0]), advance, (jnp.int32(0), state))[1]

    def total(self, values: Callable[[Items], Array], most: int, dtype: np.dtype) -> Array:
        """The sum of each row's values, with derivatives, for up to `most` items a row.

        Reverse mode needs loops of fixed length. Nested ones skip the unused chunks in few steps.
        """
        rows = self.counts.shape[0]
        known = MOST_ITEMS if jax.export.is_symbolic_dim(rows) else min(rows * most, MOST_ITEMS)
        chunks = -(-known // self.size)
        depth = max(1, math.ceil(math.log(chunks, _BRANCHES)))
        branches = math.ceil(chunks ** (1 / depth))
        branches += branches**depth < chunks

        def over(first: Any, level: int) -> Array:
            zeros = jnp.zeros(rows, dtype)
            if level == 0:
                items = self._items(first)
                return self.by_row(items, values(items))

            @loops.recomputed
            def part(start: Array) -> Array:
                return loops.cond(self._has(start), lambda: over(start, level - 1), lambda: zeros)

            starts = first + jnp.arange(branches, dtype=np.int32) * branches ** (level - 1)
            return loops.scan(lambda total, start: (total + part(start), None), zeros, starts)[0]

        return over(0, depth)
