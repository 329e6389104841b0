"""Algorithms 1 and 2 of Mai and Wang, line for line. `method="paper"` runs this code.

The numbers in the margin are the paper's lines. q is 1/p, the paper's θ, and values that can
overflow are kept as logs. `simulate_vp` and `simulate_y` draw one row from a stream.
`sample_vp` and `sample_y` map them over a batch.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend import loops
from lpjax._backend.compiling import compiled
from lpjax._backend.members import map_members
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import MAX_DIM, Shape, as_count, as_dtype, as_key, as_shape
from lpjax._base.exporting import exportable
from lpjax._base.frozen import as_parameter, cast
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.derivatives import without_derivatives_if
from lpjax._numerics.elementary import choose, or_nan
from lpjax._numerics.random import Stream
from lpjax.measures import Measure
from lpjax.measures._base import check_measure

__all__ = ["MaxIdSample", "Winners", "sample_vp", "sample_y", "simulate_vp", "simulate_y"]

MAX_POINTS = 2**31 - 2**16


def simulate_vp(stream: Stream, q: Array, dim: int, order: int) -> Array:
    """Algorithm 1. The count runs to step `order`, which gives F_d^order, and V_p at `dim`."""
    w = stream.uniform(np.arange(dim - 1))  # 2
    w = jnp.sort(w)  # 3
    w = jnp.append(w, jnp.ones(1, w.dtype))  # 4
    n = jnp.ones((), np.int32)  # 5

    def step(n: Array, j: Array) -> tuple[Array, None]:
        u = stream.uniform(dim + j)  # 8
        b = u * (j - 1).astype(q.dtype) < q * n.astype(q.dtype)  # 7, 9-11
        return n + b.astype(n.dtype), None  # 12

    n, _ = loops.scan(step, n, jnp.arange(2, order + 1, dtype=np.int32))  # 6
    return w[n - 1]  # 14


class Winners(NamedTuple):
    """For each coordinate of Y, its log and the parts of the point G⁻¹(arrival) V U^q that gave it.

    The paper keeps Y alone. A gradient needs the parts.
    """

    log_y: Array
    arrival: Array
    log_v: Array
    log_simplex: Array


class _State(NamedTuple):
    y: Winners
    t: Array
    log_eta: Array
    points: Array


def simulate_y(
    stream: Stream, measure: Measure, q: Array, dim: int, cap: Array
) -> tuple[Winners, Array, Array]:
    """Algorithm 2, ended early at `cap` points. It also returns `exact` and the points used."""
    ones = jnp.ones(dim, q.dtype)
    y = Winners(-jnp.inf * ones, ones, -ones, -ones)  # 2
    t = stream.exponential(0)  # 3
    log_eta = measure.log_radius(t, dim)  # 4

    def unfinished(state: _State) -> Array:
        return state.log_eta > state.y.log_y.min()  # 5

    def add_point(state: _State) -> _State:
        y, t, log_eta, points = state
        own = stream.split(points)
        xi = own.exponential(np.arange(dim))  # 6
        log_v = jnp.log(simulate_vp(own.split(0), q, dim, dim))  # 7
        log_simplex = jnp.log(xi / xi.sum())
        log_z = log_v + q * log_simplex  # 8
        point = Winners(log_eta + log_z, t, log_v, log_simplex)
        y = choose(point.log_y > y.log_y, point, y)  # 9-11
        t = t + stream.exponential(points + 1)  # 12
        log_eta = measure.log_radius(t, dim)  # 13
        return _State(y, t, log_eta, points + 1)

    start = _State(y, t, log_eta, jnp.zeros((), np.int32))
    end = loops.while_loop(lambda state: unfinished(state) & (state.points < cap), add_point, start)
    return end.y, ~unfinished(end), end.points  # 15


@exportable
class MaxIdSample(NamedTuple):
    """Draws of Y."""

    value: Array
    """Y, of shape `(*shape, dim)`. A row that is not exact is a lower bound."""
    exact: Array
    """For each row, whether it was finished within the cap."""
    points: Array
    """For each row, the number of Poisson points that it used."""


def _rows(simulate: Callable[..., Any], key: Array, model: Any, shape: tuple[int, ...]) -> Any:
    """`simulate(member, stream)` for each row, and each member if the model is a batch."""
    sizes, dtype = (*shape, *batch_shape_of(model)), jax.tree.leaves(model)[-1].dtype
    numbers = jnp.arange(math.prod(sizes), dtype=np.int32).reshape(sizes)
    streams = Stream.from_key(key, dtype).split(numbers)
    return map_members(lambda pair: simulate(*pair), (model, streams), None)


def _without_gradient(model: Any, value: Array) -> Array:
    """The count jumps as p moves, so the plain derivative of either algorithm is biased."""
    return without_derivatives_if(lambda _: jnp.array(True), model, value)


@compiled(2, 3)
def _sample_vp(key: Array, p: Array, dim: int, shape: tuple[int, ...]) -> Array:
    def row(p: Array, stream: Stream) -> Array:
        v = simulate_vp(stream, lax.stop_gradient(1 / p), dim, dim)
        return _without_gradient(p, or_nan(AT_LEAST_ONE.contains(p), v))

    return _rows(row, key, p, shape)


def sample_vp(
    key: Array, p: ArrayLike, dim: int, shape: Shape = (), *, dtype: DTypeLike | None = None
) -> Array:
    """V_p by Algorithm 1, with a gradient of NaN.

    `lpjax.sample_vp(..., method="paper")` gives the same values, and valid gradients.

    Examples:
        >>> v = lpjax.paper.sample_vp(jax.random.key(0), p=2.0, dim=2, shape=300)
        >>> round(float(jnp.mean(v == 1)), 1)  # The atom at 1 has the mass p^(1 - dim).
        0.5
    """
    power = cast(as_parameter("p", p, AT_LEAST_ONE), as_dtype(dtype))
    return _sample_vp(as_key(key), power, as_count("dim", dim, 2, MAX_DIM), as_shape(shape))


@compiled(2, 3, 4)
def _sample_y(
    key: Array, model: tuple[Measure, Array], dim: int, shape: tuple[int, ...], max_points: int
) -> MaxIdSample:
    def row(member: tuple[Measure, Array], stream: Stream) -> MaxIdSample:
        measure, p = lax.stop_gradient(member)
        valid = AT_LEAST_ONE.contains(p) & measure.is_valid(dim)
        cap = jnp.where(valid, max_points, 0).astype(np.int32)
        winners, exact, points = simulate_y(stream, measure, 1 / p, dim, cap)
        y = _without_gradient(member, or_nan(valid, jnp.exp(winners.log_y)))
        return MaxIdSample(y, exact & valid, points)

    return _rows(row, key, model, shape)


def sample_y(
    key: Array,
    measure: Measure,
    p: ArrayLike,
    dim: int,
    shape: Shape = (),
    *,
    max_points: int = 10_000,
    dtype: DTypeLike | None = None,
) -> MaxIdSample:
    """Y by Algorithm 2, with a gradient of NaN. A row that reaches `max_points` is not `exact`.

    `lpjax.sample_maxid(..., method="paper")` gives the same values, and valid gradients.

    Examples:
        >>> measure = lpjax.measures.NegativeLogistic()
        >>> y = lpjax.paper.sample_y(jax.random.key(0), measure, p=2.0, dim=3, shape=300)
        >>> y.value.shape, bool(y.exact.all())
        ((300, 3), True)
    """
    dim, cap = check_measure(measure, dim), as_count("max_points", max_points, 1, MAX_POINTS)
    model = cast((measure, as_parameter("p", p, AT_LEAST_ONE)), as_dtype(dtype))
    return _sample_y(as_key(key), model, dim, as_shape(shape), cap)
