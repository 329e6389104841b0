"""Serves an eager call from the program of a similar size, where compiling would take far longer.

Rows do not depend on each other, so a few calls of that program, joined on the host, give the same
ones. The choice follows from the order of the calls alone, and so repeats with a script.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._backend.compiling import staging_probe
from lpjax._base.checks import is_traced

Rows = tuple[int, ...]

# These three count values. A program this small may serve any fewer rows: joining costs as much.
_SMALL = 2**14
# Once a size has wasted the time of a compilation, it gets its own program.
_COMPILING = 2**27
# A larger result is never joined, because joining holds it in memory twice.
_LARGEST = 2**25
_MOST_CALLS = 4
_ALIGNMENT = 64


class _History(NamedTuple):
    compiled: list[Rows]
    """The shapes that have a program of their own."""
    wasted: collections.Counter[Rows]
    """For each other shape, the work that borrowing a program has cost so far."""


@functools.lru_cache(maxsize=512)
def _history(program: Hashable) -> _History:
    return _History([], collections.Counter())


def _is_on_host(inputs: Any) -> bool:
    if any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(inputs)):
        return False
    probe = staging_probe()
    return not is_traced(probe) and [device.platform for device in probe.devices()] == ["cpu"]


def _aligned_empty(shape: Rows, dtype: np.dtype) -> np.ndarray:
    """JAX takes over such an array without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def _joined(part: Callable[[Rows, int], Any], donor: Rows, shape: Rows) -> Any:
    rows, size = math.prod(shape), math.prod(donor)

    def join(*parts: Any) -> Any:
        own = parts[0].shape[len(donor) :]
        whole = _aligned_empty((rows, *own), parts[0].dtype)
        for first, values in zip(range(0, rows, size), parts, strict=True):
            whole[first : first + size] = np.asarray(values).reshape(size, *own)[: rows - first]
        return jax.device_put(whole.reshape(shape + own), may_alias=True)

    return jax.tree.map(join, *(part(donor, first) for first in range(0, rows, size)))


def from_similar_size(
    program: Hashable,
    inputs: Any,
    shape: Rows,
    width: int,
    cost: int,
    whole: Callable[[], Any],
    part: Callable[[Rows, int], Any],
) -> Any:
    """`whole()`, or the same from calls of `part(other shape, first row)`.

    `program` is all that is static but the shape of the rows. A row holds `width` values, and takes
    the work of `cost`.
    """
    if not all(isinstance(size, int) and size for size in shape):
        return whole()
    history, rows = _history((program, jax.enable_x64.value)), math.prod(shape)
    if shape in history.compiled or is_traced(inputs) or not _is_on_host(inputs):
        return whole()
    for donor in history.compiled if rows * width <= _LARGEST else ():
        size = math.prod(donor)
        if rows <= _MOST_CALLS * size and size <= max(2 * rows, _SMALL // cost):
            history.wasted[shape] += -rows % size * cost + rows * width // 2 + _SMALL
            if history.wasted[shape] < _COMPILING:
                return _joined(part, donor, shape)
    result = whole()
    history.compiled.append(shape)
    return result
