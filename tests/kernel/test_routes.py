"""Which calls take the kernel, and that the others give the same rows from JAX."""

import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import lpjax
from lpjax import Nest
from lpjax._backend import kernel
from lpjax.generators import Clayton, Exponential, Joe

pytestmark = [
    pytest.mark.compile_bound,
    pytest.mark.skipif(not kernel.available(), reason="no kernel is installed"),
]

KEY, ROWS = jax.random.key(3), 200
GUMBEL = lpjax.GumbelCopula(2.0, 3)


@pytest.fixture(autouse=True)
def _with_the_kernel():
    with kernel.using(kernel.available()[-1]):
        yield


def has_kernel(function, *arguments):
    return "lpjax_draw" in jax.jit(function).lower(*arguments).as_text()


def by_jax(function):
    with kernel.using(None):
        assert not has_kernel(lambda: function())
        return jax.jit(lambda: function())()


def assert_close(found, wanted):
    for pair in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9)


def draw(copula=GUMBEL, rows=ROWS, **options):
    return copula.sample(KEY, rows, **options)


def four_devices():
    return jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))


def in_shard_map():
    def own(first):
        return draw(rows=50, start=first[0])

    mapped = jax.shard_map(own, mesh=four_devices(), in_specs=P("x"), out_specs=P("x"))
    return mapped(jnp.arange(0, ROWS, 50))


SERVED = {
    "jit": draw,
    "vmap of keys": lambda: jax.vmap(lambda k: GUMBEL.sample(k, 7))(jax.random.split(KEY, 5)),
    "vmap of p": lambda: jax.vmap(lambda p: draw(GUMBEL.with_p(p), 3))(jnp.linspace(1, 9, 70)),
    "scan": lambda: jax.lax.map(lambda first: draw(start=first), jnp.arange(3)),
    "grad": lambda: jax.grad(lambda copula: (draw(copula) ** 2).mean())(GUMBEL),
    "shard_map": in_shard_map,
    "out_sharding": lambda: draw(out_sharding=NamedSharding(four_devices(), P("x"))),
    "several threads": lambda: draw(rows=100_003),
    "a cap on points": lambda: draw(lpjax.GalambosCopula(1.0, 6), max_points=4),
}


def test_a_program_for_an_accelerator_is_the_same_with_and_without_the_kernel(monkeypatch):
    def program():
        return str(jax.make_jaxpr(lambda: SERVED["grad"]())())

    assert "lpjax_kernel_or_jax" in program()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "lpjax_kernel_or_jax" not in program()


@pytest.mark.quick
@pytest.mark.parametrize("call", SERVED.values(), ids=SERVED)
def test_the_kernel_serves_inside_transformations(call):
    assert has_kernel(lambda: call())
    assert_close(jax.jit(lambda: call())(), by_jax(call))


@pytest.mark.parametrize(
    "build",
    [
        lambda p: lpjax.OuterPowerCopula(Joe(p), 2.0, 3),
        lambda p: lpjax.NestedCopula(Clayton(2.0), Nest(1.5, [Nest(p, [0, 1]), 2])),
        lambda p: lpjax.GalambosCopula(p - 1, 3),
    ],
    ids=["flat", "nested", "Galambos"],
)
def test_a_member_out_of_range_spoils_its_own_rows_alone(build):
    rows = jax.jit(lambda p: draw(build(p)))
    found, valid = rows(np.array([2, 0.5, np.nan, 3])), rows(np.array([2.0, 2, 2, 3]))
    assert np.isnan(found[:, 1:3]).all()
    np.testing.assert_allclose(found[:, ::3], valid[:, ::3], rtol=1e-12, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [2.0, -1e-3])
def test_a_tree_too_wide_for_the_polynomials_takes_the_route_of_its_sign(theta):
    copula = lpjax.NestedCopula(
        Clayton(theta), Nest(1.5, [Nest(2.0, range(300)), *range(300, 501)])
    )
    assert_close(draw(copula, 16), by_jax(lambda: draw(copula, 16)))


class Halved(Exponential):
    def draw_log_frailty(self, stream):
        return stream.zeros() - np.log(2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: draw(lpjax.OuterPowerCopula(Halved(), 2.0, 3)),
        lambda: draw(method="paper"),
        lambda: draw(lpjax.GumbelCopula(2.0, 500), 2),
    ],
    ids=["a subclass", "the paper's method", "a few wide rows"],
)
def test_jax_serves_the_rest(call):
    assert not has_kernel(call)


@pytest.mark.quick
def test_an_exported_program_holds_no_kernel():
    exported = jax.export.export(jax.jit(draw))(GUMBEL)
    assert "lpjax_draw" not in exported.mlir_module()
    assert_close(exported.call(GUMBEL), draw())


@pytest.mark.quick
def test_a_program_that_xla_splits_holds_no_kernel():
    split = jax.jit(draw, out_shardings=NamedSharding(four_devices(), P("x")))
    assert "lpjax_draw" not in split.lower(GUMBEL).as_text()
    assert_close(split(GUMBEL), draw())


def test_another_platform_gets_no_kernel():
    lowered = jax.jit(draw).trace(GUMBEL).lower(lowering_platforms=("cuda",))
    assert "lpjax_draw" not in lowered.as_text()


def test_a_jax_without_the_undocumented_fields_gets_no_kernel():
    assert not kernel._runs_kernel(types.SimpleNamespace(module_context=object()))


@pytest.mark.parametrize(
    ("setting", "status", "text"),
    [
        ("1", 0, f"(compiled kernel for {''.join(kernel.available()[-1:])})"),
        ("baseline", 0, "(compiled kernel for baseline)"),
        ("0", 0, "(JAX alone: LPJAX_KERNEL is 0)"),
        ("off", 2, "LPJAX_KERNEL = 'off' must be one of 0, 1, baseline"),
    ],
)
def test_the_version_names_the_route_that_the_environment_chose(setting, status, text):
    command, settings = [sys.executable, "-m", "lpjax", "--version"], {"LPJAX_KERNEL": setting}
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == status and text in done.stdout + done.stderr
