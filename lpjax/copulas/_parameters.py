"""A copula's parameters by name, and as unconstrained numbers."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._base.checks import Interval, as_real
from lpjax._numerics.elementary import at_least, at_most, eps
from lpjax.copulas._base import Copula

Kind = TypeVar("Kind", bound=Copula)

REACH = 30.0
# A closed bound is a stationary point of its map, so no optimiser is started exactly on it.
_NUDGE = 1e-3
_FLOAT32_STEP = 2.0**-23


def parameters(copula: Copula) -> dict[str, Any]:
    """The leaves by name, as in `{"theta": 2.0, "p": 1.5}`. A user's are "params[0]" and so on."""
    leaves = jax.tree_util.tree_leaves_with_path(copula)
    return {jax.tree_util.keystr(path).rpartition(".")[2]: leaf for path, leaf in leaves}


def ranges(copula: Copula) -> list[Interval | None]:
    """The range of each leaf, or None for the parameters of a user's function."""
    known = {**copula.core.ranges(copula.dim), "p": copula.p_range}
    return [known.get(name) for name in parameters(copula)]


def constrain(z: Array, span: Interval | None) -> Array:
    """Any real number to a value in the range. A closed end lies at 0, and reflects."""
    if span is None:
        return z
    z = at_most(at_least(z, -REACH), REACH)
    if math.isinf(span.low):
        return jnp.sinh(z)
    if span.low_open:
        return span.low + jnp.exp(z)
    if math.isinf(span.high):
        return span.low + 2 * jnp.sinh(z / 2) ** 2
    return at_most(span.low + (span.high - span.low) * jnp.tanh(z) ** 2, span.high - eps(z))


def unconstrain(value: Array, span: Interval | None) -> Array:
    if span is None:
        return value
    if math.isinf(span.low):
        return jnp.arcsinh(value)
    if span.low_open:
        return jnp.log(value - span.low)
    if math.isinf(span.high):
        return 2 * jnp.arcsinh(jnp.sqrt(at_least((value - span.low) / 2, (_NUDGE / 2) ** 2)))
    return jnp.arctanh(jnp.sqrt(at_least((value - span.low) / (span.high - span.low), _NUDGE**2)))


def _off_bound(value: Array, span: Interval | None) -> Array:
    """A value that rounds onto a closed bound, such as p = 1, moves one float32 step inside.

    On the bound itself the slope of a draw can be NaN, which would end a run of training.
    """
    if span is None or span.low_open or math.isinf(span.low):
        return value
    least = span.low + abs(span.low) * _FLOAT32_STEP
    return jnp.where(value < least, least + (value - lax.stop_gradient(value)), value)


def to_unconstrained(copula: Copula) -> dict[str, Array]:
    """The parameters as numbers that an optimiser may move freely.

    A value on a closed bound, such as p = 1, is moved about 1e-6 inside, so that it has a gradient.
    """
    copula.check()
    named = zip(parameters(copula).items(), ranges(copula), strict=True)
    return {name: unconstrain(jnp.asarray(value), span) for (name, value), span in named}


def from_unconstrained(template: Kind, free: dict[str, Any]) -> Kind:
    """The copula like `template` for the given unconstrained numbers, which are always in range.

    A parameter that `free` does not name keeps the template's value.
    """
    current = parameters(template)
    if unknown := free.keys() - current.keys():
        raise ValueError(f"{min(unknown)!r} is not one of the parameters {list(current)}")
    leaves = [
        _off_bound(constrain(as_real(name, free[name]), span), span) if name in free else value
        for (name, value), span in zip(current.items(), ranges(template), strict=True)
    ]
    return jax.tree.structure(template).unflatten(leaves)
