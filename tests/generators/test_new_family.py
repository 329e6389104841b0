"""A family that gives only its range, φ and its terms gets everything else."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax.cli import main
from lpjax.families import FAMILIES
from tests.support.cases import cases_of
from tests.support.derivatives import (
    estimates,
    exact_spread_gradient,
    is_unbiased,
    sample_gradient,
)
from tests.support.stats import assert_conforms


class TwoPoint(lpjax.generators.Generator):
    """φ(x) = (e^-x + e^(-theta x))/2: a frailty of 1 or theta."""

    theta: jax.Array

    @classmethod
    def ranges(cls, dim):
        return {"theta": lpjax.Interval(1)}

    def log_phi(self, log_x, dim):
        return self.log_terms(log_x, 0, dim)[0]

    def log_terms(self, log_x, order, dim):
        k = jnp.arange(order + 1, dtype=log_x.dtype).reshape(-1, *[1] * log_x.ndim)
        first, second = (k * at - jnp.exp(at) for at in (log_x, log_x + jnp.log(self.theta)))
        return jnp.logaddexp(first, second) - jax.lax.lgamma(k + 1) - np.log(2).item()


@pytest.mark.compile_bound
def test_one_class_and_one_call(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "twopoint", None)  # So that the name is removed afterwards.
    del FAMILIES["twopoint"]
    lpjax.register_family("twopoint", TwoPoint)
    case = cases_of("twopoint", 2)[1]._replace(parameter=8.0, p=1.5)
    assert_conforms(case.copula().sample(jax.random.key(0), 20_000), case.cdf, case.tau())
    drawn = estimates(sample_gradient, "auto", "float32", case.copula(), groups=20)
    assert all(map(is_unbiased, drawn, exact_spread_gradient(case)))

    draws, model = str(tmp_path / "draws.npy"), tmp_path / "model.json"
    options = ["--family", "twopoint", "--theta", "8", "--p", "1.5", "--dim", "2", "-n", "20000"]
    assert main(["sample", *options, "-o", draws]) == 0
    assert main(["fit", draws, "--family", "twopoint", "-o", str(model)]) == 0
    assert json.loads(model.read_text())["family"] == "twopoint"
    np.testing.assert_allclose(jax.tree.leaves(lpjax.Model.load(model).copula), [8, 1.5], rtol=0.1)
