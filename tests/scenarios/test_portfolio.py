"""The risk of a model's weighted sum."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lpjax
from lpjax import Model
from tests.support.data import real_file
from tests.support.stats import Z_LIMIT

ROWS, TABLE = 40_000, np.column_stack([np.arange(1.0, 1001)] * 2)


def normal_model(copula):
    return Model.from_data(
        copula, TABLE, ["a", "b"], {"a": stats.norm(1, 3), "b": stats.norm(-2, 2)}
    )


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_independent_normals_have_the_closed_form(tail, sign):
    """a - 2 b is normal with the mean 5 and the deviation 5, of which a has 9/25."""
    levels = np.array([0.9, 1 - 1e-6])
    z, model = stats.norm.ppf(levels), normal_model(lpjax.GumbelCopula(1.0, 2))
    beyond = stats.norm.pdf(z) / (1 - levels)
    runs = [lpjax.risk(model, 0.9, {"a": 1, "b": -2}, tail=tail, n=ROWS, seed=k) for k in range(64)]
    for name, exact in (("value_at_risk", z), ("expected_shortfall", beyond)):
        values, errors = (
            np.ravel([getattr(r, name + end) for r in runs]) for end in ("", "_stderr")
        )
        assert abs(values.mean() - (5 + sign * 5 * exact[0])) < Z_LIMIT * values.std() / 8
        assert errors.mean() == pytest.approx(values.std(), rel=0.3)
    far = lpjax.risk(model, levels, [1, -2], tail=tail, n=10 * ROWS)
    assert np.all(
        np.abs(far.expected_shortfall - 5 - sign * 5 * beyond)
        < Z_LIMIT * far.expected_shortfall_stderr
    )
    expected = [1, 4] + sign * 5 * beyond[:, None] * [9 / 25, 16 / 25]
    np.testing.assert_allclose(far.contributions, expected, atol=0.5)
    np.testing.assert_allclose(far.shares.sum(axis=1), 1)


def test_heavy_tails_under_dependence_far_out():
    model = Model.from_data(lpjax.GumbelCopula(1.5, 2), TABLE, margins=stats.pareto(2))

    def beyond(total):
        def given(x):
            a, b = -np.log1p(-(x**-2.0)), -np.log1p(-((total - x) ** -2.0))
            norm = (a**1.5 + b**1.5) ** (1 / 1.5)
            return 2 * x**-3 * -np.expm1(a - norm + 0.5 * np.log(a / norm))

        points = np.geomspace(2, total / 2, 9)
        inner = integrate.quad(
            given, 1, total - 1, points=[*points, *(total - points)], epsabs=0, limit=200
        )
        return inner[0] + (total - 1) ** -2

    found = lpjax.risk(model, 1 - 1e-6, n=ROWS)
    exact = optimize.brentq(lambda total: beyond(total) - 1e-6, 1e3, 1e4)
    assert found.weighted and found.value_at_risk_stderr < 0.02 * exact
    assert abs(found.value_at_risk - exact) < Z_LIMIT * found.value_at_risk_stderr
    assert abs(found.expected_shortfall - 2 * exact) < Z_LIMIT * found.expected_shortfall_stderr


@pytest.mark.compile_bound
def test_plain_rows_serve_where_weighted_ones_do_not_and_an_atom_keeps_its_value():
    table = np.repeat([[0.0] * 3, [7.0] * 3, [9.0] * 3], [900, 80, 20], axis=0)
    found = lpjax.risk(
        Model.from_data(lpjax.GalambosCopula(1.0, 3), table), 0.95, [1, 0, 0], n=ROWS
    )
    assert not found.weighted and (found.value_at_risk, found.value_at_risk_stderr) == (7, 0)
    assert abs(found.expected_shortfall - 7.8) < Z_LIMIT * found.expected_shortfall_stderr


@pytest.mark.filterwarnings("ignore::lpjax.FitWarning")
def test_figures_that_would_mislead_warn():
    copula = lpjax.GumbelCopula(1.5, 2)
    with pytest.warns(RuntimeWarning, match="infinite"):
        found = lpjax.risk(Model.from_data(copula, TABLE, margins=stats.pareto(0.9)), n=ROWS)
    assert np.all(found.expected_shortfall == np.inf) and np.isfinite(found.value_at_risk).all()
    with pytest.warns(RuntimeWarning, match="beyond the 1,000 observations"):
        lpjax.risk(Model.from_data(copula, TABLE), 0.9999, n=ROWS)


@pytest.mark.parametrize(
    ("name", "exclude", "family", "tail", "gap"),
    [
        ("eustock_returns", (), "clayton", "lower", 0.1),
        ("danishmulti", "Total", "clayton", "upper", 0.1),
        ("danube", (), "frank", "upper", 0.1),
    ],
)
@pytest.mark.thorough_unless("eustock")
@pytest.mark.filterwarnings("ignore::lpjax.FitWarning")
def test_the_99_percent_figure_is_near_the_datas_own(name, exclude, family, tail, gap):
    table = lpjax.read_table(real_file(f"{name}.csv"), exclude=exclude)
    model = Model.from_data(
        lpjax.compare(table, family, "auto").best.copula, table, margins="tails"
    )
    own = np.quantile(table.values.sum(axis=1), 0.99 if tail == "upper" else 0.01)
    assert lpjax.risk(model, 0.99, tail=tail, n=ROWS).value_at_risk == pytest.approx(own, rel=gap)
