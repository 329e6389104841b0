"""Runs a copula's kernels over rows, and settles the edges of the cube and bad values."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._base.compiling import compiled
from lpjax._numerics.blocks import map_rows, reduce_leading
from lpjax._numerics.derivatives import change_of, edge_term
from lpjax._numerics.elementary import at_least, at_most, inside_unit_interval, log1mexp, or_nan
from lpjax._numerics.meshes import on_own_rows
from lpjax._numerics.streams import Stream

if TYPE_CHECKING:
    from lpjax.copulas._base import Copula


COMPLEMENT_SLACK = 0.01
"""How far from 0 the log of u + (1 - u) may be, when the two come from separate formulas."""


def _in_cube(u: Array) -> Array:
    return reduce_leading(jnp.logical_and, (u >= 0) & (u <= 1))


def _within_frechet_bounds(value: Array, u: Array) -> Array:
    """Undo the rounding that passes a bound. On a margin the bounds meet, so it is exact."""
    u = lax.stop_gradient(u)
    least = reduce_leading(jnp.minimum, u)
    above = u > least[None]
    ties = reduce_leading(jnp.add, (~above).astype(u.dtype)) - 1
    lower = least - (reduce_leading(jnp.add, jnp.where(above, 1 - u, 0)) + ties * (1 - least))
    return at_most(at_least(lax.stop_gradient(value), lower), least) + change_of(value)


def _edge_slopes(copula: "Copula", u: Array) -> Array:
    return map_rows(copula._edge_slopes(), u, copula._cost("cdf"), copula._peak())


@compiled()
@on_own_rows
def cdf(copula: "Copula", u: Array) -> Array:
    kernel = copula._cdf()

    def rows(u: Array) -> Array:
        inside = jnp.where((u > 0) & (u < 1), u, jnp.where(u == 1, 1, jnp.full_like(u, 0.5)))
        value = _within_frechet_bounds(kernel(inside), inside)
        value = jnp.where(reduce_leading(jnp.logical_or, u == 0), 0, value)
        return jnp.where(_in_cube(u), value, jnp.nan)

    values = map_rows(rows, u, copula._cost("cdf"), copula._peak())
    return or_nan(copula.is_valid(), values + edge_term(_edge_slopes, (0, 1), copula, u))


@compiled()
@on_own_rows
def logpdf(copula: "Copula", u: Array) -> Array:
    kernel = copula._logpdf()

    def rows(u: Array) -> Array:
        inside = (u > 0) & (u < 1)
        value = jnp.where(
            reduce_leading(jnp.logical_and, inside), kernel(jnp.where(inside, u, 0.5)), -jnp.inf
        )
        return jnp.where(_in_cube(u), value, jnp.nan)

    return or_nan(
        copula.is_valid() & copula.has_density(),
        map_rows(rows, u, copula._cost("logpdf"), copula._peak()),
    )


@compiled()
def logpdf_from_logs(copula: "Copula", log_u: Array, log_complement: Array) -> Array:
    zeros = jnp.zeros_like(log_u + log_complement, copula.p.dtype)  # In the sharding of both.
    parts = [zeros + part.astype(zeros.dtype) for part in (log_u, log_complement)]
    return _logpdf_from_logs(copula, jnp.concatenate(parts, axis=-1))


@on_own_rows
def _logpdf_from_logs(copula: "Copula", logs: Array) -> Array:
    kernel, dim = copula._logpdf_from_logs(), copula.dim

    def rows(logs: Array) -> Array:
        lower = logs[:dim] < logs[dim:]
        smaller = jnp.where(lower, logs[:dim], logs[dim:])
        edge = jnp.minimum(logs[:dim], logs[dim:]) == -jnp.inf
        valid = edge | (jnp.abs(jnp.logaddexp(logs[:dim], logs[dim:])) <= COMPLEMENT_SLACK)
        smaller = jnp.where(valid & ~edge, smaller, -math.log(2))
        larger = log1mexp(smaller)
        pairs = [jnp.where(lower, smaller, larger), jnp.where(lower, larger, smaller)]
        value = jnp.where(
            reduce_leading(jnp.logical_or, edge), -jnp.inf, kernel(jnp.concatenate(pairs))
        )
        return jnp.where(reduce_leading(jnp.logical_and, valid), value, jnp.nan)

    return or_nan(
        copula.is_valid() & copula.has_density(),
        map_rows(rows, logs, 2 * copula._cost("logpdf"), copula._peak()),
    )


@compiled(2)
@on_own_rows
def transform(copula: "Copula", values: Array, given: int | None) -> Array:
    """Rosenblatt's transform for None, or else its inverse after the first `given` coordinates."""
    kernel = copula._rosenblatt() if given is None else copula._complete(given)

    def rows(values: Array) -> Array:
        valid = _in_cube(values)
        result = kernel(inside_unit_interval(jnp.where(valid, values, 0.5)))
        return jnp.where(valid, inside_unit_interval(result), jnp.nan)

    return or_nan(
        copula.is_valid() & copula.has_density(),
        map_rows(rows, values, copula._cost("step"), copula._peak()),
    )


@compiled(3, 4)
def sample_conditional(
    copula: "Copula",
    key: Array,
    given: list[Array],
    columns: tuple[int, ...],
    shape: tuple[int, ...],
) -> Array:
    free = [column for column in range(copula.dim) if column not in columns]
    streams = Stream.from_key(key, copula.p.dtype).split(jnp.arange(math.prod(shape))[:, None])
    uniforms = streams.uniform(np.arange(len(free))).reshape(*shape, len(free))
    # A traced value that is 0 or 1, if only by rounding, cannot raise an error.
    given = [jnp.where((value > 0) & (value < 1), value, jnp.nan) for value in given]
    # These zeros have the sharding of the given values, and hand it to every column.
    zeros = sum(map(jnp.zeros_like, given), jnp.zeros(shape, uniforms.dtype))[..., None]
    fixed, uniforms = [zeros + value[..., None] for value in given], zeros + uniforms
    # The law is exchangeable, so the given coordinates can go first.
    rows = transform(copula, jnp.concatenate([*fixed, uniforms], axis=-1), max(len(columns), 1))
    return rows[..., np.argsort([*columns, *free])]


@compiled()
def tau(copula: "Copula") -> Array:
    return or_nan(copula.is_valid(), copula._tau())


@compiled()
def tail_dependence(copula: "Copula") -> tuple[Array, Array]:
    lower, upper = copula._tail_dependence()
    return or_nan(copula.is_valid(), lower), or_nan(copula.is_valid(), upper)


@compiled()
def p_for_tau(copula: "Copula", target: Array) -> tuple[Array, Array]:
    """The p with this tau, or NaN, and the least tau that any p gives."""
    p, least = copula._p_for_tau(target)
    slack = 8 * jnp.finfo(p.dtype).eps
    above = target > least if copula.p_range.low_open else target >= least - slack
    return or_nan(copula.is_valid() & above & (target < 1), p), least
