"""The building blocks, against Python integers, NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from lpjax._backend import logarithm, tuning
from lpjax._numerics import elementary, random
from lpjax.measures import FromTail, Harmonic
from lpjax.sampling._largest_first import Envelope
from tests.support import laws
from tests.support.stats import assert_distribution, assert_mean

pytestmark = pytest.mark.quick

DTYPES = pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")], ids=str)


def row_streams(count, dtype):
    return random.Stream.from_key(jax.random.key(5), dtype).split(np.arange(count))


@DTYPES
@pytest.mark.parametrize("size", [8, 9, 10_000])
def test_the_rough_order_sorts_floats_of_any_size_and_sign(dtype, size):
    rng = np.random.default_rng(size)
    values = (rng.normal(size=(3, size)) * 10.0 ** rng.integers(-30, 30, (3, size))).astype(dtype)
    values[:, :5] = np.inf, 0, -np.inf, 2, 2
    with jax.enable_x64(dtype == np.float64):
        order = np.asarray(jax.vmap(tuning.rough_order)(values))
    np.testing.assert_array_equal(np.sort(order), np.tile(np.arange(size), (3, 1)))
    np.testing.assert_array_equal(np.take_along_axis(values, order, 1), np.sort(values))


@DTYPES
def test_stream_gives_the_published_splitmix64_outputs(dtype):
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    stream = random.Stream(random.Word.of(1234567), dtype)
    dropped = 33 if dtype == np.float32 else 1
    for counters in (np.arange(1, 4), jnp.arange(1, 4)):
        assert stream.bits(counters).tolist() == [value >> dropped for value in published]


@pytest.mark.parametrize("multiply", [tuning.high_product, tuning.high_product_by_halves])
def test_high_product_on_a_cpu_and_elsewhere(multiply):
    words = np.append(np.random.default_rng(0).integers(0, 2**32, 1000), [0, 2**32 - 1])
    for constant in (0x1CE4E5B9, 0xFFFFFFFF):
        with jax.enable_x64(False):
            product = multiply(jnp.asarray(words, "uint32"), constant)
        assert product.tolist() == [int(word) * constant >> 32 for word in words]


def test_neighbouring_keys_rows_and_counters_are_independent():
    def block(seed):
        source = random.Stream.from_key(jax.random.key(seed), np.dtype("float32"))
        return source.split(np.arange(100)[:, None]).uniform(np.arange(100))

    cells = (np.asarray(jax.jit(jax.vmap(block))(jnp.arange(100))) * 16).astype(int)
    for axis in range(3):
        along = np.moveaxis(cells, axis, 0)
        pairs = 16 * along[::2] + along[1::2]
        assert stats.chisquare(np.bincount(pairs.ravel(), minlength=256)).pvalue > 1e-5


@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_extreme_bit_patterns_stay_inside_the_range(integer):
    largest = np.iinfo(integer).max
    bits = jnp.array([0, 1, largest - 1, largest], integer)
    u = jax.jit(random.to_uniform)(bits)
    assert np.all((u > 0) & (u < 1))
    step = 1 / (largest + 1.0)
    expected = [-np.log(0.5 * step), -np.log(1.5 * step), 1.5 * step, 0.5 * step]
    np.testing.assert_allclose(jax.jit(random.to_exponential)(bits), expected, rtol=1e-6)


@DTYPES
def test_polynomial_log_is_within_two_ulp(dtype):
    rng, reach = np.random.default_rng(0), -np.log(np.finfo(dtype).tiny)
    x = np.append(np.exp(rng.uniform(-reach, reach, 50_000)), rng.uniform(0.5, 2, 50_000)).astype(
        dtype
    )
    expected = np.log(x.astype(np.longdouble)).astype(dtype)
    np.testing.assert_array_max_ulp(np.asarray(logarithm.log_positive(jnp.asarray(x))), expected, 2)
    special = logarithm.log(jnp.array([0, 1, np.inf, -1, np.nan], dtype))
    np.testing.assert_array_equal(special, [-np.inf, 0, np.inf, np.nan, np.nan])


@DTYPES
def test_elementary_functions_keep_their_digits(dtype):
    small = np.geomspace(1e-30, 0.999, 2000).astype(dtype)
    x, tolerance = small.astype(float), 8 * np.finfo(dtype).eps
    for function, argument, expected in [
        (elementary.log1p, -small, np.log1p(-x)),
        (lambda t: elementary.log1p_over(t, jnp.ones_like(t)), small, np.log1p(x) / x),
        (elementary.log1mexp, -small, np.log(-np.expm1(-x))),
        (lambda u: elementary.sinpi(u / 2, 1 - u / 2), small, np.sin(np.pi * x / 2)),
    ]:
        np.testing.assert_allclose(jax.jit(function)(argument), expected, rtol=tolerance)


@DTYPES
def test_gamma_variates(dtype):
    draw = jax.jit(random.log_unit_gamma)
    rows = row_streams(200_000, dtype)
    for shape in (0.001, 0.5, 1, 7, 1e6):
        logs = np.asarray(draw(rows, dtype.type(1 / shape)), float) + np.log(shape)
        assert_distribution(logs, stats.loggamma(shape).cdf)
    assert np.all(draw(rows, dtype.type(0)) == 0)


@DTYPES
def test_stable_variates_have_their_laplace_transform(dtype):
    draw = jax.jit(random.log_stable_power)
    for q in (0.02, 0.4, 0.99):
        powers = np.asarray(
            draw(random.Kanter.of(row_streams(200_000, dtype)), dtype.type(q)), float
        )
        for s in (0.3, 2):
            assert_mean(np.exp(-s * np.exp(np.minimum(powers / q, 700))), np.exp(-(s**q)))


@pytest.mark.parametrize("dim", [2, 3, 100, 10_000])
def test_envelope_lies_above_the_intensity_and_close_to_it(dim):
    u = np.linspace(0, 1, 20_001)[1:-1]
    propose = jax.jit(lambda q: Envelope.of(q, dim).propose(u, 1 - u))
    for q in (1e-9, 0.1, 1.0, 4.0, 100.0):
        m, log_envelope = map(np.asarray, propose(q))
        m, log_envelope = m[m > 0], log_envelope[m > 0]
        ratio = np.exp(q * np.log(m) - m + (dim - 1) * np.log1p(-np.exp(-m)) - log_envelope)
        assert ratio.max() < 1 + 1e-10
        assert ratio.sum() / len(u) > 0.8


@DTYPES
@pytest.mark.parametrize("dim", [2, 3, 12, 34, 35, 1000])
def test_harmonic_phi_is_the_plain_sum(dim, dtype):
    log_y = np.linspace(np.log(0.003 / dim), 0.1, 300).astype(dtype)
    expected = [laws.measure_phi("harmonic", 1.0, dim)(y) for y in np.exp(log_y.astype(float))]
    phi = jax.jit(Harmonic(dtype.type(1)).phi, static_argnums=1)(log_y, dim)
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(phi, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dim", [2, 10, 1000])
def test_quadrature_gives_phi_of_a_power_tail(dim):
    alpha, y = 1.7, np.geomspace(1e-4, 1e3, 50)
    phi = jax.jit(FromTail(lambda t: t ** (-1 / alpha)).phi, static_argnums=1)(np.log(y), dim)
    expected = y**-alpha * np.prod(np.arange(1, dim) / (np.arange(1, dim) + alpha))
    np.testing.assert_allclose(phi, expected, rtol=1e-9)
