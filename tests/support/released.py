"""Comparisons with what a release drew and stored."""

import shutil
from pathlib import Path

import numpy as np

import lpjax
from lpjax.cli import main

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


def assert_same_table(paths, stored):
    dtype = "float32" if "float32" in stored.name else "float64"
    headers, rows = read_csv(*paths, dtype=dtype)
    released_headers, released = read_csv(stored, dtype=dtype)
    assert headers == released_headers
    assert_same_rows(rows, released)


def assert_resumes(release, name, command, monkeypatch, capsys):
    folder = Path(shutil.copytree(release / f"{name}-parts", "run"))
    before = {path: (path.stat().st_ino, path.read_bytes()) for path in folder.iterdir()}
    monkeypatch.setattr(lpjax, "__version__", "7.0.0")
    assert main([*command.split(), "-o", "run"]) == 0
    assert "keeping 1 of 3 parts" in capsys.readouterr().err
    assert before == {path: (path.stat().st_ino, path.read_bytes()) for path in before}
    assert (folder / "_SUCCESS").exists()
    assert_same_table(sorted(folder.glob("part-*")), release / f"{name}.csv")
