"""The risk of a model's weighted sum."""

import json
import re

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lpjax
from lpjax import Model
from lpjax.scenarios import _scenario_rows, _simulation
from tests.support.data import real_file
from tests.support.stats import Z_LIMIT

ROWS, TABLE = 40_000, np.column_stack([np.arange(1.0, 1001)] * 2)


def normal_model(copula):
    return Model.from_data(
        copula, TABLE, ["a", "b"], {"a": stats.norm(1, 3), "b": stats.norm(-2, 2)}
    )


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
@pytest.mark.thorough_unless("upper")
@pytest.mark.slow
def test_independent_normals_have_the_closed_form(tail, sign):
    """a - 2 b is normal with the mean 5 and the deviation 5, of which a has 9/25."""
    levels = np.array([0.9, 1 - 1e-6])
    z, model = stats.norm.ppf(levels), normal_model(lpjax.GumbelCopula(1.0, 2))
    beyond = stats.norm.pdf(z) / (1 - levels)
    options = {"tail": tail, "n": ROWS, "sensitivities": False, "intervals": False}
    runs = [lpjax.risk(model, 0.9, {"a": 1, "b": -2}, seed=k, **options) for k in range(64)]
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
    # Given the sum, a has the deviation 2.4. Its mean has that error over the rows of the tail.
    rows = (5 * np.array([[0.41], [0.19]]) / far.expected_shortfall_stderr[:, None]) ** 2
    assert np.all(np.abs(far.contributions - expected) < Z_LIMIT * 2.5 / np.sqrt(rows))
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
    assert found.expected_shortfall_stderr < 0.04 * exact


LEVELS = np.array([0.5, 0.9, 0.99, 0.9999])
quietly = pytest.mark.filterwarnings("ignore::lpjax.FitWarning")


def figures(law, weights, levels=LEVELS, p=1.5, n=ROWS, copula=None, **options):
    copula = copula or lpjax.GumbelCopula(p, 2)
    model = Model.from_data(copula, np.tile(TABLE[:, :1], copula.dim), margins=law)
    return lpjax.risk(model, levels, weights, n=n, warn=False, sensitivities=False, **options)


def scores(found, name, exact):
    return (getattr(found, name) - exact) / getattr(found, f"{name}_stderr")


@quietly
@pytest.mark.parametrize("index", [0.3, 0.5, 1, 1.01, 1.05, 1.25, 2, 5])
@pytest.mark.parametrize(
    ("offset", "scale", "weight"), [(0, 1, 1), (1e9, 1, -1), (0, 1e-250, 3), (-1e150, 1e149, -2)]
)
def test_one_weight_gives_the_margins_own_figures(index, offset, scale, weight):
    tail = "upper" if weight > 0 else "lower"
    found = figures(stats.pareto(index, offset, scale), [weight, 0], tail=tail)
    quantiles = (1 - LEVELS) ** (-1 / index)
    assert np.abs(scores(found, "value_at_risk", weight * (offset + scale * quantiles))).max() < 4
    assert np.all(found.value_at_risk_stderr < 0.25 / index * abs(weight) * scale * quantiles)
    if index <= 1:
        assert np.all(found.expected_shortfall == weight * np.inf)
        return
    means = quantiles * index / (index - 1)
    assert np.abs(scores(found, "expected_shortfall", weight * (offset + scale * means))).max() < 4
    assert np.all(found.expected_shortfall_stderr < 0.05 * abs(weight) * scale * means)
    np.testing.assert_allclose(found.shares, [[1, 0]] * 4, rtol=1e-9)


def clayton(theta, p):
    return lpjax.OuterPowerCopula(lpjax.generators.Clayton(theta), p, 2)


ROUTES = {
    "upper dependence": (clayton(-0.6, 3.0), [1, 0], True),
    "lower dependence": (clayton(50.0, 1.0), [-1, 0], True),
    "no lower dependence": (clayton(-0.6, 3.0), [-1, 0], False),
    "a constant radius": (clayton(-1.0, 1.5), [1, 0], True),
    "a flip": (lpjax.RotatedCopula(clayton(2.0, 1.0), [0]), [1, 0], True),
    "mixed signs": (clayton(2.0, 2.0), [1, -1e-9], False),
}


@quietly
@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.thorough_unless("^(upper|lower)")
@pytest.mark.compile_bound
def test_rays_serve_where_the_harmful_side_has_tail_dependence(name):
    (copula, weights, has_rays), law = ROUTES[name], stats.t(3)
    found, quantiles = figures(law, weights, copula=copula), law.ppf(LEVELS)
    means = (3 + quantiles**2) / 2 * law.pdf(quantiles) / (1 - LEVELS)
    assert found.weighted and found.rows == ROWS and found.rays == 2048 * has_rays
    assert np.abs(scores(found, "value_at_risk", quantiles)).max() < Z_LIMIT
    assert np.abs(scores(found, "expected_shortfall", means)).max() < Z_LIMIT
    assert np.all(found.expected_shortfall_stderr < (0.01 if has_rays else 0.02) * means)


STABLE_SUMS = {
    "levy": (stats.levy(), [1, 4], stats.levy(scale=9)),
    "cauchy": (stats.cauchy(), [1, -1], stats.cauchy(scale=2)),
    "normal": (stats.norm(1e6), [-3, 4], stats.norm(1e6, 5)),
    "pareto 0.3": (stats.pareto(0.3), [0, 1], stats.pareto(0.3)),
    "pareto 1.25": (stats.pareto(1.25), [0, 1], stats.pareto(1.25)),
    "pareto 5": (stats.pareto(5), [0, 1], stats.pareto(5)),
}


@quietly
@pytest.mark.parametrize("name", STABLE_SUMS)
@pytest.mark.thorough_unless("normal|1.25")
@pytest.mark.slow
def test_the_errors_cover_and_are_not_too_wide(name):
    (law, weights, total), levels = STABLE_SUMS[name], np.array([0.02, *LEVELS])
    runs = [figures(law, weights, levels, p=1.0, seed=seed) for seed in range(30)]
    exact = {"value_at_risk": (quantiles := total.ppf(levels))}
    if name == "normal":
        exact["expected_shortfall"] = 1e6 + 25 * total.pdf(quantiles) / (1 - levels)
    elif name.startswith("pareto") and (index := law.args[0]) > 1:
        exact["expected_shortfall"] = quantiles * index / (index - 1)
    for figure, truth in exact.items():
        z = np.array([scores(found, figure, truth) for found in runs])
        assert np.abs(z).max() < Z_LIMIT and np.abs(z.mean(axis=0)).max() < Z_LIMIT / 30**0.5
        assert 0.65 < np.sqrt(np.mean(z**2)) < 1.3


@quietly
def test_a_hedge_keeps_its_digits_as_far_out_as_the_loss():
    """The columns are nearly equal, so a - b/2 is a/2, and much of its mean lies beyond 1e-16."""
    found = figures(stats.pareto(1.05), [1, -0.5], 0.99, p=1e4)
    exact = 0.5 * 21 * 100 ** (1 / 1.05)
    assert abs(scores(found, "expected_shortfall", exact)) < Z_LIMIT
    assert found.expected_shortfall_stderr < 0.05 * exact
    np.testing.assert_allclose(found.shares, [[2, -1]], rtol=1e-3)


@quietly
def test_a_mean_that_lies_far_out_is_reached_or_allowed_for():
    found = figures(stats.lognorm(7), [1, 0], 0.99)
    exact = np.exp(24.5) * stats.norm.sf(stats.norm.ppf(0.99) - 7) / 0.01
    assert found.doubts == () and found.expected_shortfall_stderr < 0.05 * exact
    assert abs(scores(found, "expected_shortfall", exact)) < Z_LIMIT
    found = figures(stats.pareto(1.001), [1, 0], 0.99)
    assert "rows miss part of its mean" in found.doubts[0]
    exact = 1001 * 100 ** (1 / 1.001)
    assert abs(scores(found, "expected_shortfall", exact)) < 2
    assert found.expected_shortfall_stderr < exact


@quietly
def test_an_offset_that_takes_the_digits_shows_in_the_error():
    found = figures(stats.norm(1e16), [1, -1], 0.9, p=1.0)
    assert abs(scores(found, "value_at_risk", 2**0.5 * stats.norm.ppf(0.9))) < Z_LIMIT
    assert found.value_at_risk_stderr < 3 * np.spacing(1e16)


def test_a_level_on_a_step_of_the_data_has_an_error_that_spans_the_step():
    table = np.repeat([[0.0] * 2, [10.0] * 2], [90, 10], axis=0)
    model = Model.from_data(lpjax.GumbelCopula(1.5, 2), table)
    runs = [lpjax.risk(model, 0.9, [1, 0], n=ROWS, seed=k, sensitivities=False) for k in range(20)]
    assert {float(found.value_at_risk[0]) for found in runs} == {0, 10}
    assert all(found.value_at_risk <= 4 * found.value_at_risk_stderr for found in runs)
    assert all(found.value_at_risk_stderr <= 10 for found in runs)


@quietly
@pytest.mark.parametrize("law", [stats.pareto(1.5), "empirical"])
def test_a_run_too_long_for_a_bin_a_row_gives_the_same_figures(law, monkeypatch):
    """A chunk for each stratum, of which the first alone sets the edges."""
    monkeypatch.setattr(_scenario_rows, "_CHUNK_VALUES", 2000)
    whole, steps = figures(law, [1, 1]), []
    monkeypatch.setattr(_simulation, "_EDGES", 10)
    binned = figures(law, [1, 1], progress=lambda *step: steps.append(step))
    for name in ("value_at_risk", "expected_shortfall"):
        errors = getattr(whole, f"{name}_stderr")
        assert np.all(np.abs(getattr(binned, name) - getattr(whole, name)) <= errors / 4 + 1e-9)
    if law != "empirical":  # An atom keeps its value in any bin.
        assert np.any(binned.value_at_risk != whole.value_at_risk)
    assert steps == sorted(steps) and steps[-1] == (2 * ROWS, 2 * ROWS)


@quietly
@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e200])
def test_the_table_shows_the_digits_that_the_error_leaves(scale):
    found = figures(stats.norm(1e4 * scale, scale), [1, 0], 0.9)
    value, error = (
        float(re.search(rf"{label} +(\S+)", str(found))[1].replace(",", ""))
        for label in ("Estimate", "Error of the simulation")
    )
    assert error == pytest.approx(found.value_at_risk_stderr[0], rel=0.06, abs=0)
    assert abs(value - found.value_at_risk[0]) < error / 10
    assert max(map(len, str(found).splitlines())) <= 80


@pytest.mark.parametrize("tail", ["lower", "upper"])
@pytest.mark.thorough_unless("upper")
def test_a_level_below_a_half_is_probably_its_complement(tail):
    model = normal_model(lpjax.GumbelCopula(1.5, 2))
    with pytest.warns(RuntimeWarning, match="for the worst 1%, use the level 0.99"):
        found = lpjax.risk(model, 0.01, tail=tail, n=ROWS)
    assert json.loads(found.to_json())["warnings"] == list(found.doubts)


@quietly
@pytest.mark.compile_bound
@pytest.mark.slow
def test_plain_rows_allow_for_the_mean_that_they_miss():
    copula, exact = lpjax.GalambosCopula(1.0, 3), 5 * 100**0.8
    runs = [figures(stats.pareto(1.25), [1, 0, 0], 0.99, copula=copula, seed=k) for k in range(10)]
    assert max(abs(scores(found, "expected_shortfall", exact)) for found in runs) < 2.5
    assert np.median([found.expected_shortfall_stderr for found in runs]) < exact / 2
    assert all("rows miss part of its mean" in found.doubts[0] for found in runs)


@pytest.mark.compile_bound
def test_plain_rows_serve_where_weighted_ones_do_not_and_an_atom_keeps_its_value():
    table = np.repeat([[0.0] * 3, [7.0] * 3, [9.0] * 3], [900, 80, 20], axis=0)
    found = lpjax.risk(
        Model.from_data(lpjax.GalambosCopula(1.0, 3), table), 0.95, [1, 0, 0], n=ROWS
    )
    assert not found.weighted and (found.value_at_risk, found.value_at_risk_stderr) == (7, 0)
    assert abs(found.expected_shortfall - 7.8) < Z_LIMIT * found.expected_shortfall_stderr
    error = 2 * np.sqrt(0.02 * 0.98 / ROWS) / 0.05  # That of the share of nines.
    assert found.expected_shortfall_stderr == pytest.approx(error, rel=0.1)


@quietly
def test_figures_that_would_mislead_warn():
    copula = lpjax.GumbelCopula(1.5, 2)
    with pytest.warns(RuntimeWarning, match="infinite"):
        found = lpjax.risk(Model.from_data(copula, TABLE, margins=stats.pareto(0.9)), n=ROWS)
    assert np.all(found.expected_shortfall == np.inf) and np.isfinite(found.value_at_risk).all()
    with pytest.warns(RuntimeWarning, match="beyond the 1,000 observations"):
        lpjax.risk(Model.from_data(copula, TABLE), 0.9999, n=ROWS)


@pytest.mark.parametrize(
    ("name", "exclude", "family", "tail"),
    [
        ("eustock_returns", (), "clayton", "lower"),
        ("danishmulti", "Total", "clayton", "upper"),
        ("danube", (), "frank", "upper"),
    ],
)
@pytest.mark.thorough
@quietly
def test_the_99_percent_figure_is_near_the_datas_own(name, exclude, family, tail):
    table = lpjax.read_table(real_file(f"{name}.csv"), exclude=exclude)
    model = Model.from_data(
        lpjax.compare(table, family, "auto").best.copula, table, margins="tails"
    )
    own = np.quantile(table.values.sum(axis=1), 0.99 if tail == "upper" else 0.01)
    assert lpjax.risk(model, 0.99, tail=tail, n=ROWS).value_at_risk == pytest.approx(own, rel=0.1)
