"""Taylor coefficients of a user's formula, by running its jaxpr on power series.

Nested `jax.grad` grows exponentially with the order. `jax.experimental.jet` unrolls every order
into the program, and loses the digits of `log1p` and `expm1` near 0. Here a series is one array,
with the coefficients on its first axis, so the program's size does not depend on the order.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.scipy.special import zeta

from lpjax._backend import loops


class _Series(NamedTuple):
    coefficients: Array


def _degrees(a: Array) -> Array:
    return jnp.arange(len(a), dtype=a.dtype).reshape((-1,) + (1,) * (a.ndim - 1))


def _toeplitz(a: Array) -> Array:
    """a[k - j] at [k, j], and 0 above the diagonal."""
    k, j = np.indices((len(a), len(a)))
    return jnp.concatenate([a, jnp.zeros_like(a[:1])])[np.where(j <= k, k - j, len(a))]


def _multiply(a: Array, b: Array) -> Array:
    return jnp.sum(_toeplitz(a) * b, axis=1)


def _recur(first: Array, a: Array, gain: Any, loss: float) -> Array:
    """Solve k y_k = Σ_j (gain (k - j) - loss j) a_(k-j) y_j, which gives exp and powers."""
    j = _degrees(a)

    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        k, shifted = row
        return jnp.where(j == k, jnp.sum((gain * (k - j) - loss * j) * shifted * y, 0) / k, y), None

    start = jnp.where(j == 0, first, jnp.zeros_like(a))
    return loops.scan(step, start, (j.ravel()[1:], _toeplitz(a)[1:]))[0]


def _exp(a: Array) -> Array:
    return _recur(jnp.exp(a[0]), a, 1, 0)


def _power(a: Array, exponent: Any) -> Array:
    # A base of exactly 0 comes from clipping at the end of the support.
    base = jnp.where(a[0] == 0, 1, a[0])
    return jnp.where(a[0] == 0, 0, _recur(base**exponent, a / base, exponent, 1))


def _integer_power(a: Array, y: int) -> Array:
    if y <= 0:
        return _power(a, y)
    if y == 1:
        return a
    half = _integer_power(_multiply(a, a), y // 2)
    return _multiply(half, a) if y % 2 else half


def _chain(a: Array, derivative: Array) -> Array:
    """f(a) less its constant term, given the series of f'(a)."""
    return _multiply(a * _degrees(a), derivative) / jnp.maximum(_degrees(a), 1)


def _log(a: Array) -> Array:
    return _chain(a, _power(a, -1))


def _logistic(a: Array) -> Array:
    sign = jnp.where(a[0] < 0, -1, 1).astype(a.dtype)
    return sign * _power(_exp(-sign * a).at[0].add(1), -1)


def _erf(a: Array) -> Array:
    return _chain(a, _exp(-_multiply(a, a)) * (2 / math.sqrt(math.pi)))


def _lgamma(a: Array) -> Array:
    k, rest = _degrees(a)[1:], a.at[0].set(0)
    factors = jnp.where(k == 1, lax.digamma(a[0]), (-1) ** k * zeta(jnp.maximum(k, 2), a[0]) / k)
    horner = lambda total, factor: (_multiply(total.at[0].add(factor), rest), None)  # noqa: E731
    return loops.scan(horner, jnp.zeros_like(a), factors, reverse=True)[0]


# The constant term of each result is replaced by the primitive's own value, so these rules need
# not get it right.
_RULES: dict[str, Callable[..., Array]] = {
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, _power(b, -1)),
    "square": lambda a: _multiply(a, a),
    "sqrt": lambda a: _power(a, 0.5),
    "rsqrt": lambda a: _power(a, -0.5),
    "cbrt": lambda a: _power(a, 1 / 3),
    "pow": lambda a, b: _exp(_multiply(b, _log(a).at[0].set(jnp.log(a[0])))),
    "exp": _exp,
    "expm1": _exp,
    "exp2": lambda a: _exp(a * math.log(2)),
    "log": _log,
    "log1p": lambda a: _log(a.at[0].add(1)),
    "logistic": _logistic,
    "tanh": lambda a: 2 * _logistic(2 * a),
    "sinh": lambda a: (_exp(a) - _exp(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "atan": lambda a: _chain(a, _power(_multiply(a, a).at[0].add(1), -1)),
    "erf": _erf,
    "erfc": lambda a: -_erf(a),
    "lgamma": _lgamma,
    "abs": lambda a: jnp.where(a[0] < 0, -a, a),
    "max": lambda a, b: jnp.where(a[0] > b[0], a, b),
    "min": lambda a, b: jnp.where(a[0] < b[0], a, b),
}
_LINEAR = {
    "add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "broadcast_in_dim",
    "reshape", "squeeze", "slice", "concatenate", "stack", "reduce_sum", "pvary",
}  # fmt: skip
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}


def _apply(equation: Any, inputs: Sequence[Any], length: int) -> Any:
    name, bind = (
        equation.primitive.name,
        functools.partial(equation.primitive.bind, **equation.params),
    )
    moving = [isinstance(entry, _Series) for entry in inputs]
    values = [entry.coefficients[0] if isinstance(entry, _Series) else entry for entry in inputs]
    value = bind(*values)
    if not any(moving) or (name not in _LINEAR and getattr(value, "dtype", None) == np.bool_):
        return value

    def lift(entry: Any, shape: tuple[int, ...] | None = None) -> Array:
        if isinstance(entry, _Series):
            series = entry.coefficients
        else:
            series = jnp.zeros((length, *jnp.shape(entry)), jnp.result_type(entry)).at[0].set(entry)
        return series if shape is None else jax.vmap(lambda c: jnp.broadcast_to(c, shape))(series)

    if name == "select_n":
        series = jax.vmap(functools.partial(bind, inputs[0]))(*map(lift, inputs[1:]))
    elif name in _LINEAR:
        series = jax.vmap(bind)(*map(lift, inputs))
    elif name in ("mul", "dot_general", "div") and not all(moving) and (name != "div" or moving[0]):
        arguments = [
            entry.coefficients if isinstance(entry, _Series) else entry for entry in inputs
        ]
        series = jax.vmap(bind, [0 if flag else None for flag in moving])(*arguments)
    elif name == "integer_pow":
        series = _integer_power(lift(inputs[0]), equation.params["y"])
    elif name == "pow" and not moving[1]:
        series = _power(lift(inputs[0], value.shape), inputs[1])
        return _Series(series)
    elif name in _RULES:
        series = _RULES[name](*(lift(entry, value.shape) for entry in inputs))
    else:
        raise ValueError(
            f"phi applies the operation {name!r} to x, which lpjax cannot expand. It knows "
            f"arithmetic, where, sums and {', '.join(sorted(_RULES.keys() - {'mul', 'div'}))}"
        )
    return _Series(series.at[0].set(value))


def interpret(
    program: Any, arguments: Sequence[Any], apply: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Run a jaxpr with `apply(equation, inputs)` for each primitive, inside its calls too."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return jnp.asarray(variable.val, variable.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        return known[variable]

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            outputs = interpret(inner, inputs, apply)
        else:
            result = apply(equation, inputs)
            outputs = result if equation.primitive.multiple_results else [result]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def taylor(
    function: Callable[..., Any], params: Sequence[Array], x: Array, step: Array, order: int
) -> Array:
    """The coefficients up to s^order of `function(x + step * s, *params)`, on a new first axis."""
    x, step, params = loops.in_one_type((x, step, params))
    scalar = jnp.sum(x.ravel()[:1])  # Only its type matters.
    program = jax.make_jaxpr(lambda x, *rest: jnp.asarray(function(x, *rest), x.dtype))(
        scalar, *params
    )

    def expand(x: Array, step: Array) -> Array:
        line = jnp.zeros(order + 1, x.dtype).at[0].set(x).at[1].set(step)
        on_series = functools.partial(_apply, length=order + 1)
        (result,) = interpret(program, [_Series(line), *params], on_series)
        return result.coefficients if isinstance(result, _Series) else 0 * line + result

    return jax.vmap(expand, out_axes=1)(x.ravel(), step.ravel()).reshape(order + 1, *x.shape)
