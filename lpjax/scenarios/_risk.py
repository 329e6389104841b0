"""Value at risk and expected shortfall of plain or weighted losses."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._base.checks import as_real, is_traced
from lpjax._base.compiling import compiled
from lpjax._numerics.derivatives import change_of
from lpjax._numerics.elementary import eps, or_nan
from lpjax.inference._context import gathered


class _Ranked(NamedTuple):
    """The losses from the largest down."""

    losses: Array
    weights: Array
    reached: Array
    """The weight down to each, which keeps the digits of a small tail."""

    @staticmethod
    def of(losses: Array, weights: Array) -> "_Ranked":
        keys = lax.stop_gradient(jnp.where(weights > 0, -losses, jnp.inf))
        order = jnp.argsort(keys)
        weights = weights[order]
        return _Ranked(losses[order], weights, jnp.cumsum(lax.stop_gradient(weights)))

    def place(self, mass: Array) -> Array:
        """That of the least loss with no more than this weight above it."""
        last = jnp.sum(self.weights > 0) - 1
        return jnp.minimum(jnp.sum(self.reached <= lax.stop_gradient(mass)), last)


def _shift_by_weights(ranked: _Ranked, place: Array, mass: Array) -> Array:
    """Zero, with the slope that a quantile has as weight moves past it.

    The sample's own quantile is a step function of the weights. So the density comes from the
    quantiles in a band, which narrows as the rows grow.
    """
    fixed, held = lax.stop_gradient((ranked, mass))
    rows = jnp.minimum(place, len(ranked.losses) - 1 - place).astype(mass.dtype)
    width = jnp.minimum(held, fixed.reached[-1] - held) * (rows + 8) ** (-1 / 3)
    spacing = fixed.losses[fixed.place(held - width)] - fixed.losses[fixed.place(held + width)]
    above = jnp.sum(jnp.where(jnp.arange(len(ranked.losses)) < place, ranked.weights, 0))
    rate = jnp.where(jnp.isfinite(spacing), spacing / (2 * width), 0)
    return rate * change_of(above - mass)


def _figure(ranked: _Ranked, tail: Array, slack: Array, shortfall: bool) -> Array:
    total = ranked.weights.sum()
    mass, place = tail * total, ranked.place((tail + slack) * total)
    quantile = ranked.losses[place]
    if not shortfall:
        return quantile + _shift_by_weights(ranked, place, mass)
    beyond = (jnp.arange(len(ranked.losses)) < place) & jnp.isfinite(quantile)
    return (
        quantile + jnp.sum(ranked.weights * jnp.where(beyond, ranked.losses - quantile, 0)) / mass
    )


@compiled(4)
def _figures(losses: Array, weights: Array, tails: Array, slack: Array, shortfall: bool) -> Array:
    def of_column(column: Array) -> Array:
        ranked, slacks = _Ranked.of(column, weights), slack + 4 * eps(tails) * tails
        found = jax.vmap(lambda tail, room: _figure(ranked, tail, room, shortfall))(
            tails.ravel(), slacks.ravel()
        )
        return or_nan(~jnp.isnan(column).any(), found)

    found = jax.vmap(of_column, 1, 1)(losses.reshape(len(losses), -1))
    valid = jnp.all((weights >= 0) & (weights < jnp.inf)) & jnp.any(weights > 0)
    valid &= ((tails > 0) & (tails <= 1)).reshape(-1, 1)
    return or_nan(valid, found).reshape(tails.shape + losses.shape[1:])


def _tails(level: ArrayLike, dtype: np.dtype) -> tuple[Any, Any]:
    """1 - level, and how much of that the level's own rounding may have taken."""
    checked = as_real("level", level)
    if is_traced(checked):
        tails = jnp.where(checked > 0, 1 - checked, jnp.nan).astype(dtype)
        return tails, jnp.asarray(eps(checked) / 4, dtype)
    exact = np.asarray(level)
    if not np.all((exact > 0) & (exact < 1)):
        raise ValueError(f"level = {level!r} must lie strictly between 0 and 1, such as 0.99")
    # A Python number keeps its digits here, which it would lose in float32.
    return np.asarray(1 - exact.astype(float), dtype), np.asarray(eps(exact) / 4, dtype)


def _check_concrete(losses: np.ndarray, weights: np.ndarray, tails: Any) -> None:
    if np.isnan(losses).any():
        raise ValueError(f"{np.isnan(losses).sum()} of the losses are NaN")
    if not (np.all((weights >= 0) & (weights < np.inf)) and np.any(weights > 0)):
        raise ValueError("weights must be finite, none negative and not all 0")
    used = weights > 0
    largest = weights[used][losses[used].argmax(axis=0)].max(initial=0) / weights.sum(dtype=float)
    if not is_traced(tails) and tails.min(initial=1) < 0.999 * largest:
        warnings.warn(
            f"the level leaves a tail of {tails.min():.3g}, but the largest loss alone has "
            f"{largest:.3g} of the weight: the result is that loss, and likely too low. "
            "Use more rows, or those of sample_tail",
            RuntimeWarning,
            stacklevel=4,
        )


def _risk(losses: Any, level: ArrayLike, weights: Any, shortfall: bool) -> Array:
    values = gathered(as_real("losses", losses))
    if not values.ndim or not len(values):
        raise ValueError(f"losses has the shape {values.shape}; its first axis needs some rows")
    given = np.ones(len(values), values.dtype) if weights is None else weights
    counts = gathered(as_real("weights", given))
    if counts.shape != values.shape[:1]:
        raise ValueError(
            f"weights has the shape {counts.shape}; it needs one for each of {len(values)} rows"
        )
    tails, slack = _tails(level, values.dtype)
    if not is_traced((values, counts)):
        _check_concrete(np.asarray(values), np.asarray(counts), tails)
    return _figures(values, counts.astype(values.dtype), tails, slack, shortfall)


def value_at_risk(losses: ArrayLike, level: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The least of the losses that has at most 1 - level of the weight above it.

    Args:
        losses: One for each row, on the first axis. Further axes are separate losses.
        level: A number strictly between 0 and 1, or an array of them, whose axes come first.
        weights: One for each row, such as those of `sample_tail`. Only their ratios count.

    Examples:
        >>> float(lpjax.value_at_risk(jnp.arange(1.0, 101.0), 0.95))
        95.0
    """
    return _risk(losses, level, weights, shortfall=False)


def expected_shortfall(
    losses: ArrayLike, level: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """The mean of the worst 1 - level of the losses. The arguments are those of `value_at_risk`.

    Examples:
        >>> print(f"{lpjax.expected_shortfall(jnp.arange(1.0, 101.0), 0.95):.2f}")
        98.00
    """
    return _risk(losses, level, weights, shortfall=True)
