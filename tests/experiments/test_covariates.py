"""The network of the manual's training example, at a small size and in float32."""

import jax
import numpy as np
import pytest

pytest.importorskip("equinox")
pytest.importorskip("matplotlib")

from experiments import covariates


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("likelihood", marks=[pytest.mark.compile_bound, pytest.mark.slow]),
        pytest.param("energy score", marks=pytest.mark.slow),
    ],
)
def test_the_network_learns_how_each_nest_varies(name):
    with jax.enable_x64(False):
        data_key, network_key, key = jax.random.split(jax.random.key(0), 3)
        data, start = covariates.simulate(data_key, 5000), covariates.new_network(network_key)
        network = covariates.train(key, start, covariates.LOSSES[name], *data, steps=500)
        errors, true = (
            covariates.errors(network),
            covariates.taus(covariates.truth(covariates.GRID)),
        )
        panel = covariates.plot(start, {name: network}).axes[0]
    # No copula that ignores the covariate has an error below the spread of the true tau.
    assert (errors < true.std(axis=0) / 2).all()
    shown = np.transpose([line.get_ydata() for line in panel.lines[:3]])
    np.testing.assert_allclose(np.sqrt(np.mean((shown - true) ** 2, axis=0)), errors, 1e-5)
