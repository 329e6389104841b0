"""Ranks, fits and the test of fit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import lpjax
from lpjax.families import FAMILIES
from lpjax.generators import AMH, Clayton, Extremal, Frank, FromFunction
from lpjax.measures import Harmonic
from tests.support.cases import Case
from tests.support.data import real_file
from tests.support.stats import Z_LIMIT, assert_frequency, z_of_frequency

KEY = jax.random.key(23)
ROWS = 1500  # As many as the loss data, so that they share compiled programs.

# A test that expects a warning says so.
pytestmark = pytest.mark.filterwarnings("error::lpjax.FitWarning")


def ranks_of(copula, index=0, rows=ROWS):
    return lpjax.pseudo_observations(copula.sample(jax.random.fold_in(KEY, index), rows))


def assert_recovers(fitted, truth):
    assert fitted.converged
    for name, value in lpjax.parameters(fitted.copula).items():
        assert (
            abs(value - lpjax.parameters(truth)[name]) < 4.5 * lpjax.parameters(fitted.stderr)[name]
        )


@pytest.mark.parametrize("rank", [lpjax.pseudo_observations, jax.jit(lpjax.pseudo_observations)])
def test_ties_and_missing_values(rank):
    table = np.array([[4, 2], [4, np.nan], [9, 7]])
    np.testing.assert_allclose(rank(table), [[0.375, 1 / 3], [0.375, np.nan], [0.75, 2 / 3]])
    column = np.random.default_rng(0).integers(0, 20, 100)
    np.testing.assert_allclose(rank(column), stats.rankdata(column) / 101)


def test_float32_mode_makes_no_ties():
    with jax.enable_x64(False):
        np.testing.assert_allclose(
            lpjax.pseudo_observations([1e9 + 1, 1e9]), [2 / 3, 1 / 3], rtol=1e-6
        )


def real_data(name, columns):
    table = np.genfromtxt(real_file(name), delimiter=",", skip_header=1)
    return lpjax.pseudo_observations(table[:, columns])


LOSS, URANIUM, THREE = (
    ("loss.csv", [0, 1]),
    ("uranium.csv", list(range(7))),
    ("uranium.csv", [2, 6, 5]),
)


# By R's copula 1.1-6, and by SciPy for Galambos.
@pytest.mark.parametrize(
    ("data", "family", "plain", "estimate", "loglik"),
    [
        (LOSS, "gumbel", False, [1.441728], 206.5741),
        (LOSS, "clayton", True, [0.506159, 1], 93.1140),
        (LOSS, "frank", True, [3.074812, 1], 172.0541),
        (LOSS, "joe", True, [1.642568, 1], 192.4808),
        (LOSS, "frank", False, [0.21775, 1.41281], 206.7243),
        (LOSS, "joe", False, [1, 1.44173], 206.5741),
        (LOSS, "galambos", False, [0.7150], 207.174),
        (URANIUM, "gumbel", False, [1.167843], 171.9151),
        (URANIUM, "clayton", False, [0.24777, 1.02699], 231.3170),
        (THREE, "clayton", False, [0.51512, 1.30045], 328.0655),
        (THREE, "frank", False, [3.95514, 1.05217], 331.7987),
    ],
)
@pytest.mark.thorough_unless("data[016]-")
def test_published_fits(data, family, plain, estimate, loglik):
    u = real_data(*data)
    start = FAMILIES[family].start(u.shape[1])
    start, fixed = (start.with_p(jnp.array(1.0)), ("p",)) if plain else (start, ())
    fitted = lpjax.fit(start, u, fixed=fixed, warn=False)
    assert fitted.converged and fitted.method == "likelihood"
    np.testing.assert_allclose(jax.tree.leaves(fitted.copula), estimate, atol=1e-4)
    np.testing.assert_allclose(fitted.loglik, loglik, atol=2e-4)
    np.testing.assert_allclose(fitted.aic, 2 * (len(estimate) - plain) - 2 * loglik, atol=4e-4)
    assert jax.tree.leaves(fitted.at_bound) == [estimate[0] == 1, False][: len(estimate)]


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (Case("clayton", -0.3, 1.2, 2), Case("clayton", -0.95, 1.0, 2)),
        (Case("clayton", 2.0, 2.5, 2), Case("clayton", 500.0, 100.0, 2)),
        (Case("galambos", None, 0.7, 2), Case("galambos", None, 20.0, 2)),
        (Case("frank", -4.0, 1.5, 2), Case("frank", 60.0, 1.0, 2)),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_poor_starts(truth, start):
    assert_recovers(lpjax.fit(start.copula(), ranks_of(truth.copula())), truth.copula())


@pytest.mark.thorough
def test_frank_with_tau_of_095_has_a_finite_optimum():
    start = lpjax.OuterPowerCopula(Frank(1), 1, 2)
    u = ranks_of(lpjax.OuterPowerCopula(Frank(78), 1, 2))
    fitted = lpjax.fit(start, u, fixed="p", warn=False)
    assert fitted.converged and np.isnan(fitted.stderr.p)
    assert abs(fitted.copula.generator.theta - 78) < 4.5 * fitted.stderr.generator.theta < 15


def test_an_optimum_on_a_bound_is_met_and_flagged():
    u = ranks_of(lpjax.OuterPowerCopula(Clayton(-0.3), 1, 2))
    with pytest.warns(lpjax.FitWarning, match="with p on a bound, but the data have -0."):
        gumbel = lpjax.fit(lpjax.GumbelCopula(3, 2), u)
    assert (
        gumbel.copula.p == 1
        and gumbel.converged
        and gumbel.at_bound.p
        and np.isnan(gumbel.stderr.p)
    )
    galambos = lpjax.fit(lpjax.GalambosCopula(3, 2), u, warn=False)
    assert galambos.at_bound.p and galambos.copula.tau() < 1e-3


def test_clayton_beyond_the_regular_range_ends_on_the_edge_of_its_support():
    u = ranks_of(lpjax.OuterPowerCopula(Clayton(-0.8), 1, 2))
    fitted = lpjax.fit(lpjax.OuterPowerCopula(Clayton(1), 1, 2), u, fixed=("p",), warn=False)
    edges = [
        optimize.brentq(lambda t, r=r: np.sum(r**t) - 1, 0.01, 1000)
        for r in np.asarray(u)
        if r.sum() < 1
    ]
    assert fitted.converged and fitted.at_bound.generator.theta
    np.testing.assert_allclose(fitted.copula.generator.theta, -min(edges), atol=1e-6)


def test_failure_is_reported():
    u = ranks_of(lpjax.GumbelCopula(2.2, 2))
    with pytest.warns(lpjax.FitWarning, match="did not converge") as caught:
        assert not lpjax.fit(lpjax.GumbelCopula(1.5, 2), u, max_evaluations=5).converged
    assert caught[0].filename == __file__


def verdicts(fitted):
    flags = jax.tree.leaves(
        (fitted.converged, fitted.at_bound, jax.tree.map(np.isnan, fitted.stderr))
    )
    return [bool(flag) for flag in flags]


def assert_float32_agrees(start, u, **options):
    double = lpjax.fit(start, u, warn=False, **options)
    with jax.enable_x64(False):
        single = lpjax.fit(start, np.asarray(u), warn=False, **options)
    assert single.loglik.dtype == np.float32
    assert verdicts(single) == verdicts(double)
    np.testing.assert_allclose(*(jax.tree.leaves(f.stderr) for f in (single, double)), rtol=0.05)
    return double


@pytest.mark.parametrize("correlation", [-0.95, -0.8, -0.5, 0.0, 0.9])
@pytest.mark.parametrize(("family", "fixed"), [("clayton", ()), ("clayton", "p"), ("galambos", ())])
@pytest.mark.thorough_unless("galambos")
def test_float32_gives_the_verdicts_of_float64(family, fixed, correlation):
    covariance = [[1, correlation], [correlation, 1]]
    x = np.random.default_rng(0).multivariate_normal([0, 0], covariance, ROWS)
    start = FAMILIES[family].start(2).with_p(jnp.array(1.0))
    double = assert_float32_agrees(start, lpjax.pseudo_observations(x), fixed=fixed)
    if family == "galambos" and correlation:
        assert double.converged and double.at_bound.p == (correlation < 0)


@pytest.mark.thorough
def test_float32_converges_in_822_dimensions():
    random = np.random.default_rng(0)
    x = random.gamma(0.5, size=(100, 1)) / random.exponential(size=(100, 822))  # Clayton 2.
    with jax.enable_x64(False):
        start = lpjax.OuterPowerCopula(Clayton(1), 1, 822)
        fitted = lpjax.fit(start, lpjax.pseudo_observations(x), fixed="p", warn=False)
    assert verdicts(fitted) == [True, False, False, False, True]
    assert abs(fitted.copula.generator.theta - 2) < 4.5 * fitted.stderr.generator.theta < 2


@pytest.mark.quick
def test_weights_count_rows_and_missing_values_drop_them():
    start, u = lpjax.GumbelCopula(1.5, 2), np.array(ranks_of(lpjax.GumbelCopula(2, 2)))
    doubled = lpjax.fit(start, np.vstack([u[: ROWS // 2]] * 2))
    u[-5:, 0] = np.nan
    weighted = lpjax.fit(start, u, weights=np.r_[[2] * (ROWS // 2), [0] * (ROWS // 2 - 5), [1] * 5])
    np.testing.assert_allclose(jax.tree.leaves(weighted), jax.tree.leaves(doubled), rtol=1e-6)


@pytest.mark.slow
def test_under_jit_and_vmap_in_float32():
    start = lpjax.GumbelCopula(1.5, 2)
    tables = (
        jnp.stack([ranks_of(lpjax.GumbelCopula(p, 2)) for p in (1.3, 6.0, 2.0)]).at[2, 0, 0].set(1)
    )
    batch = jax.jit(jax.vmap(lambda u: lpjax.fit(start, u)))(tables.astype("float32"))
    assert batch.converged.tolist() == [True, True, False] and np.isnan(batch.copula.p[2])
    for index in (0, 1):
        copula, stderr, *_ = lpjax.fit(start, tables[index])
        np.testing.assert_allclose(batch.copula.p[index], copula.p, rtol=1e-3)
        np.testing.assert_allclose(batch.stderr.p[index], stderr.p, rtol=0.02)


@pytest.mark.thorough
def test_pairwise_likelihood_beyond_the_limit():
    truth = lpjax.GalambosCopula(0.8, 12)
    u = ranks_of(truth, rows=300)
    fitted = lpjax.fit(lpjax.GalambosCopula(2, 12), u)
    assert fitted.method == "pairwise"
    assert_recovers(fitted, truth)
    pairs = u[:, np.transpose(np.triu_indices(12, 1))]
    np.testing.assert_allclose(
        fitted.loglik, lpjax.GalambosCopula(fitted.copula.p, 2).logpdf(pairs).sum()
    )


def test_a_law_without_a_density_is_fitted_by_tau():
    truth = lpjax.OuterPowerCopula(Extremal(), 3, 2)
    u = ranks_of(truth)
    fitted = lpjax.fit(truth.with_p(jnp.array(1.0)), u)
    assert fitted.method == "tau" and np.isnan(fitted.aic)
    assert_recovers(fitted, truth)
    np.testing.assert_allclose(fitted.copula.tau(), stats.kendalltau(*u.T).statistic, rtol=1e-9)


def power_generator(x, theta):
    """Clayton's, as a user would write it."""
    return jnp.exp(-jnp.log1p(theta * x) / theta)


@pytest.mark.parametrize(("tau", "p"), [(0.5, 1.0), (-0.6, 1.0), (0.5, 1.5), (0.98, 1.0)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_tau_with_p_fixed_fits_theta(tau, p, dtype):
    u = ranks_of(lpjax.OuterPowerCopula(Clayton(2 * tau / (1 - tau)), 1, 2)).astype(dtype)
    start = lpjax.OuterPowerCopula(Clayton(1), p, 2)
    fitted = lpjax.fit(start, u, method="tau", fixed=("p",))
    discordance = 1 - stats.kendalltau(*u.T).statistic
    assert verdicts(fitted) == [True, False, False, False, True] and fitted.copula.p == p
    np.testing.assert_allclose(fitted.copula.generator.theta, 2 / (p * discordance) - 2, rtol=2e-4)
    # With theta held at -1, p = 2/(1 - tau), so theta's error is p's over the fixed p.
    by_p = lpjax.fit(lpjax.OuterPowerCopula(Clayton(-1), 1, 2), u, method="tau")
    np.testing.assert_allclose(fitted.stderr.generator.theta, by_p.stderr.p / p, rtol=0.02)


@pytest.mark.parametrize(
    "start",
    [
        lpjax.ReciprocalCopula(Harmonic(5.0), 2, 2),
        lpjax.OuterPowerCopula(FromFunction(power_generator, (5.0,)), 1, 2),
    ],
    ids=["harmonic", "custom"],
)
@pytest.mark.thorough_unless("harmonic")
def test_tau_fits_the_parameter_of_any_family(start):
    u = ranks_of(lpjax.GumbelCopula(1.2, 2))
    fitted = lpjax.fit(start, u, method="tau", fixed="p")
    assert verdicts(fitted) == [True, False, False, False, True]
    np.testing.assert_allclose(fitted.copula.tau(), stats.kendalltau(*u.T).statistic, rtol=1e-8)


@pytest.mark.parametrize(("sign", "theta"), [(1, 1), (-1, -1)])
def test_a_tau_out_of_reach_is_flagged(sign, theta):
    u = lpjax.pseudo_observations(ranks_of(lpjax.GumbelCopula(1.7, 2)) * np.array([1, sign]))
    with pytest.warns(lpjax.FitWarning, match="with theta on a bound, but the data have"):
        fitted = lpjax.fit(lpjax.OuterPowerCopula(AMH(0.3), 1, 2), u, method="tau", fixed="p")
    assert fitted.at_bound.generator.theta and np.isnan(fitted.stderr.generator.theta)
    np.testing.assert_allclose(fitted.copula.generator.theta, theta, atol=1e-6)


def test_nothing_to_fit_is_no_fit():
    u = ranks_of(lpjax.GumbelCopula(2, 2))
    with pytest.warns(lpjax.FitWarning, match="nothing was fitted"):
        assert not lpjax.fit(lpjax.OuterPowerCopula(Extremal(), 3, 2), u, fixed="p").converged


# At 86%, a coverage would pass for 95% once in about 100,000 runs.
TABLES = 800
BB1, EXTREMAL = Case("clayton", 1.0, 1.5, 2), Case("extremal", None, 3.0, 2)


@functools.cache
def many_fits(case):
    """The tables, and each one's estimates and standard errors."""
    copula = case.copula()
    tables = stats.rankdata(copula.sample(KEY, (TABLES, ROWS)), axis=1) / (ROWS + 1)
    fits = jax.lax.map(lambda u: lpjax.fit(copula, u), tables)
    estimates, errors = (np.transpose(jax.tree.leaves(x)) for x in (fits.copula, fits.stderr))
    return tables, estimates, errors


def covered(case, errors):
    truth = np.array(jax.tree.leaves(case.copula()))
    return np.transpose(np.abs(many_fits(case)[1] - truth) < 1.96 * errors)


@pytest.mark.parametrize("case", [BB1, EXTREMAL], ids=str)
@pytest.mark.thorough
def test_intervals_cover_95_percent(case):
    for hits in covered(case, many_fits(case)[2]):
        assert_frequency(hits, 0.95)


def bb1_logpdf(u, theta, p):
    """The density of outer power Clayton in two dimensions, by hand."""
    x = u**-theta - 1
    norm = np.sum(x**p, axis=1) ** (1 / p)
    joint = (1 + norm) ** (-1 / theta - 2) * (theta * (p - 1) + (theta * p + 1) * norm)
    margins = np.prod(x ** (p - 1) * u ** (-theta - 1), axis=1)
    return np.log(joint * norm ** (1 - 2 * p) * margins)


def bb1_loglik(u, theta, p):
    return bb1_logpdf(u, theta, p).sum()


@pytest.mark.thorough
def test_the_inverse_hessian_would_fail_that_test():
    def naive_errors(u, estimate, step=1e-3):
        def bend(*move):
            ends = (bb1_loglik(u, *(estimate + side * step * np.array(move))) for side in (-1, 1))
            return (2 * top - sum(ends)) / step**2

        top = bb1_loglik(u, *estimate)
        first, second = bend(1, 0), bend(0, 1)
        mixed = (bend(1, 1) - first - second) / 2
        return np.linalg.inv([[first, mixed], [mixed, second]]).diagonal() ** 0.5

    errors = np.array([naive_errors(*pair) for pair in zip(*many_fits(BB1)[:2], strict=True)])
    for hits in covered(BB1, errors):
        assert hits.mean() > 0.8 and z_of_frequency(hits, 0.95) > Z_LIMIT


def test_the_standard_errors_are_those_of_genest_ghoudi_and_rivest():
    u = np.asarray(ranks_of(BB1.copula()))
    fitted = lpjax.fit(BB1.copula(), u)
    estimate, steps = np.array(jax.tree.leaves(fitted.copula)), 1e-4 * np.eye(2)

    def scores(u, at):
        ends = [bb1_logpdf(u, *(at + step)) - bb1_logpdf(u, *(at - step)) for step in steps]
        return np.transpose(ends) / 2e-4

    hessian = [(scores(u, estimate + h) - scores(u, estimate - h)).sum(0) / 2e-4 for h in steps]
    influences = scores(u, estimate)
    for column, step in zip(u.T, 1e-6 * np.eye(2), strict=True):
        by_rank = (scores(u + step, estimate) - scores(u - step, estimate)) / 2e-6
        influences += np.heaviside(column - column[:, None], 0.5) @ by_rank / ROWS
    expected = ROWS**0.5 * (influences @ np.linalg.inv(hessian)).std(axis=0)
    np.testing.assert_allclose(jax.tree.leaves(fitted.stderr), expected, rtol=1e-4)


# A level of 10% would pass for 5% once in about 1,000 runs.
TESTS = 1600


@functools.cache
def pvalues(case, count):
    tables, start = np.asarray(case.copula().sample(KEY, (count, 60))), lpjax.GumbelCopula(2, 2)
    tests = (
        lpjax.goodness_of_fit(jax.random.key(i), start, u, replicates=19, warn=False)
        for i, u in enumerate(tables)
    )
    return np.array([test.pvalue for test in tests])


GUMBEL = Case("gumbel", None, 2.0, 2)


def test_goodness_of_fit_has_its_statistic_and_rejects_another_family():
    start, u = lpjax.GumbelCopula(2, 2), np.asarray(ranks_of(GUMBEL.copula()))[:60]
    u = stats.rankdata(u, axis=0) / 61
    p = float(lpjax.fit(start, u, warn=False).copula.p)
    empirical = np.all(u[:, None] >= u, axis=2).mean(axis=1)
    fitted = np.exp(-np.linalg.norm(np.log(u), p, axis=1))
    found = lpjax.goodness_of_fit(KEY, start, u, replicates=19)
    np.testing.assert_allclose(found.statistic, np.sum((empirical - fitted) ** 2), rtol=1e-6)
    assert np.mean(pvalues(Case("clayton", 3.0, 1.0, 2), 50) < 0.051) >= 0.7
    assert_frequency(pvalues(GUMBEL, 50) < 0.501, 0.5)


@pytest.mark.thorough
def test_goodness_of_fit_has_its_level():
    assert_frequency(pvalues(GUMBEL, TESTS) < 0.051, 0.05)
    assert_frequency(pvalues(GUMBEL, TESTS) < 0.501, 0.5)


@pytest.mark.thorough
def test_a_level_of_10_percent_would_fail_that_test():
    assert z_of_frequency(pvalues(GUMBEL, TESTS) < 0.101, 0.05) > Z_LIMIT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u": [[0.5, 1.0]] * 5}, "pseudo_observations"),
        ({"u": [[0.5, 0.5]] * 2}, "at least 3 rows"),
        ({"u": [[0.5, np.nan]] * 5}, "no missing value"),
        ({"weights": [1, 2]}, "each of 5 rows"),
        ({"weights": [1, 1, 1, 1, -1]}, "weights = -1"),
        ({"fixed": ("theta",)}, r"\['p'\]"),
        ({"method": "pairwise"}, "Galambos"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lpjax.fit(lpjax.GumbelCopula(2, 2), **{"u": [[0.5, 0.5]] * 5, **options})
