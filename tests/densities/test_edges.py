"""Values and derivatives on the edges of the cube, of the support and of the parameters' ranges."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax.generators import Clayton, Exponential
from lpjax.measures import Harmonic, NegativeLogistic
from tests.support import exact
from tests.support.cases import Case

TOLERANCES = {"float64": 1e-10, "float32": 2e-4}


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.slow
def test_negative_clayton_near_the_corner_of_its_support(dtype):
    u = np.array([[1e-6, 1], [1e-6, 1 - 2**-20], [1e-12, 1 - 2**-23]], dtype)
    for theta, p in [(-0.99, 3), (-0.5, 1), (-1, 2), (-0.011, 1), (-0.009, 1), (-0.9, 1.5)]:
        copula, rows = Case("clayton", theta, p, 2).copula(), u.astype(float)
        with mp.workdps(150):
            cdf = [float(exact.cdf("clayton", theta, p, row)) for row in rows]
            logpdf = [float(exact.logpdf("clayton", theta, p, row)) for row in rows[1:]]
        assert copula.cdf(u)[0] == u[0, 0]
        np.testing.assert_allclose(copula.cdf(u), cdf, rtol=TOLERANCES[dtype])
        if theta > -1:
            tolerance = TOLERANCES[dtype]
            np.testing.assert_allclose(copula.logpdf(u)[1:], logpdf, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_the_edge_of_the_support_has_no_density(dtype):
    for theta, p, edge in [
        (-0.5, 1, [[0.25, 0.25], [1 / 16, 9 / 16], [1 / 64, 49 / 64]]),
        (-0.25, 1, [[1 / 16, 1 / 16], [1 / 256, 81 / 256], [81 / 256, 1 / 256]]),
        (-0.5, 2, [[0.16, 0.04], [0.04, 0.16], [0.72**2, 0.04**2]]),
    ]:
        copula, u = Case("clayton", theta, p, 2).copula(), np.array(edge, dtype)
        np.testing.assert_array_equal(copula.logpdf(u), -np.inf)
        np.testing.assert_array_equal(copula.cdf(u), 0)
    inside = np.full((3, 2), 0.2501, dtype)
    np.testing.assert_allclose(
        Case("clayton", -0.5, 1, 2).copula().logpdf(inside), np.log(0.5 / 0.2501), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("clayton", [(2, 1), (2, 1.5), (0, 1), (-0.3, 1), (-0.3, 2), (-0.005, 1)]),
        ("frank", [(4, 1), (4, 2)]),
        ("joe", [(1, 1), (2, 1)]),
        ("amh", [(0.6, 1)]),
        ("extremal", [(None, 1)]),
        ("galambos", [(None, 0.7)]),
    ],
)
@pytest.mark.thorough_unless("clayton|galambos")
def test_derivatives_of_the_cdf_on_the_edge_of_the_cube(family, settings):
    points = [[0.3, 0.8, 1], [0.3, 1, 1], [1, 1, 1], [0, 0.6, 0.7], [0, 1, 1], [0, 0, 0.5]]
    gradient = jax.jit(jax.grad(lambda u, copula: copula.cdf(u).sum()))
    for theta, p in settings:
        with mp.workdps(2500):
            # Some limits at 0 are reached like 1/log u, so the step is absurdly small there.
            step = {0: mp.mpf(10) ** -(10**12), 1: -(mp.mpf(10) ** -40)}

            def derivative(row, j, theta=theta, p=p, step=step):
                h = step.get(row[j], step[1])
                moved = [mp.mpf(value) + h * (i == j) for i, value in enumerate(row)]
                if row[j] == 0 and family == "joe":
                    moved[j] = h = mp.mpf(10) ** -100
                if row[j] == 0 and row.count(1) == 2:
                    return 1.0
                after, before = (
                    exact.cdf(family, theta, p, u) if min(u) else 0 for u in (moved, row)
                )
                return float((after - before) / h)

            expected = [[derivative(row, j) for j in range(3)] for row in points]
        found = gradient(jnp.array(points), Case(family, theta, p, 3).copula())
        np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=f"{theta}, {p}")


@pytest.mark.compile_bound
def test_second_derivatives_beside_a_coordinate_of_one():
    hessian = jax.jit(jax.hessian(lpjax.GumbelCopula(1, 3).cdf))(jnp.array([0.3, 0.5, 1]))
    np.testing.assert_allclose(hessian[:, :2], [[0, 1], [1, 0], [0.5, 0.3]], atol=1e-12)
    assert np.isnan(hessian[:, 2]).all()


@pytest.mark.compile_bound
def test_derivatives_of_the_other_distribution_functions_at_their_edges():
    z = jnp.array([[0, 0.5], [0, 0], [-1, 0.5], [jnp.inf, 0]])
    gradient = jax.jit(jax.grad(lambda z, p: lpjax.survival_function(z, Exponential(), p).sum()))
    e = np.exp(-0.5)
    np.testing.assert_allclose(gradient(z, 1.0), [[-e, -e], [-1, -1], [0, -e], [0, 0]])
    np.testing.assert_allclose(gradient(z, 2.0), [[0, -e], [-1, -1], [0, -e], [0, 0]])
    tree = lpjax.Nest(1.0, [0, lpjax.Nest(2.0, [1, 2])])
    np.testing.assert_allclose(gradient(jnp.array([0, 0, 0.5]), tree), [-e, 0, -e])

    y = jnp.array([[0, 0.5], [jnp.inf, 0.5]])
    derivatives = jax.jit(jax.grad(lambda y: lpjax.maxid_cdf(y, NegativeLogistic(), 2).sum()))(y)
    np.testing.assert_allclose(derivatives, [[0, 0], [0, 4 * np.exp(-2)]])

    # Bounded radii: close enough to 1, a coordinate is independent of the other.
    harmonic = lpjax.ReciprocalCopula(Harmonic(1.125), 2, 2)
    u = jnp.array([[0.3, 1], [0.3, 1 - 1e-7], [0.3, 0]])
    derivatives = jax.jit(jax.grad(lambda u: harmonic.cdf(u).sum()))(u)
    np.testing.assert_allclose(derivatives, [[1, 0.3], [1, 0.3], [0, 1]], atol=1e-6)


def tau_by_definition(family, theta):
    t = mp.mpf(theta)
    if family == "frank":
        size = abs(t)
        debye = mp.quad(lambda s: s / mp.expm1(s), [0, min(size, 10), min(size, 200)])
        return mp.sign(t) * (1 - 4 / size + 4 * debye / size**2)
    if family == "joe":
        t += mp.mpf(10) ** -25
        return 1 + 2 / (2 - t) * (mp.digamma(2) - mp.digamma(2 / t + 1))
    if family == "amh":
        return 1 - 2 * (t + (1 - t) ** 2 * mp.log1p(-t)) / (3 * t**2)
    return t / (t + 2)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("frank", [-1e5, -200, -2, 1e-9, 1.99, 30, 1e5, 1e20]),
        ("joe", [1.001, 1.5, 2, 50, 1e5, 1e20]),
        ("amh", [-1, -0.49, 1e-9, 0.5, 1 - 1e-7]),
        ("clayton", [-1, 1e-9, 1e20]),
    ],
)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("float32")
def test_tau_at_the_ends_of_the_ranges(family, values, dtype):
    for theta in np.array(values, dtype):
        copula = Case(family, theta, np.ones((), dtype), 2).copula()
        with mp.workdps(60):
            expected = float(tau_by_definition(family, float(theta)))
        assert copula.tau().dtype == dtype
        # Beside independence Joe's tau is a difference, and keeps only its absolute precision.
        eps = np.finfo(dtype).eps
        np.testing.assert_allclose(
            copula.tau(), expected, rtol=30 * eps, atol=4 * eps * (family == "joe")
        )
        if expected < 0.9:
            np.testing.assert_allclose(
                copula.with_tau(0.95).p, (1 - expected) / 0.05, rtol=200 * eps
            )


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("float32")
def test_galambos_tau_at_the_ends_of_its_range(dtype):
    for p in np.array([0.02, 0.1, 30, 1e4], dtype):
        q = 1 / mp.mpf(float(p))
        with mp.workdps(60):
            halves = mp.quad(lambda w, q=q: 1 / (w**-q + (1 - w) ** -q - 1), mp.linspace(0, 0.5, 9))
        expected = float(2 * (1 + q) * halves)
        np.testing.assert_allclose(
            lpjax.GalambosCopula(p, 2).tau(), expected, rtol=TOLERANCES[dtype]
        )
        matched = lpjax.GalambosCopula(np.ones((), dtype), 2).with_tau(expected)
        np.testing.assert_allclose(matched.p, p, rtol=TOLERANCES[dtype] * max(1, p / 100))


@pytest.mark.compile_bound
def test_a_small_tail_dependence_keeps_its_digits():
    p = np.float32(1 + 2**-20)
    upper = lpjax.OuterPowerCopula(Clayton(np.float32(1)), p, 2).tail_dependence()[1]
    np.testing.assert_allclose(upper, 2 - 2 ** (1 / float(p)), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "values"),
    [
        ("clayton", np.linspace(-0.99, 3, 200)),
        ("frank", np.linspace(-3, 3, 200)),
        ("joe", np.linspace(1, 4, 200)),
        ("amh", np.linspace(-1, 0.99, 200)),
    ],
)
@pytest.mark.thorough_unless("clayton|frank")
def test_no_parameter_falls_between_the_branches_of_a_formula(family, values):
    u = np.array([[0.6, 0.7], [0.97, 0.99], [0.2, 0.95]])
    for theta in values:
        case = Case(family, theta, 1.2, 2)
        np.testing.assert_allclose(case.copula().cdf(u), [case.cdf(row) for row in u], rtol=1e-10)
