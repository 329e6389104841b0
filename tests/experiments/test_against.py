"""The comparison of two checkouts, with stand-ins that compile next to nothing."""

import jax
import numpy as np
import pytest

from experiments.benchmark.against import __main__ as against
from experiments.benchmark.against import worker
from experiments.benchmark.against.agreement import agreement
from experiments.benchmark.against.cases import CASES

STAND_IN = """
import time
import types

import jax

generators = types.SimpleNamespace(Clayton=float)


class OuterPowerCopula:
    def __init__(self, generator, p, dim):
        self.p = p

    def logpdf(self, u):
        time.sleep({seconds})
        return u

    def sample(self, key, rows):
        return jax.numpy.full(rows, {drawn})
"""


def checkout(folder, **behaviour):
    (folder / "lpjax").mkdir(parents=True)
    (folder / "lpjax" / "__init__.py").write_text(STAND_IN.format(**behaviour))
    return folder


@pytest.mark.slow
def test_each_side_runs_its_own_checkout(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(against, "THIS_CHECKOUT", checkout(tmp_path / "a", seconds=0, drawn=0.5))
    slower = checkout(tmp_path / "b", seconds=0.05, drawn=0.6)
    with pytest.raises(SystemExit, match="1"):
        against.main([str(slower), "--filter", "eager"])
    out, err = capsys.readouterr()
    draw, logpdf = (line.split(" | ") for line in out.splitlines() if "Clayton" in line)
    assert draw[-1].startswith("NO") and logpdf[-1].startswith("yes")
    assert float(logpdf[2]) < 0.5
    assert "| All | 2 |" in out
    assert (
        err.splitlines()[-1] == "the numbers differ in: eager draw Clayton 2, p=2.5 (d=2, float32)"
    )


def test_the_cases_are_valid_models_with_distinct_names():
    assert len({case.name for case in CASES}) == len(CASES)
    for case in CASES:
        copula = worker._copula(case)
        assert (copula.dim, float(copula.p)) == (case.dim, case.model.p)


def test_the_gradient_holds_the_value_and_a_derivative_for_each_parameter():
    case = next(c for c in CASES if (c.task, c.model.family) == ("gradient", "Clayton"))
    result = jax.eval_shape(
        lambda c: worker._gradient(c, jax.random.key(0), 8), worker._copula(case)
    )
    assert result.shape == (3,)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_only_rounding_counts_as_agreement(dtype):
    values = np.linspace(0.1, 50, 10_000, dtype=dtype)
    assert agreement(np.nextafter(values, 0), values).same
    assert not agreement(values * 1.001, values).same
    assert not agreement(values[1:], values).same
    stray = values.copy()
    stray[0] = 0.9
    assert agreement(stray, values) == (dtype == "float32", pytest.approx(0.8))
    stray[0] = np.nan
    assert not agreement(stray, stray).same


def test_a_wrong_folder_or_filter_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        against.main([str(tmp_path)])
    assert "holds no lpjax" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        against.main([str(checkout(tmp_path, seconds=0, drawn=0)), "--filter", "Gauss"])
    assert "no case has 'Gauss'" in capsys.readouterr().err
