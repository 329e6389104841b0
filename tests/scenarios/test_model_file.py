"""`Model`: its margins, its scenarios and its file."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import lpjax
from lpjax import Model
from lpjax._margins.margin import Margin
from lpjax.families import FAMILIES

VERSION_1 = Path(__file__).parents[1] / "release" / "model_v1.json"  # Never regenerate it.
GUMBEL = lpjax.GumbelCopula(2.0, 2)
LOWER = {"threshold": 20, "probability": 0.2, "shape": -0.5, "scale": 10}
UPPER = {"threshold": 25, "probability": 0.2, "shape": 0.5, "scale": 10}


def test_version_1_opens():
    model = Model.load(VERSION_1)
    assert repr(model.copula) == repr(lpjax.OuterPowerCopula(lpjax.generators.Clayton(2), 1.5, 2))
    assert model.columns == ("loss", "größe")
    assert model.fit["rows"] == 5
    found = model.to_data_scale([[0.1, 0.3], [0.7, 0.5], [0.9, 0.9]])
    np.testing.assert_array_equal(found, [[10, -1], [24.5, 0.1], [300, 1e300]])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_file_keeps_every_bit_and_name(tmp_path, name):
    values = np.random.default_rng(0).standard_cauchy((40, 2))
    values[:9, 0], values[9, 1] = 0.1, np.nan
    copula = jax.tree.map(lambda leaf: leaf * 1.1**0.5, FAMILIES[name].start(2))
    names = ('=A1,"$x$"', "\x1b[2J\x9b\n€")
    Model.from_data(copula, values, names).save(tmp_path / "m.json")
    text = (tmp_path / "m.json").read_text("utf-8")
    assert text.replace("\n", "").isprintable()
    assert json.loads(text)["family"] == name
    model = Model.load(tmp_path / "m.json")
    assert model.columns == names
    assert jax.tree.flatten(model.copula) == jax.tree.flatten(copula)
    for margin, column in zip(model.margins, values.T, strict=True):
        kept = np.repeat(margin.values, margin.counts)
        np.testing.assert_array_equal(kept, np.sort(column[~np.isnan(column)]))


def test_scenarios_are_numpy_quantiles_of_the_copula_rows():
    values = np.random.default_rng(0).poisson([3, 300], (101, 2))
    model, key = Model.from_data(GUMBEL, values, ["a", "b"]), jax.random.key(0)
    u = np.asarray(GUMBEL.sample(key, 500, start=7))
    expected = [np.quantile(values[:, i], u[:, i], method="inverted_cdf") for i in range(2)]
    np.testing.assert_array_equal(model.sample(key, 500, start=7).T, expected)


def test_keys_of_the_users_own_are_ignored(tmp_path):
    text = VERSION_1.read_text("utf-8").replace('"dim"', '"comment": "", "author": "", "dim"')
    (path := tmp_path / "m.json").write_text(
        text.replace('"counts"', '"unit": "", "counts"'), "utf-8"
    )
    assert Model.load(path).to_json() == Model.load(VERSION_1).to_json()


def load_with(tmp_path, version, **keys):
    """The stored model, with these keys in its first margin, whose values are 10, 24.5 and 300."""
    document = json.loads(VERSION_1.read_text("utf-8")) | {"format_version": version}
    document["margins"][0] |= keys
    (path := tmp_path / "m.json").write_text(json.dumps(document))
    return Model.load(path)


@pytest.mark.parametrize(("version", "more", "end"), [(2, {}, np.inf), (3, {"bound": 400}, 400)])
def test_a_stored_tail_gives_its_closed_form(tmp_path, version, more, end):
    model = load_with(tmp_path, version, lower=LOWER, upper=UPPER | more)
    found = model.margins[0].quantile([0, 0.05, 0.5, 0.95, 1 - 2e-5, 1])
    np.testing.assert_allclose(found, [0, 10, 24.5, 45, min(2005, end), end])
    assert json.loads(model.to_json())["format_version"] == version
    assert json.loads(model.to_json())["margins"][0]["upper"] == UPPER | more


@pytest.mark.parametrize(
    ("version", "keys", "said"),
    [
        (2, {"upper": UPPER | {"bound": 400}}, "bound needs format_version 3"),
        (3, {"upper": UPPER | {"bound": 20}}, "beyond its threshold"),
        (3, {"upper": UPPER | {"bound": None}}, "must be a number"),
        (3, {"upper": UPPER | {"bounds": 400}}, "is bound meant"),
        (2, {"upper": UPPER, "law": "norm", "parameters": [0, 1], "zeros": 0}, "law or tails"),
        (2, {"parameters": [0, 1]}, "law is missing"),
        (2, {"flip": "1"}, "belongs in a model"),
    ],
)
def test_a_key_that_cannot_act_is_refused(tmp_path, version, keys, said):
    with pytest.raises(ValueError, match=said):
        load_with(tmp_path, version, **keys)


def test_masked_values_are_missing():
    model = Model.from_data(GUMBEL, np.ma.masked_equal([[1, 2], [3, 4], [9, 5]], 9))
    u = np.ma.masked_equal([[1, 0.5], [0.5, 1]], 0.5)
    np.testing.assert_array_equal(model.to_data_scale(u), [[3, np.nan], [np.nan, 5]])
    np.testing.assert_array_equal(model.margins[0].quantile(u[0]), [3, np.nan])
    np.testing.assert_array_equal(model.margins[0].upper_quantile(u[0]), [1, np.nan])
    with pytest.raises(ValueError, match="censored holds nan"):
        Model.from_data(GUMBEL, u.data, censored=np.ma.masked_equal([[0, 1], [0, 0]], 1))


def test_the_ends_of_a_margin():
    found = Margin.from_data([3, 1, 2]).quantile([0, 1, -0.1, 1.1, np.nan])
    np.testing.assert_array_equal(found, [1, 3, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"format_version": 1', '"format_version": 4', "upgrade lpjax"),
        ('"format_version": 1', '"format_version": true', "must be an integer"),
        ('"format_version": 1,', "", "format_version is missing"),
        ('"clayton"', '"normal"', "not one of extremal"),
        ('"clayton"', '["clayton"]', "must be a string"),
        ('"theta"', '"dim"', "has the parameters"),
        ('"p": 1.5', '"p": "1.5"', "must be a number"),
        ('"p": 1.5', '"p": 0.5', "outside the allowed range"),
        ('"p": 1.5', '"p": NaN', "damaged"),
        ('"dim": 2', '"dim": 3', "2 columns for dim = 3"),
        ('"dim": 2', '"dim": 1000000000000', "dim = "),
        ('"größe"', '"loss"', "twice"),
        ('"größe"', "null", "each of columns"),
        ("[10.0,24.5,", "[30.0,24.5,", "increasing"),
        ("[10.0,", '["10",', "each of values"),
        ("[1,3,1]", "[1,3]", "same length"),
        ("[1,3,1]", "[1,0,1]", "positive"),
        ("[1,3,1]", "[1,2.5,1]", "each of counts"),
        ("[1,3,1]", f"[1,{2**63 - 1},{2**63 - 1}]", "add up"),
        ('"margins": [', '"margins": [1,', "each of margins"),
        ('"dim"', '"flip": "1", "dim"', "flip needs format_version 2, but .* version 1"),
        ('"dim"', '"tree": "2(1-2)", "dim"', "tree needs format_version 2"),
        ('"dim"', '"upper": {}, "dim"', "upper belongs in a margin, from format_version 2"),
        *(
            ('"counts"', f'"{key}": 0, "counts"', f"{key} needs format_version 2")
            for key in ("lower", "upper", "law", "zeros")
        ),
        ('"counts"', '"uper": {}, "counts"', "is upper meant"),
        ('"counts"', '"lwa": "norm", "counts"', "is law meant"),
        ('"counts"', '"bounds": [0, 9], "counts"', "bounds belongs in a tail"),
        ("\n  ]\n}", "", "damaged"),
        ('{\n  "format', "loss,alae", "not a JSON object"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, old, new, said):
    path = tmp_path / "m.json"
    path.write_text(VERSION_1.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"m.json': .*{said}"):
        Model.load(path)


@pytest.mark.parametrize(
    ("values", "columns", "said"),
    [
        ([1, 2], ["a", "b"], "shape"),
        ([[1, 2]], "ab", "list of strings"),
        ([[1, 2, 3]], ["a", "b", "c"], "dim = 2"),
        ([[1, np.inf]], ["a", "b"], "'b', values must be finite"),
        ([[1, np.nan]], ["a", "b"], "'b', there are no observations"),
    ],
)
def test_bad_data_is_refused(values, columns, said):
    with pytest.raises(ValueError, match=said):
        Model.from_data(GUMBEL, values, columns)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    class Own(lpjax.generators.Exponential):
        pass

    def full_disk(_):
        raise OSError("no room")

    path = tmp_path / "m.json"
    path.write_text("old")
    with pytest.raises(ValueError, match="holds one of"):
        Model.from_data(lpjax.OuterPowerCopula(Own(), 2, 2), [[1, 2]], ["a", "b"]).save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no room"):
        Model.load(VERSION_1).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
