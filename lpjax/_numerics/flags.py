"""Counting the flags that are set. XLA's own sums of integers are not vectorised on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.backend import is_below, settle

_BITS = 16


def packable(count: Any) -> Any:
    """A count of flags, rounded down to one that is fast, unless it is too small to matter."""
    if jax.export.is_symbolic_dim(count) or is_below(count, _BITS**2):
        return count
    return count - count % _BITS


def _packed(flags: Array) -> tuple[Array, np.ndarray]:
    """The flags as the bits of words, and a column with the place of each bit."""
    packs = not jax.export.is_symbolic_dim(flags.size) and flags.size % _BITS == 0
    strips = jnp.unstack(flags.astype(np.int32).reshape(_BITS if packs else 1, -1))
    words = jnp.asarray(sum(strip << bit for bit, strip in enumerate(strips)))
    return words, np.arange(len(strips), dtype=np.int32)[:, None]


def count_set(flags: Array) -> Array:
    return jnp.sum(lax.population_count(_packed(flags)[0]), dtype=np.int32)


def number_set(flags: Array) -> tuple[Array, Array]:
    """0, 1, 2, ... in some order where the flags are set, and their count."""
    words, bits = _packed(flags)
    words = settle(words)
    ends = settle(jnp.cumsum(lax.population_count(words), dtype=np.int32))
    return settle(ends - lax.population_count(words >> bits)).reshape(flags.shape), ends[-1]
