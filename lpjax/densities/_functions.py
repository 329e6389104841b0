"""The laws of the paper's objects V_p, Z and Y."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.blocks import map_rows
from lpjax._backend.compiling import compiled
from lpjax._backend.members import broadcasting
from lpjax._base.checks import MAX_DIM, as_count, as_points
from lpjax._base.frozen import as_parameter, cast
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._base.nest import Nest, check_tree
from lpjax._numerics.derivatives import edge_term
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.logsums import floored, safe_log
from lpjax._parametric import RadialLaw
from lpjax.densities._galambos import reciprocal_law
from lpjax.densities._outer_power import OuterPowerLaw
from lpjax.densities._reciprocal import ReciprocalLaw
from lpjax.generators import Extremal, Generator
from lpjax.generators._base import check_generator
from lpjax.measures import Measure
from lpjax.measures._base import check_measure
from lpjax.norms._counts import count_weights
from lpjax.norms._norm import norm_of


def _checked(law: RadialLaw, dim: int, has_valid_p: Array, values: Array) -> Array:
    return or_nan(has_valid_p & law.is_valid(dim) & law.has_margins(dim), values)


@compiled(2, 3)
@broadcasting(lambda p, v, dim, order: (dim, dim))
def _vp_cdf(p: Array, v: Array, dim: int, order: int) -> Array:
    # V <= v when at least N of the d - 1 uniforms are.
    at_most_k = jnp.cumsum(jnp.pad(count_weights(1 / p, order), (1, dim - order)))

    def rows(v: Array) -> Array:
        inside = (v[0] > 0) & (v[0] < 1)
        terms = jnp.exp(Extremal().log_terms(jnp.log(jnp.where(inside, v[0], 0.5)), dim - 1, dim))
        value = jnp.matmul(at_most_k[:dim], terms, precision="highest")
        from_zero = jnp.where(v[0] == 0, v[0], 0) * ((dim - 1) * at_most_k[1])
        return jnp.where(inside, value, jnp.clip(jnp.round(v[0]), 0, 1) + from_zero)

    return _checked(Extremal(), dim, AT_LEAST_ONE.contains(p), map_rows(rows, v, dim))


def vp_cdf(v: ArrayLike, p: ArrayLike, dim: int, *, order: int | None = None) -> Array:
    """P(V_p ≤ v) for each entry of v, or the paper's F_d^k(v) with `order=k`."""
    dim = as_count("dim", dim, 2, MAX_DIM)
    order = dim if order is None else as_count("order", order, 1, dim)
    points = as_points("v", v, None, Interval())
    return _vp_cdf(
        cast(as_parameter("p", p, AT_LEAST_ONE), points.dtype), points[..., None], dim, order
    )


def _survival_edge_derivatives(law: OuterPowerLaw, z: Array) -> Array:
    return map_rows(law.survival_edge_derivatives, z, law.dim)


@compiled()
@broadcasting(lambda _, z: (z.shape[-1], z.shape[-1]))
def _survival_function(model: tuple[Generator, Array | Nest], z: Array) -> Array:
    (generator, p), dim = model, z.shape[-1]
    law = OuterPowerLaw(generator, norm_of(p, dim), has_scale=True)

    def rows(z: Array) -> Array:
        beyond = jnp.any(z == jnp.inf, axis=0)
        return jnp.where(beyond, 0, law.survival(floored(safe_log(jnp.where(z == jnp.inf, 1, z)))))

    values = map_rows(rows, z, dim) + edge_term(_survival_edge_derivatives, (0,), law, z)
    return _checked(generator, dim, law.norm.is_valid(), values)


def survival_function(z: ArrayLike, generator: Generator, p: ArrayLike | Nest) -> Array:
    """P(Z > z) = φ(‖z‖_p) for the Z of `sample_survival`. The last axis of z is the dimension.

    `p` may be a `Nest`, which gives its nested norm. A negative coordinate counts as 0. At a
    coordinate of 0 the derivative is the one-sided one, or NaN where that is infinite.
    """
    points = as_points("z", z, None, Interval())
    dim = check_generator(generator, (1, *points.shape)[-1])
    generator.check_margins(dim)
    if isinstance(p, Nest):
        check_tree(p, dim)
    else:
        p = as_parameter("p", p, AT_LEAST_ONE)
    return _survival_function(cast((generator, p), points.dtype), points)


def _maxid_edge_derivatives(law: ReciprocalLaw, y: Array) -> Array:
    return map_rows(law.maxid_edge_derivatives, y, law.dim)


def _maxid_cost(model: tuple[Measure, Array], y: Array) -> tuple[int, int]:
    return reciprocal_law(model[0], model[1], y.shape[-1]).cdf_cost(), y.shape[-1]


@compiled()
@broadcasting(_maxid_cost)
def _maxid_cdf(model: tuple[Measure, Array], y: Array) -> Array:
    (measure, p), dim = model, y.shape[-1]
    law = reciprocal_law(measure, p, dim)

    def rows(y: Array) -> Array:
        log_y = jnp.where(
            y == jnp.inf, jnp.inf, jnp.log(jnp.where((y <= 0) | (y == jnp.inf), 1, y))
        )
        return jnp.where(jnp.any(y <= 0, axis=0), 0, jnp.exp(-law.exponent(log_y)))

    values = map_rows(rows, y, law.cdf_cost())
    values += edge_term(_maxid_edge_derivatives, (0,), law, y)
    return _checked(measure, dim, AT_LEAST_ONE.contains(p), values)


def maxid_cdf(y: ArrayLike, measure: Measure, p: ArrayLike) -> Array:
    """P(Y ≤ y) for the Y of `sample_maxid`. The last axis of y is the dimension.

    `NegativeLogistic` takes 10,000 columns. Any other measure takes 12, because its cdf is an
    alternating sum of 2^d terms, which also loses up to that many units in the last place.
    """
    points = as_points("y", y, None, Interval())
    dim = check_measure(measure, (1, *points.shape)[-1])
    measure.check_margins(dim)
    return _maxid_cdf(cast((measure, as_parameter("p", p, AT_LEAST_ONE)), points.dtype), points)
