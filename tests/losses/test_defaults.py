"""Credit portfolios, against exact values."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lpjax
from lpjax import Nest, default_distribution
from lpjax.generators import Clayton, Exponential
from tests.support.losses import KEY, assert_near, exact_count_law, over_keys
from tests.support.stats import Z_LIMIT, z_score

pytestmark = pytest.mark.compile_bound

SECTORS = np.repeat(range(3), [5, 7, 8])
# theta, the root's p, the sectors' powers and their probabilities of default.
START = np.array([0.4, 1.3, 1.8, 2.5, 1.6, 0.01, 0.02, 0.005])


def sectors(x, key, n=4096):
    nests = [Nest(x[2 + k], np.flatnonzero(k == SECTORS)) for k in range(3)]
    copula = lpjax.NestedCopula(Clayton(x[0]), Nest(x[1], nests))
    return default_distribution(key, copula, x[5:][SECTORS], np.array([1, 2, 1.5])[SECTORS], n)


@pytest.mark.compile_bound(False)
@pytest.mark.slow
def test_a_nested_portfolio_and_all_its_derivatives():
    """The exact values are by inclusion and exclusion over the counts."""
    tranche = jax.jit(jax.value_and_grad(lambda x, key: sectors(x, key).layer(12, 20).value))
    values, gradients = over_keys(lambda key: tranche(START, key), 100)
    exact = [0.09105, 0.02898, 0.00029, 0.00739, -0.00100, 0.82234, 1.25057, 3.09004]
    assert z_score(values, 0.044743) < Z_LIMIT < z_score(values, 1.01 * 0.044743)
    assert z_score(gradients, exact) < Z_LIMIT < z_score(gradients, 1.02 * np.array(exact))

    move = 1e-6 * START * np.random.default_rng(0).normal(size=8)
    difference = (tranche(START + move, KEY)[0] - tranche(START - move, KEY)[0]) / 2
    assert_allclose(tranche(START, KEY)[1] @ move, difference, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.compile_bound(False)
@pytest.mark.thorough_unless("32")
@pytest.mark.slow
def test_over_400_of_500_names(dtype):
    copula = lpjax.RotatedCopula(lpjax.GumbelCopula([1.1, 1.5, 2, 5], 500))
    found = default_distribution(KEY, copula, 0.001, 1.0, 1024, dtype=dtype).exceedance(400)
    assert found.value.dtype == dtype
    assert_near(found, [6.178e-5, 2.719e-4, 4.446e-4, 7.808e-4], 0.002)


FAMILIES = {
    "clayton": ("clayton", 1.5, 1.2, False),
    "negative": ("clayton", -0.15, 1.5, False),
    "bound": ("clayton", -0.2, 2.0, False),
    "frank": ("frank", 5.0, 1.0, False),
    "joe": ("joe", 2.0, 1.5, True),
    "amh": ("amh", 0.7, 1.0, False),
    "extremal": ("extremal", None, 2.0, True),
    "independent": ("gumbel", None, 1.0, True),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.thorough_unless("negative")
def test_the_law_of_the_count(name):
    copula, masses = exact_count_law(*FAMILIES[name], dim=6, chance=0.2)
    law, counts = default_distribution(KEY, copula, 0.2, 1.0, 8192), np.arange(7)
    assert law.uses_rays
    assert_near(law.exceedance(counts[:4]), 1 - np.cumsum(masses)[:4], 0.1)
    assert_near(
        law.layer([-1, 1.5, 0], [2, 3.5, np.inf]),
        [masses @ np.clip(counts + 1, 0, 3), masses @ np.clip(counts - 1.5, 0, 2), 1.2],
        0.03,
    )


@pytest.mark.slow
def test_risk_figures_on_atoms():
    def law(chance, exposure):
        return default_distribution(KEY, lpjax.GumbelCopula(1.0, 10), chance, exposure, 8192)

    def shortfall(chance):
        masses = stats.binom.pmf(np.arange(11), 10, chance)
        return 0.1 * (4 + masses @ np.maximum(np.arange(11) - 4, 0) / 0.05)

    found = law(0.2, 0.1).value_at_risk([0.05, 0.5, 0.95])
    assert_allclose(found.value, 0.1 * stats.binom.ppf([0.05, 0.5, 0.95], 10, 0.2), atol=1e-12)
    assert np.all(found.stderr < 1e-12)
    # The level lies on the edge of an atom, and no number of rays can tell on which side.
    edge = law(0.2, 0.1).value_at_risk([stats.binom.cdf(k, 10, 0.2) for k in (1, 2, 3)])
    assert (
        np.all(np.abs(edge.value - np.array([0.15, 0.25, 0.35])) < 0.051)
        and edge.stderr.max() > 0.04
    )

    both = jax.value_and_grad(lambda *x: law(*x).expected_shortfall(0.95), (0, 1), has_aux=True)
    found, (by_chance, by_exposure) = both(0.2, 0.1)
    assert_near(found, shortfall(0.2), 0.01)
    assert_allclose(by_chance, (shortfall(0.2001) - shortfall(0.1999)) / 2e-4, rtol=0.05)
    assert np.isnan(by_exposure)


def test_a_tail_that_few_rays_reach_warns():
    law = default_distribution(KEY, lpjax.GumbelCopula(1.0, 50), 0.02, 1.0, 8192)
    with warnings.catch_warnings(action="error"):
        assert_near(law.exceedance([2, 50]), stats.binom.sf([2, 50], 50, 0.02), 0.05)
    with pytest.warns(RuntimeWarning, match="few of the n = 8192 draws.*exceedance") as caught:
        law.exceedance([2, 10])
    assert caught[0].filename == __file__


def test_names_that_are_sure_and_sums_that_round():
    law = default_distribution(KEY, lpjax.GumbelCopula(2.0, 5), [0, 1, 1, 1, 0.25], 0.1, 4096)
    found = law.exceedance([-1e-9, 0.29, 0.3, 0.4, np.inf, np.nan])
    assert_allclose(found.value, [1, 1, 0.25, 0, 0, np.nan], rtol=0.1, atol=1e-9)


@pytest.mark.parametrize(
    ("copula", "chance"),
    [
        (lpjax.GalambosCopula(1.5, 2), 0.1 ** (2 - 2 ** (-1 / 1.5))),
        (lpjax.RotatedCopula(lpjax.GumbelCopula(1.0, 2), [0]), 0.01),
    ],
    ids=["reciprocal", "mixed flips"],
)
@pytest.mark.thorough_unless("mixed")
@pytest.mark.slow
def test_without_rays_there_are_rows_and_no_gradient(copula, chance):
    def both(probability):
        return default_distribution(KEY, copula, probability, 1.0, 40_000).layer(1, 2)

    found, gradient = jax.value_and_grad(both, has_aux=True)(0.1)
    assert not default_distribution(KEY, copula, 0.1, 1.0, 32).uses_rays
    assert_near(found, chance, 0.1)
    assert np.isnan(gradient)


@pytest.mark.thorough
@pytest.mark.compile_bound(False)
def test_a_thousand_names_have_their_mean_loss():
    nests = [Nest(1.5 + k / 10, range(100 * k, 100 * k + 100)) for k in range(10)]
    copula = lpjax.RotatedCopula(lpjax.NestedCopula(Exponential(), Nest(1.2, nests)))

    def mean(chances):
        return default_distribution(KEY, copula, chances, 1.0, 2048).layer(0, jnp.inf)

    found, gradient = jax.value_and_grad(mean, has_aux=True)(np.full(1000, 0.01))
    assert_near(found, 10, 0.05)
    assert_allclose(gradient.mean(), 1, rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1, 1.5], 1, 99), r"probabilities\[1\] = 1.5"),
        ((0.1, [1, -1], 99), r"exposures\[1\] = -1"),
        (([0.1] * 3, 1, 99), r"shape \(3,\), not \(..., 2\)"),
        ((np.full((2, 2), 0.1), np.ones((3, 2)), 99), "do not broadcast"),
        ((0.1, 1, 31), "n = 31"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        default_distribution(KEY, lpjax.GumbelCopula(2.0, 2), *arguments)
