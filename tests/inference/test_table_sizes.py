"""Short tables are padded, and long ones fitted from a sample. Neither may change the fit."""

import jax
import numpy as np
import pytest

import lpjax
from lpjax.inference import _fitting, _likelihood

KEY = jax.random.key(12)
START = lpjax.GumbelCopula(1.5, 2)


def ranks(p, rows):
    return np.array(lpjax.pseudo_observations(lpjax.GumbelCopula(p, 2).sample(KEY, rows)))


def figures(fit):
    return np.array([fit.copula.p, fit.stderr.p, fit.loglik, fit.bic, fit.rows, fit.at_bound.p])


@pytest.mark.parametrize("method", ["likelihood", "tau"])
def test_padding_changes_nothing_and_a_similar_size_compiles_nothing(method, monkeypatch, caplog):
    u = ranks(2, 1500)
    padded = lpjax.fit(START, u[:333], method=method, warn=False)
    with jax.log_compiles():
        lpjax.fit(START, u[:391], method=method, warn=False)
        assert "Compiling jit(_" not in caplog.text
        monkeypatch.setattr(_fitting, "_PADDED_ROWS", ())
        plain = lpjax.fit(START, u[:333], method=method, warn=False)
        assert "Compiling jit(_" in caplog.text
    np.testing.assert_allclose(figures(padded), figures(plain), rtol=1e-7)


@pytest.mark.parametrize(
    ("p", "searches"),
    [(2, [2**15]), (1.003, [2**15, 110_000]), (1, [2**15, 110_000])],
    ids=["inside", "near the bound", "on it"],
)
@pytest.mark.slow
def test_a_long_table_gives_the_fit_of_a_search_over_all_its_rows(p, searches, monkeypatch):
    searched, find_optimum = [], _likelihood._find_optimum

    def recording(problem, *arguments):
        searched.append(len(problem.u))
        return find_optimum(problem, *arguments)

    monkeypatch.setattr(_likelihood, "_find_optimum", recording)
    u, weights = ranks(p, 110_000), np.full(110_000, 2.0)
    u[::100, 0] = np.nan
    quick = lpjax.fit(START, u, weights=weights, warn=False)
    monkeypatch.setattr(_likelihood, "_LONG_ROWS", 10**9)
    full = lpjax.fit(START, u, weights=weights, warn=False)
    assert searched == [*searches, 110_000]
    assert quick.converged and quick.at_bound.p == full.at_bound.p and quick.rows == full.rows
    np.testing.assert_allclose(quick.copula.p, full.copula.p, rtol=0, atol=1e-4)
    np.testing.assert_allclose(quick.loglik, full.loglik, rtol=0, atol=5e-3)
    np.testing.assert_allclose(quick.stderr.p, full.stderr.p, rtol=0.03)
