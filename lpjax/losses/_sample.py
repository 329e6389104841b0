"""Value at risk and expected shortfall of plain or weighted losses."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend.compiling import compiled
from lpjax._base.checks import as_dtype, as_real, is_traced, unmasked
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import eps, or_nan
from lpjax.inference._data import gathered


class _SortedLosses(NamedTuple):
    """The losses from the largest down."""

    losses: Array
    weights: Array
    cumulative: Array
    """The weight down to each loss. Summed from the top, a small tail keeps its digits."""

    @staticmethod
    def of(losses: Array, weights: Array) -> "_SortedLosses":
        keys = lax.stop_gradient(jnp.where(weights > 0, -losses, jnp.inf))
        order = jnp.argsort(keys)
        weights = weights[order]
        return _SortedLosses(losses[order], weights, jnp.cumsum(lax.stop_gradient(weights)))

    @staticmethod
    def of_largest(losses: Array, weight: Array, count: int) -> "_SortedLosses":
        """For equal weights, without a sort. The last of `count` stands for all the rest."""
        weights = weight * np.append(np.ones(count - 1), len(losses) - count + 1).astype(
            losses.dtype
        )
        cumulative = weight * np.append(np.arange(1, count), len(losses)).astype(losses.dtype)
        return _SortedLosses(lax.top_k(losses, count)[0], weights, cumulative)

    def position(self, mass: Array) -> Array:
        """The position of the least loss with no more than this weight above it."""
        last = jnp.sum(self.weights > 0) - 1
        return jnp.minimum(jnp.sum(self.cumulative <= lax.stop_gradient(mass)), last)


def _power_of_two_near(size: Array) -> tuple[Array, Array]:
    """A power of two and its inverse, both normal numbers, so that scaling by either is exact."""
    reach = jnp.finfo(size.dtype).maxexp - 2
    exponent = jnp.clip(jnp.frexp(lax.stop_gradient(size))[1], -reach, reach)
    one = jnp.ones_like(size)
    return lax.optimization_barrier((jnp.ldexp(one, exponent), jnp.ldexp(one, -exponent)))


def _derivative_through_weights(ordered: _SortedLosses, index: Array, mass: Array) -> Array:
    """Zero, with the derivative that a quantile has as weight moves past it.

    The sample's own quantile is a step function of the weights. So the density comes from the
    quantiles in a band, which narrows as the rows grow.
    """
    fixed, held = lax.stop_gradient((ordered, mass))
    rows = jnp.minimum(index, len(ordered.losses) - 1 - index).astype(mass.dtype)
    width = jnp.minimum(held, fixed.cumulative[-1] - held) * (rows + 8) ** (-1 / 3)
    high, low = (fixed.losses[fixed.position(held + side * width)] / 2 for side in (-1, 1))
    above = jnp.sum(jnp.where(jnp.arange(len(ordered.losses)) < index, ordered.weights, 0))
    spacing = jnp.where(jnp.isfinite(high - low), high - low, 0)
    return spacing * tangent_only((above - mass) / jnp.where(width > 0, width, jnp.inf))


def _shortfall(ordered: _SortedLosses, index: Array, mass: Array) -> Array:
    quantile, held = ordered.losses[index], lax.stop_gradient(mass)
    beyond = (jnp.arange(len(ordered.losses)) < index) & jnp.isfinite(quantile)
    shares = ordered.weights / held

    def in_units(inverse: Array | float) -> Array:
        excesses = jnp.where(beyond, ordered.losses * inverse - quantile * inverse, 0)
        return quantile * inverse + jnp.sum(shares * excesses) / (mass / held)

    # The sum's terms would over- or underflow in the losses' own units, and the derivatives in any
    # other.
    unit, inverse = _power_of_two_near(jnp.maximum(jnp.abs(ordered.losses[0]), jnp.abs(quantile)))
    return lax.stop_gradient(unit * in_units(inverse)) + 2 * tangent_only(in_units(0.5))


def _figure(ordered: _SortedLosses, tail: Array, slack: Array, shortfall: bool) -> Array:
    total = ordered.weights.sum()
    mass, index = tail * total, ordered.position((tail + slack) * total)
    if shortfall:
        return _shortfall(ordered, index, mass)
    return ordered.losses[index] + _derivative_through_weights(ordered, index, mass)


@compiled(4, 5)
def _figures(
    losses: Array, weights: Array, tails: Array, slack: Array, shortfall: bool, largest: int | None
) -> Array:
    valid = jnp.all((weights >= 0) & (weights < jnp.inf)) & jnp.any(weights > 0)
    weights = (weights * _power_of_two_near(weights.max())[1]).astype(losses.dtype)

    def of_column(column: Array) -> Array:
        slacks = slack + 4 * eps(tails) * tails
        if largest:
            ordered = _SortedLosses.of_largest(column, weights[0], largest)
        else:
            ordered = _SortedLosses.of(column, weights)
        found = jax.vmap(lambda tail, room: _figure(ordered, tail, room, shortfall))(
            tails.ravel(), slacks.ravel()
        )
        return or_nan(~jnp.isnan(column).any(), found)

    found = jax.vmap(of_column, 1, 1)(losses.reshape(len(losses), -1))
    valid &= ((tails > 0) & (tails <= 1)).reshape(-1, 1)
    return or_nan(valid, found).reshape(tails.shape + losses.shape[1:])


def tails_of(level: ArrayLike, dtype: np.dtype) -> tuple[Any, Any]:
    """1 - level, and how much of that the level's own rounding may have taken."""
    checked = as_real("level", level)
    if is_traced(checked):
        tails = jnp.where(checked > 0, 1 - checked, jnp.nan).astype(dtype)
        return tails, jnp.asarray(eps(checked) / 4, dtype)
    exact = np.asarray(unmasked(level))
    if not np.all((exact > 0) & (exact < 1)):
        raise ValueError(f"level = {level!r} must lie strictly between 0 and 1, such as 0.99")
    # A Python number keeps its digits here, which it would lose in float32.
    return np.asarray(1 - exact.astype(float), dtype), np.asarray(eps(exact) / 4, dtype)


def _check_concrete(losses: np.ndarray, weights: np.ndarray, tails: Any) -> None:
    if np.isnan(losses).any():
        raise ValueError(f"{np.isnan(losses).sum()} of the losses are NaN or masked")
    if not (np.all((weights >= 0) & (weights < np.inf)) and np.any(weights > 0)):
        raise ValueError("weights must be finite, none negative and not all 0")
    used = weights > 0
    shares = weights[used] / weights.max()
    largest = shares[losses[used].argmax(axis=0)].max(initial=0) / shares.sum(dtype=float)
    if not is_traced(tails) and tails.min(initial=1) < 0.999 * largest:
        warnings.warn(
            f"the level leaves a tail of {tails.min():.3g}, but the largest loss alone has "
            f"{largest:.3g} of the weight: the result is that loss, and likely too low. "
            "Use more rows, or those of sample_tail",
            RuntimeWarning,
            stacklevel=4,
        )


def _in_range(losses: Any, weights: Any) -> tuple[Any, Any]:
    """NumPy's float64 may not fit JAX's float32. Weights are rescaled, and losses refused."""

    def largest(values: Any) -> float:
        array = np.asarray(0 if is_traced(values) or isinstance(values, Array) else values)
        return np.abs(array[np.isfinite(array)]).max(initial=0) if array.dtype.kind == "f" else 0

    limits, size = np.finfo(as_dtype(None)), float(largest(losses))
    if size and not float(limits.tiny) <= size <= float(limits.max):
        raise ValueError(
            f"the losses are of size {size:.3g}, which {limits.dtype} cannot hold: "
            "change their unit" + ", or set jax_enable_x64" * (limits.bits < 64)
        )
    exponent = np.frexp(largest(weights))[1]
    return losses, np.ldexp(weights, -exponent) if exponent else weights


def _risk(losses: Any, level: ArrayLike, weights: Any, shortfall: bool) -> Array:
    losses, weights = _in_range(unmasked(losses), unmasked(weights))
    values = gathered(as_real("losses", losses))
    if not values.ndim or not len(values):
        raise ValueError(f"losses has the shape {values.shape}; its first axis needs some rows")
    given = np.ones(len(values), values.dtype) if weights is None else weights
    counts = gathered(as_real("weights", given))
    if counts.shape != values.shape[:1]:
        raise ValueError(
            f"weights has the shape {counts.shape}; it needs one for each of {len(values)} rows"
        )
    tails, slack = tails_of(level, values.dtype)
    if not is_traced((values, counts)):
        _check_concrete(np.asarray(values), np.asarray(counts), tails)
    largest = None
    if weights is None and not is_traced(tails):
        # A few sizes serve all levels, so that a new one seldom compiles.
        octaves = (
            math.ceil(4 * math.log2(float(tails.max(initial=0)) * len(values) * 1.001 + 3)) / 4
        )
        largest = min(math.ceil(2**octaves), len(values))
    return _figures(values, counts, tails, slack, shortfall, largest)


def value_at_risk(losses: ArrayLike, level: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The least of the losses that has at most 1 - level of the weight above it.

    The value and its gradient hold for losses and weights of any size that the dtype has. The
    gradient rests on one row, so it is noisy however many rows there are: average it over keys.

    A level beyond the largest loss gives that loss, with a `RuntimeWarning` unless it is traced.
    Bad input, such as a loss that is NaN or masked, raises `ValueError`, or gives NaN if traced.

    Args:
        losses: One for each row, on the first axis. Further axes are separate losses.
        level: A number strictly between 0 and 1, or an array of them, whose axes come first. In
            float32 pass a Python number, because a traced one cannot hold a level such as 1 - 1e-9.
        weights: One for each row, such as those of `sample_tail`. Only their ratios count.

    Examples:
        >>> float(lpjax.value_at_risk(jnp.arange(1.0, 101.0), 0.95))
        95.0
    """
    return _risk(losses, level, weights, shortfall=False)


def expected_shortfall(
    losses: ArrayLike, level: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """The mean of the losses that make up the worst 1 - level of the weight.

    The loss at the value at risk counts with the part of its weight that completes this share. The
    gradient is that of this estimate. The arguments and their limits are those of `value_at_risk`.

    Examples:
        >>> print(f"{lpjax.expected_shortfall(jnp.arange(1.0, 101.0), 0.95):.2f}")
        98.00
    """
    return _risk(losses, level, weights, shortfall=True)
