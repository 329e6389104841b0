"""What the families that users define by a function have in common.

Most of it finds where such a function passes from one formula to another. A grid of values misses a
rare cap or a narrow step. But each is a comparison that changes its outcome, so the search follows
the comparisons, and bisection finds the point to rounding.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._base.batches import like_a_member
from lpjax._base.checks import as_real, is_traced
from lpjax._base.interval import Interval
from lpjax._numerics.elementary import eps
from lpjax._numerics.roots import value_and_derivative
from lpjax._numerics.taylor import interpret

MAX_PARAMETERS = 64
MAX_CUSTOM_DIM = 32
CHECK_ROOM = 2**18
_CELLS = 128
# Operations on floats that hide a comparison. The others that compare give booleans or integers.
_CHOICES: dict[str, Callable[..., list[Array]]] = {
    "max": lambda a, b: [a > b],
    "min": lambda a, b: [a > b],
    "abs": lambda a: [a > 0],
    "sign": lambda a: [a > 0],
    "clamp": lambda low, a, high: [a > low, a > high],
    "floor": lambda a: [jnp.floor(a)],
    "ceil": lambda a: [jnp.ceil(a)],
    "round": lambda a: [jnp.round(a)],
    "rem": lambda a, b: [jnp.trunc(a / b)],
}


def as_params(name: str, function: Any, params: Any) -> tuple[Array, ...]:
    """Check a user's function and its parameters, and return these as arrays."""
    if not callable(function):
        raise ValueError(f"{name} = {function!r} must be a function")
    values = params if isinstance(params, tuple | list) else (params,)
    arrays = tuple(as_real(f"params[{index}]", value) for index, value in enumerate(values))
    for index, array in enumerate(arrays):
        Interval().require(f"params[{index}]", array)
    return arrays


def require_few(law: Any) -> None:
    if (size := sum(leaf.size for leaf in like_a_member(law).params)) > MAX_PARAMETERS:
        raise ValueError(f"params holds {size} numbers; the limit is {MAX_PARAMETERS}")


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


def _noting_choices(choices: list[Array], equation: Any, inputs: list[Any]) -> Any:
    """Apply one primitive, and add the outcomes of its comparisons to `choices`."""
    name, result = equation.primitive.name, equation.primitive.bind(*inputs, **equation.params)
    outputs = result if equation.primitive.multiple_results else [result]
    exact = [out for out in outputs if not jnp.issubdtype(out.dtype, jnp.inexact)]
    choices += exact or (_CHOICES[name](*inputs) if name in _CHOICES else [])
    if name in ("reduce_max", "reduce_min"):
        choices.append(inputs[0] == jnp.expand_dims(outputs[0], equation.params["axes"]))
    return result


def outcomes(function: Callable[..., Any], params: Sequence[Array], x: Array) -> Array:
    """The outcome of each comparison in the function, with a row for each entry of the vector x."""
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((), x.dtype), *params)

    def at(entry: Array) -> Array:
        choices: list[Array] = []
        interpret(program, [entry, *params], functools.partial(_noting_choices, choices))
        flat = [jnp.ravel(choice).astype(x.dtype) for choice in choices]
        return jnp.concatenate([entry[None][:0], *flat])

    return jax.vmap(at)(x)


class Breaks(NamedTuple):
    """Arguments just left and right of a change of formula, where `found` holds."""

    left: Array
    right: Array
    found: Array


def find_breaks(
    function: Callable[..., Any], params: Sequence[Array], grid: np.ndarray
) -> Breaks | None:
    """The first and last break between each two neighbours of a positive, rising grid.

    None stands for a function with one formula throughout.
    """
    points = jnp.asarray(grid)
    on_grid = outcomes(function, params, points)
    if on_grid.shape[1] == 0:
        return None
    homes = jnp.concatenate([on_grid[:-1], on_grid[1:]])
    found = jnp.tile(jnp.any(on_grid[:-1] != on_grid[1:], axis=1), 2)

    def halve(ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = ends[0] + (ends[1] - ends[0]) / 2
        same = jnp.all(outcomes(function, params, middle) == homes, axis=1)
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    ends = (np.append(grid[:-1], grid[1:]), np.append(grid[1:], grid[:-1]))
    start = tuple(jnp.zeros_like(found, grid.dtype) + end for end in ends)
    halvings = math.ceil(math.log2(float(np.max(grid[1:] / grid[:-1])) / eps(grid)))
    near, far = loops.repeat(halvings, halve, start)
    # On the break itself a derivative belongs to neither side.
    step = 2 * eps(grid)
    return Breaks(jnp.minimum(near, far) * (1 - step), jnp.maximum(near, far) * (1 + step), found)


def spread(low: float, high: float) -> np.ndarray:
    """A grid from low < 0 to high > 0 that is finest around 0."""
    return np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _CELLS + 1))


class Joints(NamedTuple):
    """How the two formulas meet at each break."""

    flat: Array
    kink: Array
    jump: Array


def joints(
    function: Callable[..., Any], params: tuple[Array, ...], breaks: Breaks, scale: Array
) -> Joints:
    """Compare both sides, for a function that changes little over distances far below `scale`."""
    sides = jnp.stack([breaks.left, breaks.right])
    values, derivatives = value_and_derivative(lambda x: apply(function, x, params), sides)
    width, rounding = breaks.right - breaks.left, eps(values) ** 0.5
    steepest = jnp.max(jnp.abs(derivatives), axis=0)
    kink = (
        jnp.abs(derivatives[1] - derivatives[0]) > (30 * rounding + 30 * width / scale) * steepest
    )
    allowed = rounding * jnp.max(jnp.abs(values), axis=0) + 2 * width * steepest
    jump = jnp.abs(values[1] - values[0]) > allowed
    flat = jnp.any((derivatives == 0) & (values > 0), axis=0)
    return Joints(*(flags & breaks.found for flags in (flat, kink | flat, jump)))
