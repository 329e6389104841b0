"""Fitting refuses or warns where its answer would mislead, and nowhere else."""

import jax
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax.inference._data_checks import is_degenerate
from lpjax.inference._findings import doubts_of_fit, sample_taus
from tests.support.data import real_file

ROWS = 1500  # As in the other tests of fits, so that they share compiled programs.
START = lpjax.GumbelCopula(1.5, 2)

pytestmark = pytest.mark.filterwarnings("error::lpjax.FitWarning")


def gumbel(p=2.0, seed=0):
    return np.array(lpjax.GumbelCopula(p, 2).sample(jax.random.key(seed), ROWS))


def clayton(rows, dim, theta=2.0, seed=0):
    """Marshall and Olkin's frailty construction."""
    random = np.random.default_rng(seed)
    frailty = random.gamma(1 / theta, size=(rows, 1))
    return (1 + random.exponential(size=(rows, dim)) / frailty) ** (-1 / theta)


def fit_ranks(x, **options):
    return lpjax.fit(START, lpjax.pseudo_observations(x), **options)


def gof(u):
    return lpjax.goodness_of_fit(jax.random.key(0), START, u, replicates=19)


def kinds(findings):
    return {finding.kind: finding.columns for finding in findings}


def doubts(x, model_tau, bounded=()):
    return list(doubts_of_fit(x, np.ones(len(x)), range(x.shape[1]), model_tau, bounded, False))


FUNCTIONS = {
    "doubled": lambda x: 2 * x,
    "falling": lambda x: np.exp(-x),
    "rounded": lambda x: np.round(30 * x),
    "capped": lambda x: -np.minimum(x, 0.6),
    "constant": np.ones_like,
}


@pytest.mark.parametrize(("name", "dim"), [*((name, 4) for name in FUNCTIONS), ("falling", 1200)])
def test_degenerate_columns_are_refused_by_name(name, dim):
    x = clayton(200, dim)
    assert not is_degenerate(x, np.ones(200, bool))
    x[:, 3] = FUNCTIONS[name](x[:, 1])
    x[0, 3] = -5  # In a row that does not count.
    used, u = np.arange(200) > 0, np.array(lpjax.pseudo_observations(x))
    said = "column 3 is .* in every" if name == "constant" else "columns 1 and 3 are perfectly"
    with pytest.raises(ValueError, match=said):
        lpjax.fit(lpjax.GumbelCopula(2, dim), u, weights=used.astype(float))
    assert is_degenerate(u, used)
    u[0, 0] = np.nan
    with pytest.raises(ValueError, match=said):
        lpjax.goodness_of_fit(jax.random.key(0), lpjax.GumbelCopula(2, dim), u)


def test_chance_agreement_and_disjoint_zeros_are_not_refused():
    assert "total" not in kinds(lpjax.check_data(clayton(5, 30)))
    x = clayton(200, 2)
    x[:100, 0] = x[100:, 1] = 0
    assert kinds(lpjax.check_data(x))["ties"] == (0, 1)


@pytest.mark.parametrize(
    "coarsen",
    [lambda x: np.maximum(x, 0.7), lambda x: np.minimum(x, 0.92), lambda x: np.floor(12 * x)],
    ids=["zeros", "cap", "ratings"],
)
def test_heavy_ties_warn(coarsen):
    x = gumbel(1.3)
    x[:, 1] = coarsen(x[:, 1])
    with pytest.warns(lpjax.FitWarning) as caught:
        fit_ranks(x)
    assert "heavy ties in the column 1 (" in str(caught[0].message)


@pytest.mark.slow
def test_a_frame_gives_its_names_and_the_test_of_fit_warns_too():
    pandas = pytest.importorskip("pandas")
    u = lpjax.pseudo_observations(np.maximum(gumbel()[:60], [0, 0.7]))
    with pytest.warns(lpjax.FitWarning, match="ties in the column 'flood'"):
        gof(pandas.DataFrame(u, columns=["hail", "flood"]))


def test_values_that_are_not_ranks_warn():
    with pytest.warns(lpjax.FitWarning) as caught:
        lpjax.fit(START, gumbel() ** np.array([1, 2]))
    assert "the column 1 are not uniform" in str(caught[0].message)


def test_weights_may_choose_rows_of_a_ranked_table():
    u = gumbel()
    assert lpjax.fit(START, u, weights=u[:, 0] ** 0.3 / ROWS).converged


def test_dependence_too_strong_for_the_ranks_warns():
    with pytest.warns(lpjax.FitWarning, match="too strong for the ranks of 1,500 rows"):
        fit_ranks(gumbel(50.0))
    assert fit_ranks(gumbel(50.0), method="tau").converged
    assert lpjax.fit(START, gumbel(50.0)).converged  # Known margins bring no bias.


def test_price_levels_warn_and_sorted_rows_do_not():
    prices = np.cumsum(stats.norm.ppf(gumbel()), axis=0)
    with pytest.warns(lpjax.FitWarning) as caught:
        fit_ranks(prices)
    assert "a trend in the columns 0, 1" in str(caught[0].message)
    dated = np.column_stack([np.arange(ROWS), prices])
    assert kinds(lpjax.check_data(dated)) == {"trend": (1, 2)}
    x = gumbel(10.0)
    assert fit_ranks(x[np.argsort(x[:, 0])]).converged


@pytest.mark.parametrize("p", [1.0, 1.2, 2.0, 10.0])
def test_draws_of_the_model_raise_no_warning(p):
    for seed in range(5):
        assert fit_ranks(gumbel(p, seed)).converged and lpjax.fit(START, gumbel(p, seed)).converged


@pytest.mark.parametrize(("rows", "dim"), [(10, 2), (30, 6), (100, 30), (2000, 3)])
def test_no_false_alarms(rows, dim):
    for seed in range(20):
        x = clayton(rows, dim, 1.0, seed)
        assert doubts(x, 1 / 3) + lpjax.check_data(stats.pareto.ppf(x, 1)) == []


def test_sample_taus_are_kendalls():
    x = np.round(clayton(300, 3), 1)
    weights = np.random.default_rng(0).integers(1, 4, 300)
    taus, repeated = sample_taus(x, weights), np.repeat(x, weights, axis=0)
    pairs = zip(taus.first, taus.second, strict=True)
    expected = [stats.kendalltau(repeated[:, i], repeated[:, j]).statistic for i, j in pairs]
    np.testing.assert_allclose(taus.values, expected, rtol=1e-4)
    many = [sample_taus(clayton(100, 5, seed=seed), np.ones(100)) for seed in range(200)]
    spread = np.std([taus.values.mean() for taus in many])
    assert np.mean([taus.error_of_mean for taus in many]) == pytest.approx(spread, rel=0.225)


def test_unequal_taus_warn_only_if_clear_and_large():
    x, noise = clayton(5000, 3), np.random.default_rng(1).random(5000)
    x[:400, 2] = noise[:400]  # Lowers two taus by about 0.05.
    assert doubts(x, 0.47) == []
    x[:, 2] = noise
    (finding,) = doubts(x, 0.17)
    assert "(0, 1), but these models are exchangeable" in finding.message


def test_a_missed_tau_warns_however_many_columns_there_are():
    x = clayton(428, 20)
    tau = sample_taus(x, np.ones(428)).values.mean()
    assert kinds(doubts(x, tau - 0.12)) == {"tau gap": ()}
    assert doubts(x, tau - 0.08) == []


@pytest.mark.parametrize(
    ("total", "parts"),
    [
        (lambda x: x[:, :3].sum(axis=1).round(1), "abc"),
        (lambda x: x[:, 0] + x[:, 3], "ad"),
        (lambda x: x.mean(axis=1), "abcd"),
    ],
)
def test_a_total_is_named_with_its_parts(total, parts):
    x = stats.lognorm.ppf(clayton(300, 4), 1.5) * [10, 100, 5, 20]
    findings = lpjax.check_data(np.column_stack([x, total(x)]), "abcdt")
    assert [(f.kind, f.columns) for f in findings] == [("total", ("t", *parts))]


@pytest.mark.parametrize(
    ("code", "shift", "found"),
    [
        (-99, 0, True),
        (-9999, -50, True),
        (999, 0, True),
        (-99.9, 0, True),
        (99, 0, False),
        (-9, -50, False),
    ],
)
def test_a_code_for_a_missing_value_stands_apart(code, shift, found):
    x = np.round(100 * clayton(300, 2) + shift).astype(np.float32)
    x[:3, 1] = code
    codes = [(f.columns, f.value) for f in lpjax.check_data(x) if f.kind == "missing code"]
    assert codes == ([((1,), code)] if found else [])


def real_table(name, columns):
    return np.genfromtxt(real_file(f"{name}.csv"), delimiter=",", skip_header=1)[:, columns]


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("danishmulti", np.s_[1:], {"total": (3, 0, 1, 2), "ties": (0, 1, 2)}),
        ("eustock_prices", np.s_[1:], {"trend": (0, 1, 2, 3)}),
        ("loss", np.s_[:], {"missing code": (2,), "flag": (3,), "ties": (2, 3)}),
        ("airquality", np.s_[1:5], {"gaps": (0, 1)}),
        ("sealevel", np.s_[1:], {"gaps": (0, 1)}),
        *((name, np.s_[1:], {}) for name in ("danube", "leeds_winter", "wavesurge")),
        *((name, np.s_[:], {}) for name in ("daxreturns", "eustock_returns", "uranium")),
    ],
)
def test_real_tables(name, columns, expected):
    assert kinds(lpjax.check_data(real_table(name, columns))) == expected


def test_the_missed_tau_of_the_danube():
    findings = doubts(real_table("danube", np.s_[1:]), 0.45)
    assert findings[-1].message == "the fit has tau = 0.45, but the data have 0.57"
