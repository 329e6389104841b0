"""Sobol's sequence under Owen's scrambling, point by point.

The scramble is a hash of each coordinate, after Burley (2020). So a point depends on its seeds and
its index alone.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.random import Stream

MAX_POINTS = 2**32
_BITS = 32


def _reversed_bits(word: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & np.uint32(mask)) | ((word & np.uint32(mask)) << shift)
    return (word >> 16) | (word << 16)


@functools.lru_cache(maxsize=32)
def direction_numbers(coordinates: int) -> np.ndarray:
    """Joe and Kuo's, as (bits of the index, coordinates), with their own bits reversed."""
    from scipy.stats import qmc  # Slow to import.

    # SciPy has no public name for them. A test holds the points to its own.
    numbers = vars(qmc.Sobol(coordinates, scramble=False, bits=_BITS))["_sv"]
    return np.asarray(_reversed_bits(numbers.astype(np.uint32).T))


def _scrambled(word: Array, offset: Array, factor: Array) -> Array:
    """Each bit changes by those below it alone. The constants are Vegdahl's."""
    word ^= word * np.uint32(0x3D20ADEA)
    word = (word + offset) * (factor | 1)
    word ^= word * np.uint32(0x05526C56)
    return word ^ word * np.uint32(0x53A22864)


def sobol_bits(seeds: Stream, index: Array, coordinates: int) -> Array:
    """Points with their coordinates on a new first axis, in the form of `Stream.bits`.

    The seeds broadcast against the indices. Equal seeds share a scramble.
    """
    word = jnp.zeros((), np.uint32)
    counters = np.arange(coordinates).reshape(-1, *[1] * index.ndim)
    for bit, numbers in enumerate(direction_numbers(coordinates)):
        word ^= numbers.reshape(counters.shape) * ((index >> bit) & 1)
    word = _scrambled(fusion_barrier(word), *fusion_barrier(seeds.split(counters).state))
    word = fusion_barrier(_reversed_bits(word))
    if seeds.dtype == np.float32:
        return lax.bitcast_convert_type(word >> 1, np.int32)
    # Beyond the digits that the sequence settles, a scramble's are independent.
    rest = seeds.split(2**40).split(index).bits(counters) >> _BITS
    return (word.astype(np.int64) << (_BITS - 1)) | rest
