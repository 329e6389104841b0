"""The laws of the paper's objects V_p, Z and Y."""

import functools

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.blocks import map_rows, on_own_rows
from lpjax._backend.compiling import compiled
from lpjax._base.checks import MAX_DIM, as_count, as_points
from lpjax._base.frozen import RadialLaw, as_parameter, cast
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._base.nest import Nest, check_tree, powers_of
from lpjax._numerics.derivatives import edge_term
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.logsums import floored, safe_log
from lpjax.densities import _edges as edges
from lpjax.densities import _outer_power as outer_power
from lpjax.densities._maxid import law_of
from lpjax.densities._nested import NestedLaw
from lpjax.generators import Extremal, Generator
from lpjax.generators._base import check_generator
from lpjax.measures import Measure
from lpjax.measures._base import check_measure
from lpjax.norms._counts import count_weights
from lpjax.norms._trees import tree_of


def _checked(core: RadialLaw, p: Array, dim: int, values: Array) -> Array:
    return or_nan(AT_LEAST_ONE.contains(p) & core.is_valid(dim) & core.has_margins(dim), values)


@compiled(2, 3)
@on_own_rows
def _vp_cdf(p: Array, v: Array, dim: int, order: int) -> Array:
    # V <= v when at least N of the d - 1 uniforms are.
    at_most_k = jnp.cumsum(jnp.pad(count_weights(1 / p, order), (1, dim - order)))

    def rows(v: Array) -> Array:
        inside = (v[0] > 0) & (v[0] < 1)
        terms = jnp.exp(Extremal().log_terms(jnp.log(jnp.where(inside, v[0], 0.5)), dim - 1, dim))
        value = jnp.matmul(at_most_k[:dim], terms, precision="highest")
        from_zero = jnp.where(v[0] == 0, v[0], 0) * ((dim - 1) * at_most_k[1])
        return jnp.where(inside, value, jnp.clip(jnp.round(v[0]), 0, 1) + from_zero)

    return _checked(Extremal(), p, dim, map_rows(rows, v, dim))


def vp_cdf(v: ArrayLike, p: ArrayLike, dim: int, *, order: int | None = None) -> Array:
    """P(V_p ≤ v) for each entry of v, or the paper's F_d^k(v) with `order=k`."""
    dim = as_count("dim", dim, 2, MAX_DIM)
    order = dim if order is None else as_count("order", order, 1, dim)
    points = as_points("v", v, None, Interval())
    return _vp_cdf(
        cast(as_parameter("p", p, AT_LEAST_ONE), points.dtype), points[..., None], dim, order
    )


def _nested_law(generator: Generator, tree: Nest) -> NestedLaw:
    shape = tree_of(tree.outline)
    return NestedLaw(generator, shape, shape.powers(powers_of(tree)))


def _survival_slopes(model: tuple[Generator, Array | Nest], z: Array) -> Array:
    generator, p = model
    if isinstance(p, Nest):
        blocks_of = _nested_law(generator, p).blocks
    else:
        blocks_of = functools.partial(edges.Blocks.flat, generator, p)
    return map_rows(functools.partial(edges.survival, generator, blocks_of), z, z.shape[-1])


def _maxid_slopes(measure: Measure, y: Array) -> Array:
    return map_rows(functools.partial(edges.maxid, measure), y, y.shape[-1])


@compiled()
@on_own_rows
def _survival_function(model: tuple[Generator, Array | Nest], z: Array) -> Array:
    generator, p = model
    if isinstance(p, Nest):
        survival = _nested_law(generator, p).survival
        least = or_nan(tree_of(p.outline).is_valid(powers_of(p)), p.p)
    else:
        survival, least = functools.partial(outer_power.survival, generator, p), p

    def rows(z: Array) -> Array:
        beyond = jnp.any(z == jnp.inf, axis=0)
        return jnp.where(beyond, 0, survival(floored(safe_log(jnp.where(z == jnp.inf, 1, z)))))

    values = map_rows(rows, z, z.shape[-1]) + edge_term(_survival_slopes, (0,), model, z)
    return _checked(generator, least, z.shape[-1], values)


def survival_function(z: ArrayLike, generator: Generator, p: ArrayLike | Nest) -> Array:
    """P(Z > z) = φ(‖z‖_p) for the Z of `sample_survival`. The last axis of z is the dimension."""
    points = as_points("z", z, None, Interval())
    dim = check_generator(generator, (1, *points.shape)[-1])
    generator.check_margins(dim)
    if isinstance(p, Nest):
        check_tree(p, dim)
    else:
        p = as_parameter("p", p, AT_LEAST_ONE)
    return _survival_function(cast((generator, p), points.dtype), points)


@compiled()
@on_own_rows
def _maxid_cdf(model: tuple[Measure, Array], y: Array) -> Array:
    (measure, p), dim = model, y.shape[-1]
    law = law_of(measure, p, dim)

    def rows(y: Array) -> Array:
        log_y = jnp.where(
            y == jnp.inf, jnp.inf, jnp.log(jnp.where((y <= 0) | (y == jnp.inf), 1, y))
        )
        return jnp.where(jnp.any(y <= 0, axis=0), 0, law.cdf(log_y))

    values = map_rows(rows, y, law.cdf_cost())
    return _checked(measure, p, dim, values + edge_term(_maxid_slopes, (0,), measure, y))


def maxid_cdf(y: ArrayLike, measure: Measure, p: ArrayLike) -> Array:
    """P(Y ≤ y) for the Y of `sample_maxid`. The last axis of y is the dimension."""
    points = as_points("y", y, None, Interval())
    dim = check_measure(measure, (1, *points.shape)[-1])
    measure.check_margins(dim)
    return _maxid_cdf(cast((measure, as_parameter("p", p, AT_LEAST_ONE)), points.dtype), points)
