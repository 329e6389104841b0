"""`lpjax sample`: its rows and its refusals."""

import io
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import tqdm

import lpjax
from lpjax.cli import main
from lpjax.families import FAMILIES, Family

CLAYTON = "sample --family clayton --theta 2 --p 2.5 --dim 3 -n 50"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clayton_rows(seed=0, theta=2.0, p=2.5, **options):
    copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(theta), p, 3)
    return np.asarray(copula.sample(jax.random.key(seed), 50, **options))


def printed_rows(capsys, line):
    assert main(line.split()) == 0
    out, err = capsys.readouterr()
    assert err == ""
    assert out.startswith("u1,u2,u3\n")
    return np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("ending", ["csv", "npy", "parquet"])
def test_files_hold_the_library_rows(ending, dtype):
    if ending == "parquet":
        parquet = pytest.importorskip("pyarrow.parquet")
    assert main(f"{CLAYTON} --dtype {dtype} -o u.{ending}".split()) == 0
    if ending == "csv":
        found = np.loadtxt("u.csv", dtype, delimiter=",", skiprows=1)
    elif ending == "npy":
        found = np.load("u.npy")
    else:
        found = np.column_stack([c.to_numpy() for c in parquet.read_table("u.parquet").columns])
    np.testing.assert_array_equal(found, clayton_rows(dtype=dtype), strict=True)


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("", {}),
        ("-o -", {}),
        ("-n 5e1", {}),
        ("--method paper", {"method": "paper"}),
        ("--theta -0.5", {"theta": -0.5}),
        ("--theta -1e-3", {"theta": -1e-3}),
        (f"--seed {2**32}", {"seed": 2**32}),
        (f"--seed {2**63 - 1}", {"seed": 2**63 - 1}),
    ],
)
def test_options_reach_the_library(capsys, extra, expected):
    found = printed_rows(capsys, f"{CLAYTON} {extra}")
    np.testing.assert_array_equal(found, clayton_rows(**expected))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.thorough_unless("gumbel|clayton")
def test_every_family(capsys, name):
    values = dict.fromkeys(FAMILIES[name].parameter_names, 1.5 if name == "joe" else 0.5)
    flags = " ".join(f"--{parameter} {value}" for parameter, value in values.items())
    found = printed_rows(capsys, f"sample --family {name} {flags} --dim 3 -n 50")
    expected = FAMILIES[name].build(1.0, 3, **values).sample(jax.random.key(0), 50)
    np.testing.assert_array_equal(found, expected)


def test_a_new_family_brings_its_own_option(capsys, monkeypatch):
    class Scaled(lpjax.generators.Exponential):
        tail_rate: jax.Array

    monkeypatch.setitem(FAMILIES, "scaled", Family(Scaled))
    line = "sample --family scaled --dim 3 -n 50"
    assert main(line.split()) == 2
    assert "--tail-rate is required" in capsys.readouterr().err
    assert main(f"{line} --tail-rate 2.5 --parts -o run.npy".split()) == 0
    assert np.load("run.npy/part-000000.npy").shape == (50, 3)
    assert json.loads(Path("run.npy/_manifest.json").read_text())["tail_rate"] == 2.5


def test_a_family_without_p_refuses_it(capsys, monkeypatch):
    class Level(lpjax.Copula):
        level: jax.Array
        dim: int = lpjax.static()
        draw_row = cdf_kernel = None

        def ranges(self):
            return {"level": lpjax.Interval(0, 1)}

        def sample(self, key, shape, **options):
            return np.full((shape, self.dim), float(self.level))

    monkeypatch.setitem(FAMILIES, "level", Family(Level))  # So that it is removed afterwards.
    lpjax.register_family("level", Level)
    line = "sample --family level --level 0.25 --dim 3 -n 50"
    np.testing.assert_array_equal(printed_rows(capsys, line), np.full((50, 3), 0.25))
    assert main(f"{line} --p 2".split()) == 2
    assert "does not take --p, only --level" in capsys.readouterr().err


def test_chunks_share_one_shape_and_change_no_row(capsys, monkeypatch):
    expected, calls, sample = clayton_rows(), [], lpjax.Copula.sample

    def recorded(self, key, shape, **options):
        calls.append((options["start"], shape))
        return sample(self, key, shape, **options)

    monkeypatch.setattr(lpjax.Copula, "sample", recorded)
    monkeypatch.setattr("lpjax.runs._run.CHUNK_VALUES", 3 * 24)
    np.testing.assert_allclose(printed_rows(capsys, CLAYTON), expected, rtol=1e-13)
    assert calls == [(0, 17), (17, 17), (34, 17)]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "are required"),
        ("draw", "invalid choice: 'draw'"),
        ("sample --dim 3 -n 5", "--family is required: one of extremal"),
        ("sample --family gumbel -n 5", "--dim is required"),
        ("sample --family gumbel --dim 3", "-n is required"),
        ("sample --family clayton --dim 3 -n 5", "--theta is required"),
        ("sample --family galambos --dim 10001 -n 5", "2 to 10000,"),
        ("sample --family galambos --p 0 --dim 3 -n 5", "(0, inf)"),
        (f"{CLAYTON} --family normal", "galambos"),
        (f"{CLAYTON} --family gumbel", "does not take --theta"),
        (f"{CLAYTON} --a 1", "does not take --a"),
        (f"{CLAYTON} --theta -5", "[-0.5, inf)"),
        (f"{CLAYTON} --theta -inf", "[-0.5, inf)"),
        (f"{CLAYTON} --theta two", "[-0.5, inf)"),
        (f"{CLAYTON} --p 0.5", "[1, inf)"),
        (f"{CLAYTON} --p nan", "[1, inf)"),
        (f"{CLAYTON} --p 1e60 --dtype float32", "inf in float32"),
        (f"{CLAYTON} --dim 1", "2 to 100000"),
        *((f"{CLAYTON} -n {n}", "from 1 to") for n in ("0", "-1e3", "2.5", "nan", "1e999999999")),
        *((f"{CLAYTON} --seed {seed}", f"0 to {2**63 - 1}") for seed in (-1, 2**63, "x")),
        (f"{CLAYTON} --dtype float16", "float32"),
        (f"{CLAYTON} --method fast", "paper"),
        (f"{CLAYTON} --see 1", "--see"),
        (f"{CLAYTON} -o u.csv.gz", ".csv, .npy, .parquet"),
        (f"{CLAYTON} -o missing/u.csv", "'missing/u.csv': No such file"),
        (f"{CLAYTON} -o missing/", "not a file name"),
        (f"{CLAYTON} --output=", "not a file name"),
        (f"{CLAYTON} -o u.csv --plot u.gif", ".png, .svg, .pdf"),
        (f"{CLAYTON} -o u.png --plot ./u.png", "different files"),
    ],
)
def test_refusals_take_one_line(capsys, tmp_path, line, said):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\n") == 1
    assert said in err
    assert not list(tmp_path.iterdir())


def test_a_plain_install_writes_tables_and_names_what_it_lacks(capsys, monkeypatch, tmp_path):
    for module in ("pyarrow", "pyarrow.parquet", "matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)
    for extra, package, flags in (
        ("parquet", "pyarrow", "-o u.parquet"),
        ("plot", "matplotlib", "--plot u.png"),
    ):
        assert main(f"{CLAYTON} {flags}".split()) == 2
        out, err = capsys.readouterr()
        assert out == ""
        assert f"pip install {package}" in err
        assert f"lpjax[{extra}]" in err
    for name in ("u.csv", "u.npy"):
        assert main(f"{CLAYTON} -o {name}".split()) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["u.csv", "u.npy"]


def test_progress_shows_on_a_terminal_and_is_wiped(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(f"{CLAYTON} -o u.csv".split()) == 0
    first, *_, wipe = filter(None, capsys.readouterr().err.split("\r"))
    assert first.startswith("0% of 50 rows")
    assert wipe.isspace()
    assert len(wipe) >= len(first)


@pytest.mark.parametrize("extra", ["", "--parts --part-rows 20"])
def test_progress_counts_every_row(monkeypatch, extra):
    counts, close = [], tqdm.tqdm.close
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(tqdm.tqdm, "close", lambda bar: counts.append(bar.n) or close(bar))
    assert main(f"{CLAYTON} -o u.csv {extra}".split()) == 0
    assert counts[-1] == 50


def test_version_and_help(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith(f"lpjax {lpjax.__version__} (")
    assert main(["sample", "--help"]) == 0
    text = capsys.readouterr().out
    assert all(name in text for name in FAMILIES)
