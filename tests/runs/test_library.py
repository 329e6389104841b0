"""`lpjax.runs` from Python: the command's rows and files, with no output of its own."""

import errno
import io
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import lpjax
from lpjax import runs
from lpjax.cli import main
from lpjax.families import FAMILIES, Family
from lpjax.tables import _writers

SEED = 2**62 + 1
GUMBEL = f"sample --family gumbel --p 2.1 --dim 3 -n 50 --seed {SEED}"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run():
    return runs.Run(lpjax.GumbelCopula(2.1, 3), 50, seed=SEED)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("name", ["u.csv", "u.npy"])
def test_a_file_is_the_commands_even_outside_64_bit_mode(run, name):
    assert main(f"{GUMBEL} -o command-{name}".split()) == 0
    stream, reported = io.BytesIO(), []
    with jax.enable_x64(False):
        runs.write_file(run, Path(name), on_chunk=reported.append)
        runs.write_file(run, stream, ending=Path(name).suffix)
    assert Path(name).read_bytes() == stream.getvalue() == Path(f"command-{name}").read_bytes()
    np.testing.assert_array_equal(np.vstack(reported), run.copula.sample(jax.random.key(SEED), 50))


def test_a_stream_leaves_the_callers_mode_alone(run):
    with jax.enable_x64(False):
        stream = runs.chunks(run)
        assert next(stream).dtype == np.float64
        assert not jax.config.jax_enable_x64


def test_chunks_of_a_model_are_its_scenarios(run):
    model = lpjax.Model.from_data(run.copula, np.arange(30.0).reshape(10, 3), list("abc"))
    scenarios = runs.Run(model, 50, seed=3)
    assert scenarios.columns == ("a", "b", "c")
    expected = model.sample(jax.random.key(3), 50)
    np.testing.assert_array_equal(np.vstack(list(runs.chunks(scenarios))), expected)


def test_python_and_the_command_finish_each_others_folders(run, capsys):
    command = f"{GUMBEL} --parts --part-rows 20 -o d".split()
    runs.write_parts(run, Path("d"), part_rows=20, share=runs.Share(1, 2))
    assert sorted(contents("d")) == ["_manifest.json", "part-000001.csv"]
    assert main(command) == 0
    assert capsys.readouterr().err == "lpjax: note: keeping 1 of 3 parts\n"
    whole, last = contents("d"), os.path.join("d", "part-000002.csv")
    os.truncate(last, 30)
    parts = runs.open_parts(run, "d", part_rows=20)
    assert (parts.count, parts.kept, parts.damaged, parts.rows_left) == (3, 2, [last], 10)
    assert "_SUCCESS" not in contents("d")
    parts.write()
    assert contents("d") == whole
    assert capsys.readouterr() == ("", "")


def test_a_parameter_named_like_a_setting_is_compared_too(monkeypatch):
    class Counted(lpjax.generators.Exponential):
        n: jax.Array

    monkeypatch.setitem(FAMILIES, "counted", Family(Counted))
    first, second = (runs.Run(lpjax.OuterPowerCopula(Counted(n), 2.0, 3), 50) for n in (1, 2))
    runs.open_parts(first, "d")
    with pytest.raises(ValueError, match=r"counted\.n = 1\.0, not 2\.0"):
        runs.open_parts(second, "d")


def test_a_failed_part_is_named_and_can_be_tried_again(run, monkeypatch):
    room = iter([True, False, True, True])

    def write(stream, table):
        _writers.write_csv(stream, table)
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(_writers.WRITERS, ".csv", write)
    parts = runs.open_parts(run, "d", part_rows=20)
    with pytest.raises(OSError, match=r"No space left on device: .*part-000001\.csv"):
        parts.write()
    assert parts.rows_left == 30
    parts.write()
    assert "_SUCCESS" in contents("d")


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda run: runs.Run("gumbel", 5), "source must be"),
        (lambda run: runs.Run(run.copula, 0), "n = 0"),
        (lambda run: runs.Run(run.copula, 5, seed=-1), "seed = -1"),
        (lambda run: runs.Run(run.copula, 5, dtype="int32"), "dtype"),
        (lambda run: runs.Run(run.copula, 5, method="fast"), "method"),
        (lambda run: runs.Run(run.copula, 5, columns=["a"]), "3 different strings"),
        (lambda run: runs.write_file(run, "u.txt"), "must end in"),
        (lambda run: runs.write_file(run, "u", ending="npy"), "`ending` must be"),
        (lambda run: runs.write_parts(run, "d", part_rows=0), "part_rows = 0"),
        (lambda run: runs.write_parts(run, "d", share=runs.Share(2, 2)), "share.process = 2"),
        (lambda run: runs.join("127.0.0.1"), "`coordinator` must be HOST:PORT"),
        (lambda run: runs.join("127.0.0.1:7000", 2), "process_id = None"),
        (lambda run: runs.join(timeout=0), "timeout = 0"),
    ],
)
def test_bad_input_raises_and_leaves_nothing(run, call, said):
    with pytest.raises(ValueError, match=said):
        call(run)
    assert os.listdir() == []
