"""Ranks and fits with censored values."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import lpjax
from experiments import claims
from experiments.coverage import CENSORING, censor
from lpjax import pseudo_observations
from tests.support.data import real_file

KEY, ROWS, GUMBEL = jax.random.key(73), 300, lpjax.GumbelCopula(2.0, 2)


def table(scheme, copula=GUMBEL, seed=0):
    u = np.asarray(copula.sample(jax.random.fold_in(KEY, seed), ROWS))
    return censor(u, scheme, np.random.default_rng(seed))


@pytest.mark.compile_bound
def test_ranks_are_kaplan_and_meiers_from_either_side():
    x, codes = table("Random, from the right")
    for column, known, u in zip(x.T, codes.T, pseudo_observations(x, codes).T, strict=True):
        cdf = stats.ecdf(stats.CensoredData.right_censored(column, known)).cdf.evaluate
        np.testing.assert_allclose(u, np.maximum(ROWS * cdf(column), 0.5) / (ROWS + 1), rtol=1e-10)
    mirrored = pseudo_observations(-x, -codes)[:, -1]
    np.testing.assert_allclose(
        mirrored, ROWS * (1 - cdf(x[:, -1] - 1e-12)) / (ROWS + 1), rtol=1e-10
    )
    np.testing.assert_allclose(
        jax.jit(pseudo_observations)(x, codes), pseudo_observations(x, codes)
    )


def test_piles_ties_and_missing_values():
    x = [0, 0, 0, 2, 2, np.nan, 5, 9, 9]
    found = pseudo_observations(x, [-1, -1, -1, 0, 0, 1, 0, 1, 1])
    np.testing.assert_allclose(9 * found, [3, 3, 3, 4.5, 4.5, np.nan, 6, 6, 6])
    np.testing.assert_array_equal(pseudo_observations(x, np.zeros(9)), pseudo_observations(x))


def test_censoring_on_both_sides_gives_the_likeliest_masses():
    codes = np.array([0, 1, -1, 0, 0, 1, -1, 0, -1, 1, 0, 0])
    places = np.arange(len(codes))
    covers = np.sign(places - places[:, None])
    covers = (covers == codes[:, None]) | ((covers == 0) & (codes[:, None] < 0))
    best = optimize.minimize(
        lambda z: -np.log(covers @ np.exp(z - np.logaddexp.reduce(z))).sum(),
        0.0 * places,
        tol=1e-10,
    )
    cdf = np.cumsum(np.exp(best.x - np.logaddexp.reduce(best.x)))
    np.testing.assert_allclose(pseudo_observations(places, codes), cdf * 12 / 13, atol=1e-4)


@pytest.mark.parametrize("scheme", CENSORING)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_standard_errors_match_the_spread_of_the_estimates(scheme):
    tables = (table(scheme, seed=seed) for seed in range(120))
    fits = [lpjax.fit(GUMBEL, pseudo_observations(x, k), k, warn=False) for x, k in tables]
    p, stderr = np.array([(fit.copula.p, fit.stderr.p) for fit in fits]).T
    assert abs(p.mean() - 2) < 0.06
    assert stderr.mean() == pytest.approx(p.std(), rel=0.2)


def test_one_censored_value_hardly_changes_the_standard_error():
    """Without censoring the two sandwiches agree. One censored value switches to the second."""
    x, codes = np.asarray(GUMBEL.sample(KEY, ROWS)), np.zeros((ROWS, 2), int)
    plain = lpjax.fit(GUMBEL, pseudo_observations(x))
    codes[x[:, 0].argmax(), 0] = 1
    nearly = lpjax.fit(GUMBEL, pseudo_observations(x, codes), codes)
    assert nearly.stderr.p == pytest.approx(float(plain.stderr.p), rel=0.02)


def test_a_column_that_is_mostly_censored_gets_a_warning():
    x = np.asarray(GUMBEL.sample(KEY, ROWS))
    codes = np.outer(np.arange(ROWS) <= ROWS // 2, [0, 1])
    table, said = lpjax.Table(["a", "b"], x, [], codes), r"'b' \(151 of 300\).*flag_means="
    assert [finding[:2] for finding in lpjax.check_data(table)] == [("mostly censored", ("b",))]
    with pytest.warns(lpjax.FitWarning, match=said):
        assert "Censored: 151 of 600 values" in str(lpjax.compare(table, "gumbel"))
    with pytest.warns(lpjax.FitWarning, match=said):
        lpjax.fit(GUMBEL, lpjax.Table(["a", "b"], pseudo_observations(x, codes), [], codes))
    assert "flag" not in lpjax.check_data(x, censored=-codes)[0].message
    codes[0, 1] = 0
    assert lpjax.check_data(table) == []
    with pytest.raises(ValueError, match=r"all the values in the column 'b'.*flag_means="):
        lpjax.compare(table, censored=[0, 1])


def test_a_limit_is_no_code_for_a_missing_value():
    x, codes = np.array(GUMBEL.sample(KEY, ROWS)), np.zeros((ROWS, 2))
    x[:3, 0], codes[:3, 0] = 9999, 1
    assert [finding.kind for finding in lpjax.check_data(x)] == ["missing code"]
    assert lpjax.check_data(x, censored=codes) == []


def test_ranks_that_pass_over_a_tables_codes_say_so():
    table = lpjax.Table(["a", "b"], np.arange(6.0).reshape(3, 2), [], np.eye(3, 2))
    with pytest.warns(lpjax.FitWarning, match="2 censored values are taken as exact") as caught:
        pseudo_observations(table)
    assert caught[0].filename == __file__


def test_a_censored_fit_recovers_p_and_warns_of_ranks_without_the_codes():
    x, codes = table("Random, from the right")
    found = lpjax.fit(GUMBEL, pseudo_observations(x, codes), codes)
    assert found.converged and abs(found.copula.p - 2) < 3 * found.stderr.p < 0.6
    with pytest.warns(lpjax.FitWarning, match="with the same codes"):
        lpjax.fit(GUMBEL, pseudo_observations(x), codes)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_independent_columns_with_many_zeros_fit_as_independent():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(2000, 2)) * (rng.random((2000, 2)) < 0.3)
    start, codes = lpjax.OuterPowerCopula(lpjax.generators.Clayton(1.0), 1.0, 2), -1 * (x == 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = lpjax.fit(start, pseudo_observations(x, codes), codes, fixed="p")
    assert (
        found.converged
        and abs(found.copula.generator.theta) < 2.5 * found.stderr.generator.theta < 0.3
    )
    with pytest.warns(lpjax.FitWarning, match="with the same codes"):
        lpjax.fit(start, pseudo_observations(x), codes, fixed="p")


@pytest.mark.parametrize(
    ("truth", "method"),
    [
        (
            lpjax.NestedCopula(
                lpjax.generators.Exponential(), lpjax.Nest(1.5, [1, lpjax.Nest(3.0, [0, 2])])
            ),
            None,
        ),
        (lpjax.RotatedCopula(lpjax.GalambosCopula(1.5, 3), [1]), "pairwise"),
    ],
    ids=["nested", "rotated"],
)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_other_kinds_with_a_missing_value(truth, method):
    x, codes = table("Random, from the right", truth)
    x[0, 0] = np.nan
    found = lpjax.fit(truth, pseudo_observations(x, codes), codes, method=method)
    estimates, errors, true = (
        np.array(jax.tree.leaves(c)) for c in (found.copula, found.stderr, truth)
    )
    assert found.converged and found.rows == ROWS - 1
    assert np.all(np.abs(estimates - true) < 3 * errors) and np.all(errors < 0.15 * true)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_a_fit_takes_traced_codes():
    x, codes = table("Random, from both sides")

    def estimate(x, codes):
        found = lpjax.fit(GUMBEL, pseudo_observations(x, codes), codes)
        return found.copula.p, found.stderr.p

    np.testing.assert_allclose(jax.jit(estimate)(x, codes), estimate(x, codes), rtol=1e-5)


def test_what_cannot_be_fitted_is_refused():
    x, codes = table("A pile of zeros")
    with pytest.raises(lpjax.NotApplicableError, match="need a likelihood"):
        lpjax.fit(GUMBEL, x, codes, method="tau")
    with pytest.raises(ValueError, match="censored has the shape"):
        pseudo_observations(x, codes[:5])
    with pytest.raises(lpjax.NotApplicableError, match="limit is 16"):
        lpjax.fit(lpjax.GumbelCopula(2.0, 20), np.tile(x, 10), 1)


@pytest.mark.parametrize(
    ("name", "margins", "estimate", "loglik"),
    [
        ("Gumbel", [14041, 1.122, 14224, 2.119], 1.4533, -31748.81),
        ("Frank", None, 3.1582, -31778.41),
    ],
)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_claims_with_their_policy_limits(name, margins, estimate, loglik):
    found = claims.fit_jointly(name, *claims.read_claims(real_file("loss.csv")))
    assert found.estimate == pytest.approx(estimate, abs=2e-4)
    assert found.loglik == pytest.approx(loglik, abs=0.01)
    if margins:
        np.testing.assert_allclose(found.margins, margins, rtol=5e-4)


@pytest.mark.compile_bound
def test_the_likelihood_of_the_claims_at_their_published_fit():
    margins, copula = np.array([[14041, 1.122], [14224, 2.119]]), lpjax.GumbelCopula(1.4533, 2)
    x, codes = claims.read_claims(real_file("loss.csv"))
    found = jax.jit(lambda: claims.log_likelihood(margins, copula, x, codes))()
    assert found == pytest.approx(-31748.81, abs=0.01)
