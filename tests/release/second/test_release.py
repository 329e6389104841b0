"""Later code runs the programs of the second release, gives its rows and opens its files."""

import json
import pickle
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization

from lpjax import Model, families
from lpjax.cli import main
from tests.release.calls import ROWS, key
from tests.release.second import program
from tests.release.second.calls import CALLS, COMMANDS, IN_PARTS, MODELS
from tests.release.second.interface import accepts_every_call, interface
from tests.support.released import assert_resumes, assert_same_rows, assert_same_table
from tests.support.stats import Z_LIMIT

RELEASE = Path(__file__).parent
QUICK = {"sample-nested-gumbel-5-auto-float64", "sample_tail-flat-gumbel-3-upper-float64"}
# Every route of a draw. The rest repeat one with another family or precision.
USUAL = r"^(sample(_tail)?-[a-z]+-(gumbel|clayton)-[35]-\w+-float64|with|own|streams)"
# A search may stop elsewhere within its tolerance.
SEARCHES = {"kind_of_ones_own", "censored_fits", "comparisons", "found_structure", "fitted_margins"}


@pytest.fixture
def beside_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ["claims.csv", *(f"{model}.json" for model in MODELS)]:
        shutil.copy(RELEASE / name, tmp_path)
    known = set(families.FAMILIES)
    yield
    for name in set(families.FAMILIES) - known:
        del families.FAMILIES[name]


def test_everything_recorded_is_still_tested(released):
    steps, files = {step.__name__ for step in program.STEPS}, {f"{name}.json" for name in MODELS}
    assert set(released) == {*CALLS, *steps, *files} | QUICK
    assert len(released) == len(CALLS) + len(steps) + len(files)


@pytest.mark.quick
def test_every_name_argument_and_flag_is_still_there():
    now, before = interface(), json.loads((RELEASE / "interface.json").read_text())
    assert sorted(before.keys() - now.keys()) == []
    assert [name for name in before if not accepts_every_call(now[name], before[name])] == []


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        ("a POSITIONAL_OR_KEYWORD 0, c KEYWORD_ONLY 2, b KEYWORD_ONLY 1", True),
        ("c POSITIONAL_OR_KEYWORD required, b KEYWORD_ONLY 1", False),
        ("a KEYWORD_ONLY required, b KEYWORD_ONLY 1", False),
        ("a POSITIONAL_OR_KEYWORD required, b KEYWORD_ONLY 2", False),
        ("a POSITIONAL_OR_KEYWORD required, b KEYWORD_ONLY 1, c KEYWORD_ONLY required", False),
    ],
)
def test_a_changed_argument_is_found(now, accepted):
    before = ["a POSITIONAL_OR_KEYWORD required", "b KEYWORD_ONLY 1"]
    assert accepts_every_call(now.split(", "), before) == accepted


@pytest.mark.compile_bound
@pytest.mark.usefixtures("beside_the_files")
@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
@pytest.mark.slow
def test_the_released_program_gives_its_figures(step, released):
    found, before = program.figures_of(step), released[step.__name__]
    if step is program.risk:
        (values, errors), (old_values, old_errors) = found.reshape(2, -1), before.reshape(2, -1)
        assert np.all(np.abs(values - old_values) < Z_LIMIT * np.hypot(errors, old_errors))
        assert np.all(errors < 2 * old_errors)
    else:
        tolerance = 1e-5 if step.__name__ in SEARCHES else 1e-8
        np.testing.assert_allclose(found, before, tolerance, 1e-12, equal_nan=False)


def _marks(name):
    return [pytest.mark.quick] * (name in QUICK) + [pytest.mark.thorough] * (
        not re.match(USUAL, name)
    )


@pytest.mark.parametrize("name", [pytest.param(name, marks=_marks(name)) for name in CALLS])
def test_a_key_gives_the_released_rows(name, released):
    assert_same_rows(np.stack(CALLS[name]()), released[name])


@pytest.mark.parametrize("name", MODELS)
def test_a_released_model_opens_whole_from_its_file_and_its_pickle(name, released):
    path = RELEASE / f"{name}.json"
    pickled = pickle.loads((RELEASE / "objects.pickle").read_bytes())[name]
    for model in (Model.load(path), pickled):
        assert json.loads(model.to_json()) == json.loads(path.read_bytes())
        assert_same_rows(model.sample(key(), 50 * ROWS, start=5), released[path.name])


@pytest.mark.usefixtures("beside_the_files")
def test_released_results_and_checkpoints_open():
    stored = pickle.loads((RELEASE / "objects.pickle").read_bytes())
    np.testing.assert_array_equal(stored["table"].censored, program.claims().censored)
    assert stored["table"].values.shape == (300, 3)
    assert "Expected shortfall" in str(stored["risk"])
    assert [f["level"] for f in json.loads(stored["risk"].to_json())["figures"]] == [0.99, 0.995]
    assert stored["fit"].family == "gumbel" and "p" in str(stored["fit"])
    copula = Model.load("tails.json").copula
    blank = jax.tree.map(lambda leaf: 0 * leaf + 4, copula)
    restored = serialization.from_bytes(blank, (RELEASE / "copula.msgpack").read_bytes())
    assert repr(restored) == repr(copula)


@pytest.mark.usefixtures("beside_the_files")
@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.slow
def test_the_command_writes_the_released_rows(name):
    assert main([*COMMANDS[name].split(), "-o", name]) == 0
    assert_same_table([Path(name)], RELEASE / name)


@pytest.mark.usefixtures("beside_the_files")
@pytest.mark.parametrize("name", IN_PARTS)
def test_a_released_run_resumes_under_a_new_version(name, monkeypatch, capsys):
    assert_resumes(RELEASE, name, IN_PARTS[name], monkeypatch, capsys)


@pytest.mark.parametrize("path", (RELEASE / "classes.txt").read_text().split())
def test_a_pickle_finds_each_class_where_the_release_had_it(path):
    module, _, name = path.rpartition(".")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == {"Box": "BoxConstraint"}.get(name, name)
