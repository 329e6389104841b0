"""Trees and flips from the data, and the yardstick."""

import jax
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax import Nest, NestedCopula, pseudo_observations
from lpjax.generators import Clayton, Exponential, Extremal
from lpjax.inference._grouping import opposed_columns
from lpjax.inference._student import _loglik, fit_student
from tests.support.data import real_file
from tests.support.nests import POWERS, tree

KEY = jax.random.key(79)


def groups_of(nest):
    return {frozenset(nest.columns)}.union(*map(groups_of, nest.nests))


def wide_tree():
    return Nest(1.3, [Nest(2.0 + k / 4, range(k, 60, 4)) for k in range(4)])


@pytest.mark.parametrize("truth", [tree(*POWERS), Nest(2.0, range(6)), wide_tree()], ids=range(3))
@pytest.mark.compile_bound
def test_taus_recover_a_tree_and_merge_what_is_flat(truth):
    rows = NestedCopula(Exponential(), truth).sample(KEY, 1000)
    assert groups_of(lpjax.find_tree(Extremal(), pseudo_observations(rows)).tree) == groups_of(
        truth
    )


@pytest.mark.parametrize(
    "truth",
    [Nest(1.4, [1, Nest(3.0, [0, 2, 3])]), Nest(1.4, [2, Nest(2.0, [0, 3, 4]), 1])],
    ids=["four", "five"],
)
@pytest.mark.thorough_unless("four")  # It shares its compiled likelihood with the next test.
def test_the_likelihood_recovers_a_tree_whose_nests_are_not_pairs(truth):
    u = pseudo_observations(NestedCopula(Exponential(), truth).sample(KEY, 800))
    found = lpjax.find_tree(Exponential(), u)
    assert groups_of(found.tree) == groups_of(truth)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(truth), rtol=0.08)


def test_auto_finds_the_tree_and_the_flip_and_agrees_with_fit():
    truth = lpjax.RotatedCopula(
        NestedCopula(Exponential(), Nest(1.4, [1, Nest(3.0, [0, 2, 3])])), [2]
    )
    data = lpjax.Table(list("abcd"), np.asarray(truth.sample(KEY, 800)), [])
    fits = lpjax.compare(data, "gumbel", "auto")
    best = fits.best
    assert best.copula.flip == (2,) and best.columns == tuple("abcd")
    assert groups_of(best.copula.copula.tree) == groups_of(truth.copula.tree)
    again = lpjax.fit(best.copula, pseudo_observations(data))
    for name, tolerance in [("copula", 1e-3), ("stderr", 1e-2), ("aic", 1e-6)]:
        pair = (jax.tree.leaves(getattr(found, name)) for found in (best, again))
        np.testing.assert_allclose(*pair, rtol=tolerance)
    assert best.aic < fits.yardstick.aic < fits[1].aic
    assert all(text in str(fits) for text in ("Student's t", "Flipped: c", "): a, c, d"))


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_auto_finds_a_negative_generator_where_no_flip_would_do():
    truth = NestedCopula(Clayton(-0.3), Nest(1.05, [0, Nest(2.0, [1, 2])]))
    best = lpjax.compare(truth.sample(KEY, 1500), "clayton", "auto", warn=False).best
    assert groups_of(best.copula.tree) == groups_of(truth.tree)
    np.testing.assert_allclose(best.tau, truth.tau(), atol=0.04)


def test_only_a_column_that_clearly_moves_against_the_rest_is_flipped():
    rng = np.random.default_rng(0)
    for _ in range(20):
        shared = rng.normal(size=(300, 2))[:, [0, 0, 0, 1, 1, 1, 1]] * [1, 1, -1, 1, 1, 1, 1]
        assert opposed_columns(shared + rng.normal(size=shared.shape)) == (2,)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_auto_takes_a_pile_of_zeros_as_censored():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(1000, 2)) * (rng.random((1000, 2)) < 0.3)
    fits = lpjax.compare(x, "gumbel", "auto", warn=False)
    assert fits.findings[0].kind == "censored" and "ties" not in [f.kind for f in fits.findings]
    assert fits.censored == np.sum(x == 0) and abs(fits.best.tau).min() < 0.05


CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


@pytest.mark.parametrize("limit", [0, 0.4])
def test_the_yardstick_recovers_students_t(limit):
    law = stats.multivariate_t(shape=CORRELATION, df=4, seed=0)
    u = stats.t.cdf(law.rvs(1500), 4)
    u, codes = np.maximum(u, limit), -1 * (u < limit)
    found = fit_student(u, codes)
    assert 3 < found.degrees < 5.5 and found.aic == pytest.approx(8 - 2 * found.loglik)
    assert -0.5 < found.loglik - _loglik(u, codes, CORRELATION, 4) < 8


def test_the_yardsticks_likelihood_is_scipys():
    law, u = stats.multivariate_t(shape=CORRELATION, df=4, seed=0), np.array([[0.3, 0.8, 0.6]])
    x, step = stats.t.ppf(u[0], 4), np.array([0.05, 0, 0])

    def box(at):
        return law.cdf([*at[:2], 1e3], lower_limit=[-1e3, -1e3, at[2]], maxpts=10**6)

    expected = {
        (0, 0, 0): law.pdf(x) / stats.t.pdf(x, 4).prod(),
        (-1, -1, 1): box(x),
        (0, -1, 1): (box(x + step) - box(x - step)) / 0.1 / stats.t.pdf(x[0], 4),
    }
    for codes, value in expected.items():
        assert np.exp(_loglik(u, np.array([codes]), CORRELATION, 4)) == pytest.approx(value, 0.01)


@pytest.mark.parametrize(
    ("name", "family", "aic", "student"),
    [
        ("eustock_returns", "clayton", -3897, -4026),
        ("leeds_winter", "frank", -933, -1149),
        ("uranium", "frank", -1228, -1591),
        ("daxreturns", "clayton", -8297, -9439),
        ("danube", "clayton", -34520, -38576),
    ],
)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_real_tables_reach_the_aic_of_a_tree_of_pairs(name, family, aic, student):
    fits = lpjax.compare(lpjax.read_table(real_file(f"{name}.csv")), family, "auto", warn=False)
    assert fits.best.aic < aic + 10
    assert fits.yardstick.aic == pytest.approx(student, rel=0.03)


def test_what_find_tree_cannot_take_is_refused():
    u = np.random.default_rng(0).random((20, 3))
    for arguments, cause in [
        ((Exponential(), 5 * u), "pseudo_observations"),
        ((Exponential(), u[:, 0]), "shape"),
        (("gumbel", u), "must be a generator"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lpjax.find_tree(*arguments)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda u: lpjax.find_tree(Exponential(), u))(u)
