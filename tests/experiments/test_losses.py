"""The two worked examples of loss distributions, at a small size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("matplotlib")

import lpjax
from experiments import portfolio, tranches

pytestmark = pytest.mark.slow

KEY, OTHER_KEY = jax.random.split(jax.random.key(0))


def test_tranches_add_up_and_calibration_finds_the_powers():
    truth, chances, sizes = np.array([1.3, 1.6, 2.4]), np.array([0.02, 0.04]), (5, 4096)
    quoted = tranches.priced(truth, chances, KEY, *sizes)
    # A book's mean loss is its mean default probability, whatever the powers.
    widths = np.diff(tranches.EDGES)
    assert_allclose(widths @ quoted.value, [0.03, 0.02, 0.04], rtol=0.1)
    whole = np.tensordot(widths, quoted.by_chance, 1)
    assert_allclose(whole, [[0.5, 0.5], [1, 0], [0, 1]], atol=0.1)

    for key, tolerance in ((KEY, 1e-5), (OTHER_KEY, 0.15)):
        path = tranches.calibrate(quoted.value, tranches.START[:3], chances, key, *sizes)
        assert len(path) < 15
        assert_allclose(path[-1], truth, rtol=tolerance)


def test_exchangeable_losses_get_equal_weights():
    copula, start = lpjax.GumbelCopula(1.5, 3), jnp.array([1.0, 0.0, -1.0])
    weights, found = portfolio.minimise(KEY, copula, np.full(3, 0.25), start, 80, 512)
    assert_allclose(weights[-1], 1 / 3, atol=0.02)
    assert found.value[-10:].mean() < found.value[:3].mean()
