"""Mean gradients against the derivatives of exact expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import lpjax
from lpjax import paper
from lpjax.extend import Stream
from lpjax.families import FAMILIES
from lpjax.generators import Clayton, Exponential, Extremal
from lpjax.measures import FromTail, Harmonic, NegativeLogistic
from tests.support.cases import Case, cases_of
from tests.support.derivatives import (
    GROUPS,
    KEY,
    ROWS,
    derivative,
    estimates,
    exact_spread_gradient,
    is_unbiased,
    sample_gradient,
    spread,
)


@jax.jit
@jax.grad
def expectation_gradient(copula, key):
    return lpjax.expectation(key, spread, copula, ROWS, dtype="float32")


SETTINGS = [(family, "auto", "float32") for family in FAMILIES] + [
    ("clayton", "auto", "float64"),
    ("galambos", "auto", "float64"),
    ("clayton", "paper", "float32"),
    ("gumbel", "paper", "float64"),
    ("galambos", "paper", "float32"),
    ("harmonic", "paper", "float64"),
]


@pytest.mark.parametrize(("family", "method", "dtype"), SETTINGS)
@pytest.mark.thorough_unless("(?<!joe)(?<!amh)-auto-float32")
def test_sample_gradient(family, method, dtype):
    for case in cases_of(family):
        if case.p == 1:
            continue
        drawn = estimates(sample_gradient, method, dtype, case.copula())
        for index, exact in enumerate(exact_spread_gradient(case)):
            if family == "harmonic" and index == 0:
                assert np.isnan(drawn[index]).all()
            else:
                assert is_unbiased(drawn[index], exact), (case, index)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough_unless("^(?!harmonic|amh|joe|frank)")
def test_expectation_gradient_down_to_p_one(family):
    cases = cases_of(family) + [Case("clayton", -1 / 3, 1.0, 4)] * (family == "clayton")
    for case in cases[:: 2 if family == "harmonic" else 1]:
        drawn = estimates(
            expectation_gradient, case.copula(), groups=260 if family == "harmonic" else GROUPS
        )
        for index, exact in enumerate(exact_spread_gradient(case)):
            assert is_unbiased(drawn[index], exact), (case, index)


def test_expectation_of_a_pytree_with_parameters_of_its_own():
    def means(scale, p):
        copula = lpjax.GumbelCopula(p, 3)
        return lpjax.expectation(KEY, lambda u: {"powers": scale * u**2}, copula, 100_000)

    value, (by_scale, by_p) = (
        means(3.0, 2.0),
        jax.jit(jax.jacfwd(means, (0, 1)))(3.0, 2.0)["powers"],
    )
    np.testing.assert_allclose(value["powers"], 1, atol=4.5 * 0.9 / 100_000**0.5)
    np.testing.assert_allclose(by_scale, value["powers"] / 3, rtol=1e-12)
    np.testing.assert_allclose(by_p, 0, atol=0.01)


def exact_minimum(p, dim=5):
    """E min(Z1, Z2) for R = 1."""
    return 2 ** (-1 / p) / dim


@pytest.mark.quick
def test_survival_gradient_and_the_failure_of_the_plain_one():
    @jax.jit
    @jax.grad
    def implicit(p, key):
        return lpjax.sample_survival(key, Extremal(), p, 5, ROWS)[:, :2].min(axis=1).mean()

    @jax.jit
    @jax.grad
    def plain(p, key):
        rows = Stream.from_key(key, np.dtype("float64")).split(np.arange(ROWS))
        v = jax.vmap(lambda row: paper.simulate_vp(row, 1 / p, 5, 5))(rows)
        xi = jax.random.exponential(key, (ROWS, 5))
        return (v * (xi[:, :2].min(axis=1) / xi.sum(axis=1)) ** (1 / p)).mean()

    exact = derivative(exact_minimum, 2.0)
    assert is_unbiased(estimates(implicit, 2.0)[0], exact)
    assert not is_unbiased(estimates(implicit, 2.0)[0] * 1.05, exact)
    assert not is_unbiased(estimates(plain, 2.0)[0], exact)


@pytest.mark.parametrize(
    ("dim", "order", "method"), [(5, 5, "paper"), (5, 3, "auto"), (40, 40, "auto")]
)
@pytest.mark.thorough_unless("^5")
def test_vp_gradient(dim, order, method):
    def mean(p, key):
        return lpjax.sample_vp(key, p, dim, ROWS, order=order, method=method).mean()

    def exact(p):
        return (
            np.exp(
                special.gammaln(order + 1 / p) - special.gammaln(order) - special.gammaln(1 + 1 / p)
            )
            / dim
        )

    assert is_unbiased(estimates(jax.jit(jax.grad(mean)), 2.0)[0], derivative(exact, 2.0))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.thorough_unless("32")
def test_sphere_gradient(dtype):
    gradient = jax.jit(
        jax.grad(lambda p, key: lpjax.sample_sphere(key, p, 3, 2000, dtype=dtype).mean())
    )

    def exact(p):
        return special.beta(2 / p, 2 / p) / special.beta(1 / p, 2 / p)

    for p in (1.0, 8.0):
        assert is_unbiased(estimates(gradient, p)[0], derivative(exact, p))


def _power_tail(t, alpha):
    return t ** (-1 / alpha)


@jax.jit
@jax.grad
def maxid_gradient(model, key):
    y = lpjax.sample_maxid(key, *model, 3, ROWS).value
    return (1 / y[:, :2].max(axis=1)).mean()


def exact_maxid_mean(alpha, p, scale):
    """max(Y1, Y2) is Fréchet, with φ(y) = scale * y^-alpha."""
    return special.gamma(1 + 1 / alpha) * (scale * (2 - 2 ** (-alpha / p))) ** (-1 / alpha)


def test_maxid_gradient():
    for p in (1.0, 2.5):
        (drawn,) = estimates(maxid_gradient, (NegativeLogistic(), p))
        assert is_unbiased(drawn, derivative(lambda p: exact_maxid_mean(1, p, 1), p))


@pytest.mark.thorough
def test_maxid_gradient_with_a_tail_of_ones_own():
    def exact(alpha, p):
        return exact_maxid_mean(alpha, p, 2 / ((1 + alpha) * (2 + alpha)))

    by_alpha, by_p = estimates(maxid_gradient, (FromTail(_power_tail, (0.8,)), 2.0))
    assert is_unbiased(by_alpha, derivative(lambda alpha: exact(alpha, 2.0), 0.8))
    assert is_unbiased(by_p, derivative(lambda p: exact(0.8, p), 2.0))


@pytest.mark.thorough
def test_gradient_of_a_copula_with_a_tail_of_ones_own():
    """With the index alpha it is the Galambos copula of p/alpha."""
    copula = lpjax.ReciprocalCopula(FromTail(_power_tail, (0.8,)), 2.0, 4)
    (exact,) = exact_spread_gradient(Case("galambos", None, 2.5, 4))
    by_alpha, by_p = estimates(sample_gradient, "paper", "float32", copula, groups=12)
    assert is_unbiased(by_alpha, exact * -2.0 / 0.8**2)
    assert is_unbiased(by_p, exact / 0.8)


def test_no_path_gives_nan():
    for case in [
        Case("extremal", None, 1.0, 4),
        Case("clayton", -1 / 3, 1.0, 4),
        Case("harmonic", 1.0, 1.0, 4),
    ]:
        assert np.isnan(
            estimates(sample_gradient, "auto", "float32", case.copula(), groups=1)
        ).all()
    assert np.isnan(jax.grad(lambda p: lpjax.sample_vp(KEY, p, 3))(1.0))


@pytest.mark.parametrize("generator", [lambda _: Exponential(), Clayton], ids=["gumbel", "clayton"])
@pytest.mark.thorough_unless("gumbel")
def test_forward_and_reverse_agree_under_vmap_and_scan_and_keep_the_values(generator):
    def draw(parameters):
        return lpjax.OuterPowerCopula(generator(parameters[0]), parameters[1], 3).sample(KEY, 50)

    batch = jnp.array([[2.0, 1.5], [-0.3, 2.0]])

    def scanned(batch):
        return jax.lax.scan(lambda total, one: (total + draw(one).sum(), None), 0.0, batch)[0]

    values, derivatives = jax.jit(
        jax.vmap(lambda one: jax.jvp(draw, (one,), (jnp.array([1.0, 2.0]),)))
    )(batch)
    np.testing.assert_allclose(values[1], draw(batch[1]), rtol=1e-14)
    np.testing.assert_allclose(
        jax.grad(scanned)(batch) @ np.array([1, 2]), derivatives.sum((1, 2)), rtol=1e-10
    )


@pytest.mark.parametrize(
    "mean",
    [
        lambda p: lpjax.GumbelCopula(p, 2).sample(KEY, 3).mean(),
        jax.jit(lambda p: lpjax.sample_maxid(KEY, Harmonic(1.0), p, 2, 3).value.mean()),
        lambda p: jax.lax.scan(lambda c, _: (c * lpjax.sample_vp(KEY, p, 2), None), p, length=2)[0],
        lambda p: jax.lax.scan(lambda c, _: (c + lpjax.sample_vp(KEY, c, 2), None), p, length=2)[0],
        lambda p: lpjax.expectation(KEY, jnp.prod, lpjax.GumbelCopula(p, 2), 3),
    ],
)
def test_second_derivatives_are_refused(mean):
    batched = jax.vmap(jax.grad(mean))
    for second in (
        jax.hessian(mean),
        jax.grad(jax.grad(mean)),
        jax.grad(lambda p: batched(p + jnp.arange(2.0)).sum()),
    ):
        with pytest.raises(NotImplementedError, match="not second ones"):
            jax.eval_shape(second, 2.0)


@pytest.mark.parametrize(("theta", "p", "dim"), [(100.0, 1.5, 4), (2.0, 50.0, 4), (0.0, 2.0, 300)])
@pytest.mark.thorough_unless("100")
@pytest.mark.slow
def test_float32_gradients_stay_unbiased_far_out(theta, p, dim):
    """E max(U1, U2) is 1 less the integral of the diagonal."""

    @jax.jit
    @jax.grad
    def gradient(copula, key):
        u = copula.sample(key, 80_000 // dim + 1000, dtype="float32")
        return jnp.maximum(u[:, ::2], u[:, 1::2]).mean()

    def exact(theta, p):
        t = (np.arange(200_000) + 0.5) / 200_000
        theta = max(theta, 1e-7)
        return -np.mean(t * (2 ** (1 / p) + (1 - 2 ** (1 / p)) * t**theta) ** (-1 / theta))

    by_theta, by_p = estimates(gradient, lpjax.OuterPowerCopula(Clayton(theta), p, dim), groups=100)
    assert is_unbiased(by_theta, derivative(lambda x: exact(x, p), theta))
    assert is_unbiased(by_p, derivative(lambda x: exact(theta, x), p))


@pytest.mark.parametrize(("family", "theta"), [("frank", -4.0), ("amh", -0.9), ("galambos", None)])
@pytest.mark.thorough_unless("galambos")
def test_gradient_on_the_routes_for_two_dimensions(family, theta):
    case = Case(family, theta, 1.5, 2)
    drawn = estimates(sample_gradient, "auto", "float32", case.copula(), groups=100)
    assert all(map(is_unbiased, drawn, exact_spread_gradient(case)))
