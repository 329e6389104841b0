"""Margins that are laws of SciPy: their fits, their tails, and laws that are given."""

import math
import warnings

import numpy as np
import pytest
from scipy import special, stats

from lpjax._margins.margin import LawMargin
from tests.scenarios.columns import margin_of

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*no finite mean")

LEVELS = np.array([0.1, 0.5, 0.9])


def given(law):
    return margin_of([1.0, 2.0], law)


def label(law):
    return f"{law.dist.name}{law.args}" if hasattr(law, "dist") else None


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(),
        stats.uniform(5, 2),
        stats.uniform(0.2, 0.2),
        stats.uniform(1e300, 1e300),
        stats.arcsine(),
        stats.arcsine(-1, 2),
        stats.beta(0.4, 0.6),
        stats.beta(2, 3, 5, 2),
        stats.triang(0.3, 5, 2),
        stats.powerlaw(0.5),
        stats.truncnorm(-1, 2, 5, 2),
        stats.truncexpon(3, 5, 2),
        stats.pareto(2, 0, 1e6),
        stats.expon(5, 2),
        stats.gamma(0.5, -5, 2),
        stats.genpareto(0.3, 10),
        stats.weibull_max(2, 5, 2),
        stats.norm(1e200, 1e200),
    ],
    ids=label,
)
def test_a_fit_finds_the_law_wherever_it_lies(law):
    levels = (np.arange(500) + 0.5) / 500
    margin = margin_of(law.ppf(levels), law.dist.name)
    np.testing.assert_allclose(law.cdf(margin.quantile(levels)), levels, atol=0.005)


def test_a_law_of_many_shares_is_scipys_fit_on_the_unit_interval():
    x = stats.beta.rvs(2, 5, size=20_000, random_state=0)
    expected = stats.beta.fit(x, floc=0, fscale=1)
    np.testing.assert_allclose(margin_of(x, "beta").parameters, expected, rtol=1e-3)


@pytest.mark.parametrize("alpha", [1.2, 1])
def test_a_stable_law_keeps_its_parameterization(monkeypatch, alpha):
    first, second = (stats.levy_stable(alpha, 0.9, 1, 2) for _ in range(2))
    second.parameterization = "S0"
    margins = given(first), given(second)
    monkeypatch.setattr(stats.levy_stable, "parameterization", "S0")
    third = stats.levy_stable(alpha, 0.9, 1, 2)
    for margin, law in zip((*margins, given(third)), (first, second, third), strict=True):
        np.testing.assert_allclose(margin.quantile(LEVELS), law.ppf(LEVELS), rtol=1e-6)


class Doubled(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * np.exp(-2 * x)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (Doubled(a=0, name="expon")(), "not SciPy's own"),
        (type(stats.expon)(a=1, name="expon")(), "not SciPy's own"),
        (stats.rv_histogram(([1, 2], [0, 1, 2])), "a margin must be"),
        (stats.rv_histogram(([1, 2], [0, 1, 2]))(), "no continuous law"),
        (stats.norm([0, 1]), "one number"),
        (stats.norm(None), "not valid"),
    ],
)
def test_a_law_that_a_file_cannot_hold_is_refused(law, cause):
    with pytest.raises(ValueError, match=cause):
        given(law)


@pytest.mark.parametrize(
    ("law", "lower", "upper"),
    [
        (stats.lognorm(7), -math.inf, 0),
        (stats.lognorm(40), -math.inf, 0),
        (stats.weibull_min(0.01), -math.inf, 0),
        (stats.pareto(1), -math.inf, 1),
        (stats.genpareto(-0.5), -math.inf, -math.inf),
        (stats.levy_stable(0.8, 1), -math.inf, 1.25),
        (stats.levy_stable(1.25, -1), 0.8, 0),
        (stats.levy_stable(1, 0), 1, 1),
        (stats.levy_stable(2, 0), 0, 0),
        (stats.genhyperbolic(-2, 1, 1), 0, 0.5),  # A skewed t law with 4 degrees of freedom.
        (stats.studentized_range(3, 2), -math.inf, 0.5),
    ],
    ids=label,
)
def test_known_tail_shapes(law, lower, upper):
    assert (given(law).tail_shape("lower"), given(law).tail_shape("upper")) == (lower, upper)


# The first has no density this far out, the second takes minutes, and the third is periodic.
UNMEASURED = {"levy_stable", "studentized_range", "vonmises"}
SHAPES = {"genextreme": (-0.7,), "gengamma": (1.3, -0.7), "genhyperbolic": (1.3, 2, 1)}
SHAPES |= {"kappa4": (-0.7, 1.3), "tukeylambda": (-1.3,), "norminvgauss": (2, 1), "erlang": (2,)}


def test_every_laws_shape_is_the_decay_of_its_density():
    heavy = 0
    for name, law in vars(stats).items():
        if not isinstance(law, stats.rv_continuous) or name in UNMEASURED:
            continue
        frozen = law(*SHAPES.get(name, (1.3, 1.7, 2.3, 2.9)[: law.numargs]))
        for side, sign, end in zip(("lower", "upper"), (-1, 1), frozen.support(), strict=True):
            if math.isinf(end):
                with warnings.catch_warnings(action="ignore"):  # Light tails underflow.
                    decay = -np.diff(frozen.logpdf(sign * np.array([1e5, 1e6])))[0] / math.log(10)
                expected, shape = np.nan_to_num(1 / (decay - 1)), given(frozen).tail_shape(side)
                # A lognormal density still falls like a power there.
                tolerance = 0.01 if shape > 0 else 0.2
                assert max(shape, 0) == pytest.approx(expected, abs=tolerance), (name, side)
                heavy += shape > 0
    assert heavy > 35


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.pareto(2), lambda v: v**-0.5),
        (stats.expon(), lambda v: -np.log(v)),
        (stats.f(2, 4), lambda v: 2 * (v**-0.5 - 1)),
        (stats.betaprime(1, 3), lambda v: v ** (-1 / 3) - 1),
        (stats.foldcauchy(0), lambda v: 1 / np.tan(np.pi * v / 2)),
        (stats.t(2), lambda v: (1 - 2 * v) / np.sqrt(2 * v * (1 - v))),
    ],
    ids=label,
)
def test_far_quantiles_keep_their_digits(law, exact):
    v, margin = np.array([1e-3, 1e-10, 1e-20, 1e-100, 1e-300]), given(law)
    np.testing.assert_allclose(margin.upper_quantile(v), exact(v), rtol=1e-5)
    assert margin.quantile([0, 1]).tolist() == margin.upper_quantile([1, 0]).tolist()
    assert margin.quantile([0, 1]).tolist() == list(law.support())


def test_a_far_quantile_stays_near_the_end_of_the_law():
    law = stats.invgauss(0.15)
    found = given(law).quantile([1e-9, 1e-20, 1e-100, 1e-300])
    assert law.cdf(found[0]) == pytest.approx(1e-9, rel=1e-5, abs=0)
    assert (np.diff(found) <= 0).all() and found.min() >= 0


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1), (0.7, 0.3), (1.5, 0), (1.9, -0.5)])
def test_a_stable_laws_far_quantiles_follow_its_power_tail(alpha, beta):
    margin = LawMargin(np.ones(1), np.ones(1, int), "levy_stable", (alpha, beta, 1.0, 2.0))
    weight = special.gamma(alpha) * np.sin(np.pi * alpha / 2) / np.pi
    for quantile, sign in ((margin.upper_quantile, 1), (margin.quantile, -1))[: 2 - (beta == 1)]:
        exact = sign * 2 * (weight * (1 + sign * beta) / 1e-40) ** (1 / alpha)
        assert quantile(1e-40) == pytest.approx(exact, rel=1e-12)
    # Where the series takes over, SciPy's cdf still holds.
    level = 0.9e-3 * weight * (1 + beta) / np.hypot(1, beta * np.tan(np.pi * alpha / 2))
    found = margin.upper_quantile(level)
    assert stats.levy_stable(alpha, beta, 1, 2).sf(found) == pytest.approx(level, rel=1e-4)
    assert margin.quantile(1 - level) == pytest.approx(found, rel=1e-9)
    if beta == 1:
        levels = 10.0 ** -np.arange(4, 9)
        np.testing.assert_allclose(margin.upper_quantile(levels), stats.levy(1, 2).isf(levels))
