"""Draws at the edges of the ranges."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

import lpjax
from experiments.gradient_grid import Point, exact_mean
from lpjax.generators import AMH, Clayton, Frank, Joe
from tests.support.cases import Case
from tests.support.stats import Z_LIMIT, assert_distribution, assert_mean, z_of_tau, z_score

KEY = jax.random.key(11)
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def assert_margins_and_tau(u, tau):
    u = np.asarray(u, float)
    assert np.all((u > 0) & (u < 1))
    assert_distribution(u[:, 0], "uniform")
    assert_distribution(u[:, -1], "uniform")
    assert z_of_tau(u[:, 0], u[:, -1], tau) < Z_LIMIT


@DTYPES
@pytest.mark.parametrize(
    ("theta", "p", "dim"),
    [(5000, 1, 2), (100, 50, 2), (1e-30, 1, 2), (-1e-30, 2, 2), (1e-7, 1, 2), (-0.5, 1, 2),
     (-0.999, 1, 2), (-0.2, 1, 6), (-0.19999, 1.001, 6), (0, 2000, 6)],
)  # fmt: skip
@pytest.mark.thorough_unless("-2-float|float32")
def test_clayton(theta, p, dim, dtype):
    u = lpjax.OuterPowerCopula(Clayton(theta), p, dim).sample(KEY, 50_000, dtype=dtype)
    assert_margins_and_tau(u, 1 - 2 / (p * (theta + 2)))


@DTYPES
def test_very_strong_dependence_is_comonotone(dtype):
    for theta, p in [(1e8, 1), (1e25, 1), (2, 1e8), (-0.5, 1e20)]:
        u = lpjax.OuterPowerCopula(Clayton(theta), p, 2).sample(KEY, 50_000, dtype=dtype)
        assert_distribution(u[:, 0], "uniform")
        np.testing.assert_allclose(u[:, 0], u[:, 1], atol=1e-5)


@DTYPES
def test_clayton_at_minus_one_is_countermonotone(dtype):
    u = lpjax.OuterPowerCopula(Clayton(-1), 1, 2).sample(KEY, 50_000, dtype=dtype)
    np.testing.assert_allclose(u.sum(axis=1), 1, atol=30 * np.finfo(dtype).eps)


@DTYPES
@pytest.mark.thorough
def test_galambos_in_300_dimensions(dtype):
    case = Case("galambos", None, 2.5, 300)
    assert_margins_and_tau(case.copula().sample(KEY, 10_000, dtype=dtype), case.tau())


@DTYPES
@pytest.mark.thorough_unless("float32")
def test_galambos_at_the_ends_of_its_range(dtype):
    assert_margins_and_tau(lpjax.GalambosCopula(1e-9, 2).sample(KEY, 50_000, dtype=dtype), 0)
    u = lpjax.GalambosCopula(1e9, 2).sample(KEY, 50_000, dtype=dtype)
    assert_distribution(u[:, 0], "uniform")
    np.testing.assert_allclose(u[:, 0], u[:, 1], atol=1e-5)


def z_of_dependence(u, point):
    """E max(U1, U2) over pairs of far columns. The rows are independent, so they give its error."""
    half = u.shape[1] // 2
    return z_score(
        np.maximum(u[:, :half], u[:, half:]).mean(axis=1) - u.mean(axis=1), exact_mean(point) - 0.5
    )


@pytest.mark.parametrize(
    ("point", "rows"),
    [
        (Point("gumbel", None, 2.5, 100_000), 200),
        (Point("extremal", None, 1.2, 100_000), 200),
        (Point("clayton", -1 / 99_999, 2.0, 100_000), 200),
        (Point("galambos", None, 2.5, 10_000), 200),
        (Point("harmonic", 1.125, 4.0, 10_000), 60),
    ],
    ids=str,
)
@pytest.mark.thorough_unless("gumbel|galambos")
def test_largest_dimension(point, rows):
    u = np.asarray(point.copula().sample(KEY, rows, dtype="float32"), float)
    assert np.all((u > 0) & (u < 1))
    assert_mean(u.mean(axis=1), 0.5)
    assert_distribution(u[:, -1], "uniform")
    assert z_of_dependence(u, point) < Z_LIMIT
    assert z_of_dependence(np.random.default_rng(0).permuted(u, axis=0), point) > Z_LIMIT


def test_vp_beyond_the_table():
    dim, p = 20_000, 1.5
    v = np.asarray(lpjax.sample_vp(KEY, p, dim, 2000, dtype="float32"))
    j = np.arange(1, dim)
    assert_mean(v, np.prod((j + 1 / p) / (j + 1)))


@DTYPES
@pytest.mark.parametrize(
    ("generator", "p"),
    [(Frank(90), 1), (Frank(1000), 1.5), (Frank(1e-20), 1), (Frank(-3), 1.5), (Frank(-200), 1),
     (Joe(200), 1), (Joe(1.001), 1), (AMH(0.999999), 1), (AMH(-1), 1), (AMH(-0.5), 2)],
    ids=str,
)  # fmt: skip
@pytest.mark.thorough_unless("float32")
def test_frank_joe_and_amh(generator, p, dtype):
    theta = float(generator.theta)
    if isinstance(generator, Frank):
        debye = integrate.quad(lambda t: t / np.expm1(t), 0, min(abs(theta), 100))[0] / abs(theta)
        tau = np.sign(theta) * (1 - 4 * (1 - debye) / abs(theta)) if abs(theta) > 1e-6 else 0
    elif isinstance(generator, Joe):
        tau = 1 + 2 * (special.digamma(2) - special.digamma(2 / theta + 1)) / (2 - theta)
    else:
        tau = 1 - 2 * (theta + (1 - theta) ** 2 * np.log1p(-theta)) / (3 * theta**2)
    copula = lpjax.OuterPowerCopula(generator, p, 2)
    np.testing.assert_allclose(copula.tau(), 1 - (1 - tau) / p, atol=1e-8)
    assert_margins_and_tau(copula.sample(KEY, 50_000, dtype=dtype), 1 - (1 - tau) / p)
