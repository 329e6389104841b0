"""A run: all that decides its rows, and those rows as a stream of chunks or as one file."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO

import jax
import numpy as np
from jax.typing import DTypeLike

from lpjax._base.atomic import open_atomically
from lpjax._base.batches import require_single
from lpjax._base.checks import Method, as_count, as_dtype, as_method
from lpjax.copulas import Copula
from lpjax.scenarios._model import Model
from lpjax.tables._writers import ChunkedTable, as_columns, ending_of, writer_for

LARGEST = 2**63 - 1
CHUNK_VALUES = 2**20

OnChunk = Callable[[np.ndarray], object]


class Run:
    """The first n rows that a copula or a model gives for `jax.random.key(seed)`.

    A run draws in JAX's 64-bit mode whatever the caller's setting, as `lpjax sample` does. For
    the command's very rows, also build or load `source` in that mode: outside it, a parameter
    such as 0.1 is rounded to float32.

    Args:
        source: A copula, for rows in the unit cube, or a `Model`, for rows on its data's scale.
        n: The number of rows, from 1 to 2⁶³ − 1.
        seed: From 0 to 2⁶³ − 1.
        method: "auto" for the fastest exact route, "paper" for the algorithms as printed.
        dtype: float32 or float64.
        columns: The names in a file; by default the model's, or u1, u2 and so on.

    Examples:
        >>> import lpjax
        >>> from lpjax import runs
        >>> run = runs.Run(lpjax.GumbelCopula(2.0, dim=3), 10**12, seed=7)
        >>> run.columns
        ('u1', 'u2', 'u3')
    """

    def __init__(
        self,
        source: Copula | Model,
        n: int,
        *,
        seed: int = 0,
        method: Method = "auto",
        dtype: DTypeLike = "float64",
        columns: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(source, Copula | Model):
            raise ValueError(f"source must be a Copula or a Model, not a {type(source).__name__}")
        self.model = source if isinstance(source, Model) else None
        self.copula = source.copula if isinstance(source, Model) else source
        require_single(self.copula, "a run")
        self.n = as_count("n", n, 1, LARGEST)
        self.seed = as_count("seed", seed, 0, LARGEST)
        self.method: Method = as_method(method)
        with jax.enable_x64(True):
            self.dtype = as_dtype(dtype)
        if self.model is not None:
            self.model._require_one("a run")
            _require_room(self.model, self.dtype)
        dim = self.copula.dim
        if columns is None:
            columns = self.model.columns if self.model else [f"u{i + 1}" for i in range(dim)]
        self.columns = as_columns(columns, dim)


def _require_room(model: Model, dtype: np.dtype) -> None:
    for name, margin in zip(model.columns, model.margins, strict=True):
        if np.abs(margin.values).max() > np.finfo(dtype).max:
            raise ValueError(f"the column {name!r} has values too large for {dtype}")


def chunk_rows(run: Run) -> int:
    """All chunks have one size, so they compile once and the last has little to trim."""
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


def write_file(
    run: Run,
    file: str | os.PathLike[str] | BinaryIO,
    *,
    ending: str | None = None,
    on_chunk: OnChunk | None = None,
) -> None:
    """Write a run as one table, in the formats of `write_table` and in constant memory.

    Args:
        run: What to draw.
        file: A path, which gets the whole table or stays as it was; or a binary stream, which
            need not seek and is left open.
        ending: The format: ".csv", ".npy" or ".parquet". By default it is the path's, and CSV
            for a stream or a name without one.
        on_chunk: Called with each chunk of rows in turn, to show progress or keep statistics.

    Examples:
        >>> import numpy as np
        >>> import lpjax
        >>> from lpjax import runs
        >>> runs.write_file(runs.Run(lpjax.GumbelCopula(2.0, dim=3), 1000), "draws.npy")
        >>> np.load("draws.npy").shape
        (1000, 3)
    """
    if isinstance(file, str | os.PathLike):
        path = os.fspath(file)
        write, opened = writer_for(ending or ending_of(path)), open_atomically(path)
    else:
        write, opened = writer_for(ending or ".csv"), contextlib.nullcontext(file)
    with opened as stream:
        write(stream, ChunkedTable(run.columns, run.n, run.dtype, reported(chunks(run), on_chunk)))
