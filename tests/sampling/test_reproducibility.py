"""Row i depends on the key, the model, the method, the dtype and i alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax.generators import Clayton
from lpjax.measures import Harmonic, NegativeLogistic

KEY = jax.random.key(3)
CLAYTON = lpjax.OuterPowerCopula(Clayton(2.0), 1.5, 3)
MODELS = [CLAYTON, lpjax.GalambosCopula(1.5, 3), lpjax.GumbelCopula(4, 40)]


@pytest.mark.parametrize("copula", MODELS, ids=str)
@pytest.mark.thorough_unless("Clayton")
def test_rows_do_not_depend_on_the_batch(copula):
    rows = 1_200_000 // copula.dim + 7  # Several blocks, the last one overlapping.
    whole = copula.sample(KEY, rows, start=2**32 - 50)
    for first in (0, 47, rows // 2, rows - 6):
        part = copula.sample(KEY, (2, 3), start=2**32 - 50 + first)
        np.testing.assert_allclose(part.reshape(6, -1), whole[first : first + 6], rtol=1e-11)
    assert len(np.unique(whole[:, 0])) == rows
    assert not np.allclose(copula.sample(KEY, (2, 3), start=2**32), copula.sample(KEY, (2, 3)))


@pytest.mark.compile_bound
def test_traced_start_under_scan_and_keys_under_vmap():
    def chunk(_, start):
        return None, CLAYTON.sample(KEY, 5, start=start, method="paper")

    _, parts = jax.lax.scan(chunk, None, 2**40 + jnp.array([0, 5]))
    whole = CLAYTON.sample(KEY, 10, start=2**40, method="paper")
    np.testing.assert_allclose(parts.reshape(10, 3), whole, rtol=1e-12)

    keys = jax.random.split(KEY, 3)
    batch = jax.vmap(lambda key: CLAYTON.sample(key, (2, 3)))(keys)
    np.testing.assert_allclose(batch[2], CLAYTON.sample(keys[2], (2, 3)), rtol=1e-12)


@pytest.mark.parametrize(
    ("measure", "dim", "cap", "method"),
    [
        (NegativeLogistic(), 3, 3, "auto"),
        (NegativeLogistic(), 3, 3, "paper"),
        (Harmonic(1.0), 40, 90, "auto"),
    ],
)
@pytest.mark.thorough_unless("0-3-3")
def test_the_cap_flags_rows_and_changes_no_other(measure, dim, cap, method):
    full = lpjax.sample_maxid(KEY, measure, 2, dim, 300, method=method)
    cut = lpjax.sample_maxid(KEY, measure, 2, dim, 300, method=method, max_points=cap)
    assert full.exact.all() and 0 < cut.exact.sum() < 300
    np.testing.assert_array_equal(cut.exact, full.points <= cap)
    np.testing.assert_array_equal(cut.points, np.minimum(full.points, cap))
    np.testing.assert_allclose(cut.value[cut.exact], full.value[cut.exact], rtol=1e-12)
    assert np.all(cut.value <= full.value * (1 + 1e-12))


@pytest.mark.slow
def test_a_copula_raises_at_the_cap_or_gives_nan_under_jit():
    copula = lpjax.GalambosCopula(2, 3)
    with pytest.raises(RuntimeError, match="max_points"):
        copula.sample(KEY, 300, max_points=3)
    u = jax.jit(lambda: copula.sample(KEY, 300, max_points=3))()
    exact = lpjax.sample_maxid(KEY, NegativeLogistic(), 2, 3, 300, max_points=3).exact
    np.testing.assert_array_equal(np.isnan(u), np.broadcast_to(~exact[:, None], u.shape))


def test_every_kind_of_key_works():
    np.testing.assert_array_equal(CLAYTON.sample(jax.random.PRNGKey(3)), CLAYTON.sample(KEY))
    first, second = (CLAYTON.sample(jax.random.key(seed, impl="rbg")) for seed in (0, 1))
    assert not np.allclose(first, second)


def test_new_parameter_values_do_not_recompile(caplog):
    CLAYTON.sample(KEY, (2, 3))
    with jax.log_compiles():
        for theta, p in [(-0.3, 1), (np.float64(5), jnp.array(2.0)), (0, np.int64(3))]:
            lpjax.OuterPowerCopula(Clayton(theta), p, 3).sample(KEY, (2, 3), start=2**35)
        assert "Compiling jit(_compiled_draw)" not in caplog.text
        lpjax.GumbelCopula(2, 17).sample(KEY, 11)
    assert "Compiling jit(_compiled_draw)" in caplog.text
