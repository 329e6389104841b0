"""Limits, deductibles and layers in `risk`, and the figures that it sets beside its own."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import lpjax
from lpjax import Model
from tests.support.stats import Z_LIMIT

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::lpjax.FitWarning")]

TABLE = np.column_stack([np.arange(1.0, 1001), np.arange(1000.0, 0, -1)])
QUICK = {"n": 40_000, "sensitivities": False, "intervals": False}


def model_of(law, p=1.0):
    return Model.from_data(lpjax.GumbelCopula(p, 2), TABLE, ["a", "b"], law)


def mean_between(pays, law, low, high):
    """Of what is paid, over these levels of a law."""
    ends = -np.log1p(-np.array([low, min(high, 1 - 1e-15)]))
    total = integrate.quad(lambda t: pays(law.isf(np.exp(-t))) * np.exp(-t), *ends, limit=500)[0]
    return total / (high - low)


def assert_figures(found, value_at_risk, expected_shortfall):
    assert abs(found.value_at_risk - value_at_risk) <= Z_LIMIT * found.value_at_risk_stderr + 1e-12
    assert 0 < found.expected_shortfall_stderr < 0.05 * expected_shortfall
    gap = abs(found.expected_shortfall - expected_shortfall)
    assert gap < Z_LIMIT * found.expected_shortfall_stderr


@pytest.mark.parametrize("p", [1.0, 2.0], ids=["weighted rows", "rays"])
@pytest.mark.parametrize("limit", [1e3, 1e9])
def test_a_limit_gives_a_column_without_a_mean_finite_figures(limit, p):
    law, terms = stats.pareto(0.8), {"limit": {"a": limit}, "deductible": 5}
    found = lpjax.risk(model_of(law, p), 0.99, [3, 0], **terms, **QUICK)

    def pays(x):
        return 3 * min(max(x - 5, 0), limit)

    exact = pays(law.ppf(0.99)), mean_between(pays, law, 0.99, 1)
    assert_figures(found, *exact)
    np.testing.assert_allclose(np.ravel(found.stand_alone), exact, rtol=1e-4)
    assert found.mean == pytest.approx(mean_between(pays, law, 0, 1), rel=1e-4)
    assert found.doubts == ()


@pytest.mark.parametrize(
    ("tail", "layer"), [("upper", (3, 8)), ("upper", (9, np.inf)), ("lower", (0.2, 3))]
)
def test_a_layer_on_two_independent_exponentials(tail, layer):
    found = lpjax.risk(model_of(stats.expon()), 0.95, tail=tail, layer=layer, **QUICK)
    level, span = (0.95, (0.95, 1)) if tail == "upper" else (0.05, (0, 0.05))

    def pays(total):
        return np.clip(total, *layer) - layer[0]

    total, together = stats.gamma(2), stats.expon(scale=2)
    assert_figures(found, pays(total.ppf(level)), mean_between(pays, total, *span))
    assert found.mean == pytest.approx(mean_between(pays, total, 0, 1), rel=0.03)
    alone = pays(together.ppf(level)), mean_between(pays, together, *span)
    np.testing.assert_allclose(np.ravel(found.stand_alone), alone, rtol=1e-4, atol=1e-9)
    assert found.shares.sum() == pytest.approx(1) and found.shares[0, 0] == pytest.approx(0.5, 0.1)


def test_a_layer_with_a_top_makes_the_shortfall_finite_and_an_open_one_does_not():
    model, law = model_of(stats.pareto(0.8)), stats.pareto(0.8)
    found = lpjax.risk(model, 0.99, [1, 0], layer=(100, 1e4), **QUICK)
    assert_figures(
        found, law.ppf(0.99) - 100, mean_between(lambda x: min(x, 1e4) - 100, law, 0.99, 1)
    )
    with pytest.warns(RuntimeWarning, match="no finite mean"):
        found = lpjax.risk(model, 0.99, layer=(100, np.inf), **QUICK)
    assert found.expected_shortfall == found.mean == np.inf and "infinite" in str(found)


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_diversification_between_independent_normals(tail, sign):
    """a - 2 b has the mean -1 and the deviation √5, where the parts' deviations add up to 3."""
    found = lpjax.risk(model_of(stats.norm(1, 1)), 0.99, [1, -2], tail=tail, **QUICK)
    z = np.array([stats.norm.ppf(0.99), stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01])
    assert found.mean == pytest.approx(-1, rel=1e-5)
    np.testing.assert_allclose(np.ravel(found.stand_alone), -1 + sign * 3 * z, rtol=1e-5)
    np.testing.assert_allclose(np.ravel(found.diversification), (3 - 5**0.5) * z, rtol=0.05)


def test_the_tables_own_figures_have_the_same_terms():
    table = np.vstack([TABLE, [np.nan, 5]])
    terms = {"weights": [2, 1], "limit": [995, None], "deductible": {"b": 3}, "layer": (10, 1990)}
    found = lpjax.risk(model_of("empirical"), 0.99, data=table, **terms, **QUICK)
    a, b = TABLE.T
    paid = np.sort(np.clip(2 * np.minimum(a, 995) + np.maximum(b - 3, 0), 10, 1990) - 10)
    assert found.observed_rows == 1000
    np.testing.assert_allclose(np.ravel(found.observed), [paid[989], paid[990:].mean()])
    written = json.loads(found.to_json())
    assert written["figures"][0]["observed"]["value_at_risk"] == paid[989]
    assert written["covers"]["b"] == {"deductible": 3, "limit": None}


def test_the_report_fits_a_terminal_whatever_the_names_and_levels():
    names = ["a long name " * 12, "b\x1b[2J" + "c" * 100]
    model = Model.from_data(lpjax.GumbelCopula(1.0, 2), 1e11 * TABLE, names)
    options = {"limit": {names[1]: 1e14 / 3}, "data": 1e11 * TABLE, "n": 40_000}
    text = str(lpjax.risk(model, np.linspace(0.9, 0.99, 7), **options))
    assert max(map(len, text.splitlines())) <= 80 and "\x1b" not in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"limit": [1, 0]}, r"`limit` of the column 'b' is 0.*\(0, inf\]"),
        ({"limit": np.nan}, "column 'a' is nan"),
        ({"deductible": {"b": -1}}, r"`deductible` of the column 'b' is -1.*\[0, inf\)"),
        ({"deductible": np.inf}, "is inf"),
        ({"limit": {"c": 1}}, r"names 'c'.*\['a', 'b'\]"),
        ({"limit": [1, 2, 3]}, "each of 2 columns, not 3"),
        ({"layer": (5, 5)}, "larger detachment"),
        ({"layer": (-1, 5)}, r"in \[0, inf\)"),
        ({"layer": 5}, "attachment point"),
        ({"data": TABLE[:, :1]}, r"not \(rows, 2\)"),
        ({"data": [[np.nan, 1]]}, "no complete row"),
    ],
)
def test_bad_terms_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        lpjax.risk(model_of("empirical"), **options)
