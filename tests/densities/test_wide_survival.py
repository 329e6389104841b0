"""P(U > u) by the integral over the frailty, against inclusion and exclusion in mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax import RotatedCopula
from tests.support.boxes import copula_of, log_tied_survival

ERRORS = {"float64": 1e-8, "float32": 1e-3}


def flat(family, theta, p, dim):
    return copula_of(family, theta, [p, list(range(dim))])


@jax.jit
def value_and_gradient(copula, u):
    return jax.value_and_grad(lambda c, u: c.logpdf(u, censored=1), (0, 1))(copula, u)


def exact(family, counts, theta, p, *values):
    return log_tied_survival(family, theta, p, values, counts)


def check(family, theta, p, values, counts, dtype):
    """The value, and the derivatives in theta, in p and in the first tied columns together."""
    values = np.array(values, dtype)
    found, (by_copula, by_u) = value_and_gradient(
        flat(family, theta, p, sum(counts)), np.repeat(values, counts)
    )
    function, at = functools.partial(exact, family, counts), [theta or 0, p, *values.tolist()]
    with mp.workdps(int(90 + sum(counts) / 3 - found / 2)):
        value = function(*at)
        rates = [
            float((function(*at[:k], at[k] + mp.mpf(10) ** -35, *at[k + 1 :]) - value) * 10**35)
            for k in range(3)
        ]
    assert found.dtype == dtype and abs(float(found) - value) < ERRORS[dtype]
    close = functools.partial(pytest.approx, rel=30 * ERRORS[dtype], abs=30 * ERRORS[dtype])
    assert theta is None or by_copula.generator.theta == close(rates[0])
    assert np.isnan(by_copula.p) if p == 1 else by_copula.p == close(rates[1])
    assert by_u[: counts[0]].sum() == close(rates[2])


@pytest.mark.slow
def test_values_with_125_columns():
    values, counts = [1 - 2**-40, 0.7], [1, 124]
    for p in (1, 1 + 2**-20, 1.5, 100):
        found = lpjax.GumbelCopula(p, 125).survival(np.repeat(values, counts))
        with mp.workdps(200):
            assert abs(np.log(found) - exact("gumbel", counts, None, p, *values)) < 1e-8


@pytest.mark.parametrize("dtype", ERRORS)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_gumbel_with_125_columns(dtype):
    far = 1 - 8 * np.finfo(dtype).eps
    for p in (1, 1 + 2**-20, 1.5, 2, 100):
        for values, counts in [([0.02], [125]), ([far, 0.7], [1, 124]), ([0.999, 0.25], [2, 123])]:
            check("gumbel", None, p, values, counts, dtype)


@pytest.mark.parametrize("dtype", ERRORS)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_clayton_with_125_columns(dtype):
    far = 1 - 8 * np.finfo(dtype).eps
    for theta, p in [(0, 1), (0, 1.5), (2**-10, 1), (2, 1), (50, 1), (0.5, 1 + 2**-20), (2, 3)]:
        for values, counts in [([0.25], [125]), ([far, 0.7], [1, 124])]:
            check("clayton", theta, p, values, counts, dtype)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_second_derivatives_under_vmap():
    def log_survival(p):
        return jnp.log(lpjax.GumbelCopula(p, 20).survival(np.full(20, 0.9)))

    powers = [1.25, 3.0]
    found = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(log_survival))))(np.array(powers))
    with mp.workdps(60):
        right = [mp.diff(lambda p: exact("gumbel", [20], None, p, 0.9), p, 2) for p in powers]
    np.testing.assert_allclose(found, np.array(right, float), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_most_columns():
    with mp.workdps(400):
        right = float(exact("gumbel", [1000], None, 1.25, 0.99))
    found = lpjax.GumbelCopula(1.25, 1000).survival(np.full(1000, 0.99))
    assert np.log(found) == pytest.approx(right, abs=1e-8)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_clayton_on_the_edges_of_the_cube():
    copula, u = flat("clayton", 2, 1, 20), np.full((5, 20), 0.75)
    u[1, 2:], u[2], u[3, 0], u[4, 0] = 0, 0, 1, np.nan
    with mp.workdps(60):
        right = [float(mp.exp(exact("clayton", [n], 2, 1, 0.75))) for n in (20, 2)]
    np.testing.assert_allclose(copula.survival(u), [*right, 1, 0, np.nan], rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_cdf_of_the_flipped_copula():
    copula, u = RotatedCopula(lpjax.GumbelCopula(1.5, 20)), np.full((3, 20), 1e-100)
    u[1, 2:], u[2, 0] = 1, 0
    with mp.workdps(200):
        right = [mp.exp(exact("gumbel", [n], None, 1.5, 1 - mp.mpf(1e-100))) for n in (20, 2)]
    np.testing.assert_allclose(copula.cdf(u), np.array([*right, 0], float), rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_integral_takes_over_where_differences_lose_their_digits():
    u = [1 - 1e-9, 0.5]
    with mp.workdps(200):
        right = [float(exact("gumbel", [12], None, 1 + 1e-13, value)) for value in u]
    found = lpjax.GumbelCopula(1 + 1e-13, 12).survival(np.repeat([u], 12, axis=0).T)
    np.testing.assert_allclose(np.log(found), right, atol=1e-8)


@pytest.mark.parametrize(
    "copula",
    [
        flat("clayton", -0.01, 1, 17),
        flat("joe", 2, 1, 17),
        flat("gumbel", None, 2, 1001),
        copula_of("gumbel", None, [2, [0, [3, list(range(1, 17))]]]),
    ],
)
def test_what_no_integral_serves_is_refused(copula):
    for method in (copula.survival, RotatedCopula(copula).cdf):
        with pytest.raises(lpjax.NotApplicableError, match=r"16, because each doubles"):
            method(np.full(copula.dim, 0.5))
