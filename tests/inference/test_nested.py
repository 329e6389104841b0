"""Fits of nested and rotated copulas."""

import jax
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax import Nest, NestedCopula, RotatedCopula
from lpjax.generators import Clayton, Exponential, Extremal

KEY = jax.random.key(73)
ROWS = 400


def nested(generator, root, inner):
    return NestedCopula(generator, Nest(root, [1, Nest(inner, [0, 2])]))


def ranks(copula, index=0):
    return lpjax.pseudo_observations(copula.sample(jax.random.fold_in(KEY, index), ROWS))


def vector(tree):
    return np.array(jax.tree.leaves(tree))


@pytest.mark.compile_bound
@pytest.mark.parametrize("generator", [Exponential(), Extremal()], ids=["likelihood", "tau"])
@pytest.mark.thorough_unless("likelihood")
@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates(generator):
    truth, start = nested(generator, 1.5, 3.0), nested(generator, 1.0, 1.0)
    fits = [lpjax.fit(start, ranks(truth, index), warn=False) for index in range(100)]
    assert all(fit.converged for fit in fits)
    estimates, errors = (np.array([vector(tuple(fit)[k]) for fit in fits]) for k in (0, 1))
    np.testing.assert_allclose(estimates.mean(axis=0), [1.5, 3.0], rtol=0.02)
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.22)


@pytest.mark.slow
def test_a_tree_without_a_density_matches_the_mean_tau_of_each_nest():
    u = ranks(nested(Extremal(), 1.5, 3.0))
    result = lpjax.fit(nested(Extremal(), 1.0, 1.0), u, warn=False)
    outer, inner, other = (
        stats.kendalltau(u[:, i], u[:, j]).statistic for i, j in ((0, 1), (0, 2), (1, 2))
    )
    assert result.converged and result.method == "tau"
    np.testing.assert_allclose(result.copula.tau()[0, 1:], [(outer + other) / 2, inner], rtol=1e-8)


@pytest.mark.compile_bound
def test_a_nest_that_the_data_do_not_have_ends_on_its_parents_p():
    truth = NestedCopula(Exponential(), Nest(1.5, [0, Nest(3.0, [1, 2])]))
    result = lpjax.fit(nested(Exponential(), 1.2, 4.0), ranks(truth), warn=False)
    flat = lpjax.fit(lpjax.GumbelCopula(2.0, 3), ranks(truth), warn=False)
    assert result.converged and vector(result.at_bound).tolist() == [False, True]
    np.testing.assert_allclose(vector(result.copula), flat.copula.p, rtol=1e-6)
    np.testing.assert_allclose(result.stderr.tree.p, flat.stderr.p, rtol=1e-3)


@pytest.mark.compile_bound
def test_a_held_nest_stops_its_parent():
    u = ranks(nested(Exponential(), 2.5, 3.0))
    result = lpjax.fit(nested(Exponential(), 1.2, 1.5), u, fixed=["tree.nests[0].p"], warn=False)
    assert result.converged and result.at_bound.tree.p
    assert vector(result.copula).tolist() == [1.5, 1.5]


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_rotated_tree_is_fitted_in_theta_and_its_powers():
    truth = RotatedCopula(nested(Clayton(1.0), 1.4, 2.5), [2])
    u = ranks(truth)
    result = lpjax.fit(RotatedCopula(nested(Clayton(0.1), 1.0, 5.0), [2]), u)
    assert result.converged and result.copula.flip == (2,)
    assert np.all(np.abs(vector(result.copula) - vector(truth)) < 3.5 * vector(result.stderr))
    tau = stats.kendalltau(u[:, 0], u[:, 2]).statistic
    np.testing.assert_allclose(result.copula.tau()[0, 2], tau, atol=0.03)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_the_test_of_fit_tells_the_right_tree_from_a_wrong_one():
    start = nested(Exponential(), 1.5, 2.0)
    other = NestedCopula(Exponential(), Nest(1.2, [0, Nest(4.0, [1, 2])]))
    right, wrong = (
        lpjax.goodness_of_fit(KEY, start, ranks(truth), replicates=39).pvalue
        for truth in (nested(Exponential(), 1.2, 4.0), other)
    )
    assert wrong <= 0.025 < right
