"""Conditional laws against closed forms: at the edges, and in many dimensions."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from tests.support import exact
from tests.support.cases import Case

KEY = jax.random.key(23)
EDGES = np.array(
    [(u, w) for u in (1e-6, 0.3, 0.99, 1 - 2**-20) for w in (1e-6, 0.01, 0.6, 1 - 1e-5, 1 - 2**-23)]
)


@pytest.mark.parametrize(
    ("family", "dtype", "settings"),
    [
        ("frank", "float32", [(-200, 1), (-200, 1.5), (-3, 1), (0, 1), (200, 1), (30, 4)]),
        ("clayton", "float32", [(-0.99, 1), (-0.9, 3), (-0.005, 1), (2, 1), (50, 1), (1000, 2)]),
        ("clayton", "float64", [(-0.99, 1), (-0.9, 3), (0, 30), (50, 1)]),
        ("joe", "float32", [(1, 1), (50, 1), (3, 5)]),
        ("amh", "float32", [(-1, 1), (0.999, 1), (0.5, 3)]),
        ("galambos", "float32", [(None, 0.1), (None, 1), (None, 50)]),
    ],
)
@pytest.mark.thorough_unless("clayton-float32|galambos")
@pytest.mark.slow
def test_quantiles_at_the_edges(family, dtype, settings):
    """The exact conditional cdf passes w within a small distance of each quantile."""
    w = EDGES.astype(dtype)
    eps, tolerance = np.finfo(dtype).eps, {"float32": 5e-4, "float64": 1e-9}[dtype]
    for theta, p in settings:
        found = np.asarray(Case(family, theta, p, 2).copula().inverse_rosenblatt(w), float)
        for (u, v), level in zip(found, w[:, 1].astype(float), strict=True):
            reach = tolerance * min(v, 1 - v) + 20 * float(eps) * v
            with mp.workdps(500):
                low = exact.conditional(family, theta, p, u, v - reach)
                high = exact.conditional(family, theta, p, u, v + reach) if v + reach < 1 else 1
            assert low <= level <= high, (theta, p, u, level, v, float(low), float(high))


def clayton_quantile(theta, u, w):
    return (1 + u**-theta * (w ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)


@pytest.mark.compile_bound
def test_derivatives_beside_the_edge_of_the_support():
    levels = np.append(0.01, (np.arange(2000) + 0.5) / 2000)
    w = np.stack([np.full_like(levels, 0.3), levels], axis=1)

    @jax.jit
    @jax.jacfwd
    def derivatives(theta):
        return Case("clayton", theta, 1, 2).copula().inverse_rosenblatt(w.astype("float32"))[:, 1]

    for theta in (-0.9, -0.99, -0.6, -0.005, 2.0):
        expected = clayton_quantile(theta + 1e-30j, 0.3, levels).imag * 1e30
        np.testing.assert_allclose(derivatives(theta), expected, rtol=3e-3, atol=3e-3)
    np.testing.assert_allclose(derivatives(-0.9)[0], -0.7546, atol=1e-4)


@pytest.mark.thorough
def test_the_conditional_mean_has_its_derivative_beside_the_edge():
    def draws(theta):
        return Case("clayton", theta, 1, 2).copula().sample_conditional(KEY, {0: 0.3}, 20_000)[:, 1]

    derivatives = np.asarray(jax.jit(jax.jacfwd(draws))(-0.9))
    levels = (np.arange(200_000) + 0.5) / 200_000
    expected = clayton_quantile(-0.9 + 1e-30j, 0.3, levels).imag.mean() * 1e30
    error = derivatives.std() / 20_000**0.5
    assert error < 0.01
    assert abs(derivatives.mean() - expected) < 4.5 * error


@pytest.mark.thorough
def test_clayton_in_1000_dimensions():
    """Given m coordinates, the next one is Clayton's with theta/(1 + m theta)."""
    w = np.random.default_rng(0).uniform(size=(2, 1000))
    w[1, [3, 500, 998]] = 1e-12, 1 - 1e-12, 1e-3
    for theta in (2.0, -1 / 999.2):
        rises = np.expm1(-theta / (1 + np.arange(1000) * theta) * np.log(w))
        before = np.cumprod(np.pad(1 + rises[:, :-1], ((0, 0), (1, 0)), constant_values=1), axis=1)
        u = np.exp(-np.log1p(before * rises) / theta)
        copula = Case("clayton", theta, 1, 1000).copula()
        np.testing.assert_allclose(copula.inverse_rosenblatt(w), u, rtol=1e-8)
        np.testing.assert_allclose(copula.rosenblatt(u)[0], w[0], rtol=1e-7)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_gumbel_in_100_dimensions():
    """At p = 2 the derivatives of exp(-√s) are Bessel functions."""
    w = np.random.default_rng(1).uniform(size=(2, 100))
    u = np.asarray(lpjax.GumbelCopula(2, 100).inverse_rosenblatt(w))
    for row, levels in zip(u, w, strict=True):
        norms = np.sqrt(np.cumsum(np.log(row) ** 2))
        for m in (1, 2, 30, 99):
            before, after = (
                mp.mpf(r) ** (0.5 - m) * mp.besselk(m - 0.5, r) for r in norms[m - 1 : m + 1]
            )
            np.testing.assert_allclose(float(after / before), levels[m], rtol=1e-9)


@pytest.mark.parametrize("value", [1 - 1e-9, 1e-50, np.array([0.5, 1 - 1e-9])])
def test_a_given_value_that_rounds_onto_the_edge(value):
    with pytest.raises(
        ValueError, match=r"given\[1\] = (0\.999999999|1e-50) rounds to . in float32"
    ):
        lpjax.GumbelCopula(2, 2).sample_conditional(KEY, {1: value}, dtype="float32")


@pytest.mark.compile_bound
def test_a_traced_given_value_that_rounds_onto_the_edge_gives_nan():
    def draw(value):
        return lpjax.GalambosCopula(2, 2).sample_conditional(KEY, {1: value}, dtype="float32")

    rows = jax.jit(draw)(jnp.array([0.5, 1 - 1e-9]))
    np.testing.assert_array_equal(np.isnan(rows), [[False, False], [True, True]])
