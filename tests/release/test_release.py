"""Later code gives the rows of release 0.1.0, opens its model files and finishes its runs."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import lpjax
from lpjax.cli import main
from tests.release.calls import CALLS, COMMANDS, IN_PARTS, ROWS, key

RELEASE = Path(__file__).parent
QUICK = {
    "sample-gumbel-3-auto-float64",
    "sample-clayton-3-paper-float32",
    "sample-galambos-3-auto-float64",
    "sample_without_x64-clayton",
}
# Another stream moves a value by about 0.3. The absolute part is for values near an end of φ.
ROUNDING = {"float64": {"rtol": 1e-10, "atol": 1e-14}, "float32": {"rtol": 5e-5, "atol": 1e-6}}


def assert_same_rows(rows, released):
    assert (rows.shape, rows.dtype) == (released.shape, released.dtype)
    tolerance = ROUNDING.get(released.dtype.name, {"rtol": 0})
    np.testing.assert_allclose(rows, released, equal_nan=False, **tolerance)


def read_csv(*paths, dtype="float64"):
    headers = {path.read_bytes().splitlines()[0] for path in paths}
    options = {"delimiter": ",", "skiprows": 1, "ndmin": 2, "encoding": "utf-8"}
    return headers, np.concatenate([np.loadtxt(path, dtype, **options) for path in paths])


def assert_same_table(paths, name):
    dtype = "float32" if "float32" in name else "float64"
    headers, rows = read_csv(*paths, dtype=dtype)
    released_headers, released = read_csv(RELEASE / name, dtype=dtype)
    assert headers == released_headers
    assert_same_rows(rows, released)


@pytest.fixture(scope="module")
def released():
    with np.load(RELEASE / "rows.npz") as rows:
        return dict(rows)


@pytest.fixture
def beside_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RELEASE / "model.json", tmp_path)


def test_every_recorded_call_is_still_made(released):
    assert set(released) == {*CALLS, "Model.sample"} | QUICK


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK)) for name in CALLS]
)
def test_a_key_gives_the_released_rows(name, released):
    assert_same_rows(np.stack(CALLS[name]()), released[name])


@pytest.mark.quick
def test_the_released_model_file_opens_whole(released):
    document = json.loads((RELEASE / "model.json").read_bytes())
    model = lpjax.Model.load(RELEASE / "model.json")
    assert isinstance(model.copula.generator, lpjax.generators.Clayton)
    parameters = {"theta": float(model.copula.generator.theta), "p": float(model.copula.p)}
    assert parameters == document["parameters"]
    assert list(model.columns) == ["loss", "expense", "größe"]
    assert model.fit == document["fit"]
    margins = [{"values": m.values.tolist(), "counts": m.counts.tolist()} for m in model.margins]
    assert margins == document["margins"]
    np.testing.assert_array_equal(model.sample(key(), ROWS, start=5), released["Model.sample"])


@pytest.mark.usefixtures("beside_the_model")
@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_writes_the_released_rows(name):
    assert main([*COMMANDS[name].split(), "-o", name]) == 0
    assert_same_table([Path(name)], name)


@pytest.mark.quick
@pytest.mark.usefixtures("beside_the_model")
@pytest.mark.parametrize("name", IN_PARTS)
def test_a_released_run_resumes_under_a_new_version(name, monkeypatch, capsys):
    folder = Path(shutil.copytree(RELEASE / f"{name}-parts", "run"))
    before = {path: (path.stat().st_ino, path.read_bytes()) for path in folder.iterdir()}
    monkeypatch.setattr(lpjax, "__version__", "7.0.0")
    assert main([*IN_PARTS[name].split(), "-o", "run"]) == 0
    assert "keeping 1 of 3 parts" in capsys.readouterr().err
    assert before == {path: (path.stat().st_ino, path.read_bytes()) for path in before}
    assert (folder / "_SUCCESS").exists()
    assert_same_table(sorted(folder.glob("part-*")), f"{name}.csv")


def test_a_released_pickle_opens():
    model = pickle.loads((RELEASE / "model.pickle").read_bytes())
    assert repr(model.copula) == "OuterPowerCopula(generator=Clayton(theta=2.0), p=1.5, dim=2)"
    assert [margin.values.tolist() for margin in model.margins] == [[1, 3], [2, 4]]
