"""Margins with fitted tails or named laws, and their place in a model file."""

import json
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax import Model, Nest
from tests.scenarios.columns import margin_of
from tests.support.data import real_file

COPULA = lpjax.GumbelCopula(2.0, 2)
LEVELS = np.array([1e-12, 1e-6, 0.01, 0.3, 0.7, 0.99, 1 - 1e-6])


def test_the_danish_total_has_the_published_tail():
    total = lpjax.read_table(real_file("danishmulti.csv"), ["Total", "Building"]).values[:, 0]
    tail = margin_of(total, threshold=10).upper
    assert tail.probability == pytest.approx(109 / 2167)
    assert (tail.shape, tail.scale) == pytest.approx((0.497, 6.975), abs=1e-3)


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.7])
def test_both_tails_are_scipys_fits_and_the_body_is_observed(shape):
    x = stats.genpareto.rvs(shape, size=2000, random_state=1) * np.resize([1, -1], 2000)
    margin = margin_of(x)
    for tail, sign, level in ((margin.upper, 1, 1 - 1e-5), (margin.lower, -1, 1e-5)):
        excesses = sign * (x - tail.threshold)
        expected = stats.genpareto.fit(excesses[excesses > 0], floc=0)
        assert (tail.shape, 0, tail.scale) == pytest.approx(expected, abs=1e-3)
        far = stats.genpareto.isf(1e-5 / np.mean(excesses > 0), tail.shape, 0, tail.scale)
        assert margin.quantile(level) == pytest.approx(tail.threshold + sign * far)
    body = np.linspace(0.1, 0.9, 17) + 1e-9
    np.testing.assert_array_equal(
        margin.quantile(body), np.quantile(x, body, method="inverted_cdf")
    )
    assert np.all(np.diff(margin.quantile(np.linspace(0, 1, 100_001)[1:-1])) >= 0)
    assert np.isnan(margin.quantile([-0.1, 1.1, np.nan])).all()


def test_a_tail_keeps_to_its_bound_and_zeros_stay():
    x = stats.lognorm.rvs(0.05, size=1000, random_state=3) - 0.8
    free, bounded = (
        margin_of(x, bounds=(-np.inf, None)),
        margin_of(x, bounds=(x.min() - 1e-3, None)),
    )
    assert free.quantile(0) < x.min() - 1e-3 <= bounded.quantile(0) + 1e-12 < x.min()
    assert margin_of(stats.gamma.rvs(0.7, size=500, random_state=0)).quantile(LEVELS).min() >= 0
    assert margin_of(np.random.default_rng(0).random(500)).quantile(1) <= 1 + 1e-12
    piled = margin_of(np.append(np.zeros(300), np.random.default_rng(0).exponential(size=700)))
    assert piled.lower is None and piled.quantile([1e-9, 0.3]).tolist() == [0, 0]
    assert piled.quantile(0.31) > 0


@pytest.mark.parametrize("margins", ["empirical", "tails", "lomax"])
def test_a_limit_that_is_flagged_does_not_shorten_the_tail(margins):
    law = stats.lomax(3)
    x, limits = law.rvs(20_000, random_state=0), law.isf(np.linspace(0, 0.3, 20_000))
    codes = x > limits
    flagged = margin_of(np.minimum(x, limits), margins, censored=codes)
    with warnings.catch_warnings(action="ignore"):
        blind = margin_of(np.minimum(x, limits), margins)
    assert flagged.quantile(0.97) == pytest.approx(law.ppf(0.97), rel=0.08)
    assert blind.quantile(0.97) < 0.8 * law.ppf(0.97)


def test_a_named_law_is_fitted_to_the_positive_values_or_taken_as_given():
    x = np.append(np.zeros(200), np.random.default_rng(0).lognormal(1, 0.5, 800))
    logs, levels = np.log(x[200:]), np.array([0.1, 0.6, 0.999])
    expected = [0, *np.exp(stats.norm.ppf((levels[1:] - 0.2) / 0.8, logs.mean(), logs.std()))]
    np.testing.assert_allclose(margin_of(x, "lognorm").quantile(levels), expected, rtol=1e-6)
    given = stats.gamma(2, scale=3)
    np.testing.assert_allclose(margin_of(x, given).quantile(LEVELS), given.ppf(LEVELS))


@pytest.mark.parametrize(
    ("column", "margins", "cause"),
    [
        (stats.pareto.rvs(0.6, size=2000, random_state=0), "tails", "no finite mean"),
        (stats.cauchy.rvs(size=500, random_state=0), "cauchy", "no finite mean"),
        (np.random.default_rng(0).lognormal(size=500), "norm", "misses its cdf"),
        (np.arange(12.0), "tails", "stays as observed"),
    ],
)
def test_a_margin_that_may_mislead_warns(column, margins, cause):
    with pytest.warns(lpjax.FitWarning, match=cause):
        margin_of(column, margins)


@pytest.mark.parametrize(
    ("margins", "options", "cause"),
    [
        ("pareto-ish", {}, "no continuous law"),
        ({"x3": "tails"}, {}, "names 'x3'"),
        ("empirical", {"threshold": 1}, "to be tails"),
        ("tails", {"threshold": 99}, "fewer than 10"),
        ("tails", {"threshold": "high"}, "must be a number"),
        ("tails", {"threshold": -1, "lower_threshold": 1}, "lies above"),
        ("tails", {"bounds": (0, None)}, "beyond the bounds"),
        (stats.poisson(2), {}, "no continuous law"),
    ],
)
def test_bad_options_are_refused(margins, options, cause):
    with pytest.raises(ValueError, match=cause):
        margin_of(stats.norm.rvs(size=300, random_state=0), margins, **options)


@pytest.fixture
def model():
    nested = lpjax.NestedCopula(
        lpjax.generators.Clayton(1 / 3), Nest(1.1, [1, Nest(7 / 3, [2, 0])])
    )
    table = np.random.default_rng(0).lognormal(size=(300, 3))
    margins = {"x1": "tails", "x2": "lognorm"}
    return Model.from_data(lpjax.RotatedCopula(nested, [1]), table, margins=margins)


def test_a_file_keeps_every_part_and_the_oldest_version(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    again, u = Model.load(path), np.column_stack([LEVELS] * 3)
    assert json.loads(path.read_text())["format_version"] == 2
    assert jax.tree.flatten(again.copula) == jax.tree.flatten(model.copula)
    np.testing.assert_array_equal(again.to_data_scale(u), model.to_data_scale(u))
    plain = Model.from_data(lpjax.RotatedCopula(COPULA, []), [[1, 2], [3, 4]])
    assert json.loads(plain.to_json())["format_version"] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tree": "1.1(2, 3(3, 1)"}, "in tree, expected"),
        ({"tree": "3(2, 2(3, 1))"}, "below its parent"),
        ({"tree": "2(" * 500}, "depth"),
        ({"tree": "2(1-999999999)"}, "1 to 10000"),
        ({"tree": " " * 2**21}, "limit"),
        ({"tree": "2(1-4)"}, "tree has 4 columns"),
        ({"tree": [2, [0, 1, 2]]}, "must be a string"),
        ({"flip": "4"}, "in flip"),
        ({"family": "galambos", "parameters": {}}, "take a tree"),
        ({"format_version": 1}, "tree needs format_version 2"),
        ({"law": "multivariate_normal"}, "no continuous law"),
        ({"upper": {"threshold": 1, "probability": 0.9, "shape": 0, "scale": 1}}, "share"),
        (
            {"upper": {"threshold": 1, "probability": 0.1, "shape": 0, "scale": -1}},
            "positive scale",
        ),
        ({"flips": "1"}, "is flip meant"),
        ({"Tree": "2(1-3)"}, "is tree meant"),
        ({"zeros": 0.1}, "belongs in a margin"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_damaged_file_gets_one_line(model, tmp_path, change, cause):
    document = json.loads(model.to_json())
    place = {"upper": document["margins"][0], "law": document["margins"][1]}
    place.get(next(iter(change)), document).update(change)
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=cause) as caught:
        Model.load(path)
    assert len(str(caught.value)) < 400 and "\n" not in str(caught.value)


@pytest.mark.compile_bound
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.slow
def test_frames_keep_their_names(library):
    loss, alae = np.random.default_rng(0).random((2, 300))
    frame = pytest.importorskip(library).DataFrame({"loss": loss, "alae": alae})
    model, key = Model.from_data(COPULA, frame), jax.random.key(0)
    scenarios = model.sample(key, 300, frame=library)
    assert type(scenarios) is type(frame) and list(scenarios.columns) == ["loss", "alae"]
    np.testing.assert_array_equal(scenarios.to_numpy(), model.sample(key, 300))
    assert lpjax.fit(COPULA, frame, warn=False).columns == ("loss", "alae")
