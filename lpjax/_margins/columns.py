"""Margins of one kind side by side, on the last axis of their arguments.

A traced program handles each kind once, however many columns have it. Concrete arguments come one
column at a time. A level counts from below, or from above where `from_above` holds.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import as_real, is_traced
from lpjax._margins.named import NamedLaw
from lpjax._margins.pareto import Tail
from lpjax._margins.pytrees import array_module, side_by_side
from lpjax._margins.scipy_laws import law_named, law_quantile
from lpjax._margins.steps import StepColumns
from lpjax._numerics.derivatives import with_derivative
from lpjax._numerics.elementary import or_nan


def _either(flag: Any, if_set: Any, otherwise: Any) -> Any:
    """`where`, without a pass over the values for a flag that they all share."""
    return jnp.where(flag, if_set, otherwise) if np.ndim(flag) else if_set if flag else otherwise


class ObservedColumns:
    """Observations, and the tails that some of them have."""

    def __init__(self, margins: Sequence[Any], like: Any) -> None:
        self.margins, self.xp, self.tails = margins, array_module(like), {}
        self.sizes = np.array([len(margin.values) for margin in margins])
        # Tails are told by position, as float32 may round a value onto the threshold.
        self.first = np.array([np.searchsorted(m.values, m._body[0], "left") for m in margins])
        self.stop = np.array([np.searchsorted(m.values, m._body[1], "right") for m in margins])
        for sign, side in ((-1, "lower"), (1, "upper")):
            if any(tails := [getattr(margin, side, None) for margin in margins]):
                self.tails[sign] = Tail.joined(tails, sign, like)

    def _finished(self, found: Any, steps: StepColumns, unknown: Any = False) -> Any:
        if self.xp is np:
            return found
        found += with_derivative(steps.points, jnp.where(unknown, jnp.nan, steps.derivative()))
        for tail in self.tails.values():
            found = or_nan(tail.is_valid(), found)
        return found

    def quantile(self, level: Any, from_above: Any) -> Any:
        xp, margins, at_end = self.xp, self.margins, False
        tables = [margin._quantile_steps(level.dtype) for margin in margins]
        steps = StepColumns(tables, _either(from_above, -level, level), "left")
        found = steps.heights(index := steps.index + xp.logical_not(from_above))
        offset = _either(from_above, 0, self.sizes)
        for sign, tail in self.tails.items():
            outside = index >= offset + self.stop if sign > 0 else index < offset + self.first
            beyond = _either(from_above == (sign > 0), level, 1 - level)
            if xp is np and tail.shape.size == tail.scale.size == 1:
                found[outside] = tail.value(beyond[outside], sign).ravel()  # Few values need it.
                continue
            values = tail.value(xp.where(outside, beyond, tail.probability), sign)
            found = xp.where(outside, values, found)
            at_end |= outside & (beyond == 0) & ((values != tail.bound) | xp.isinf(values))
        return self._finished(found, steps, at_end)

    def cdf(self, x: Any, strict: bool) -> Any:
        xp, tables = self.xp, [margin._cdf_steps(x.dtype) for margin in self.margins]
        steps = StepColumns(tables, x, "left" if strict else "right")
        found = steps.heights(steps.index)
        for sign, tail in self.tails.items():
            passed = (sign * x > sign * tail.bound) | ((x == tail.bound) & (strict == (sign < 0)))
            beyond = xp.where(passed, 0, tail.exceedance(x, sign))
            outside = sign * x > sign * tail.threshold
            found = xp.where(outside, 1 - beyond if sign > 0 else beyond, found)
        return self._finished(found, steps)


class NamedColumns:
    """One of SciPy's laws, perhaps above zeros. SciPy itself serves concrete arguments."""

    def __init__(self, margins: Sequence[Any], like: Any) -> None:
        self.name, self.xp = margins[0].law, array_module(like)
        self.zeros = side_by_side((margin.zeros for margin in margins), like)
        each = zip(*(margin.parameters for margin in margins), strict=True)
        self.parameters = tuple(side_by_side(values, like) for values in each)

    def _finished(self, evaluate: Callable[[NamedLaw, Array, Array], Array]) -> Array:
        law = NamedLaw(self.parameters, self.name)
        low, high = law.bounds()
        return or_nan(law.is_valid() & ((self.zeros == 0) | (low >= 0)), evaluate(law, low, high))

    def _scipy_quantile(self, share: np.ndarray, rest: np.ndarray, sign: int) -> np.ndarray:
        found, batch = np.zeros_like(share), np.broadcast(*self.parameters)
        members = np.arange(batch.size).reshape(batch.shape)
        for member, parameters in enumerate(batch):
            own = rest & (members == member)
            found[own] = law_quantile(self.name, tuple(map(float, parameters)), share[own], sign)
        return found

    def quantile(self, level: Any, from_above: Any) -> Any:
        xp, zeros = self.xp, self.zeros
        share = (level - xp.where(from_above, 0, zeros)) / (1 - zeros)
        rest = xp.where(from_above, share < 1, share > 0) | (zeros == 0)
        if xp is np:
            return self._scipy_quantile(share, rest, 1 if from_above else -1)
        other = (1 - level - jnp.where(from_above, zeros, 0)) / (1 - zeros)
        u, v = jnp.where(from_above, other, share), jnp.where(from_above, share, other)
        inside = rest & (u > 0) & (v > 0)

        def evaluate(law: NamedLaw, low: Array, high: Array) -> Array:
            values = law.quantile(jnp.where(inside, u, 0.5), jnp.where(inside, v, 0.5))
            found = jnp.where(inside, values, jnp.where(rest, jnp.where(u > 0, high, low), 0))
            # The jump from 0 to a law that starts above it has no pathwise derivative.
            unknown = (rest & ~inside) | ((zeros > 0) & (low > 0))
            return found + with_derivative(level, jnp.where(unknown, jnp.nan, jnp.zeros_like(u)))

        return self._finished(evaluate)

    def cdf(self, x: Any, strict: bool) -> Any:
        def evaluate(law: NamedLaw, *_: Array) -> Array:
            logs = law.logs_anywhere(x)
            is_lower = lax.stop_gradient(logs.lower) < -math.log(2)
            return jnp.where(is_lower, jnp.exp(logs.lower), -jnp.expm1(logs.upper))

        if self.xp is np:
            with np.errstate(all="ignore"):
                found = law_named(self.name).cdf(x, *self.parameters)
        else:
            found = self._finished(evaluate)
        return (1 - self.zeros) * found + self.zeros * (x > 0 if strict else x >= 0)


def columns_of(margins: Sequence[Any], like: Any) -> ObservedColumns | NamedColumns:
    """For margins of one kind, and arguments of the array type and precision of `like`."""
    return (NamedColumns if hasattr(margins[0], "law") else ObservedColumns)(margins, like)


def _select(array: Any, at: list[int]) -> Any:
    if at == list(range(at[0], at[0] + len(at))):
        return array[..., at[0] : at[0] + len(at)]
    # XLA would take seconds to fold the gradient of a sum through constant indices.
    return array.take(lax.optimization_barrier(jnp.array(at)), axis=-1, mode="clip")


def _or_nan(valid: Any, found: Any) -> Any:
    return np.where(valid, found, np.nan) if array_module(found) is np else or_nan(valid, found)


def _quantile(columns: Any, level: Any, from_above: Any) -> Any:
    valid = (level >= 0) & (level <= 1)
    level = array_module(level).where(valid, level, 0.5)
    return _or_nan(valid, columns.quantile(level, from_above))


def _cdf(columns: Any, x: Any, strict: bool) -> Any:
    known = x == x
    return _or_nan(known, columns.cdf(array_module(x).where(known, x, 0), strict))


def _by_kind(evaluate: Any, margins: tuple[Any, ...], points: Array, option: Any) -> Array:
    """`option` is a flag for all the points, or an array of their shape."""
    points, kinds, parts = jnp.asarray(points), {}, []
    shape = jnp.broadcast_shapes(points.shape, (*batch_shape_of(margins), 1))
    for j, margin in enumerate(margins):
        kinds.setdefault(getattr(margin, "law", None), []).append(j)
    for at in kinds.values():
        own = jnp.broadcast_to(_select(points, at), (*shape[:-1], len(at)))
        flags = _select(option, at) if np.ndim(option) else option
        parts.append(evaluate(columns_of([margins[j] for j in at], own), own, flags))
    order = np.argsort(np.concatenate([*kinds.values()]))
    return _select(jnp.concatenate(parts, -1), order.tolist())


_compiled_by_kind = compiled(0, 3)(_by_kind)


def _evaluated(evaluate: Any, margins: tuple[Any, ...], points: Any, option: bool) -> Any:
    if is_traced(points) or not all(margin._concrete for margin in margins):
        return _compiled_by_kind(evaluate, margins, as_real("the rows", points), option)
    points, parts = np.asarray(points, np.float64), []
    for j, margin in enumerate(margins):
        (columns, batch), own = margin._concrete, points[..., j : j + 1]
        own = np.broadcast_arrays(own, np.empty((*batch, 1)))[0] if batch else own
        parts.append(evaluate(columns, own, option))
    return np.concatenate(parts, -1)


def quantiles(margins: tuple[Any, ...], levels: Any, from_above: bool) -> Any:
    """A column for each margin: float64 NumPy values, unless an argument is traced."""
    return _evaluated(_quantile, margins, levels, from_above)


def probabilities(margins: tuple[Any, ...], x: Any, strict: bool) -> Any:
    """The same for P(X ≤ x), or for P(X < x) if `strict`."""
    return _evaluated(_cdf, margins, x, strict)


@compiled()
def two_sided_quantiles(margins: tuple[Any, ...], u: Array, complement: Array) -> Array:
    """Each value comes from the smaller of u and 1 - u, so both tails keep their digits."""
    from_above = complement < u
    return _by_kind(_quantile, margins, jnp.where(from_above, complement, u), from_above)
