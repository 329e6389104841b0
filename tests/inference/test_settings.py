"""Estimation under JAX's strict settings, on meshes, and lowered for a GPU."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import lpjax
from lpjax.generators import Clayton

ROWS, TEST_ROWS = 1500, 60  # As in the other tests of fits, so that they share compiled programs.
START, KEY = lpjax.GumbelCopula(1.5, 2), jax.random.key(0)


def draws(p=2.0):
    return np.array(lpjax.GumbelCopula(p, 2).sample(KEY, ROWS))


def estimates(x):
    """From every method: p and its standard error, then the test of fit."""
    u = lpjax.pseudo_observations(x)
    fitted = lpjax.fit(START, u)
    matched = lpjax.fit(lpjax.OuterPowerCopula(Clayton(1), 1, 2), u, method="tau", fixed="p")
    tested = lpjax.goodness_of_fit(KEY, START, u[:TEST_ROWS], replicates=19)
    theta = (matched.copula.generator.theta, matched.stderr.generator.theta)
    return jnp.stack([fitted.copula.p, fitted.stderr.p, *theta, *tested])


def test_strict_settings_change_nothing():
    x, clayton = draws(), lpjax.OuterPowerCopula(Clayton(1), 1, 2)
    x[-1, 0] = np.nan
    # The search steps outside Clayton's support here.
    falling = np.asarray(lpjax.pseudo_observations(x * [1, -1]))
    expected = estimates(x), lpjax.fit(clayton, falling, fixed="p", warn=False)
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.debug_nans(True))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        found = estimates(x), lpjax.fit(clayton, falling, fixed="p", warn=False)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert found[1].converged and np.isnan(found[1].stderr.p)


@pytest.mark.slow
def test_rows_sharded_on_an_explicit_mesh():
    x = draws()
    expected = estimates(x)[:2]

    def fit(u):
        fitted = lpjax.fit(START, u, weights=jnp.ones_like(u[:, 0]))
        return fitted.copula.p, fitted.stderr.p

    with jax.set_mesh(jax.make_mesh((2,), ("r",))):
        sharded = jax.device_put(x, P("r"))
        u = jax.device_put(jax.jit(lpjax.pseudo_observations)(sharded), P("r"))
        np.testing.assert_allclose(fit(u), expected, rtol=1e-6)


@pytest.mark.thorough
def test_each_device_of_a_shard_map_fits_its_own_rows():
    tables = [draws(2.0), draws(1.2), draws()[:, [0, 0]]]
    mesh = jax.make_mesh((3,), ("r",))
    each = jax.shard_map(estimates, mesh=mesh, in_specs=P("r"), out_specs=P("r"))
    sharded = jax.device_put(np.vstack(tables), jax.NamedSharding(mesh, P("r")))
    found = np.asarray(jax.jit(each)(sharded)).reshape(3, -1)
    np.testing.assert_allclose(found[:2], [estimates(x) for x in tables[:2]], rtol=1e-5)
    assert np.isnan(found[2]).all()


def test_no_product_is_at_a_gpus_default_precision():
    with jax.enable_x64(False):
        table = jax.ShapeDtypeStruct((100, 2), "float32")
        text = jax.export.export(jax.jit(estimates), platforms=["cuda"])(table).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert products and [line for line in products if "HIGHEST" not in line] == []
    assert "f64" not in text


def test_a_law_with_no_density_is_fitted_by_tau_under_jit_too():
    start = lpjax.OuterPowerCopula(lpjax.generators.Extremal(), 3.0, 2)
    assert jax.eval_shape(lpjax.fit, start, draws()).method == "tau"
