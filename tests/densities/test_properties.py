"""Properties of the cdf, the density and the conditional laws, for every family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lpjax
from lpjax.families import FAMILIES
from lpjax.generators import AMH, Clayton, Extremal, Frank, Joe
from lpjax.measures import FromTail, Harmonic, NegativeLogistic
from tests.support import laws
from tests.support.cases import Case, cases_of
from tests.support.stats import assert_distribution, assert_frequency

KEY = jax.random.key(17)
SEEDED = settings(derandomize=True, deadline=None, max_examples=40, database=None)
PARAMETERS = {
    "clayton": st.floats(-0.45, 50),
    "frank": st.floats(0, 100),
    "joe": st.floats(1, 30),
    "amh": st.floats(0, 0.999),
    "harmonic": st.floats(0.1, 10),
}
POINTS = st.lists(st.floats(1e-6, 1 - 1e-6), min_size=3, max_size=3).map(np.array)
WITH_DENSITY = [name for name in FAMILIES if cases_of(name)[0].copula().has_density()]


def draw_copula(data, family, dim=3):
    parameter = data.draw(PARAMETERS.get(family, st.just(cases_of(family)[0].parameter)))
    return Case(
        family, parameter, data.draw(st.floats(0.1 if family == "galambos" else 1, 20)), dim
    ).copula()


@pytest.mark.parametrize("family", FAMILIES)
@SEEDED
@given(data=st.data(), u=POINTS)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("clayton|galambos|harmonic")
def test_frechet_bounds_margins_and_symmetry(family, data, u):
    copula = draw_copula(data, family)
    value, turned, margin = copula.cdf([u, np.roll(u, 1), [1, u[1], 1]])
    assert max(u.sum() - 2, 0) - 1e-12 <= value <= u.min() * (1 + 1e-9)
    np.testing.assert_allclose([turned, margin], [value, u[1]], rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("clayton|galambos|harmonic")
def test_cdf_on_the_edge_of_the_cube(family):
    case = cases_of(family, 3)[1]
    values = case.copula().cdf([[0, 0.5, 1], [1, 1, 1], [0.3, 1, 0.6]])
    np.testing.assert_allclose(values, [0, 1, case.cdf([0.3, 0.6])], rtol=1e-9)
    assert np.isnan(case.copula().cdf([[0.5, np.nan, 0.5], [0, np.nan, 1], [np.nan] * 3])).all()


@pytest.mark.parametrize("family", WITH_DENSITY)
@SEEDED
@given(data=st.data(), w=POINTS)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("gumbel|galambos")
def test_rosenblatt_round_trip(family, data, w):
    dim = 2 if family == "galambos" else 3
    copula, w = draw_copula(data, family, dim), 0.001 + 0.998 * w[:dim]
    np.testing.assert_allclose(copula.rosenblatt(copula.inverse_rosenblatt(w)), w, atol=1e-7)


@pytest.mark.parametrize(
    "case", [Case("clayton", -0.2, 1.5, 5), Case("galambos", None, 0.7, 2)], ids=str
)
@pytest.mark.thorough_unless("galambos")
def test_rosenblatt_makes_draws_independent(case):
    w = np.asarray(
        case.copula().rosenblatt(case.copula().sample(KEY, (2, 10_000), dtype="float32"))
    )
    assert w.shape == (2, 10_000, case.dim)
    assert_distribution(w[..., -1].ravel(), "uniform")
    assert_distribution(-np.log(w).sum(axis=-1).ravel(), stats.gamma(case.dim).cdf)


@pytest.mark.slow
def test_conditional_draws_follow_the_derivatives_of_the_cdf():
    case, step = Case("frank", 4.0, 1.5, 4), 1e-4
    u = np.asarray(case.copula().sample_conditional(KEY, {3: 0.8, 1: 0.4}, 20_000))
    np.testing.assert_array_equal(u[:, [1, 3]], np.broadcast_to([0.4, 0.8], (20_000, 2)))

    def mixed(*rest):
        return sum(
            i * j * case.cdf([0.8 + i * step, 0.4 + j * step, *rest])
            for i in (-1, 1)
            for j in (-1, 1)
        )

    assert_frequency(u[:, 2] < 0.5, mixed(0.5) / mixed())
    assert_frequency((u[:, 0] < 0.7) & (u[:, 2] < 0.6), mixed(0.7, 0.6) / mixed())


@pytest.mark.thorough
def test_conditional_draws_have_the_gradient_of_their_mean():
    def exact(p, given):
        """E[U2 | U1] is 1 - ∫ ∂C/∂u1."""
        v, x = (np.arange(20_000) + 0.5) / 20_000, -np.log(given)
        ratio = (x / -np.log(v)) ** p
        return 1 - np.mean(
            v * np.exp(x * (1 + ratio) ** (-1 / p)) * (1 - (1 + ratio) ** (-1 - 1 / p))
        )

    def draws(p):
        return lpjax.GalambosCopula(p, 2).sample_conditional(
            KEY, {0: jnp.array([0.2, 0.9])}, (50_000, 2)
        )

    derivatives = np.asarray(jax.jacfwd(draws)(0.8))[..., 1]
    expected = [(exact(0.801, given) - exact(0.799, given)) / 0.002 for given in (0.2, 0.9)]
    assert np.all(np.abs(derivatives.mean(0) - expected) < 4.5 * derivatives.std(0) / 50_000**0.5)


def differences(function, x, step):
    """The first derivative along each parameter, one-sided so that it serves on a bound."""
    weights = np.array([-25, 48, -36, 16, -3]) / (12 * step)
    return np.stack(
        [
            sum(w * function(x + k * step * e) for k, w in enumerate(weights))
            for e in np.eye(len(x))
        ],
        -1,
    )


@pytest.mark.parametrize(
    ("family", "method", "points"),
    [
        ("clayton", "logpdf", [(0, 1), (1e-9, 1), (-0.1, 2), (3, 1.5)]),
        ("frank", "logpdf", [(0, 1), (1e-9, 1 + 1e-9), (6, 1.5)]),
        ("joe", "logpdf", [(1, 1), (1 + 1e-9, 1), (3, 1.5)]),
        ("amh", "logpdf", [(0, 1), (1e-9, 1), (0.8, 1.5)]),
        ("galambos", "logpdf", [(0, 0.4), (0, 3)]),
        ("galambos", "cdf", [(0, 0.4)]),
        ("harmonic", "cdf", [(1.125, 2)]),
        ("gumbel", "inverse_rosenblatt", [(0, 1), (0, 1.5)]),
    ],
)
@pytest.mark.compile_bound
@pytest.mark.thorough
def test_first_and_second_derivatives(family, method, points):
    u = np.array([[0.3, 0.6, 0.45, 0.8], [0.9, 0.85, 0.7, 0.2]])

    def value(x):
        return getattr(Case(family, x[0], x[1], 4).copula(), method)(u).sum()

    def with_gradient(x):
        result, gradient = jax.value_and_grad(value)(x)
        return gradient, jnp.append(gradient, result)

    program = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    for point in np.array(points, float):
        hessian, (*gradient, result) = program(point)
        expected = differences(lambda x: np.asarray(program(x)[1]), point, 2e-5)
        np.testing.assert_allclose(gradient, expected[2], rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(hessian, expected[:2], rtol=1e-5, atol=1e-6)
        if method == "logpdf" and point[1] < 1.01 and family != "galambos":
            assert abs(result) < 1e-7


@pytest.mark.quick
@pytest.mark.thorough
def test_second_derivatives_hold_across_blocks():
    u = np.array([[0.3, 0.6], [0.9, 0.85]])

    @jax.jit
    @jax.hessian
    def hessian(x, u):
        return lpjax.OuterPowerCopula(Clayton(x[0]), x[1], 2).logpdf(u).mean()

    for x in np.array([[0.0, 1.0], [2.0, 1.5]]):
        np.testing.assert_allclose(hessian(x, np.tile(u, (40_000, 1))), hessian(x, u), rtol=1e-8)


@pytest.mark.slow
def test_a_row_outside_the_support_leaves_other_gradients_right():
    u = np.array([[0.1, 0.1], [0.6, 0.7], [0.0, 0.5]])
    copula = lpjax.OuterPowerCopula(Clayton(-0.5), 1, 2)
    assert copula.cdf(u)[0] == 0
    np.testing.assert_array_equal(np.isneginf(copula.logpdf(u)), [True, False, True])

    def exact(theta):
        return (
            np.log1p(theta)
            - (1 + theta) * np.log(0.42)
            - (2 + 1 / theta) * np.log(0.6**-theta + 0.7**-theta - 1)
        )

    gradient = jax.grad(lambda c: c.logpdf(u)[1])(copula)
    np.testing.assert_allclose(
        gradient.generator.theta, (exact(-0.49999) - exact(-0.50001)) / 2e-5, rtol=1e-7
    )
    assert np.isfinite(gradient.p)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("gumbel|clayton|galambos")
def test_tau_and_its_inverse(family):
    for case in cases_of(family):
        gridded = family in ("galambos", "harmonic")
        np.testing.assert_allclose(case.copula().tau(), case.tau(), atol=1e-3 if gridded else 1e-7)
    matched = case.copula().with_tau(0.9)
    np.testing.assert_allclose(matched.tau(), 0.9, rtol=1e-9)
    assert type(matched) is type(case.copula())
    with pytest.raises(ValueError, match=r"tau = -0\.9 is outside"):
        case.copula().with_tau(-0.9)


@pytest.mark.compile_bound
def test_galambos_tau_at_one_has_a_closed_form():
    np.testing.assert_allclose(
        lpjax.GalambosCopula(1, 2).tau(), 4 * np.pi / 27**0.5 - 2, rtol=1e-12
    )


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_the_same_measure_from_its_tail_has_that_tau():
    general = lpjax.ReciprocalCopula(FromTail(lambda t: 1 / t), 1, 2)
    np.testing.assert_allclose(general.tau(), 4 * np.pi / 27**0.5 - 2, atol=1e-5)
    np.testing.assert_allclose(general.tail_dependence(), [0, 0.5], atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("clayton|joe|galambos|harmonic")
def test_tail_dependence_is_the_limit_of_the_cdf(family):
    copula = cases_of(family, 2)[1]._replace(p=1.3).copula()
    low, high, _ = copula.cdf([[1e-200] * 2, [1 - 2.0**-30] * 2, [0.5] * 2])
    limits = [low / 1e-200, 2 - (1 - high) * 2.0**30]
    np.testing.assert_allclose(copula.tail_dependence(), limits, atol=2e-3)


@pytest.mark.compile_bound
def test_laws_of_v_z_and_y():
    v, n = np.array([-1, 0, 0.2, 0.7, 1 - 1e-12, 1, 2]), np.arange(1, 5)[:, None]
    expected = laws.weights(2.5, 5)[:4] @ stats.beta.cdf(v, n, 5 - n)
    np.testing.assert_allclose(lpjax.vp_cdf(v, 2.5, 5), np.where(v >= 1, 1, expected), rtol=1e-12)
    expected = laws.weights(2.5, 3) @ stats.beta.cdf(v, n[:3], 5 - n[:3])
    np.testing.assert_allclose(lpjax.vp_cdf(v, 2.5, 5, order=3), expected, rtol=1e-12)

    z = [[0.3, 0.4], [0, -1], [0, 0.5], [np.inf, 0]]
    np.testing.assert_allclose(lpjax.survival_function(z, Clayton(1), 2), [2 / 3, 1, 2 / 3, 0])
    for measure, family in [(NegativeLogistic(), "galambos"), (Harmonic(1.125), "harmonic")]:
        phi = laws.measure_phi(family, 1.125, 3)
        values = lpjax.maxid_cdf(
            [[0.3, 0.6, 0.4], [0.3, np.inf, 0.4], [0, 1, 1], [np.inf] * 3], measure, 2
        )
        expected = [
            laws.maxid_cdf(phi, 2, [0.3, 0.6, 0.4]),
            laws.maxid_cdf(phi, 2, [0.3, 0.4]),
            0,
            1,
        ]
        np.testing.assert_allclose(values, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpjax.OuterPowerCopula(Extremal(), 2, 2).logpdf([0.5, 0.5]), "no density"),
        (lambda: lpjax.OuterPowerCopula(Clayton(-0.5), 2, 3).rosenblatt([0.5] * 3), "no density"),
        (lambda: lpjax.ReciprocalCopula(Harmonic(1), 2, 2).logpdf([0.5, 0.5]), "singular part"),
        (lambda: lpjax.ReciprocalCopula(Harmonic(1), 2, 13).cdf([0.5] * 13), "dim = 12"),
        (lambda: lpjax.GalambosCopula(2, 11).logpdf([0.5] * 11), "dim = 10"),
        (lambda: lpjax.GalambosCopula(2, 3).sample_conditional(KEY, {0: 0.5}), "dim = 2"),
        (lambda: lpjax.GumbelCopula(2, 1001).logpdf([0.5] * 1001), "dim = 1000"),
        (lambda: lpjax.GumbelCopula(2, 2).cdf([0.5, 1.5]), r"u = 1\.5 .* \[0, 1\]"),
        (lambda: lpjax.GumbelCopula(2, 2).cdf([0.5] * 3), "length 2"),
        (lambda: lpjax.GumbelCopula(2, 2).sample_conditional(KEY, {2: 0.5}), "0 to 1"),
        (lambda: lpjax.GumbelCopula(2, 2).sample_conditional(KEY, {0: 1.0}), r"\(0, 1\)"),
        (lambda: lpjax.OuterPowerCopula(Frank(-1), 1, 3), "needs dim = 2"),
        (lambda: AMH(1), r"\[-1, 1\)"),
        (lambda: Joe(0.9), r"\[1, inf\)"),
    ],
)
def test_what_does_not_apply_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.compile_bound
def test_traced_bad_values_give_nan():
    def logpdf(theta, u):
        return lpjax.OuterPowerCopula(Clayton(theta), 2, 2).logpdf(jnp.stack([u, u]))

    values = jax.vmap(logpdf)(jnp.array([1, -1, -2, 1.0]), jnp.array([0.5, 0.5, 0.5, 1.5]))
    np.testing.assert_array_equal(np.isnan(values), [False, True, True, True])
