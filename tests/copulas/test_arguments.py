"""Bad input, shapes, and the copulas as pytrees."""

import dataclasses
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax.generators import Clayton, Exponential
from lpjax.measures import FromTail, Harmonic, NegativeLogistic

pytestmark = pytest.mark.quick

KEY = jax.random.key(0)
GUMBEL = lpjax.GumbelCopula(2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpjax.GumbelCopula(0.5, 3), r"p = 0.5 .* \[1, inf\)"),
        (lambda: lpjax.GumbelCopula(np.nan, 3), "p = nan"),
        (lambda: lpjax.GumbelCopula(np.inf, 3), "p = inf"),
        (lambda: lpjax.GumbelCopula("2", 3), "real number"),
        (lambda: lpjax.GumbelCopula(2, 1), "dim = 1 .* 2 to 100000"),
        (lambda: lpjax.GumbelCopula(2, 2.5), "dim = 2.5"),
        (lambda: lpjax.GumbelCopula(2, 100_001), "2 to 100000"),
        (lambda: lpjax.GalambosCopula(2, 10_001), "2 to 10000"),
        (lambda: lpjax.GalambosCopula(0, 3), r"p = 0.0 .* \(0, inf\)"),
        (lambda: lpjax.GalambosCopula(0.5, 3).sample(KEY, method="paper"), "'paper' needs p >= 1"),
        (lambda: lpjax.ReciprocalCopula(NegativeLogistic(), 0.5, 3), "p = 0.5"),
        (lambda: lpjax.OuterPowerCopula(Clayton(-0.26), 1, 5), r"theta = -0.26 .* \[-0.25, inf\)"),
        (lambda: lpjax.OuterPowerCopula(Exponential, 1, 5), "must be a generator"),
        (lambda: lpjax.sample_maxid(KEY, Exponential(), 1, 5), "must be a measure"),
        (lambda: lpjax.sample_maxid(KEY, Harmonic(1), 1, 5, max_points=0), "max_points = 0"),
        (lambda: Harmonic(0), r"a = 0.0 .* \(0, inf\)"),
        (lambda: lpjax.sample_vp(KEY, 2, 5, order=6), "order = 6 .* 1 to 5"),
        (lambda: lpjax.vp_weights(0.9, 5), "p = 0.9"),
        (lambda: GUMBEL.sample(KEY, -1), "shape = -1"),
        (lambda: GUMBEL.sample(KEY, (2**20, 2**20)), "start="),
        (lambda: GUMBEL.sample(KEY, start=-1), "start = -1"),
        (lambda: GUMBEL.sample(KEY, method="fast"), "'auto' or 'paper'"),
        (lambda: GUMBEL.sample(KEY, dtype="float16"), "float32 or float64"),
        (lambda: GUMBEL.sample(jax.random.split(KEY)), "single key"),
        (lambda: GUMBEL.sample(42, 3), r"key = 42 .* jax\.random\.key"),
        (lambda: GUMBEL.sample_conditional("42", {0: 0.5}), r"jax\.random\.key"),
        (lambda: lpjax.sample_vp(np.random.default_rng(0), 2, 3), r"jax\.random\.key"),
        (lambda: lpjax.expectation(None, jnp.max, GUMBEL, 3), r"jax\.random\.key"),
        (lambda: lpjax.GumbelCopula(1e300, 3).sample(KEY, dtype="float32"), "float32"),
        (lambda: jax.tree.map(lambda p: p - 1.5, GUMBEL).sample(KEY), "p = 0.5"),
        (lambda: jax.jit(lambda: lpjax.GumbelCopula(0.5, 3).sample(KEY))(), "p = 0.5"),
        (lambda: lpjax.sample_maxid(KEY, FromTail(lambda t: t), 2, 3), "never rise"),
        (lambda: lpjax.ReciprocalCopula(FromTail(lambda t: 1 / jnp.ceil(t)), 2, 3), "steps"),
    ],
)
def test_a_concrete_bad_value_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float64_without_x64_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        lpjax.GumbelCopula(2, 3).sample(KEY, dtype="float64")


@pytest.mark.parametrize(
    ("build", "good", "bad"),
    [
        (lambda x: lpjax.OuterPowerCopula(Clayton(x), 2, 3), -0.5, [-0.51, np.nan, np.inf]),
        (lambda x: lpjax.GalambosCopula(x, 3), 0.5, [0, -1, np.nan]),
        (lambda x: lpjax.ReciprocalCopula(Harmonic(x), 2, 3), 0.5, [0, -1, np.inf]),
    ],
)
@pytest.mark.compile_bound
def test_a_traced_bad_value_gives_nan_and_spares_its_neighbours(build, good, bad):
    u = jax.vmap(lambda x: build(x).sample(KEY, 4))(jnp.array([good, *bad]))
    assert np.isnan(u[1:]).all()
    np.testing.assert_allclose(u[0], build(good).sample(KEY, 4), rtol=1e-12)


@pytest.mark.parametrize("shape", [(), (2, 0)])
def test_shapes(shape):
    assert GUMBEL.sample(KEY, shape, dtype=jnp.float32).shape == (*shape, 3)
    value, exact, points = lpjax.sample_maxid(KEY, NegativeLogistic(), 2, 3, shape)
    assert (value.shape, exact.shape, points.shape) == ((*shape, 3), shape, shape)


def test_a_copula_is_a_frozen_pytree_of_its_parameters():
    copula = lpjax.OuterPowerCopula(Clayton(2), 3, 4)
    assert jax.tree.leaves(copula) == [2.0, 3.0]
    assert repr(copula) == "OuterPowerCopula(generator=Clayton(theta=2.0), p=3.0, dim=4)"
    assert repr(pickle.loads(pickle.dumps(copula))) == repr(copula)
    assert dataclasses.replace(GUMBEL, p=5).p == 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        copula.p = 1


def test_import_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import lpjax\n"
        "assert dict(jax.config.values) == before\n"
        "assert not {'optax', 'matplotlib', 'pyarrow', 'numpyro'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("method", ["cdf", "logpdf", "survival", "rosenblatt"])
def test_a_masked_point_is_missing(method):
    evaluate = getattr(lpjax.GumbelCopula(2.0, 2), method)
    points = np.ma.masked_equal([[0.3, 0.6], [0.2, 0.999]], 0.999)
    for given in (points, list(points), [[0.3, 0.6], [0.2, np.ma.masked]]):
        found = evaluate(given)
        np.testing.assert_array_equal(found[0], evaluate(points.data)[0])
        assert np.isnan(found[1]).all()


def test_a_masked_parameter_or_code_is_refused():
    with pytest.raises(ValueError, match="p = nan"):
        lpjax.GumbelCopula(np.ma.array(2.0, mask=True), 2)
    with pytest.raises(ValueError, match="censored holds nan"):
        lpjax.GumbelCopula(2.0, 2).logpdf([0.3, 0.6], np.ma.masked_equal([0, 1], 1))
