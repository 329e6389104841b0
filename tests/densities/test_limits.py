"""Coordinates of exactly 0 or 1 in the conditional laws, and parameters next to a bound."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax import RotatedCopula
from lpjax.generators import AMH, Clayton
from tests.support import exact
from tests.support.boxes import copula_of

PAIR = [0, 1]
LEVELS = [[0, 0], [1, 1], [0.5, 0], [0.5, 1], [0, 0.25], [1, 0.25]]
# For each copula: the second coordinate of `inverse_rosenblatt` at those levels.
QUANTILES = {
    "clayton": [
        ((2, [1, PAIR]), [0, 1, 0, 1, 0, 0.25 ** (1 / 3)]),
        ((2, [1.5, PAIR]), [0, 1, 0, 1, 0, 1]),
        ((0, [1, PAIR]), [0, 1, 0, 1, 0.25, 0.25]),
        ((0, [1.01, PAIR]), [0, 1, 0, 1, 0, 1]),
        ((-0.5, [1, PAIR]), [1, 1, (1 - 0.5**0.5) ** 2, 1, 1, 0.25**2]),
    ],
    "joe": [((2, [1, PAIR]), [0, 1, 0, 1, 1 - 0.75**0.5, 1])],
    "galambos": [((None, [1.5, PAIR]), [0, 1, 0, 1, 0, 1])],
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", QUANTILES)
@pytest.mark.thorough_unless("clayton-float64")
@pytest.mark.compile_bound
def test_inverse_rosenblatt_takes_the_limit(family, dtype):
    w = np.array(LEVELS, dtype)
    for model, second in QUANTILES[family]:
        found = copula_of(family, *model).inverse_rosenblatt(w)
        np.testing.assert_allclose(found, np.c_[w[:, 0], second], rtol=np.finfo(dtype).eps ** 0.7)
        assert (found[:, 1] == 1).tolist() == [value == 1 for value in second]


def test_rosenblatt_takes_the_limit():
    u = np.array(LEVELS, float)
    for theta, p, last in [(2, 1, [1, 0.25**3]), (2, 1.5, [1, 0]), (-0.5, 1, [0, 0.5])]:
        found = copula_of("clayton", theta, [p, PAIR]).rosenblatt(u)
        np.testing.assert_allclose(found, np.c_[u[:, 0], [0, 1, 0, 1, *last]], rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_a_limit_stays_inside_its_nest():
    copula = copula_of("gumbel", None, [1, [[2, [0, 2]], 1]])
    found = copula.inverse_rosenblatt([[0, 0.25, 0.5], [1, 0.25, 0.5]])
    np.testing.assert_allclose(found, [[0, 0.25, 0], [1, 0.25, 1]], rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_flipped_rows_on_the_edge_leave_the_gradient_of_another(dtype):
    w = np.array([*itertools.product([0, 0.5, 1], repeat=2), [0.75, 0.25]], dtype)

    @jax.jit
    def with_gradient(theta):
        def last(theta):
            copula = RotatedCopula(lpjax.OuterPowerCopula(Clayton(theta), 1.0, 2))
            u = copula.inverse_rosenblatt(w)
            return u[-1, 1], u

        return jax.grad(last, has_aux=True)(theta)

    def quantile(t):
        return 1 - (1 + 4**t * (mp.mpf(0.75) ** (-t / (1 + t)) - 1)) ** (-1 / t)

    gradient, u = with_gradient(2.0)
    assert gradient == pytest.approx(float(mp.diff(quantile, 2)), rel=1e-4)
    np.testing.assert_allclose(u[:9, 1], [0, 1 - 0.5 ** (1 / 3), 1, 0, u[4, 1], 1, 0, 1, 1], 1e-5)


@pytest.mark.parametrize(("dtype", "dim"), [("float32", 3), ("float32", 4), ("float64", 4)])
@pytest.mark.thorough_unless("float32-3")
@pytest.mark.compile_bound
@pytest.mark.slow
def test_clayton_has_its_density_one_float_above_the_bound(dtype, dim):
    bound, u = np.array(-1 / (dim - 1), dtype), np.array([0.75, 0.875, 0.8125, 0.9375][:dim], dtype)

    @jax.jit
    @jax.value_and_grad
    def logpdf(theta, p):
        return lpjax.OuterPowerCopula(Clayton(theta), p, dim).logpdf(u)

    theta = np.nextafter(bound, np.zeros_like(bound))
    for p in (1.0, 1.5):
        with mp.workdps(200):
            value, moved = (
                exact.logpdf("clayton", float(theta) + step, p, u.tolist())
                for step in (0, mp.mpf(10) ** -30)
            )
            right = [float(value), float((moved - value) * 10**30)]
        np.testing.assert_allclose(logpdf(theta, p), right, rtol=1e-4)
        assert np.isnan(logpdf(bound, p)[0])


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_derivative_of_amh_in_a_tiny_coordinate():
    u = np.array([1e-30, 0.5], "float32")
    found = jax.grad(lpjax.OuterPowerCopula(AMH(0.5), 2.0, 2).logpdf)(u)[0]
    with mp.workdps(150):
        step, at = mp.mpf(10) ** -45, float(u[0])
        low, high = (exact.logpdf("amh", 0.5, 2, [at + s, 0.5]) for s in (0, step))
    assert found == pytest.approx(float((high - low) / step), rel=1e-2)
