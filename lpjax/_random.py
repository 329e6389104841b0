"""The paper's objects as pure functions, in the manner of `jax.random`.

Arrays of parameters make a batch, whose axes follow `shape` in each result.
"""

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend.compiling import compiled
from lpjax._backend.members import map_members
from lpjax._base.checks import MAX_DIM, Method, Shape, as_count, as_method
from lpjax._base.frozen import as_parameter
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._base.nest import Nest, check_tree
from lpjax._numerics.elementary import or_nan
from lpjax.generators import Generator
from lpjax.generators._base import check_generator
from lpjax.gradients._pathwise import draw
from lpjax.measures import Measure
from lpjax.measures._base import check_measure
from lpjax.norms._counts import count_weights
from lpjax.paper import MaxIdSample
from lpjax.sampling._flat import SphereSampler, VpSampler
from lpjax.sampling._lanes import MaxId
from lpjax.sampling._maxid import MaxIdSampler, as_max_points
from lpjax.sampling._nested import survival_sampler
from lpjax.sampling._sampler import Output


@compiled(1)
def _vp_weights(p: Array, dim: int) -> Array:
    def of_one(p: Array) -> Array:
        return or_nan(AT_LEAST_ONE.contains(p), count_weights(1 / p, dim))

    return map_members(of_one, p, (dim, dim))


def vp_weights(p: ArrayLike, dim: int) -> Array:
    """P(N = 1), ..., P(N = dim) for the count N of Algorithm 1, at a cost of O(dim²).

    Given N, V_p is Beta(N, dim - N), or 1 if N = dim.
    """
    return _vp_weights(as_parameter("p", p, AT_LEAST_ONE), as_count("dim", dim, 2, MAX_DIM))


def sample_vp(
    key: Array,
    p: ArrayLike,
    dim: int,
    shape: Shape = (),
    *,
    order: int | None = None,
    method: Method = "auto",
    dtype: DTypeLike | None = None,
    start: int | Array = 0,
) -> Array:
    """Draw V_p, the factor in (0, 1] with E (1 - x/V^p)₊^(d-1) = (1 - x^(1/p))₊^(d-1).

    The result has the shape `(*shape, *p.shape)`. With `order=k`, from 1 to `dim`, the count stops
    at step k and the law is the paper's F_d^k.

    Examples:
        >>> v = lpjax.sample_vp(jax.random.key(0), p=2.0, dim=2, shape=300)
        >>> v.shape, round(float(jnp.mean(v == 1)), 1)  # The atom at 1 has the mass p^(1 - dim).
        ((300,), 0.5)
    """
    dim = as_count("dim", dim, 2, MAX_DIM)
    order = dim if order is None else as_count("order", order, 1, dim)
    sampler = VpSampler(dim, order, as_method(method))
    return draw(sampler, as_parameter("p", p, AT_LEAST_ONE), key, shape, dtype, start)[0]


def sample_sphere(
    key: Array,
    p: ArrayLike,
    dim: int,
    shape: Shape = (),
    *,
    dtype: DTypeLike | None = None,
    start: int | Array = 0,
) -> Array:
    """Draw ξ/‖ξ‖_p, with ξ_j^p independent Gamma(1/p): a positive vector of p-norm 1.

    Times a radius, it gives every density that is a function of the p-norm.
    """
    sampler = SphereSampler(as_count("dim", dim, 2, MAX_DIM))
    return draw(sampler, as_parameter("p", p, AT_LEAST_ONE), key, shape, dtype, start)[0]


def sample_survival(
    key: Array,
    generator: Generator,
    p: ArrayLike | Nest,
    dim: int,
    shape: Shape = (),
    *,
    method: Method = "auto",
    dtype: DTypeLike | None = None,
    start: int | Array = 0,
) -> Array:
    """Draw Z with P(Z > z) = φ(‖z‖_p). A `Nest` of `dim` columns in place of p gives its norm.

    With a very heavy tail, such as Clayton's for large theta, Z can pass the largest float and is
    then inf. A copula's `sample` works in logs and does not overflow.

    Examples:
        >>> generator = lpjax.generators.Extremal()
        >>> z = lpjax.sample_survival(jax.random.key(0), generator, p=2.0, dim=2, shape=300)
        >>> z.shape, round(float(jnp.linalg.norm(z, axis=1).max()), 3)  # φ is 0 from 1 on.
        ((300, 2), 1.0)
    """
    dim, method = check_generator(generator, dim), as_method(method)
    if isinstance(p, Nest):
        check_tree(p, dim)
    power = p if isinstance(p, Nest) else as_parameter("p", p, AT_LEAST_ONE)
    sampler, model = survival_sampler(generator, power, dim, method, Output())
    return draw(sampler, model, key, shape, dtype, start)[0]


def sample_maxid(
    key: Array,
    measure: Measure,
    p: ArrayLike,
    dim: int,
    shape: Shape = (),
    *,
    max_points: int | None = None,
    method: Method = "auto",
    dtype: DTypeLike | None = None,
    start: int | Array = 0,
) -> MaxIdSample:
    """Draw Y, the coordinatewise maximum of the Poisson points G⁻¹(Γ_k) V_k U_k^(1/p).

    A row that needs more than `max_points` points stops there with `exact` false; it is never
    redrawn. The default cap comes from the model, and a row passes it with a probability below
    1e-18 unless the model needs more than 2^24 points.

    Examples:
        >>> measure = lpjax.measures.NegativeLogistic()
        >>> y = lpjax.sample_maxid(jax.random.key(0), measure, p=2.0, dim=2, shape=300)
        >>> y.value.shape, bool(y.exact.all())
        ((300, 2), True)
    """
    sampler = MaxIdSampler(
        check_measure(measure, dim), as_method(method), as_max_points(max_points)
    )
    p = as_parameter("p", p, AT_LEAST_ONE)
    value, flags = draw(sampler, MaxId(measure, p), key, shape, dtype, start)
    return MaxIdSample(value, *flags)
