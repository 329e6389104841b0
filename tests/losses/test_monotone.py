"""The law of a user's loss, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import lpjax
from lpjax import Nest, loss_distribution
from lpjax.generators import Clayton, Exponential, Extremal, FromFunction
from tests.support.batches import clayton, inverse_gaussian
from tests.support.losses import KEY, assert_near, over_keys
from tests.support.stats import Z_LIMIT, z_score

pytestmark = pytest.mark.compile_bound

GUMBEL = lpjax.GumbelCopula(2.0, 3)
TABLE = np.column_stack([np.arange(1.0, 101)] * 3)


def largest_pareto(v):
    """Of the flipped copula's rows, which keep their digits."""
    return jnp.max(v**-0.25)


def exact_figures(p, tail=0.01):
    """P(L ≤ x) is (1 - x^-4)^(3^(1/p)). P(L > 5), the risk figures, and the layer from 2 to 4."""
    power = 3 ** (1 / p)

    def beyond(x):
        return -np.expm1(power * np.log1p(-(x**-4.0)))

    quantile = (1 - (1 - tail) ** (1 / power)) ** -0.25
    shortfall = quantile + integrate.quad(beyond, quantile, np.inf, epsabs=1e-13)[0] / tail
    return np.array([beyond(5), quantile, shortfall, integrate.quad(beyond, 2, 4)[0]])


FIGURES = {
    "exceedance": lambda law: law.exceedance(5),
    "value_at_risk": lambda law: law.value_at_risk(0.99),
    "expected_shortfall": lambda law: law.expected_shortfall(0.99),
    "layer": lambda law: law.layer(2, 4),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.thorough_unless("exceedance-float32|shortfall-float64")
@pytest.mark.slow
def test_errors_cover_and_gradients_are_right(figure, dtype):
    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def estimate(p, key):
        copula = lpjax.RotatedCopula(lpjax.GumbelCopula(p, 3))
        return FIGURES[figure](loss_distribution(key, largest_pareto, copula, 2048, dtype=dtype))

    index = list(FIGURES).index(figure)
    for p in (1.0, 2.0):
        (values, errors), gradients = over_keys(functools.partial(estimate, p), 100)
        exact, moved = exact_figures(p)[index], exact_figures(p + 1e-4)[index]
        assert values.dtype == dtype
        assert z_score(values, exact) < Z_LIMIT < z_score(values, 1.1 * exact)
        # The variance of 100 scores is within this of 1, at 4 standard errors.
        assert abs(np.mean(((values - exact) / errors) ** 2) - 1) < 0.65
        assert z_score(gradients, (moved - exact) / 1e-4) < Z_LIMIT < z_score(gradients, 0)
    step = 1e-4 if dtype == np.float64 else 1e-2
    difference = (estimate(2 + step, KEY)[0][0] - estimate(2 - step, KEY)[0][0]) / (2 * step)
    assert_allclose(estimate(2.0, KEY)[1], difference, rtol=5 * step)


@pytest.mark.parametrize(
    ("dim", "theta", "sums", "below"),
    [
        (2, 1.2, [1e2, 1e4, 1e6], [0.983690398913354, 0.999748719229367, 0.999996018908404]),
        (3, 0.4, [1e2, 1e4, 1e6], [0.983659549676444, 0.999748708770280, 0.999996018515584]),
        (5, 0.3, [1e2, 1e3, 1e4], [0.983253494805448, 0.997930730055234, 0.999739803851201]),
    ],
    ids=["2", "3", "5"],
)
@pytest.mark.thorough_unless("3")
@pytest.mark.slow
def test_sums_without_tail_dependence(dim, theta, sums, below):
    """The values are Arbenz, Embrechts and Puccetti's (2011)."""
    indices = np.array([0.9, 1.8, 2.6, 3.3, 4])[:dim]
    law = loss_distribution(
        KEY, lambda u: jnp.sum((1 - u) ** (-1 / indices) - 1), clayton(theta, 1.0, dim), 2**15
    )
    assert_near(law.exceedance(sums), 1 - np.array(below), 0.07)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.thorough_unless("32")
@pytest.mark.slow
def test_a_joint_extreme_of_independent_columns_keeps_its_digits(dtype):
    copula = lpjax.RotatedCopula(lpjax.GumbelCopula(1.0, 4))
    law = loss_distribution(KEY, lambda v: -v.max(), copula, 4096, direction="falling", dtype=dtype)
    levels = np.array([0.5, 1e-2, 1e-6])
    assert_near(law.exceedance(-levels), levels**4, 0.05)


def tree(inner):
    return Nest(1.2, [0, Nest(inner, [1, 2])])


COPULAS = {
    "nested": lpjax.NestedCopula(Exponential(), Nest(1.0, [0, Nest(2.0, [1, 2])])),
    "negative tree": lpjax.NestedCopula(Clayton(-0.3), tree(2.0)),
    "atom": lpjax.OuterPowerCopula(Extremal(), 1.5, 3),
    "function": lpjax.OuterPowerCopula(FromFunction(inverse_gaussian, 0.8), 1.5, 2),
    "galambos pair": lpjax.GalambosCopula(1.5, 2),
    "galambos": lpjax.GalambosCopula(1.5, 3),
}


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.thorough_unless("atom")
@pytest.mark.slow
def test_the_largest_column_follows_the_cdf(name):
    copula, has_rays = COPULAS[name], not name.startswith("galambos")
    levels = np.array([0.7, 0.9, 0.99 if name == "galambos" else 1 - 1e-6])
    law = loss_distribution(KEY, jnp.max, copula, 2**14, direction="rising")
    assert law.uses_rays == has_rays
    assert_near(law.exceedance(levels), 1 - copula.cdf(np.outer(levels, [1] * copula.dim)), 0.1)


@pytest.mark.slow
def test_limits_and_deductibles():
    """One column, so the margin alone settles the law: it has atoms at 0 and at the limit."""

    def law(terms):
        def paid(u):
            return jnp.minimum(jnp.maximum(-jnp.log1p(-u[0]) - terms[0], 0), terms[1])

        return loss_distribution(KEY, paid, GUMBEL, 2**14, direction="rising")

    terms = np.array([1.0, 2.0])
    assert_near(law(terms).exceedance([-1, 0, 1]), [1, np.exp(-1), np.exp(-2)], 0.02)
    assert law(terms).exceedance([2, 3, np.inf]).value.tolist() == [0, 0, 0]
    risks = law(terms).value_at_risk([0.5, 1 - np.exp(-2), 0.99])
    assert_allclose(risks.value, [0, 1, 2], rtol=0.03)
    assert risks.value[2] == 2 and risks.stderr[::2].tolist() == [0, 0]
    mean, gradient = jax.value_and_grad(lambda x: law(x).layer(0, 9), has_aux=True)(terms)
    assert_near(mean, np.exp(-1) - np.exp(-3), 0.02)
    assert_allclose(gradient, [np.exp(-3) - np.exp(-1), np.exp(-3)], rtol=0.06)


@pytest.mark.slow
def test_a_hedge_takes_weighted_rows_under_jit_too():
    """Independent normals. The shortfall is in proportion to the length of the weights."""

    @jax.jit
    def figures(weights):
        def shortfall(weights):
            def loss(u):
                return weights @ jax.scipy.special.ndtri(u)

            law = loss_distribution(KEY, loss, lpjax.GumbelCopula(1.0, 2), 2**14)
            found = law.expected_shortfall(0.99)
            return found.value, (found, law.uses_rays)

        return jax.grad(shortfall, has_aux=True)(weights)

    for weights in np.array([[3.0, 4.0], [-3.0, -4.0], [3.0, -4.0]]):
        gradient, (found, uses_rays) = figures(weights)
        unit = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
        assert uses_rays == (weights.prod() > 0)
        assert_near(found, 5 * unit, 0.01)
        assert_allclose(gradient, unit * weights / 5, rtol=0.05)


@pytest.mark.slow
def test_a_model_has_gradients_in_its_margins_and_its_copula():
    def chance(model):
        return loss_distribution(KEY, jnp.max, model, 2**14, direction="rising").exceedance(1e5)

    def exact(p, index):
        return 3 ** (1 / p) * 1e5**-index

    model = lpjax.Model.from_data(GUMBEL, TABLE, margins=stats.pareto(4))
    found, gradient = jax.value_and_grad(chance, has_aux=True)(model)
    assert_near(found, exact(2, 4), 0.01)
    by_p, by_index = jax.grad(exact, (0, 1))(2.0, 4.0)
    assert_allclose(gradient.copula.p, by_p, rtol=0.1)
    assert_allclose(sum(margin.parameters[0] for margin in gradient.margins), by_index, rtol=0.05)


@pytest.mark.thorough
def test_the_steps_of_observed_margins():
    law = loss_distribution(KEY, jnp.max, lpjax.Model.from_data(GUMBEL, TABLE), 2**14)
    assert_near(law.exceedance([50, 98, 98.5]), 1 - np.array([0.5, 0.98, 0.98]) ** 3**0.5, 0.01)
    assert law.value_at_risk(0.955**3**0.5).value == 96


def count(u):
    return jnp.sum(u > 0.9)


@pytest.mark.slow
def test_a_loss_that_jumps_has_its_values_and_no_gradient():
    def layer(copula):
        return loss_distribution(KEY, count, copula, 4096, direction="rising").layer(0, 3)

    found, gradient = jax.value_and_grad(layer, has_aux=True)(GUMBEL)
    assert_near(found, 0.3, 0.02)
    assert np.isnan(gradient.p)


def knocked_out(u):
    """It falls only in a narrow band."""
    return jnp.where(jnp.abs(u[0] - 0.99) < 0.002, 0, u[0])


def test_a_loss_that_is_not_monotone_gives_no_wrong_number():
    def chance(loss, direction, key=KEY):
        return loss_distribution(key, loss, GUMBEL, 2**14, direction=direction).exceedance(0.98)

    with pytest.raises(ValueError, match="direction='mixed'"):
        chance(knocked_out, "rising")
    assert_near(chance(knocked_out, "mixed"), 0.016, 0.1)


@pytest.mark.thorough
def test_a_wrong_direction_is_nan_under_jit():
    def chance(key):
        return loss_distribution(key, jnp.sum, GUMBEL, 64, direction="falling").exceedance(1.5)

    assert np.isnan(jax.jit(chance)(KEY)).all()


@pytest.mark.slow
def test_a_batch_broadcasts_and_new_values_compile_nothing(caplog):
    def chance(p, scale):
        copula = lpjax.GumbelCopula(p, 2)
        law = loss_distribution(KEY, lambda u: (scale * u).max(), copula, 4096, direction="rising")
        return law.exceedance([[0.9], [0.99]])

    chance([3.0, 4.0], np.array([2.0, 3.0]))
    with jax.log_compiles():
        found = chance([1.5, 2.0], np.ones(2))
    assert "_figures" not in caplog.text
    assert_near(found, 1 - np.array([[0.9], [0.99]]) ** 2 ** (1 / np.array([1.5, 2])), 0.03)


@pytest.mark.thorough
def test_vmap_sobol_blocks_and_forward_mode():
    def chance(p, n=2**17 + 5):
        copula = lpjax.GumbelCopula(p, 3)
        return loss_distribution(KEY, jnp.max, copula, n, method="sobol").exceedance(0.99)

    p = np.array([1.5, 3.0])
    found, moves = jax.jvp(jax.vmap(chance), (p,), (np.ones(2),))
    exact, derivatives = jax.jvp(lambda p: 1 - 0.99**3 ** (1 / p), (p,), (np.ones(2),))
    assert_near(found, exact, 0.002)
    assert_allclose(moves.value, derivatives, rtol=0.02)
    with pytest.raises(NotImplementedError, match="not second ones"):
        jax.grad(jax.grad(lambda p: chance(p, 32).value))(2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: loss_distribution(KEY, jnp.sort, GUMBEL, 99), "one number for a row"),
        (lambda: loss_distribution(KEY, 3, GUMBEL, 99), "must be a function"),
        (lambda: loss_distribution(KEY, jnp.sum, Clayton(1.0), 99), "a copula or a Model"),
        (lambda: loss_distribution(KEY, jnp.sum, GUMBEL, 99, direction=[1, 0, 1]), "direction"),
        (lambda: loss_distribution(KEY, jnp.sum, GUMBEL, 99, method="paper"), "'sobol'"),
        (lambda: loss_distribution(KEY, jnp.sum, COPULAS["galambos"], 99, method="sobol"), "map"),
        (lambda: loss_distribution(KEY, jnp.sum, GUMBEL, 99).layer([1, 2], 1.5), r"detach\[1\]"),
        (lambda: loss_distribution(KEY, jnp.sum, GUMBEL, 99).value_at_risk(1), "level"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
