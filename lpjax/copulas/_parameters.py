"""A copula's parameters as unconstrained numbers, by name, or from Kendall's tau."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend import loops
from lpjax._backend.compiling import compiled
from lpjax._backend.members import map_members
from lpjax._base.batches import batch_shape_of, like_a_member, own_axes
from lpjax._base.checks import as_real, is_traced
from lpjax._base.frozen import cast, leaf_ranges, parameters, replace_parameters, require_known
from lpjax._base.interval import Interval, first_failure
from lpjax._numerics.elementary import at_least, at_most, eps, or_nan
from lpjax.copulas._base import Copula
from lpjax.copulas._evaluation import summary_cost

AnyCopula = TypeVar("AnyCopula", bound=Copula)

REACH = 30.0
# A closed bound is a stationary point of its map, so no optimiser is started exactly on it.
_LEAST_START = 1e-3
_FLOAT32_STEP = 2.0**-23


def ranges(copula: Copula) -> list[Interval | None]:
    """The range of each leaf of one copula, or None if it has none."""
    return leaf_ranges(copula, copula.ranges())


def _for_each_member(function: Callable[..., Any], copula: Copula, *others: Any, own: Any) -> Any:
    """If no range depends on a parameter, the maps broadcast, and each leaf keeps its shape."""
    inputs = (copula, *others)
    if not batch_shape_of(inputs, own) or all(
        span.is_fixed for span in ranges(like_a_member(copula)) if span
    ):
        return function(*inputs)
    return map_members(lambda member: function(*member), inputs, None, own)


def _from_below(z: Array, span: Interval) -> Array:
    width = span.high - span.low
    if span.includes_low:
        return width * jnp.tanh(z) ** 2 if span.has_high else 2 * jnp.sinh(z / 2) ** 2
    distance = width * jax.nn.sigmoid(z) if span.has_high else jnp.exp(z)
    return at_least(distance, eps(z) * abs(span.low))


def constrain(z: Array, span: Interval | None) -> Array:
    """Any real number to a value in the range. A closed lower end lies at 0, and reflects."""
    if span is None:
        return z
    z = at_most(at_least(z, -REACH), REACH)
    if span.has_low:
        value = span.low + _from_below(z, span)
    else:
        value = span.high - jnp.exp(-z) if span.has_high else jnp.sinh(z)
    if not span.has_high:
        return value
    return at_most(value, span.high - eps(z) * abs(span.high) if span.high_open else span.high)


def unconstrain(value: Array, span: Interval | None) -> Array:
    if span is None:
        return value
    if not span.has_low:
        return (
            -jnp.log(at_least(span.high - value, eps(value)))
            if span.has_high
            else jnp.arcsinh(value)
        )
    distance = value - span.low
    if span.has_high:
        share = at_most(distance / (span.high - span.low), 1 - eps(value))
        if span.low_open:
            return jnp.log(share / (1 - share))
        return jnp.arctanh(jnp.sqrt(at_least(share, _LEAST_START**2)))
    if span.low_open:
        return jnp.log(distance)
    return 2 * jnp.arcsinh(jnp.sqrt(at_least(distance / 2, (_LEAST_START / 2) ** 2)))


def placed(
    template: AnyCopula,
    leaves_in: Callable[[list[Interval | None]], list[Array]],
    held: AnyCopula | None,
) -> AnyCopula:
    """The copula whose leaves are `leaves_in` its own ranges. `held` flags those that stay.

    A range may depend on other parameters, in any order. Each round puts one more of them right.
    """

    def place(copula: AnyCopula) -> AnyCopula:
        moved = jax.tree.structure(template).unflatten(leaves_in(ranges(copula)))
        return moved if held is None else moved.yielding_to(held)

    rounds = sum(not span.is_fixed for span in ranges(template) if span)
    # Every round that counts runs in the loop, so that a value and the end it sets round alike.
    return loops.repeat(rounds + 1, place, place(template)) if rounds else place(template)


def _off_bound(value: Array, span: Interval | None) -> Array:
    """A value that rounds onto a closed bound, such as p = 1, moves one float32 step inside.

    On the bound itself the gradient of a draw can be NaN, which would end a run of training.
    """
    if span is None or not span.includes_low:
        return value
    least = lax.stop_gradient(at_most(span.low + abs(span.low) * _FLOAT32_STEP, span.high))
    return jnp.where(value < least, least + (value - lax.stop_gradient(value)), value)


def to_unconstrained(copula: Copula) -> dict[str, Array]:
    """The parameters as numbers that an optimiser may move freely.

    A value on a closed bound, such as p = 1, is moved about 1e-6 inside, so that it has a gradient.
    """
    copula.check()

    def numbers(one: Copula) -> list[Array]:
        return list(map(unconstrain, map(jnp.asarray, jax.tree.leaves(one)), ranges(one)))

    found = _for_each_member(numbers, copula, own=own_axes(copula))
    return dict(zip(parameters(copula), found, strict=True))


def from_unconstrained(template: AnyCopula, free: dict[str, Any]) -> AnyCopula:
    """The copula like `template` for the given unconstrained numbers, which are always in range.

    A parameter that `free` does not name keeps the template's value. The p of a nest then stops
    at that of any such nest inside it. For a network's outputs use `Link`: here 0 is on the bound.

    | Range | Map from z, which is clipped to ±30 |
    | --- | --- |
    | [a, ∞) | a + cosh z - 1, but one float32 step off an a other than 0 |
    | (0, ∞) | exp z |
    | [a, 1) | a + (1 - a) tanh² z |
    | All reals | sinh z |
    | One that depends on other parameters | The same maps, between its current ends |
    | `params` of your own function | z itself, unclipped |

    Examples:
        >>> template = lpjax.GumbelCopula(2.0, dim=3)
        >>> free = lpjax.to_unconstrained(template)
        >>> bool(lpjax.from_unconstrained(template, {"p": free["p"] - 100}).p >= 1)
        True
    """
    require_known(free, parameters(template))
    return _from_unconstrained(template, {name: as_real(name, z) for name, z in free.items()})


@compiled()
def _from_unconstrained(template: AnyCopula, free: dict[str, Array]) -> AnyCopula:
    own = dict(zip(parameters(template), own_axes(template), strict=True))
    axes = [*own.values(), *(own[name] for name in sorted(free))]
    return _for_each_member(_constrained, template, free, own=axes)


def _constrained(template: AnyCopula, free: dict[str, Array]) -> AnyCopula:
    def leaves_in(spans: list[Interval | None]) -> list[Array]:
        return [
            _off_bound(constrain(free[name], span), span) if name in free else value
            for (name, value), span in zip(parameters(template).items(), spans, strict=True)
        ]

    held = [name not in free for name in parameters(template)]
    flags = jax.tree.structure(template).unflatten(held) if any(held) else None
    return placed(template, leaves_in, flags)


def with_parameters(copula: AnyCopula, values: Mapping[str, Any]) -> AnyCopula:
    """The same copula with other values for the named parameters, checked.

    Examples:
        >>> lpjax.with_parameters(lpjax.GumbelCopula(2.0, dim=3), {"p": 4})
        GumbelCopula(p=4.0, dim=3)
    """
    changed = replace_parameters(copula, values)
    changed.check()
    return changed


def matched_to_tau(copula: Any, tau: ArrayLike) -> Any:
    """A flat copula with the p that gives this tau.

    Its `_p_for_tau` gives that p, and the least tau that any p reaches.
    """
    precise, target = copula._in_one_precision(), as_real("tau", tau)
    p, least = _p_or_nan(precise, cast(target, precise.p.dtype))
    if not is_traced((p, least)) and (missed := np.isnan(p)).any():
        place, (target, least) = first_failure(~missed, target, least)
        span = Interval(float(least), 1, copula.p_range.low_open, True)
        raise ValueError(f"tau{place} = {target!s} is outside the range {span} that p can reach")
    return copula.with_p(p)


@compiled()
def _p_or_nan(copula: Any, target: Array) -> tuple[Array, Array]:
    def of_one(member: tuple[Any, Array]) -> tuple[Array, Array]:
        (one, target), (p, least) = member, member[0]._p_for_tau(member[1])
        above = target > least if one.p_range.low_open else target >= least - 8 * eps(p)
        return or_nan(one.is_valid() & above & (target < 1), p), least

    return map_members(of_one, (copula, target), summary_cost(copula))
