"""The intervals of `risk`, for the error with which a model was estimated."""

import dataclasses
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import lpjax
from experiments import intervals
from lpjax import Model
from lpjax.scenarios._fitted_margins import errors_of_margins
from lpjax.scenarios._model import margins_as_text

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::lpjax.FitWarning")]

QUICK = {"n": 40_000, "sensitivities": False, "warn": False}
RELEASED = Path(__file__).parents[1] / "release"


def even_sample(law, rows):
    return law.ppf((np.arange(rows) + 0.5) / rows)


def twins(column, margins, p=1.0, **options):
    table = np.column_stack([column, column])
    return Model.from_data(lpjax.GumbelCopula(p, 2), table, ["a", "b"], margins, **options)


def offsets(found):
    """Of both ends of the value at risk's interval."""
    return found.value_at_risk_interval[0] - found.value_at_risk[0]


@pytest.mark.parametrize(("tail", "weight"), [("upper", 1), ("lower", 1), ("upper", -1)])
def test_a_lognormal_quantile_has_the_interval_of_the_noncentral_t(tail, weight):
    rows, logs = 1000, even_sample(stats.norm(), 1000)
    found = lpjax.risk(twins(np.exp(logs), "lognorm"), 0.99, [weight, 0], tail=tail, **QUICK)
    z = stats.norm.ppf(0.99 if (tail == "upper") == (weight > 0) else 0.01)
    ends = logs.std(ddof=1) * stats.nct.ppf([0.05, 0.95], rows - 1, z * rows**0.5) / rows**0.5
    exact = np.sort(weight * (np.exp(ends) - np.exp(z * logs.std())))
    np.testing.assert_allclose(offsets(found), exact, rtol=0.15)
    assert next(iter(found.drivers)) == "a: lognorm law's s"


def test_a_layer_far_beyond_the_level_has_the_interval_of_its_tail():
    model = twins(even_sample(stats.expon(), 2000), "expon", 2.0)
    found = lpjax.risk(model, 0.99, [1, 0], layer=(14, 16), **QUICK)
    scales = model.margins[0].parameters[-1] * np.exp(1.645 * np.array([-1, 1]) / 2000**0.5)
    exact = scales * (np.exp(-14 / scales) - np.exp(-16 / scales)) / 0.01
    np.testing.assert_allclose(found.expected_shortfall_interval[0], exact, rtol=0.12)


def test_an_observed_quantile_has_the_interval_of_order_statistics():
    found = lpjax.risk(twins(np.arange(10_000.0), "empirical"), 0.9, [1, 0], **QUICK)
    np.testing.assert_allclose(offsets(found), 1.645 * 30 * np.array([-1, 1]), rtol=0.15)
    assert "No tail is fitted to the column 'a'" in found.notes[-1]


def test_columns_that_move_together_err_together():
    column = even_sample(stats.genpareto(0.2), 3000)
    one = lpjax.risk(twins(column, "tails", 50.0), 0.99, [1, 0], **QUICK)
    both = lpjax.risk(twins(column, "tails", 50.0), 0.99, **QUICK)
    np.testing.assert_allclose(offsets(both), 2 * offsets(one), rtol=0.12)  # And not √2.


def test_the_copulas_error_is_its_slope_times_its_standard_error():
    exact = twins(even_sample(stats.norm(), 200_000), "norm", 1.5)
    model = dataclasses.replace(exact, fit={"stderr": {"p": 0.1}})
    found = lpjax.risk(model, 0.99, n=200_000)
    half = 1.645 * 0.1 * found.sensitivities["p"].value_at_risk[0]
    np.testing.assert_allclose(offsets(found), [-half, half], rtol=0.25)
    assert found.drivers["the copula's p"] > 0.8 and found.notes == ()
    assert "copula counts as known" in lpjax.risk(exact, 0.99, **QUICK).notes[0]


def test_a_tail_that_may_have_no_mean_has_an_infinite_end_until_it_is_limited():
    model = twins(even_sample(stats.genpareto(0.85), 1500), "tails")
    found = lpjax.risk(model, 0.99, **QUICK)
    (low, high), (below, above) = found.expected_shortfall_interval[0], offsets(found)
    assert 0 < low < found.expected_shortfall[0] < high == np.inf and above > -1.2 * below
    assert "interval of the shortfall is infinite" in str(found)
    assert json.loads(found.to_json())["figures"][0]["expected_shortfall_interval"] == [low, None]
    limited = lpjax.risk(model, 0.99, limit=1e4, **QUICK)
    assert limited.expected_shortfall[0] < limited.expected_shortfall_interval[0, 1] < 2e4
    layered = lpjax.risk(model, 0.99, layer=(50, 60), **QUICK)
    assert layered.value_at_risk_interval.tolist() == [[10, 10]]


@pytest.mark.parametrize("censored", [False, True])
def test_a_tails_printed_errors_are_the_spread_of_its_estimates(censored):
    rng, estimates, errors = np.random.default_rng(0), [], []
    for _ in range(100):
        table = stats.genpareto(0.3).rvs((5000, 2), random_state=rng)
        limits = rng.uniform(4, 12, table.shape) if censored else np.inf
        table, codes = np.minimum(table, limits), 1 * (table > limits)
        model = Model.from_data(
            lpjax.GumbelCopula(1.0, 2), table, margins="tails", threshold=2, censored=codes
        )
        record = {"margin_errors": errors_of_margins(model.margins, table, codes)}
        text = margins_as_text(dataclasses.replace(model, fit=record))
        errors += re.findall(r"above 2, shape \S+ \((\S+)\), scale \S+ \((\S+)\)", text)
        estimates += [(margin.upper.shape, margin.upper.scale) for margin in model.margins]
    np.testing.assert_allclose(
        np.array(errors, float).mean(axis=0), np.std(estimates, 0), rtol=0.15
    )


def test_a_censored_model_needs_the_record_of_its_fit(tmp_path):
    table = stats.expon.ppf(lpjax.GumbelCopula(1.5, 2).sample(jax.random.key(0), 400))
    codes = 1 * (np.random.default_rng(0).random(table.shape) < 0.05)
    fit = lpjax.fit(lpjax.GumbelCopula(1.5, 2), lpjax.pseudo_observations(table))
    bare = lpjax.risk(Model.from_data(fit.copula, table, None, "tails", censored=codes), **QUICK)
    assert bare.value_at_risk_interval is None and "'x1' was censored" in str(bare)
    assert json.loads(bare.to_json())["figures"][0]["value_at_risk_interval"] is None
    Model.from_data(fit, table, None, "tails", censored=codes).save(tmp_path / "m.json")
    found = lpjax.risk(Model.load(tmp_path / "m.json"), **QUICK)
    assert offsets(found)[0] < 0 < offsets(found)[1] and "the copula's p" in found.drivers


@pytest.mark.parametrize(
    "record",
    [{"stderr": 3}, {"stderr": {"q": 1}}, {"margin_errors": [{"rows": "x", "covariances": 2}, 7]}],
    ids=str,
)
def test_a_record_that_does_not_suit_the_model_is_passed_over(record):
    model = twins(even_sample(stats.expon(), 500), "tails")
    plain, edited = (
        lpjax.risk(m, **QUICK) for m in (model, dataclasses.replace(model, fit=record))
    )
    assert edited.to_json() == plain.to_json()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["model_v1.json", "second/tails.json", "second/laws.json", "second/censored.json"]
)
def test_a_released_model_has_an_interval_or_says_why_not(name):
    found = lpjax.risk(Model.load(RELEASED / name), 0.9, **QUICK)
    if found.value_at_risk_interval is None:
        assert "censored" in name and found.notes[0].startswith("No interval: the column")
    else:
        assert offsets(found)[0] < 0 <= offsets(found)[1]


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    """Of 40 tables, intervals that cover 90% miss at most 10 with a probability of 0.998."""
    copula, shapes = intervals.known_models()["Gumbel 1.5; shapes 0.6, 0.6"]
    missed = np.count_nonzero(intervals.misses(copula, shapes, 40), axis=0)
    assert missed.max() <= 10 and missed.sum() > 0
