"""Runs a copula's kernels over rows, and settles the edges of the cube and bad values."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.blocks import Kernel, Layout, map_rows, reduce_leading
from lpjax._backend.compiling import compiled
from lpjax._backend.members import Cost, broadcasting, map_members, member_cost
from lpjax._backend.similar_sizes import from_similar_size
from lpjax._base.batches import batch_shape_of, like_a_member
from lpjax._numerics.derivatives import edge_term, refusal, tangent_only
from lpjax._numerics.elementary import (
    at_least,
    at_most,
    inside_unit_interval,
    log1mexp,
    or_nan,
    reported_to_checkify,
    tiny,
)
from lpjax._numerics.logsums import Tails
from lpjax.densities._partials import limits
from lpjax.gradients._rules import SmoothRule
from lpjax.sampling._noise import conditional_uniforms

if TYPE_CHECKING:
    from lpjax.copulas._base import Copula


COMPLEMENT_SLACK = 0.01
"""How far from 0 the log of u + (1 - u) may be, when the two come from separate formulas."""

Given = tuple[int, ...] | None
"""The columns that stay while the others become quantiles, or None for Rosenblatt's transform."""


def _if_valid(copula: "Copula", values: Array) -> Array:
    return or_nan(reported_to_checkify(copula.is_valid()), values)


def _in_cube(u: Array) -> Array:
    return reduce_leading(jnp.logical_and, (u >= 0) & (u <= 1))


def _within_frechet_bounds(value: Array, u: Array) -> Array:
    """Undo the rounding that passes a bound. On a margin the bounds meet, so it is exact."""
    u = lax.stop_gradient(u)
    least = reduce_leading(jnp.minimum, u)
    above = u > least[None]
    ties = reduce_leading(jnp.add, (~above).astype(u.dtype)) - 1
    lower = least - (reduce_leading(jnp.add, jnp.where(above, 1 - u, 0)) + ties * (1 - least))
    return at_most(at_least(lax.stop_gradient(value), lower), least) + tangent_only(value)


def _edge_derivatives(copula: "Copula", u: Array) -> Array:
    return map_rows(copula.edge_slopes_kernel, u, *copula._row_cost("cdf"))


def _map_density(copula: "Copula", kernel: Kernel, rows: Array, purpose: str) -> Array:
    values = map_rows(kernel, rows, *copula._row_cost(purpose))
    return or_nan(reported_to_checkify(copula.is_valid()) & copula.has_density(), values)


def _broadcasting(purpose: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    return broadcasting(lambda copula, *_: copula._row_cost(purpose))


def _for_any_size(purpose: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """For a compiled function of a copula, its rows and static arguments."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        @functools.wraps(function)
        def run(copula: "Copula", u: Array, *static: Any) -> Array:
            def part(shape: tuple[int, ...], first: int) -> Array:
                rows = np.asarray(u).reshape(-1, copula.dim)
                index = np.arange(first, first + math.prod(shape)).reshape(shape)
                return function(copula, rows.take(index, axis=0, mode="clip"), *static)

            if batch_shape_of(copula):
                return function(copula, u, *static)
            program = (function, jax.tree.structure(copula), u.dtype, static)
            whole = functools.partial(function, copula, u, *static)
            sizes = (u.shape[:-1], copula.dim, copula._row_cost(purpose)[0])
            return from_similar_size(program, (copula, u), *sizes, whole, part)

        return run

    return decorate


@_for_any_size("cdf")
@compiled()
@_broadcasting("cdf")
def cdf(copula: "Copula", u: Array) -> Array:
    def rows(u: Array) -> Array:
        inside = jnp.where((u > 0) & (u < 1), u, jnp.where(u == 1, 1, jnp.full_like(u, 0.5)))
        value = _within_frechet_bounds(copula.cdf_kernel(inside), inside)
        value = jnp.where(reduce_leading(jnp.logical_or, u == 0), 0, value)
        return jnp.where(_in_cube(u), value, jnp.nan)

    values = map_rows(rows, u, *copula._row_cost("cdf"))
    return _if_valid(copula, values + edge_term(_edge_derivatives, (0, 1), copula, u))


@_for_any_size("logpdf")
@compiled()
@_broadcasting("logpdf")
def logpdf(copula: "Copula", u: Array) -> Array:
    setup = copula._density_setup()

    def rows(u: Array) -> Array:
        inside = (u > 0) & (u < 1)
        value = copula.logpdf_kernel(jnp.where(inside, u, 0.5), **setup)
        value = jnp.where(reduce_leading(jnp.logical_and, inside), value, -jnp.inf)
        return jnp.where(_in_cube(u), value, jnp.nan)

    return _map_density(copula, rows, u, "logpdf")


@compiled()
def logpdf_from_logs(copula: "Copula", log_u: Array, log_complement: Array) -> Array:
    zeros = jnp.zeros_like(log_u + log_complement)  # In the shape and sharding of both.
    return _logpdf_from_logs(copula, jnp.concatenate([zeros + log_u, zeros + log_complement], -1))


def read_logs(log_u: Array, log_complement: Array) -> tuple[Tails, Array]:
    """Points from the smaller log of each pair, and which pairs are valid. An edge becomes 1/2."""
    lower = log_u < log_complement
    edge = jnp.minimum(log_u, log_complement) == -jnp.inf
    valid = edge | (jnp.abs(jnp.logaddexp(log_u, log_complement)) <= COMPLEMENT_SLACK)
    smaller = jnp.where(valid & ~edge, jnp.where(lower, log_u, log_complement), -math.log(2))
    larger = log1mexp(smaller)
    return Tails(jnp.where(lower, smaller, larger), jnp.where(lower, larger, smaller)), valid


@_broadcasting("logpdf")
def _logpdf_from_logs(copula: "Copula", logs: Array) -> Array:
    setup, dim = copula._density_setup(), copula.dim

    def rows(logs: Array) -> Array:
        points, valid = read_logs(logs[:dim], logs[dim:])
        value = copula.logpdf_from_logs_kernel(*points, **setup)
        edge = jnp.minimum(logs[:dim], logs[dim:]) == -jnp.inf
        value = jnp.where(reduce_leading(jnp.logical_or, edge), -jnp.inf, value)
        return jnp.where(reduce_leading(jnp.logical_and, valid), value, jnp.nan)

    return _map_density(copula, rows, logs, "logpdf")


@_for_any_size("conditional")
@compiled(2, 3)
@_broadcasting("conditional")
def _transform(copula: "Copula", values: Array, given: Given, closed: bool) -> Array:
    setup, (inner, flip) = copula._density_setup(), copula.unflipped()
    flipped = np.isin(np.arange(copula.dim), flip)[:, None]

    def open_rows(values: Array) -> Array:
        inside = inside_unit_interval(values)
        if given is None:
            return inside_unit_interval(copula.rosenblatt_kernel(inside, **setup))
        return inside_unit_interval(copula.conditional_kernel(inside, given, **setup))

    def closed_rows(values: Array) -> Array:
        effects = lax.stop_gradient(inner)._partials().edge_effects()
        low, high = flipped.astype(values.dtype), (~flipped).astype(values.dtype)
        zero, one, idle = limits(effects, values == low, values == high, given is not None)
        # A level of 1/2, or a u next to 1, keeps the row inside any support.
        values = jnp.where(idle, high if given is None else 0.5, values)
        # For a flipped column the least float would overflow the derivatives.
        result = open_rows(jnp.where(flipped & (values == 0), tiny(values) ** 0.4, values))
        return jnp.where(zero, low, jnp.where(one, high, result))

    def rows(values: Array) -> Array:
        valid = _in_cube(values)
        result = (closed_rows if closed else open_rows)(jnp.where(valid, values, 0.5))
        return jnp.where(valid, result, jnp.nan)

    return _map_density(copula, rows, values, "conditional")


def transform(copula: "Copula", values: Array, given: Given) -> Array:
    """Rosenblatt's transform for None, or its inverse for (0,). Both take the limit at 0 and 1."""
    return _transform(copula, values, given, True)


@compiled(3, 4, 5)
def sample_conditional(
    copula: "Copula",
    key: Array,
    given: list[Array],
    columns: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Array:
    free = [column for column in range(copula.dim) if column not in columns]
    uniforms = conditional_uniforms(key, math.prod(shape), len(free), dtype)
    uniforms = uniforms.reshape(*shape, len(free))
    # A traced value that is 0 or 1, if only by rounding, cannot raise an error.
    given = [jnp.where((value > 0) & (value < 1), value, jnp.nan) for value in given]
    # These zeros have the sharding of the given values, and hand it to every column.
    zeros = sum(map(jnp.zeros_like, given), jnp.zeros(shape, dtype))[..., None]
    parts = [zeros + value[..., None] for value in given] + [zeros + uniforms]
    values = jnp.concatenate(parts, axis=-1)[..., np.argsort([*columns, *free])]
    return _transform(copula, values, tuple(sorted(columns)) or (0,), False)


def _cost_from_uniforms(copula: "Copula", v: Array) -> Cost:
    sampler, model = like_a_member(copula)._smooth()
    return sampler.noise_dim, sampler.rays.peak(model.generator)


@compiled()
@broadcasting(_cost_from_uniforms)
def from_uniforms(copula: "Copula", v: Array) -> Array:
    sampler, model = copula._smooth()
    model = jax.tree.map(jnp.add, model, refusal(SmoothRule(sampler).lacks_derivative, model))
    shared = sampler.prepare(model)

    def rows(v: Array) -> Array:
        valid = _in_cube(v)
        inside = inside_unit_interval(jnp.where(valid, v, 0.5))
        u = sampler.finish(model, sampler.log_z(model, shared, (inside, 1 - inside), 2))
        u = lax.stop_gradient(inside_unit_interval(u)) + tangent_only(u)
        return or_nan(valid, Layout(copula.dim).columns_first(u))

    return _if_valid(copula, map_rows(rows, v, *_cost_from_uniforms(copula, v)))


def summary_cost(copula: "Copula") -> Cost:
    """Of one member's tau, which may be a matrix or take a grid."""
    return member_cost(copula, 2, 1, (copula.dim, max(copula.dim**2, 2**13)))


@compiled()
def tau(copula: "Copula") -> Array:
    def of_one(one: "Copula") -> Array:
        return _if_valid(one, jnp.asarray(one.tau_formula()) * 1.0)

    return map_members(of_one, copula, summary_cost(copula))


@compiled()
def tail_dependence(copula: "Copula") -> tuple[Array, Array]:
    def of_one(one: "Copula") -> tuple[Array, ...]:
        return tuple(_if_valid(one, jnp.asarray(x) * 1.0) for x in one.tail_dependence_formula())

    return map_members(of_one, copula, summary_cost(copula))
