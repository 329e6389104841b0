"""Tables from other libraries, with their own ways to say that a value is missing."""

import decimal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax.tables import write_table

ROWS = 1500  # As in the other tests of fits, so that they share compiled programs.
START = lpjax.GumbelCopula(1.5, 2)


def with_none(x):
    return {
        k: [None if np.isnan(v) else float(v) for v in c] for k, c in zip("ab", x.T, strict=True)
    }


def pandas_frame(dtype):
    def build(x):
        pytest.importorskip("pyarrow")
        return pytest.importorskip("pandas").DataFrame(with_none(x), dtype=dtype)

    return build


def masked(x):
    return np.ma.masked_equal(np.nan_to_num(x, nan=-999), -999)


TABLES = {
    "masked": masked,
    "masked rows": lambda x: list(masked(x)),
    "lists": lambda x: list(zip(*with_none(x).values(), strict=True)),
    "nullable": pandas_frame("Float64"),
    "pandas on Arrow": pandas_frame("double[pyarrow]"),
    "objects": pandas_frame(object),
    "polars": lambda x: pytest.importorskip("polars").DataFrame(with_none(x)),
    "Arrow": lambda x: pytest.importorskip("pyarrow").table(with_none(x)),
}


@pytest.mark.parametrize("kind", TABLES)
def test_missing_values_count_as_nan_everywhere(kind):
    x = np.array(lpjax.GumbelCopula(2, 2).sample(jax.random.key(0), ROWS))
    x[3, 0] = x[7, 1] = np.nan
    table = TABLES[kind](x)
    ranks = stats.rankdata(x, axis=0, nan_policy="omit") / ROWS
    np.testing.assert_allclose(lpjax.pseudo_observations(table), ranks)
    fitted = lpjax.fit(START, table)
    assert fitted.rows == ROWS - 2 and fitted.copula.p == lpjax.fit(START, x).copula.p
    margin = lpjax.Model.from_data(START, table, ["a", "b"]).margins[0]
    np.testing.assert_array_equal(margin.values, np.sort(x[:, 0])[:-1])
    first, second = (
        lpjax.goodness_of_fit(jax.random.key(0), START, u, replicates=19)
        for u in (TABLES[kind](x[:62]), np.delete(x[:62], [3, 7], axis=0))
    )
    assert first == second


def outcome(call, table):
    """The results, or the message of a refusal."""
    try:
        return [np.asarray(leaf) for leaf in jax.tree.leaves(call(table))]
    except ValueError as error:
        return str(error)


def written(table, path="t.npy"):
    write_table(path, table, ["a", "b"])
    return np.load(path)


U = np.random.default_rng(0).random((60, 3)) @ np.array([[0.5, 0.5], [0.5, 0], [0, 0.5]])
CALLS = {
    "compare": lambda x: lpjax.compare(x, "gumbel", warn=False).summary(),
    "find_tree": lambda x: lpjax.find_tree(lpjax.generators.Extremal(), x),
    "check_data": lambda x: [finding.message for finding in lpjax.check_data(x)],
    "write_table": written,
    "Table": lambda x: lpjax.pseudo_observations(lpjax.Table(["a", "b"], x, [])),
    "weights": lambda x: lpjax.fit(START, U, weights=x[:, 0]),
    "codes": lambda x: lpjax.pseudo_observations(U, x // 1),
    "one code": lambda x: lpjax.pseudo_observations(U, x[3, 0]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_value_behaves_as_nan(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = U.copy()
    x[3, 0] = np.nan
    hidden = np.ma.array(U, mask=np.isnan(x))  # What lies under the mask would pass every check.
    expected = outcome(CALLS[name], x)
    assert isinstance(expected, str) == (name in ("weights", "codes", "one code"))
    np.testing.assert_equal(outcome(CALLS[name], hidden), expected)


def test_a_code_may_be_missing_with_its_value():
    x = np.ma.masked_equal([[1, 5], [-99, 6], [3, 4], [2, 7], [0, 3]], -99)
    codes = x == 2
    expected = lpjax.pseudo_observations(x, codes.filled(False))
    np.testing.assert_array_equal(lpjax.pseudo_observations(x, codes), expected)
    assert [finding.kind for finding in lpjax.check_data(x, censored=codes)] == ["gaps"]


def test_single_columns():
    pandas, polars = pytest.importorskip("pandas"), pytest.importorskip("polars")
    values = [1, None, 3, 4]
    for column in (
        np.ma.masked_equal([1, -999, 3, 4], -999),
        pandas.Series(values, dtype="Int64"),
        pandas.Series(values, dtype="category"),
        polars.Series(values),
        [decimal.Decimal(1), pandas.NA, 3, 4.0],
    ):
        np.testing.assert_allclose(lpjax.pseudo_observations(column), [0.25, np.nan, 0.5, 0.75])
    flags = pandas.Series([True, None, False], dtype="boolean")
    np.testing.assert_allclose(lpjax.pseudo_observations(flags), [2 / 3, np.nan, 1 / 3])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision(dtype):
    draws = lpjax.GumbelCopula(2, 2).sample(jax.random.key(0), ROWS)
    x = jnp.minimum(draws, 0.995).astype(dtype)
    exact = np.asarray(x, np.float64)
    for rank in (lpjax.pseudo_observations, jax.jit(lpjax.pseudo_observations)):
        np.testing.assert_allclose(rank(x), stats.rankdata(exact, axis=0) / (ROWS + 1))
    assert lpjax.fit(START, x).copula.p == lpjax.fit(START, exact).copula.p
    margin = lpjax.Model.from_data(START, x, ["a", "b"]).margins[1]
    np.testing.assert_array_equal(margin.values, np.unique(exact[:, 1]))


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("other", [["1", "2"], np.array(["2020-01-01", "2020-01-02"], "M8[ms]")])
def test_text_and_dates_are_refused_by_name(library, other):
    frame = pytest.importorskip(library).DataFrame({"a": [1.0, 2.0], "b": other})
    with pytest.raises(ValueError, match="column 'b' of x must hold numbers"):
        lpjax.pseudo_observations(frame)


def test_no_table_library_is_imported():
    code = (
        "import sys, lpjax; lpjax.pseudo_observations([[1, None], [2, 3]]);"
        "sys.exit(bool({'pandas', 'polars', 'pyarrow'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("method", ["likelihood", "tau"])
def test_a_fit_follows_the_unit_of_its_weights(method):
    start = lpjax.GumbelCopula(1.5, 2)
    u = lpjax.pseudo_observations(start.sample(jax.random.key(0), ROWS))
    weights = np.random.default_rng(0).uniform(0.5, 2, ROWS)
    plain = lpjax.fit(start, u, weights=weights, method=method)
    for unit in (1e-300, 1e300):
        found = lpjax.fit(start, u, weights=unit * weights, method=method)
        np.testing.assert_allclose(
            [found.copula.p, found.stderr.p * unit**0.5, found.loglik / unit, found.rows / unit],
            [plain.copula.p, plain.stderr.p, plain.loglik, plain.rows],
            rtol=1e-8,
        )
