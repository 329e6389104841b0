"""The likelihood of rows with censored values, and the survival function."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._backend import loops
from lpjax._backend.blocks import map_rows
from lpjax._backend.compiling import compiled
from lpjax._backend.members import Cost, broadcasting
from lpjax._backend.tuning import default_tuning
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import MAX_COSTLY, Sides, as_codes, costly_counts, is_traced
from lpjax._numerics.derivatives import edge_term, tangent_only
from lpjax._numerics.elementary import at_most, or_nan, reported_to_checkify
from lpjax._numerics.logsums import LOG_ZERO, Tails, unfloored
from lpjax.copulas._evaluation import read_logs
from lpjax.densities import _orthant as orthant
from lpjax.densities._boxes import log_mass, log_mass_by_differences, most_points

if TYPE_CHECKING:
    from lpjax.copulas._base import Copula

# Points in one round. Each member of a batch fills its own rounds, and may have few rows.
_MOST_AT_ONCE, _A_ROW = 1024, 16


def _read(values: Array, dim: int) -> tuple[Tails, Array, Array, Array]:
    """From u or its two logs: harmless points, and which are 0, 1 or no number in between."""
    if len(values) > dim:
        points, valid = read_logs(values[:dim], values[dim:])
        return points, values[:dim] == -jnp.inf, values[dim:] == -jnp.inf, ~valid
    points = Tails.of(jnp.where((values > 0) & (values < 1), values, 0.5))
    return points, values == 0, values == 1, ~((values >= 0) & (values <= 1))


def _kernel(copula: "Copula", sides: Sides, size: int) -> Callable[[Array], Array]:
    (inner, flip), dim = copula.unflipped(), copula.dim
    law, flipped = inner._partials(), np.isin(np.arange(dim), flip)[:, None]

    def rows(packed: Array) -> Array:
        (points, at_zero, at_one, bad), codes = _read(packed[:-dim], dim), packed[-dim:]
        # A value that lies below 1, or above 0, could be anything.
        missing = jnp.where(codes < 0, at_one, (codes > 0) & at_zero)
        uncensored, costly = codes == 0, ~missing & (codes == np.where(flipped, -1, 1))
        scaled = law.log_scale(points.flipped(flipped))
        log_z = jnp.where(missing, LOG_ZERO, scaled)
        empty = jnp.any((at_zero | at_one) & ~missing, axis=0)
        bad = jnp.any(bad | ~(uncensored | (jnp.abs(codes) == 1)), axis=0)
        if sides.differences:
            value = log_mass_by_differences(law, log_z, uncensored, costly, sides)
        elif sides.costly:
            value = log_mass(
                law, log_z, uncensored, costly & ~(empty | bad), sides.uncensored, size
            )
        else:
            value = (
                law.log_any(log_z, uncensored) if sides.uncensored else law.log_cdf(log_z)
            ).value
        if sides.uncensored:
            value -= jnp.sum(jnp.where(uncensored, law.log_margins(scaled), 0), axis=0)
        return jnp.where(bad, jnp.nan, jnp.where(empty, -jnp.inf, unfloored(value)))

    return rows


def _integral_kernel(copula: "Copula") -> Callable[[Array], Array]:
    """For rows that are costly in every column."""
    inner: Any = copula.unflipped()[0]
    dim, theta = copula.dim, getattr(inner.generator, "theta", None)
    flipped = np.isin(np.arange(dim), copula.unflipped()[1])[:, None]
    integral = orthant.log_orthant(theta, inner.p)

    @loops.recomputed
    def row(inputs: tuple[Array, Array]) -> Array:
        return loops.cond(inputs[1], lambda: integral(inputs[0]), lambda: jnp.zeros_like(inner.p))

    def rows(packed: Array) -> Array:
        points, at_zero, at_one, bad = _read(packed[:-dim], dim)
        missing, bad = jnp.where(flipped, at_one, at_zero), bad.any(axis=0)
        empty = jnp.any((at_zero | at_one) & ~missing, axis=0)
        log_x = inner.generator.log_inverse_from_logs(*points.flipped(flipped), dim)
        wanted = ~(bad | empty | missing.all(axis=0))
        log_x = jnp.where(missing & wanted, orthant.SURE, log_x)
        value = jnp.where(empty, -jnp.inf, lax.map(row, (log_x.T, wanted)))
        return or_nan(jnp.asarray(theta is None or theta >= 0), jnp.where(bad, jnp.nan, value))

    return rows


def _row_cost(copula: "Copula", packed: Array, sides: Sides | None, _: int) -> Cost:
    if sides is None:
        # Members take turns, since each row has loops of its own.
        return default_tuning().block, copula.dim
    cost, peak = copula.unflipped()[0]._row_cost("logpdf" if sides.uncensored else "survival")
    return (cost, peak) if not sides.costly else (_A_ROW * cost, _A_ROW * (peak + 16 * copula.dim))


@broadcasting(_row_cost)
def _of_packed(copula: "Copula", packed: Array, sides: Sides | None, at_once: int) -> Array:
    if sides is None:
        return or_nan(
            reported_to_checkify(copula.is_valid()),
            map_rows(_integral_kernel(copula), packed, copula.dim),
        )
    inner, tuning = copula.unflipped()[0], default_tuning()
    cost, peak = inner._row_cost("logpdf" if sides.uncensored else "survival")
    size = max(1, min(tuning.block // cost, tuning.room // peak, at_once))
    if sides.costly:
        # A block's points are counted in 32 bits, and each slot meets every column.
        peak = max(peak, most_points(copula.dim) // 32, 16 * copula.dim)
        size = max(1, min(size, tuning.room // (16 * copula.dim)))
    values = map_rows(_kernel(copula, sides, size), packed, cost, peak)
    return or_nan(
        reported_to_checkify(copula.is_valid()) & (copula.has_density() | (not sides.uncensored)),
        values,
    )


@compiled(3)
def logpdf(copula: "Copula", points: tuple[Array, ...], codes: Array, sides: Sides | None) -> Array:
    """`points` holds u, or its two logs. For sides of None, see `by_best_route`."""
    parts = [*points, codes.astype(jnp.result_type(*points))]
    zeros = sum(map(jnp.zeros_like, parts))  # In the shape and sharding of them all.
    packed = jnp.concatenate([zeros + part for part in parts], axis=-1)
    return _of_packed(copula, packed, sides, _A_ROW if batch_shape_of(copula) else _MOST_AT_ONCE)


def _unknown_derivatives(copula: "Copula", u: Array) -> Array:
    return jnp.full_like(u, math.nan)


@compiled(2)
def survival(copula: "Copula", u: Array, sides: Sides | None) -> Array:
    value = jnp.exp(logpdf(copula, (u,), jnp.ones((), u.dtype), sides))
    # Undo the rounding that passes a margin.
    bounded = at_most(value, jnp.min(1 - u, axis=-1))
    return (
        lax.stop_gradient(bounded)
        + tangent_only(value)
        + edge_term(_unknown_derivatives, (0, 1), copula, u)
    )


def censored_logpdf(copula: "Copula", points: tuple[Array, ...], censored: ArrayLike) -> Array:
    codes = as_codes(censored, points[0].shape)

    def function(points: tuple[Array, ...], sides: Sides | None) -> Array:
        if sides and sides.uncensored:
            copula.check_density("logpdf")
        return logpdf(copula, points, codes, sides)

    return by_best_route(function, copula, points, codes)


def has_integral(copula: "Copula") -> Any:
    """For each member, whether an integral over the frailty gives P(U > u), taken without flips."""
    law = getattr(copula.unflipped()[0], "radial_law", None)
    return orthant.has_gamma_frailty(law) & (copula.dim <= orthant.MAX_DIM)


def by_best_route(
    function: Callable[[tuple[Array, ...], Sides | None], Array],
    copula: "Copula",
    points: tuple[Array, ...],
    codes: Any,
) -> Array:
    """`function(points, sides)`, where None asks for the integral over the frailty.

    That takes over where differences are too many, or where a concrete result has lost its digits.
    """
    dim, flip = copula.dim, copula.unflipped()[1]
    served = not is_traced(codes) and has_integral(copula) & (
        costly_counts(codes, dim, flip) == dim
    )
    if dim > MAX_COSTLY and np.all(served):
        return function(points, None)
    value = function(points, Sides.of(codes, dim, flip))
    if not np.any(served) or is_traced(value) or not value.is_fully_addressable:
        return value
    lost = served & np.isnan(np.asarray(value))
    if not lost.any() or not (lost & ~np.isnan(np.asarray(points[0])).any(axis=-1)).any():
        return value
    # A row of NaN costs nothing.
    again = tuple(jnp.where(lost[..., None], part, jnp.nan) for part in points)
    return jnp.where(lost, function(again, None), value)
