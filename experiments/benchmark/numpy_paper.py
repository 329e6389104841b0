"""The paper's Algorithm 1 and its Clayton example in NumPy: the baseline where no library serves.

Every step works on a block of rows at once, in place where it can, with rows on the fast axis.
"""

import numpy as np

# Blocks keep temporaries in cache, but the count needs long vectors to hide Python's loop.
BLOCK_VALUES = 2**16
MIN_BLOCK_ROWS = 4096


def sample_vp(rng: np.random.Generator, p: float, dim: int, rows: int) -> np.ndarray:
    """Algorithm 1: the N-th smallest of dim - 1 uniforms, or 1 if N = dim."""
    count = np.ones(rows)
    for j in range(2, dim + 1):
        count += rng.random(rows) * (p * (j - 1)) < count
    uniforms = rng.random((rows, dim - 1))
    if dim > 2:
        uniforms.sort(axis=1)
    rank = np.minimum(count, dim - 1).astype(np.intp)
    return np.where(count == dim, 1.0, uniforms[np.arange(rows), rank - 1])


def sample_clayton(rng: np.random.Generator, a: float, p: float, dim: int, rows: int) -> np.ndarray:
    """Rows of the outer power copula with the generator (1 - x/a)^a, for a > dim - 1."""
    result = np.empty((dim, rows))
    block = max(BLOCK_VALUES // dim, MIN_BLOCK_ROWS)
    for first in range(0, rows, block):
        size = min(block, rows - first)
        radius_over_a = rng.beta(dim, a - dim + 1, size)
        x = rng.standard_exponential((dim, size))
        x *= 1 / x.sum(axis=0)
        x **= 1 / p
        x *= -radius_over_a * sample_vp(rng, p, dim, size)
        x += 1
        np.power(x, a, out=result[:, first : first + size])
    return result.T
