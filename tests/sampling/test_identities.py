"""The identities of the paper."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import lpjax
from lpjax.generators import Clayton, Exponential, Extremal
from lpjax.measures import FromTail, Harmonic, NegativeLogistic
from tests.support import laws
from tests.support.stats import (
    Z_LIMIT,
    assert_distribution,
    assert_frequency,
    assert_mean,
    z_of_tau,
)

KEY = jax.random.key(7)
ROWS = 100_000
METHODS = pytest.mark.parametrize("method", ["auto", "paper"])


@pytest.mark.parametrize("p", [1, 1.001, 2.5, 60])
def test_weights_sum_the_paths_of_the_count(p):
    np.testing.assert_allclose(lpjax.vp_weights(p, 9), laws.weights(p, 9), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_have_the_known_mean_in_high_dimension(dtype):
    dim, q = 5000, 0.4
    mean = np.exp(special.gammaln(dim + q) - special.gammaln(dim) - special.gammaln(1 + q))
    weights = np.asarray(lpjax.vp_weights(dtype(1 / q), dim), float)
    np.testing.assert_allclose(
        weights @ np.arange(1, dim + 1), mean, rtol=2000 * np.finfo(dtype).eps + 1e-10
    )


@METHODS
@pytest.mark.parametrize(("dim", "order"), [(5, 1), (5, 3), (5, 5), (40, 40)])
def test_williamson_identity_for_every_order(method, dim, order):
    """E (1 - x/V^p)₊^(k-1) = (1 - x^q)₊^(d-1) under F_d^k."""
    p = 2.5
    v = np.asarray(lpjax.sample_vp(KEY, p, dim, ROWS, order=order, method=method))
    assert v.shape == (ROWS,)
    for level in (0.9, 0.5, 0.1):
        x = (1 - level ** (1 / (dim - 1))) ** p
        assert_mean((v**p > x) * np.maximum(1 - x / v**p, 0) ** (order - 1), level)


def test_lower_order_from_the_table():
    v = lpjax.sample_vp(KEY, 2.5, 40, ROWS, order=7)
    n = np.arange(1, 8)[:, None]
    assert_distribution(v, lambda x: laws.weights(2.5, 7) @ stats.beta.cdf(x, n, 40 - n))


@METHODS
def test_recursion_of_the_laws_on_the_way(method):
    """F_d^k is the mixture of Beta(N, d - N) that the recursion of the weights gives."""
    v = lpjax.sample_vp(KEY, 2.5, 5, ROWS, order=3, method=method)
    n = np.arange(1, 4)[:, None]
    assert_distribution(v, lambda x: laws.weights(2.5, 3) @ stats.beta.cdf(x, n, 5 - n))


def test_cdf_recursion_in_the_order():
    """F_d^(k+1) is F_d^k less the mass that step k + 1 moves to the next order statistic."""
    dim, p, x = 7, 1.8, np.linspace(0.05, 0.95, 10)
    for k in range(1, dim - 1):
        n, following = np.arange(1, k + 1)[:, None], np.arange(1, k + 2)[:, None]
        now, then = (
            np.asarray(lpjax.vp_weights(p, j)) if j > 1 else np.ones(1) for j in (k, k + 1)
        )
        step = now @ (n / (p * k) * stats.binom.pmf(n, dim - 1, x))
        np.testing.assert_allclose(
            then @ stats.beta.cdf(x, following, dim - following),
            now @ stats.beta.cdf(x, n, dim - n) - step,
            atol=1e-14,
        )


@METHODS
@pytest.mark.parametrize(("dim", "p"), [(5, 1.5), (40, 1.02)])
def test_atom_at_one(method, dim, p):
    v = lpjax.sample_vp(KEY, p, dim, ROWS, method=method)
    assert_frequency(v == 1, p ** -(dim - 1))
    assert np.all(lpjax.sample_vp(KEY, 1, dim, ROWS, method=method) == 1)


@METHODS
def test_survival_function_of_z(method):
    for theta in (1.5, 0, -0.25, -0.5):
        phi, _ = laws.generator_pair("clayton", theta, 3)
        z = np.asarray(lpjax.sample_survival(KEY, Clayton(theta), 2.5, 3, ROWS, method=method))
        for point in ([0.1, 0.2, 0.3], [0.7, 0, 0.4], [1, 1, 1]):
            assert_frequency(np.all(z > point, axis=1), phi(np.linalg.norm(point, 2.5)))


def test_stable_identity():
    """The norm of M^-q ξ^q, from SciPy's stable law, has the law of Gamma(d) V_p."""
    p, dim, rng = 2.5, 5, np.random.default_rng(1)
    scale = np.cos(np.pi / (2 * p)) ** p
    stable = stats.levy_stable.rvs(1 / p, 1, scale=scale, size=ROWS, random_state=rng)
    left = (rng.gamma(dim, size=ROWS) / stable) ** (1 / p)
    products = [rng.gamma(dim, size=ROWS) * lpjax.sample_vp(KEY, p, dim, ROWS)]
    for method in ("auto", "paper"):
        z = lpjax.sample_survival(KEY, Exponential(), p, dim, ROWS, method=method)
        products.append(np.linalg.norm(z, p, axis=1))
    for right in products:
        assert stats.ks_2samp(left, right).pvalue > 1e-5


@pytest.mark.parametrize("p", [1, 1.3, 4])
def test_least_tau(p):
    dim = 3
    z = lpjax.sample_survival(KEY, Extremal(), p, dim, ROWS)
    assert z_of_tau(z[:, 0], z[:, 1], 1 - (2 * dim - 2) / (2 * dim - 3) / p) < Z_LIMIT


def _stepped_tail(t, a):
    return 1 / jax.numpy.ceil(t / a)


@pytest.mark.parametrize(
    ("measure", "family", "scale", "method"),
    [
        (NegativeLogistic(), "galambos", 6, "auto"),
        (NegativeLogistic(), "galambos", 6, "paper"),
        (Harmonic(1.125), "harmonic", 1, "auto"),
        (FromTail(_stepped_tail, (1.125,)), "harmonic", 1, "paper"),
    ],
)
def test_maxid_cdf(method, measure, family, scale):
    y, exact, points = lpjax.sample_maxid(KEY, measure, 2.5, 3, ROWS // 2, method=method)
    assert exact.all() and points.min() >= 1
    phi = laws.measure_phi(family, 1.125, 3)
    for point in scale * np.array([[0.2, 0.2, 0.2], [0.3, 0.6, 0.45], [0.7, 0.7, 0.7]]):
        assert_frequency(np.all(np.asarray(y) <= point, axis=1), laws.maxid_cdf(phi, 2.5, point))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sphere_is_dirichlet_in_its_powers(dtype):
    for p in (1, 2.5, 50):
        x = np.asarray(lpjax.sample_sphere(KEY, p, 3, ROWS, dtype=dtype), float)
        np.testing.assert_allclose(np.linalg.norm(x, p, axis=1), 1, rtol=8 * np.finfo(dtype).eps)
        smallest = x.min(axis=1)
        assert np.all(smallest > 0)
        for level in (0.05, 0.4, 0.8):
            assert_frequency(x[:, 1] < level, stats.beta.cdf(level**p, 1 / p, 2 / p))
