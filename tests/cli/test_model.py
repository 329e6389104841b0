"""`lpjax sample --model`."""

import csv
import dataclasses
import io
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from lpjax import Model
from lpjax.cli import main
from lpjax.tables._writers import csv_name

SAMPLE = ["sample", "--model", "m.json", "-n", "50"]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Model.load(
        shutil.copy(Path(__file__).parents[1] / "release" / "model_v1.json", "m.json")
    )


@pytest.mark.parametrize("unit", [False, True])
def test_rows_are_those_of_the_model(capsys, model, unit):
    assert main([*SAMPLE, "--seed", "3", *["--unit"] * unit]) == 0
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["loss", "größe"]
    expected = (model.copula if unit else model).sample(jax.random.key(3), 50)
    np.testing.assert_array_equal(np.array(rows, float), expected)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *((name, f"'{name}") for name in ("=A1", "+1", "-x", "@SUM(A1)", " =A1")),
        *((name, name) for name in ("$x$", 'a,"b"\nc', "a-b=c", "größe")),
        ("a;=A1", "a;'=A1"),
        ("\x1b[2J\x9b", "\\x1b[2J\\x9b"),
    ],
)
def test_names_in_a_csv_header(name, written):
    assert csv_name(name) == written


def test_only_csv_changes_a_name_and_says_so(capsys, model):
    parquet = pytest.importorskip("pyarrow.parquet")
    dataclasses.replace(model, columns=["=A1", "b\x1b"]).save("m.json")
    assert main([*SAMPLE, "-o", "s.parquet"]) == 0
    assert parquet.read_table("s.parquet").column_names == ["=A1", "b\x1b"]
    assert main(SAMPLE) == 0
    out, err = capsys.readouterr()
    assert out.startswith("'=A1,b\\x1b\n")
    assert err.count("as text") == 2
    assert "\x1b" not in err


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        *((f"{o} 2", f"{o} cannot go with --model") for o in ("--p", "--dim", "--theta", "--a")),
        ("--family gumbel", "--family cannot go with --model"),
        ("-o ./m.json", "different files"),
        ("--model missing.json", "No such file"),
        ("--model .", "cannot read"),
        (f"--model {os.devnull}", "not a JSON object"),
        ("--dtype float32", "too large for float32"),
    ],
)
def test_refusals_take_one_line(capsys, extra, said):
    assert main([*SAMPLE, *extra.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert said in err
    assert os.listdir() == ["m.json"]
