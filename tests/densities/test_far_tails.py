"""Densities where u or 1 - u underflows, against the definitions in mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax.generators import Clayton, Generator
from tests.support import exact
from tests.support.cases import Case

NORMAL = np.array([(6, 0), (9, 0), (40, 0), (-40, 0), (40, 40), (-40, -40), (-9, 10), (1, -0.5)])
LOGS = stats.norm.logcdf(NORMAL), stats.norm.logcdf(-NORMAL)
TOLERANCES = {"float64": 1e-11, "float32": 5e-4}


def points(log_u, log_complement):
    pairs = zip(log_u, log_complement, strict=True)
    return [mp.exp(low) if low < high else 1 - mp.exp(high) for low, high in pairs]


@functools.cache
def expected(family, theta, p):
    with mp.workdps(1300):
        rows = zip(*LOGS, strict=True)
        return [float(exact.logpdf(family, theta, p, points(*row))) for row in rows]


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gumbel", [(None, 2)]),
        ("clayton", [(2, 1.5), (-0.7, 1)]),
        ("frank", [(5, 1.5), (-50, 1)]),
        ("joe", [(2, 1.5), (1, 1)]),
        ("amh", [(0.5, 1), (-1, 1.5)]),
        ("galambos", [(None, 0.8)]),
    ],
)
@pytest.mark.thorough_unless("(clayton|frank|galambos).*float32")
def test_both_tails(family, settings, dtype):
    tolerance = TOLERANCES[dtype]
    for theta, p in settings:
        copula = Case(family, theta, p, 2).copula()
        found = copula.logpdf_from_logs(*(part.astype(dtype) for part in LOGS))
        assert found.dtype == dtype
        np.testing.assert_allclose(
            found, expected(family, theta, p), rtol=tolerance, atol=tolerance
        )


@pytest.mark.compile_bound
def test_edges_and_bad_pairs():
    copula, half = lpjax.GumbelCopula(2, 2), np.log(0.5)
    log_u, log_complement = (part.copy() for part in LOGS)
    log_u[:4, 0], log_complement[:4, 0] = [-np.inf, 0, np.nan, half], [0, -np.inf, half, half / 9]
    found = jax.jit(copula.logpdf_from_logs)(log_u, log_complement)
    np.testing.assert_array_equal(found[:4], [-np.inf, -np.inf, np.nan, np.nan])
    with pytest.raises(ValueError, match="must be the logs of u and 1 - u"):
        copula.logpdf_from_logs(log_u, log_complement)


@pytest.mark.compile_bound
def test_derivatives_where_the_complement_underflows():
    def value(x):
        log_complement = jnp.stack([x[1], np.log(0.5)])
        log_u = jnp.log1p(-jnp.exp(log_complement))
        return lpjax.GumbelCopula(x[0], 2).logpdf_from_logs(log_u, log_complement)

    def closed_form(x):
        """To rounding, the first coordinate's -log u is its complement, and ρ is log 2."""
        rho = np.log(2)
        return (x[0] - 1) * (x[1] - np.log(rho)) + jnp.log1p((x[0] - 1) / rho)

    def both(function):
        return jax.jit(jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True))

    x = jnp.array([2.0, -800.0])
    for found, wanted in zip(both(value)(x), both(closed_form)(x), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("gumbel", [None]),
        ("extremal", [None]),
        ("clayton", [-0.5, 0, 50]),
        ("frank", [-100, -1, 0, 1e-3, 3, 100]),
        ("joe", [1, 30]),
        ("amh", [-1, 0.999]),
    ],
)
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("float32")
def test_log_complement(family, values, dtype):
    log_x = np.array([-900, -110, -30, -2, -0.25, 0.5, 4], dtype)
    for theta in values:
        theta = None if theta is None else np.array(theta, dtype)
        generator = Case(family, theta, 1, 2).copula().generator
        with mp.workdps(500):
            phi = exact.generator(family, theta if theta is None else float(theta), 2)[0]
            wanted = [float(mp.log(1 - phi(mp.exp(float(at))))) for at in log_x]
        found = jax.jit(type(generator).log_complement, static_argnums=2)(generator, log_x, 2)
        np.testing.assert_allclose(found, wanted, rtol=TOLERANCES[dtype])


class Root(Generator):
    """φ(x) = exp(-√x), from the two required methods alone, which are lost below `least`."""

    least: jax.Array

    def log_phi(self, log_x, dim):
        return -jnp.exp(jnp.maximum(log_x, self.least) / 2)

    def log_terms(self, log_x, order, dim):
        half = jnp.maximum(log_x, self.least) / 2
        factors = [0 * half, half - np.log(2), half + jax.nn.softplus(half) - np.log(8)]
        return jnp.stack(factors[: order + 1]) + self.log_phi(log_x, dim)


@pytest.mark.compile_bound
def test_the_defaults_are_right_or_nan():
    def logpdf(least):
        return lpjax.OuterPowerCopula(Root(jnp.array(least)), 1, 2).logpdf_from_logs(*LOGS)

    wanted = np.array(expected("gumbel", None, 2))
    np.testing.assert_allclose(logpdf(-1e9), wanted, rtol=1e-10)
    lost = LOGS[1].min(axis=1) < -100
    np.testing.assert_allclose(logpdf(-200.0), np.where(lost, np.nan, wanted), rtol=1e-10)


def test_a_point_whose_side_of_the_support_is_lost_gives_nan():
    z = np.tile(np.float32([-40, 41]), (len(NORMAL), 1))
    logs = [stats.norm.logcdf(sign * z).astype(np.float32) for sign in (1, -1)]
    assert np.isnan(lpjax.OuterPowerCopula(Clayton(-0.7), 1, 2).logpdf_from_logs(*logs)).all()
