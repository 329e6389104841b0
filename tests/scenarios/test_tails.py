"""Generalised Pareto tails: bounds, scales, censoring, and the check against the data."""

import warnings

import numpy as np
import pytest
from scipy import stats

import lpjax
from tests.scenarios.columns import margin_of
from tests.support.data import real_file

pytestmark = pytest.mark.filterwarnings("error")

SMALL = np.geomspace(1e-12, 0.07, 60)


def spaced(law, n=2000):
    """A sample without noise."""
    return law.ppf((np.arange(n) + 0.5) / n)


def test_a_far_bound_leaves_the_danish_tail_alone():
    x = lpjax.read_table(real_file("danishmulti.csv"), ["Building", "Contents"]).values[:, 0]
    assert margin_of(x, bounds=(0, 10_000)).upper.shape == pytest.approx(0.606, abs=1e-3)


@pytest.mark.parametrize("law", [stats.lomax(1.6), stats.expon(), stats.norm()])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_only_caps_the_tail(law, sign):
    x = spaced(law)
    free = margin_of(x).upper_quantile(SMALL)
    for bound in (x.max(), x.max() + 1e-9, 2 * x.max(), 1e4, 1e300):
        margin = margin_of(sign * x, bounds=(None, sign * bound)[::sign])
        found = margin.upper_quantile(SMALL) if sign > 0 else -margin.quantile(SMALL)
        np.testing.assert_allclose(found, np.minimum(free, bound), rtol=1e-9)
        assert margin.tail_shape("upper" if sign > 0 else "lower") < 0


def test_a_bound_just_above_zero_holds():
    x = spaced(stats.gamma(0.1))
    assert margin_of(x, bounds=(x.min(), None)).quantile(0) == x.min()


def test_a_far_natural_bound_only_caps_the_tail():
    x = spaced(stats.t(3))
    expected = np.maximum(margin_of(x).quantile(SMALL) + 100, 0)
    np.testing.assert_allclose(margin_of(x + 100).quantile(SMALL), expected, atol=1e-4)


def test_a_mean_that_rests_on_the_bound_warns():
    with pytest.warns(lpjax.FitWarning, match="but for the bound 1e"):
        margin_of(spaced(stats.pareto(0.6)), bounds=(None, 1e12))


@pytest.mark.parametrize("law", [stats.gamma(0.1), stats.expon(), stats.gamma(2), stats.beta(1, 2)])
def test_a_natural_bound_has_no_atom_and_no_jump(law):
    for seed in range(5):
        x = law.rvs(500, random_state=seed)
        natural = margin_of(x).quantile(SMALL)
        assert natural.min() > 0
        for bound in (0, -1e-9, x.min() / 1e9):
            found = margin_of(x, bounds=(bound, None)).quantile(SMALL)
            np.testing.assert_allclose(found, natural, rtol=0, atol=2e-9)


@pytest.mark.parametrize("offset", [0, 5])
def test_values_that_crowd_at_an_end_keep_their_law(offset):
    law, levels = stats.gamma(0.4, offset), np.array([0.003, 0.01, 0.05])
    np.testing.assert_allclose(law.cdf(margin_of(spaced(law)).quantile(levels)), levels, rtol=0.05)


def test_a_pile_at_a_limit_stays_with_or_without_a_bound():
    x = np.minimum(spaced(stats.lomax(2)), 5)
    assert margin_of(x, bounds=(0, 5)).quantile([0.98, 1]).tolist() == [5, 5]
    for bound in (5 + 1e-9, None):
        with pytest.warns(lpjax.FitWarning, match="pile up at 5; flag them if they are censored"):
            assert margin_of(x, bounds=(0, bound)).quantile([0.98, 1]).tolist() == [5, 5]


def test_one_tiny_value_changes_little():
    x, levels = spaced(stats.lognorm(1)), [0.005, 0.01, 0.05]
    found = margin_of(np.append(x[1:], 5.5e-18)).quantile(levels)
    np.testing.assert_allclose(found, stats.lognorm(1).ppf(levels), rtol=0.1)


@pytest.mark.parametrize("law", [stats.gamma(0.1), stats.t(3)])
@pytest.mark.parametrize("unit", [1e-250, 1e300, -1])
def test_the_unit_does_not_matter(law, unit):
    x, levels = law.rvs(2000, random_state=0), np.array([1e-3, 0.01, 0.99, 0.9999])
    found = margin_of(unit * x).quantile(levels if unit > 0 else 1 - levels) / unit
    np.testing.assert_allclose(found, margin_of(x).quantile(levels), rtol=1e-5)


def test_the_far_quantiles_keep_their_digits():
    margin, v = margin_of(spaced(stats.t(3))), np.array([1e-5, 1e-20, 1e-300, 0])
    for tail, sign, found in (
        (margin.upper, 1, margin.upper_quantile(v)),
        (margin.lower, -1, margin.quantile(v)),
    ):
        excess = stats.genpareto.isf(v / tail.probability, tail.shape, 0, tail.scale)
        np.testing.assert_allclose(found, tail.threshold + sign * excess, rtol=1e-12)
    assert margin.quantile([0, 1]).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("margins", ["empirical", "tails", "lognorm"])
def test_the_upper_quantile_mirrors_the_quantile(margins):
    margin = margin_of(np.append(np.zeros(101), spaced(stats.lognorm(1), 400)), margins)
    v = np.append(np.linspace(0, 1, 98), [-1, 2, np.nan])
    np.testing.assert_allclose(margin.upper_quantile(v), margin.quantile(1 - v), rtol=1e-10)


@pytest.mark.parametrize("shares", [[0.1], [0.3], [0.05, 0.1, 0.4]])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_reaches_past_the_limits_of_censoring(shares, sign):
    law = stats.lomax(2)
    x, limits = spaced(law, 3000), np.resize(law.isf(shares), 3000)
    margin = margin_of(sign * np.minimum(x, limits), censored=sign * (x > limits))
    found = margin.upper_quantile(0.01) if sign > 0 else -margin.quantile(0.01)
    assert found == pytest.approx(law.isf(0.01), rel=0.03)


def test_censoring_on_both_sides_recovers_the_law():
    x = spaced(stats.laplace(), 4500)
    low, high = np.resize([-9, -3, -0.5], 4500), np.resize([9, 9, 0.3, 2, 3], 4500)
    observed, codes = np.clip(x, low, high), 1 * (x > high) - (x < low)
    levels = np.array([0.005, 0.02, 0.2, 0.8, 0.98, 0.995])
    for margins in ("empirical", "tails"):
        found = margin_of(observed, margins, codes).quantile(levels)
        np.testing.assert_allclose(found, stats.laplace.ppf(levels), rtol=0.03)


def test_too_much_censoring_is_named():
    x = spaced(stats.expon(), 300)
    for codes in (np.arange(300) % 40 > 0, np.ones(300), -np.ones(300), np.arange(300) % 3 > 0):
        with pytest.warns(lpjax.FitWarning, match="are censored"):
            margin_of(x, censored=codes)
    with pytest.raises(ValueError, match=r"uncensored values.*110 there are censored"):
        margin_of(np.minimum(x, 1), censored=x > 1, threshold="95%")
    with pytest.raises(ValueError, match="not censored"):
        margin_of(x, "lomax", np.ones(300))


@pytest.mark.parametrize(
    ("margins", "outlier", "cause"),
    [
        ("norm", 8, "upper tail is too light.* above 8, and the data have 1"),
        ("norm", -8, "lower tail is too light.* below -8"),
        ("tails", 1e4, "upper tail is too light"),
        ("tails", -1e4, "lower tail is too light"),
    ],
)
def test_a_fit_that_its_extremes_refute_warns(margins, outlier, cause):
    with pytest.warns(lpjax.FitWarning, match=cause):
        margin_of(np.append(spaced(stats.norm()), outlier), margins)


def test_right_models_seldom_warn():
    """At 1 false alarm in 500 fits, more than 2 in 120 have a probability of 0.002."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(30):
            for law in (stats.norm(), stats.lognorm(1)):
                for margins in ("tails", law.dist.name):
                    margin_of(law.rvs(1000, random_state=seed), margins)
    assert len(caught) <= 2
