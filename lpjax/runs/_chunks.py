"""A long run of rows as a stream of arrays."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from lpjax.runs._run import Run

CHUNK_VALUES = 2**20

OnChunk = Callable[[np.ndarray], object]


def chunk_rows(run: Run) -> int:
    """One shape compiles once, and equal shares leave little to trim from the last chunk."""
    return math.ceil(run.n / math.ceil(run.n / max(CHUNK_VALUES // run.copula.dim, 1)))


def _draw(run: Run, first: int) -> np.ndarray:
    """The chunk of the unit cube that starts at this row."""
    # 64-bit mode also keeps all the bits of a seed in a float32 run.
    with jax.enable_x64(True):
        key, size = jax.random.key(run.seed), chunk_rows(run)
        try:
            drawn = run.copula.sample(key, size, start=first, method=run.method, dtype=run.dtype)
            chunk = np.asarray(drawn)[: run.n - first]
        except (RuntimeError, ValueError) as error:
            raise RuntimeError(f"cannot draw the rows from {first} on: {error}") from error
    if not np.isfinite(chunk).all():
        raise RuntimeError(f"{run.copula} gave values that are not finite in {run.dtype}")
    return chunk


def pieces(run: Run, spans: Iterable[range]) -> Iterator[np.ndarray]:
    """The rows of each span in turn.

    They are cut from the chunks of the whole run, since another shape could round differently.
    """
    size = chunk_rows(run)
    chunk_at = functools.lru_cache(maxsize=1)(functools.partial(_draw, run))
    for span in spans:
        for first in range(span.start - span.start % size, span.stop, size):
            piece = chunk_at(first)[max(span.start - first, 0) : span.stop - first]
            if run.model is not None:
                with np.errstate(over="ignore"):
                    piece = run.model.to_data_scale(piece).astype(run.dtype, copy=False)
                if not np.isfinite(piece).all():
                    raise RuntimeError(f"a margin's tail gave values too large for {run.dtype}")
            yield piece


def reported(stream: Iterable[np.ndarray], on_chunk: OnChunk | None) -> Iterator[np.ndarray]:
    """Pass the chunks on, and report each once its reader is done with it."""
    for chunk in stream:
        yield chunk
        if on_chunk is not None:
            on_chunk(chunk)


def chunks(run: Run) -> Iterator[np.ndarray]:
    """The run's rows in order, as NumPy arrays of at most 2²⁰ values, drawn on demand.

    Memory does not grow with the run. A draw that fails or is not finite raises `RuntimeError`.

    Examples:
        >>> import lpjax
        >>> from lpjax import runs
        >>> run = runs.Run(lpjax.GumbelCopula(2.0, dim=3), 1000)
        >>> total = sum(chunk.sum(axis=0) for chunk in runs.chunks(run))
        >>> (total / run.n).round(1)
        array([0.5, 0.5, 0.5])
    """
    return pieces(run, [range(run.n)])
