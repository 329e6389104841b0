"""`compare`, around a stand-in for `fit`. The tests of `lpjax fit` run it with the real one."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import lpjax
from lpjax import families
from lpjax.extend import Interval
from lpjax.inference import _family_fits as family_fits

pytestmark = pytest.mark.compile_bound

# Kendall's tau is 1/3, as for the start of Gumbel's fit.
DATA = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300)
FAMILIES = ["clayton", "gumbel"]


@pytest.fixture(autouse=True)
def changes(monkeypatch):
    """Each fit stays at its start, and Gumbel's is best. A test can change a family's fields."""
    changes = {"gumbel": {"aic": -90.0}}

    def fit(copula, u, censored, fixed, warn):
        stderr, at_bound = (jax.tree.map(lambda _, v=v: v, copula) for v in (0.1, False))
        found = lpjax.Fit(copula, stderr, 9.0, -len(fixed), 0.0, True, at_bound, 300, "likelihood")
        return dataclasses.replace(found, **changes.get(families.describe(copula)[0], {}))

    monkeypatch.setattr(family_fits, "fit", fit)
    return changes


def order(fits):
    return [(fit.family, *fit.held) for fit in fits]


def test_the_fits_come_in_order_with_progress():
    calls = []
    fits = lpjax.compare(DATA, FAMILIES, progress=lambda *counts: calls.append(counts))
    assert order(fits) == [("gumbel",), ("clayton", "p"), ("clayton",)]
    assert fits.best is fits[0]
    assert (fits[0].aic, fits[0].stderr.p, fits[1].copula.p) == (-90, 0.1, 1)
    assert (fits.findings, fits.failures, calls) == ((), (), [(1, 2), (2, 2)])
    assert str(fits).startswith("300 rows of 2 columns: 0, 1\n")


def test_a_converged_fit_comes_first_whatever_its_method(changes):
    changes |= {"gumbel": {"method": "pairwise"}, "clayton": {"converged": False}}
    fits = lpjax.compare(DATA, FAMILIES, p=1.5)
    assert order(fits) == [("gumbel", "p"), ("clayton", "p")]
    assert str(fits).index("clayton") < str(fits).index("*  gumbel")


def test_without_a_converged_fit_there_is_no_best(changes):
    changes["gumbel"] = {"converged": False}
    with pytest.warns(lpjax.FitWarning, match="no fit converged"):
        fits = lpjax.compare(DATA, "gumbel")
    assert fits.best is None
    assert "*" not in str(fits)


def test_a_family_that_fails_is_listed(changes):
    changes["extremal"] = {"method": "tau"}
    fits = lpjax.compare(DATA, ["extremal", "gumbel"], p=1.5)
    assert order(fits) == [("gumbel", "p")]
    assert fits.failures[0].startswith("extremal with p = 1.5 was not fitted")


class Mixture(lpjax.Copula):
    """As much of a copula without a p as a comparison reads."""

    theta: jax.Array
    dim: int = dataclasses.field(metadata={"static": True})

    def ranges(self):
        return {"theta": Interval(0, 1)}

    def tau(self):
        return 1 / 3

    def tail_dependence(self):
        return 0.0, 0.0


def test_a_family_without_p_is_fitted_once_and_cannot_hold_it(monkeypatch, request):
    monkeypatch.setattr(Mixture, "__abstractmethods__", frozenset(), raising=False)
    request.addfinalizer(lambda: families.FAMILIES.pop("mixture"))
    families.register_family("mixture", Mixture)
    fits = lpjax.compare(DATA, "mixture")
    assert order(fits) == [("mixture",)]
    assert "*  mixture  theta " in str(fits)
    with pytest.raises(ValueError, match="mixture with p = 2 was not fitted: it has no p"):
        lpjax.compare(DATA, "mixture", p=2)


def test_each_finding_warns_once_by_name_and_at_the_caller():
    values = np.column_stack([-DATA[:, 0], np.maximum(DATA[:, 1], 0)])
    table = lpjax.Table(["a", "b"], np.vstack([values, [np.nan, 1]]), [])
    with pytest.warns(lpjax.FitWarning) as caught:
        fits = lpjax.compare(table, FAMILIES)
    assert [finding.kind for finding in fits.findings] == ["gaps", "ties", "tau gap"]
    assert [str(w.message) for w in caught] == [f.message for f in fits.findings[1:]]
    assert {w.filename for w in caught} == {__file__}
    assert (fits.findings[1].columns, fits.rows, fits.rows_dropped) == (("b",), 300, 1)
    with warnings.catch_warnings(action="error"):
        assert lpjax.compare(table, FAMILIES, warn=False).findings == fits.findings


@pytest.mark.parametrize(("x64", "dtype"), [(False, "float32"), (True, "float64")])
def test_the_threads_take_the_callers_precision(x64, dtype):
    with jax.enable_x64(x64):
        assert lpjax.compare(DATA, "gumbel")[0].copula.p.dtype == dtype


def test_a_matrix_of_taus_is_kept_whole_and_printed_as_its_mean(monkeypatch):
    matrix = np.array([[1, 0.3], [0.3, 1]])
    monkeypatch.setattr(lpjax.GumbelCopula, "tau", lambda self: matrix)
    fits = lpjax.compare(DATA, "gumbel")
    assert fits.summary()["tau"] == matrix.tolist()
    assert " 0.300 " in str(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["gumbel", "normal"]}, "families takes extremal, .* not 'normal'"),
        ({"families": []}, r"not \[\]"),
        ({"structure": "vine"}, "structure = 'vine' must be 'flat' or 'auto'"),
        ({"families": "gumbel", "p": 0.5}, r"p = 0.5 is outside the allowed range \[1, inf\)"),
        ({"p": [1, 2]}, "one number"),
        ({"gof": True, "replicates": 0}, "replicates = 0"),
        ({"gof": True, "data": np.tile(DATA, (67, 1))}, "20100 must be an integer from 3 to"),
        ({"data": DATA[:, 0]}, r"data has the shape \(300,\)"),
        ({"data": DATA[:, [0, 0]]}, "perfectly"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        lpjax.compare(**{"data": DATA} | options)
