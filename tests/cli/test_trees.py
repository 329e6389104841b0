"""`lpjax sample` with `--tree` and `--flip`."""

from pathlib import Path

import jax
import numpy as np
import pytest

import lpjax
from lpjax import Nest
from lpjax.cli import main

pytestmark = pytest.mark.compile_bound

GUMBEL = ["sample", "--family", "gumbel", "-n", "50"]
TREE = ["--tree", "1.2(1, 1.9(2-4), 3(5,6))"]
NESTED = lpjax.NestedCopula(
    lpjax.generators.Exponential(), Nest(1.2, [0, Nest(1.9, [1, 2, 3]), Nest(3, [4, 5])])
)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("options", "copula"),
    [
        (TREE, NESTED),
        ([*TREE, "--flip", "1,4-5"], lpjax.RotatedCopula(NESTED, [0, 3, 4])),
        (
            ["--p", "2", "--dim", "3", "--flip", "all"],
            lpjax.RotatedCopula(lpjax.GumbelCopula(2, 3)),
        ),
    ],
)
def test_the_rows_are_the_librarys(options, copula):
    assert main([*GUMBEL, *options, "-o", "u.npy"]) == 0
    np.testing.assert_allclose(np.load("u.npy"), copula.sample(jax.random.key(0), 50), rtol=1e-12)


def test_parts_resume_with_the_same_tree_and_flip_alone(capsys):
    def run(tree, flip):
        options = ["--tree", tree, "--flip", flip, "--parts", "--part-rows", "20"]
        return main([*GUMBEL, *options, "-o", "run.npy"])

    assert run(TREE[1], "1,4-5") == 0
    Path("run.npy/part-000001.npy").unlink()
    Path("run.npy/_SUCCESS").unlink()
    capsys.readouterr()
    assert run("1.2(1, 1.9(2,3,5), 3(4,6))", "1,4-5") == 2 and "tree" in capsys.readouterr().err
    assert run(TREE[1], "1") == 2 and "flip" in capsys.readouterr().err
    assert run("1.20(1,1.9(2,3,4),3.0(5-6))", "5,4,1") == 0
    rows = np.concatenate([np.load(part) for part in sorted(Path("run.npy").glob("part-*"))])
    expected = lpjax.RotatedCopula(NESTED, [0, 3, 4]).sample(jax.random.key(0), 50)
    np.testing.assert_allclose(rows, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--tree", "2(1, 1.5(2, 3))"], "[2, 3] has p = 1.5, below its parent's p = 2"),
        (["--tree", "2(1, 3)"], "column 2 is missing"),
        (["--tree", "2(1, 3(1, 2))"], "column 1 is repeated"),
        (["--tree", "2(0, 1)"], "count from 1"),
        (["--tree", "2(1, 2"], "closing bracket at the end"),
        (["--tree", "2(1, 2) 3"], "nothing more"),
        (["--tree", "(1, 2)"], "a power and a bracket"),
        (["--tree", "0.5(1, 2)"], "p = 0.5"),
        (["--tree", "2(1-999999999)"], "1 to 10000"),
        (["--tree", "2(" * 5000], "depth of 100"),
        (["--tree", "1e300(1, 2)", "--dtype", "float32"], "float32"),
        ([*TREE, "--p", "2"], "--p cannot go with --tree"),
        ([*TREE, "--dim", "5"], "has 6 columns"),
        ([*TREE, "--family", "galambos"], "only these families take a tree"),
        ([*TREE, "--flip", "7"], "1 to 6"),
        ([*TREE, "--flip", "1,1"], "repeated"),
        ([*TREE, "--flip", ""], "expected a column"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_tree_or_flip_gets_one_line_and_leaves_nothing(options, cause, capsys):
    assert main([*GUMBEL, *options, "-o", "u.csv"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(Path().iterdir())
