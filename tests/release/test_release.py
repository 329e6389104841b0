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
from tests.support.released import assert_resumes, assert_same_rows, assert_same_table

RELEASE = Path(__file__).parent
QUICK = {
    "sample-gumbel-3-auto-float64",
    "sample-clayton-3-paper-float32",
    "sample-galambos-3-auto-float64",
    "sample_without_x64-clayton",
}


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
    assert_same_table([Path(name)], RELEASE / name)


@pytest.mark.quick
@pytest.mark.usefixtures("beside_the_model")
@pytest.mark.parametrize("name", IN_PARTS)
def test_a_released_run_resumes_under_a_new_version(name, monkeypatch, capsys):
    assert_resumes(RELEASE, name, IN_PARTS[name], monkeypatch, capsys)


def test_a_released_pickle_opens():
    model = pickle.loads((RELEASE / "model.pickle").read_bytes())
    assert repr(model.copula) == "OuterPowerCopula(generator=Clayton(theta=2.0), p=1.5, dim=2)"
    assert [margin.values.tolist() for margin in model.margins] == [[1, 3], [2, 4]]
