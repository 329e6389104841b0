"""What the families that users define by a function have in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from lpjax._base.checks import as_real, is_traced
from lpjax._base.interval import Interval

MAX_PARAMETERS = 64
MAX_CUSTOM_DIM = 32


def as_params(name: str, function: Any, params: Any) -> tuple[Array, ...]:
    """Check a user's function and its parameters, and return these as arrays."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} must be a function")
    values = params if isinstance(params, tuple | list) else (params,)
    arrays = tuple(as_real(f"params[{index}]", value) for index, value in enumerate(values))
    size = sum(array.size for array in arrays)
    if size > MAX_PARAMETERS:
        raise ValueError(f"params holds {size} numbers; the limit is {MAX_PARAMETERS}")
    for index, array in enumerate(arrays):
        if not isinstance(array, Tracer):
            for entry in jax.device_get(array).ravel():
                Interval().require(f"params[{index}]", entry)
    return arrays


def apply(function: Callable[..., Any], x: Array, params: tuple[Array, ...]) -> Array:
    """Call a user's function of one number on every entry of `x`."""
    values = jax.vmap(lambda entry: jnp.asarray(function(entry, *params), x.dtype))(x.ravel())
    if values.ndim != 1:
        raise ValueError(f"the function must return one number, not the shape {values.shape[1:]}")
    return values.reshape(x.shape)


def quadrature_tolerance(like: Array) -> float:
    """How far two quadrature rules may differ before a user's function counts as rough."""
    return 1e-7 if like.dtype == np.float64 else 3e-4


def listed(params: tuple[Array, ...]) -> list[Any]:
    return [np.asarray(value).tolist() for value in params]


def concrete_result(test: Callable[[Any, int], Array], core: Any, dim: int, *, traced: Any) -> Any:
    """The concrete result of a jitted test, or `traced` where it cannot be known yet."""
    if is_traced(core):
        return traced
    result = test(core, dim)
    return traced if is_traced(result) else result.item()
