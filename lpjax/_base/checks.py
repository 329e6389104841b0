"""Argument checks: a concrete bad value raises, a traced one becomes NaN."""

import contextlib
import math
import operator
import reprlib
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from lpjax._base.interval import Interval

Method = Literal["auto", "paper"]
Shape = int | tuple[int, ...]

MAX_ROWS = 2**31 - 1
MAX_DIM = 100_000
MAX_DIM_MAXID = 10_000


class NotApplicableError(ValueError, NotImplementedError):
    """The law has no such quantity, or lpjax cannot compute it for this model."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def unmasked(value: Any) -> Any:
    """A masked array, or lists that hold some, with NaN for each masked number."""
    if isinstance(value, list | tuple):
        nested = {list, tuple, np.ma.MaskedArray, type(np.ma.masked)} & set(map(type, value))
        return list(map(unmasked, value)) if nested else value
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf" and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    return value


def as_real(name: str, value: Any) -> Array:
    """A float32 or float64 array, never weakly typed, so that it does not recompile."""
    try:
        value = unmasked(value)
        if isinstance(value, list | tuple) and is_traced(value):
            value = jnp.asarray(value)
        array = value if isinstance(value, Array) else np.asarray(value)
        real = jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)
    except (TypeError, ValueError):
        array, real = np.empty(0), False
    if not real:
        raise ValueError(f"{name} = {value!r} must be a real number")
    dtype = np.dtype(np.float32) if array.dtype == np.float32 else as_dtype(None)
    if isinstance(array, Array) and array.dtype == dtype and not array.weak_type:
        return array
    if isinstance(array, Tracer):
        return jnp.asarray(array, dtype)
    # Inside jit a constant stays concrete, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype)


def require_scalar(name: str, value: Any) -> None:
    if np.shape(value) != ():
        raise ValueError(f"{name} must be a scalar, not of shape {np.shape(value)}")


def as_count(name: str, value: Any, low: int, high: int) -> int:
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or not low <= count <= high:
        static = " (and static under jit)" if is_traced(value) else ""
        raise ValueError(f"{name} = {value!r} must be an integer from {low} to {high}{static}")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    if any(map(jax.export.is_symbolic_dim, sizes)):
        return tuple(sizes)
    checked = tuple(as_count("shape", size, 0, MAX_ROWS) for size in sizes)
    if math.prod(checked) > MAX_ROWS:
        raise ValueError(
            f"shape = {shape} asks for more than {MAX_ROWS} rows: draw them in parts with start="
        )
    return checked


def as_dtype(dtype: Any) -> np.dtype:
    default = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype is None or dtype is float:
        return default
    try:
        resolved = np.dtype(dtype)
    except TypeError:
        resolved = None
    if resolved is None or resolved not in (np.float32, np.float64):
        raise ValueError(f"dtype = {dtype!r} must be float32 or float64")
    if resolved.itemsize > default.itemsize:
        raise ValueError(
            "dtype = float64 needs JAX's 64-bit mode: "
            'call jax.config.update("jax_enable_x64", True), or use float32'
        )
    return resolved


def as_key(key: Any) -> Array:
    """One typed key, from that or from the raw words of `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype == np.uint32 and np.ndim(key):
        with contextlib.suppress(TypeError):
            key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise ValueError(
            f"key = {reprlib.repr(key)} must be a key: make one with jax.random.key(seed)"
        )
    if key.shape:
        raise ValueError(f"key must be a single key, not of shape {key.shape}: use jax.vmap")
    return key


def as_method(method: Any, choices: tuple[str, ...] = ("auto", "paper")) -> Any:
    if method not in choices:
        raise ValueError(f"method = {method!r} must be {' or '.join(map(repr, choices))}")
    return method


def as_points(name: str, points: Any, dim: int | None, allowed: Interval) -> Array:
    """Points on any leading axes, in their own precision. NaN passes, as a missing value."""
    array = as_real(name, points)
    if dim is not None and array.shape[-1:] != (dim,):
        raise ValueError(
            f"{name} has the shape {array.shape}; its last axis must have length {dim}"
        )
    if not isinstance(array, Tracer) and array.size:
        concrete = np.asarray(array)
        for extreme in (np.fmin.reduce(concrete, None), np.fmax.reduce(concrete, None)):
            # An infinite end of the range is a valid point here: functions take their limit.
            if not np.isnan(extreme) and extreme not in {allowed.low, allowed.high} & {
                -np.inf,
                np.inf,
            }:
                allowed.require(name, extreme)
    return array


MAX_COSTLY = 16
"""The most columns of a row on the side where each doubles the cost."""


def as_codes(censored: Any, shape: tuple[int, ...]) -> Any:
    """Codes that broadcast with this shape: a NumPy array, unless they are traced."""
    codes = (
        jnp.asarray(unmasked(censored)) if is_traced(censored) else np.asarray(unmasked(censored))
    )
    meaning = "0 (uncensored), -1 (below the value) or 1 (above it)"
    if not any(jnp.issubdtype(codes.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
        raise ValueError(f"censored = {reprlib.repr(censored)} must hold the codes {meaning}")
    sizes = zip(codes.shape[::-1], shape[::-1], strict=False)
    fits = all(one == other or 1 in (one, other) for one, other in sizes)
    if not fits or codes.shape[-1:] not in ((), shape[-1:]):
        raise ValueError(
            f"censored has the shape {codes.shape}; it needs a code for each of the {shape} values"
        )
    if not isinstance(codes, Array) and (bad := ~np.isin(codes, (-1, 0, 1))).any():
        raise ValueError(f"censored holds {codes[bad][0]}; a code is {meaning}")
    return codes


def costly_counts(codes: Any, dim: int, flip: tuple[int, ...]) -> np.ndarray:
    """For each row. The costly side is above, or below in the columns of `flip`."""
    return np.sum(codes == np.where(np.isin(np.arange(dim), flip), -1, 1), axis=-1)


def require_affordable(counts: np.ndarray) -> None:
    if (most := counts.max(initial=0)) > MAX_COSTLY:
        raise NotApplicableError(
            f"a row has {most} columns that lie above their u, or below it if they are flipped; "
            f"the limit is {MAX_COSTLY}, because each doubles the cost"
        )


class Sides(NamedTuple):
    """What the codes may hold. It is static, and spares the work for the rest."""

    uncensored: bool = True
    costly: bool = True
    differences: int = 0
    """If not 0, a row has up to so many costly values, and plain differences take them.

    That compiles several times as fast, but gives NaN for a row where they cancel.
    """
    blank_rows: bool = True
    """Whether a row that is taken by differences may have no uncensored value."""

    @staticmethod
    def of(codes: Any, dim: int, flip: tuple[int, ...]) -> "Sides":
        if is_traced(codes):
            return Sides()
        require_affordable(counts := costly_counts(codes, dim, flip))
        return Sides(bool(np.any(codes == 0)), bool(counts.any()))
