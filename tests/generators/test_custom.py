"""FromFunction and FromRadial against the built-in families and closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import special

import lpjax
from lpjax._numerics.taylor import taylor
from lpjax.generators import Clayton, FromFunction, FromRadial, Joe
from tests.support.cases import Case
from tests.support.derivatives import (
    derivative,
    estimates,
    exact_spread_gradient,
    is_unbiased,
    sample_gradient,
)
from tests.support.stats import assert_conforms, assert_frequency

KEY = jax.random.key(19)


def bounded(x, a):
    """d-monotone up to d = a + 1, and never completely monotone: Clayton with theta = -1/a."""
    return jnp.maximum(1 - x / a, 0) ** a


def joe(x, theta):
    return -jnp.expm1(jnp.log(-jnp.expm1(-x)) / theta)


def pareto(u, alpha):
    return (1 - u) ** (-1 / alpha)


def pareto_phi(x, alpha, dim):
    return float(alpha * x**-alpha * mpmath.betainc(alpha, dim, 0, min(x, 1)))


@pytest.mark.quick
@pytest.mark.compile_bound
def test_taylor_rules_against_mpmath():
    def formula(x, m, lgamma, erfc):
        mixed = m.tanh(x) * m.sqrt(x + 1) / m.cosh(x) + m.log1p(x) ** 3 * m.expm1(-x) + x**x + 2**-x
        return mixed + lgamma(x + 2) * erfc(x) + m.atan(x) * m.sinh(x) + (1 + x) ** -2

    def ours(x):
        soft = jnp.sum(jnp.array([0.3, 0.7]) * jax.nn.softplus(jnp.array([1.0, -2.0]) * x))
        return formula(x, jnp, special.gammaln, special.erfc) + jnp.where(x > 0, soft, 0)

    def theirs(x):
        soft = 0.3 * mpmath.log1p(mpmath.exp(x)) + 0.7 * mpmath.log1p(mpmath.exp(-2 * x))
        return formula(x, mpmath, mpmath.loggamma, mpmath.erfc) + soft

    with mpmath.workdps(40):
        expected = [float(c) for c in mpmath.taylor(theirs, 0.7, 10)]
    series = jax.jit(lambda x: taylor(ours, (), x, jnp.ones_like(x), 10))(jnp.array(0.7))
    np.testing.assert_allclose(series, expected, rtol=1e-10)


@pytest.mark.thorough
def test_a_formula_that_is_not_completely_monotone_gets_everything():
    case = Case("clayton", -1 / 3.5, 1.5, 4)
    copula, built_in = lpjax.OuterPowerCopula(FromFunction(bounded, (3.5,)), 1.5, 4), case.copula()
    u = copula.sample(KEY, 20_000)
    assert_conforms(u, case.cdf, case.tau())
    for method in ("cdf", "logpdf", "rosenblatt"):
        np.testing.assert_allclose(
            getattr(copula, method)(u[:50]), getattr(built_in, method)(u[:50]), rtol=1e-8
        )
    np.testing.assert_allclose(copula.tau(), case.tau(), atol=1e-8)
    np.testing.assert_allclose(copula.tail_dependence(), built_in.tail_dependence(), atol=1e-6)

    by_a, by_p = estimates(sample_gradient, "auto", "float32", copula, groups=8)
    by_theta, exact_p = exact_spread_gradient(case)
    assert is_unbiased(by_a, by_theta / 3.5**2)
    assert is_unbiased(by_p, exact_p)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_formula_at_the_limit_on_the_dimension():
    u = np.random.default_rng(0).uniform(0.01, 0.99, (20, 32))
    for p in (1, 2):
        own = lpjax.OuterPowerCopula(FromFunction(joe, (2.5,)), p, 32).logpdf(u)
        np.testing.assert_allclose(
            own, lpjax.OuterPowerCopula(Joe(2.5), p, 32).logpdf(u), rtol=1e-9
        )


@pytest.mark.parametrize(
    ("generator", "dim", "message"),
    [
        (FromFunction(bounded, (2.5,)), 4, "not 4-monotone: it fails at order 4"),
        (FromFunction(bounded, (1.5,)), 4, "fails at order 3"),
        (FromFunction(bounded, (1.0,)), 4, "fails at order 3"),
        (FromFunction(lambda x: jnp.exp(-(x**2))), 2, "fails at order 2"),
        (FromFunction(lambda x: 0.9 * jnp.exp(-x)), 2, "must be 1 at x = 0"),
        (FromFunction(lambda x: jnp.exp(-jnp.floor(x))), 2, "'floor'"),
        (FromFunction(joe, (2.0,)), 33, "2 to 32"),
        (FromRadial(pareto, (2.0,)), 33, "2 to 32"),
        (FromRadial(pareto, (-2.0,)), 3, "never fall"),
        (FromRadial(lambda u: jnp.ceil(3 * u)), 3, "steps or kinks"),
    ],
)
def test_what_is_not_a_generator_is_refused(generator, dim, message):
    with pytest.raises(ValueError, match=message):
        lpjax.OuterPowerCopula(generator, 1.5, dim)


def test_an_atom_is_found():
    with pytest.raises(ValueError, match="no density"):
        lpjax.OuterPowerCopula(FromFunction(bounded, (3.0,)), 2, 4).logpdf([0.5] * 4)


@pytest.mark.thorough
def test_pareto_radius():
    alpha, p, dim = 1.5, 2.0, 3
    generator = FromRadial(pareto, (alpha,))
    z = np.asarray(lpjax.sample_survival(KEY, generator, p, dim, 50_000))
    for point in ([0.1, 0.2, 0.1], [1, 0, 2], [30, 20, 10]):
        assert_frequency(np.all(z > point, axis=1), pareto_phi(np.linalg.norm(point), alpha, dim))

    copula = lpjax.OuterPowerCopula(generator, p, dim)
    np.testing.assert_allclose(
        copula.tail_dependence(), [2 ** (-alpha / p), 2 - 2 ** (1 / p)], atol=1e-5
    )
    u = np.asarray(copula.sample(KEY, 10_000, dtype="float32"))
    x = np.array([0.2, 0.9, 1.5])
    below = np.all(u <= [pareto_phi(value, alpha, dim) for value in x], axis=1)
    assert_frequency(below, pareto_phi(np.linalg.norm(x), alpha, dim))


@pytest.mark.parametrize("dim", [2, 32])
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("32")
def test_pareto_terms(dim):
    x = np.array([1e-6, 0.01, 0.5, 1.7, 40, 1e3])
    terms = jax.jit(FromRadial(pareto, (1.5,)).log_terms, static_argnums=(1, 2))(
        np.log(x), dim, dim
    )
    for k in (0, 1, dim - 1):
        integrals = [mpmath.betainc(k + 1.5, dim - k, 0, min(value, 1)) for value in x]
        expected = 1.5 * x**-1.5 * float(mpmath.binomial(dim - 1, k)) * np.array(integrals, float)
        np.testing.assert_allclose(np.exp(terms[k]), expected, rtol=1e-8)
    np.testing.assert_allclose(
        np.exp(terms[dim]), np.where(x > 1, 1.5 * x**-1.5 / dim, 0), rtol=1e-8
    )


@pytest.mark.thorough
def test_pareto_gradient():
    @jax.jit
    @jax.grad
    def gradient(model, key):
        return jnp.log(lpjax.sample_survival(key, *model, 3, 4000).min(axis=1)).mean()

    # min Z is R Beta(1, d - 1) d^-q, and E log R is 1/alpha.
    by_alpha, by_p = estimates(gradient, (FromRadial(pareto, (1.5,)), 2.0), groups=20)
    assert is_unbiased(by_alpha, -1 / 1.5**2)
    assert is_unbiased(by_p, derivative(lambda p: -np.log(3) / p, 2.0))
    assert np.isnan(gradient((FromRadial(pareto, (1.5,)), 1.0), KEY)[1])


@pytest.mark.thorough
def test_a_quantile_gives_the_density_and_its_second_derivative():
    """Clayton with theta = -1/3 in three dimensions has R = 3 U^(1/3)."""
    u = np.array([[0.5, 0.6, 0.7], [0.9, 0.8, 0.95], [0.999, 0.99, 0.995]])

    def curvature(generator):
        def value(p):
            return lpjax.OuterPowerCopula(generator, p, 3).logpdf(u)

        return jax.jit(lambda p: (value(p), jax.jacfwd(jax.jacfwd(value))(p)))(1.5)

    np.testing.assert_allclose(
        curvature(FromRadial(jnp.cbrt)), curvature(Clayton(-1 / 3)), rtol=1e-7
    )
