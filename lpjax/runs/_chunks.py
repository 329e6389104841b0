"""A long run of rows as a stream of arrays."""

import math
import time
from collections.abc import Generator, Iterable, Iterator
from typing import TextIO

import numpy as np
from jax import Array

from lpjax._base.checks import Method
from lpjax.cli._errors import CommandError
from lpjax.cli._terminal import status_line
from lpjax.copulas import Copula

CHUNK_VALUES = 2**20
_REDRAW_SECONDS = 0.1


def chunk_rows(rows: int, dim: int) -> int:
    """One shape compiles once, and equal shares leave little to trim from the last chunk."""
    return math.ceil(rows / math.ceil(rows / max(CHUNK_VALUES // dim, 1)))


def draw_chunks(
    copula: Copula, key: Array, rows: range, method: Method, dtype: str
) -> Iterator[np.ndarray]:
    """The rows with these consecutive indices."""
    size = chunk_rows(len(rows), copula.dim)
    for first in rows[::size]:
        try:
            drawn = np.asarray(copula.sample(key, size, start=first, method=method, dtype=dtype))
        except (RuntimeError, ValueError) as error:
            raise CommandError(f"cannot draw the rows from {first} on: {error}") from error
        chunk = drawn[: rows.stop - first]
        if not np.isfinite(chunk).all():
            raise CommandError(f"{copula} gave values that are not finite in {dtype}")
        yield chunk


def with_progress(
    chunks: Iterable[np.ndarray], total: int, terminal: TextIO
) -> Generator[np.ndarray, None, None]:
    """Pass the chunks on and keep one line of the terminal up to date. Closing wipes it."""
    done, first_rows, began, shown = 0, 0, 0.0, -math.inf
    with status_line(terminal) as show:
        show(f"0% of {total:,} rows")
        for chunk in chunks:
            yield chunk
            done += len(chunk)
            now = time.monotonic()
            if not first_rows:  # The first chunk includes compilation, so the rate leaves it out.
                first_rows, began = done, now
            if now - shown >= _REDRAW_SECONDS:
                line = f"{100 * done // total}% of {total:,} rows"
                if done > first_rows:
                    left = round((now - began) * (total - done) / (done - first_rows))
                    line += f", {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left"
                show(line)
                shown = now
