"""Ranks, fits and the test of fit."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import lpjax
from lpjax.families import FAMILIES
from lpjax.generators import Clayton, Extremal, Frank
from tests.cases import Case
from tests.stats import assert_frequency

KEY = jax.random.key(23)
ROWS = 1500  # As many as the loss data, so that they share compiled programs.


def ranks_of(copula, index=0, rows=ROWS):
    return lpjax.pseudo_observations(copula.sample(jax.random.fold_in(KEY, index), rows))


def assert_recovers(fitted, truth):
    assert fitted.converged
    for name, value in lpjax.parameters(fitted.copula).items():
        assert (
            abs(value - lpjax.parameters(truth)[name]) < 4.5 * lpjax.parameters(fitted.stderr)[name]
        )


@pytest.mark.parametrize("rank", [lpjax.pseudo_observations, jax.jit(lpjax.pseudo_observations)])
def test_ties_and_gaps(rank):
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
    if "LPJAX_TEST_DATA" not in os.environ:
        pytest.skip("LPJAX_TEST_DATA is not set")
    table = np.genfromtxt(Path(os.environ["LPJAX_TEST_DATA"], name), delimiter=",", skip_header=1)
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
@pytest.mark.compile_bound
def test_published_fits(data, family, plain, estimate, loglik):
    u = real_data(*data)
    start = FAMILIES[family].start(u.shape[1])
    fitted = (
        lpjax.fit(start.with_p(jnp.array(1.0)), u, fixed=("p",)) if plain else lpjax.fit(start, u)
    )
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
@pytest.mark.compile_bound
def test_poor_starts(truth, start):
    assert_recovers(lpjax.fit(start.copula(), ranks_of(truth.copula())), truth.copula())


@pytest.mark.compile_bound
def test_frank_with_tau_of_095_has_a_finite_optimum():
    start = lpjax.OuterPowerCopula(Frank(1), 1, 2)
    fitted = lpjax.fit(start, ranks_of(lpjax.OuterPowerCopula(Frank(78), 1, 2)), fixed="p")
    assert fitted.converged and np.isnan(fitted.stderr.p)
    assert abs(fitted.copula.generator.theta - 78) < 4.5 * fitted.stderr.generator.theta < 15


@pytest.mark.compile_bound
def test_an_optimum_on_a_bound_is_met_and_flagged():
    u = ranks_of(lpjax.OuterPowerCopula(Clayton(-0.3), 1, 2))
    gumbel = lpjax.fit(lpjax.GumbelCopula(3, 2), u)
    assert (
        gumbel.copula.p == 1
        and gumbel.converged
        and gumbel.at_bound.p
        and np.isnan(gumbel.stderr.p)
    )
    galambos = lpjax.fit(lpjax.GalambosCopula(3, 2), u)
    assert galambos.at_bound.p and galambos.copula.tau() < 1e-3


@pytest.mark.compile_bound
def test_clayton_beyond_the_regular_range_ends_on_the_edge_of_its_support():
    u = ranks_of(lpjax.OuterPowerCopula(Clayton(-0.8), 1, 2))
    fitted = lpjax.fit(lpjax.OuterPowerCopula(Clayton(1), 1, 2), u, fixed=("p",))
    edges = [
        optimize.brentq(lambda t, r=r: np.sum(r**t) - 1, 0.01, 1000)
        for r in np.asarray(u)
        if r.sum() < 1
    ]
    assert fitted.converged and fitted.at_bound.generator.theta
    np.testing.assert_allclose(fitted.copula.generator.theta, -min(edges), atol=1e-6)


def test_failure_is_reported():
    u = ranks_of(lpjax.GumbelCopula(2.2, 2))
    assert not lpjax.fit(lpjax.GumbelCopula(1.5, 2), u, max_evaluations=5).converged
    assert not lpjax.fit(lpjax.GumbelCopula(1.5, 2), u[:, [0, 0]]).converged


@pytest.mark.quick
def test_weights_count_rows_and_gaps_drop_them():
    start, u = lpjax.GumbelCopula(1.5, 2), np.array(ranks_of(lpjax.GumbelCopula(2, 2)))
    doubled = lpjax.fit(start, np.vstack([u[: ROWS // 2]] * 2))
    u[-5:, 0] = np.nan
    weighted = lpjax.fit(start, u, weights=np.r_[[2] * (ROWS // 2), [0] * (ROWS // 2 - 5), [1] * 5])
    np.testing.assert_allclose(jax.tree.leaves(weighted), jax.tree.leaves(doubled), rtol=1e-6)


@pytest.mark.compile_bound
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


@pytest.mark.compile_bound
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


@pytest.mark.parametrize(
    "truth", [Case("clayton", 1.0, 1.5, 2), Case("extremal", None, 3.0, 2)], ids=str
)
def test_intervals_cover_95_percent(truth):
    copula, covered = truth.copula(), []
    for index in range(200):
        fitted = lpjax.fit(copula, ranks_of(copula, index))
        estimate, error, value = (
            np.array(jax.tree.leaves(tree)) for tree in (*list(fitted)[:2], copula)
        )
        covered.append(np.abs(estimate - value) < 1.96 * error)
    for hits in np.transpose(covered):
        assert_frequency(hits, 0.95)


def test_goodness_of_fit_has_its_level_and_power():
    def pvalues(truth, count):
        tests = (
            lpjax.goodness_of_fit(
                jax.random.key(i), lpjax.GumbelCopula(2, 2), ranks_of(truth, i, 100), replicates=19
            )
            for i in range(count)
        )
        return np.array([test.pvalue for test in tests])

    right = pvalues(lpjax.GumbelCopula(2, 2), 100)
    assert_frequency(right < 0.051, 0.05)
    assert_frequency(right < 0.501, 0.5)
    assert np.mean(pvalues(lpjax.OuterPowerCopula(Clayton(3), 1, 2), 20) < 0.051) >= 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u": [[0.5, 1.0]] * 5}, "pseudo_observations"),
        ({"u": [[0.5, 0.5]] * 2}, "at least 3 rows"),
        ({"u": [[0.5, np.nan]] * 5}, "no gap"),
        ({"weights": [1, 2]}, "each of 5 rows"),
        ({"weights": [1, 1, 1, 1, -1]}, "weights = -1"),
        ({"fixed": ("theta",)}, r"\['p'\]"),
        ({"method": "pairwise"}, "Galambos"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lpjax.fit(lpjax.GumbelCopula(2, 2), **{"u": [[0.5, 0.5]] * 5, **options})
