"""Rows spread over four CPU devices, and programs lowered for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import lpjax
from lpjax.families import FAMILIES
from lpjax.generators import Clayton, FromFunction, FromRadial
from lpjax.measures import FromTail

KEY = jax.random.key(29)
CLAYTON = lpjax.OuterPowerCopula(Clayton(2.0), 1.5, 3)


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))


@pytest.mark.parametrize(
    ("kind", "copula"),
    [(AxisType.Auto, lpjax.GalambosCopula(1.5, 3)), (AxisType.Explicit, CLAYTON)],
    ids=str,
)
@pytest.mark.compile_bound
def test_each_device_draws_its_own_rows_without_communication(kind, copula):
    sharding = NamedSharding(mesh_of(kind), P(("x", "y")))

    def draw(copula, key):
        return copula.sample(key, (40, 10), start=2**32 - 150, out_sharding=sharding)

    program = jax.jit(draw).lower(copula, KEY).compile()
    text = program.as_text()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", text)
    assert "[10,10,3]" in text and not re.search(r"\[(40,10|400),3\]|\[3,400\]", text)
    u = program(copula, KEY)
    assert u.sharding.is_equivalent_to(sharding, 3)
    np.testing.assert_allclose(u, copula.sample(KEY, (40, 10), start=2**32 - 150), rtol=1e-12)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.quick
@pytest.mark.compile_bound
def test_gradient_through_sharded_rows(kind):
    def loss(copula, spec=None):
        return jnp.mean(copula.sample(KEY, 64, out_sharding=spec) ** 2)

    expected = jax.grad(loss)(CLAYTON)
    with jax.set_mesh(mesh_of(kind)):
        gradient = jax.grad(loss)(CLAYTON, P("x"))
    np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(expected), rtol=1e-10)


def test_a_sharding_that_cannot_be_met_is_refused():
    mesh = mesh_of(AxisType.Auto)
    for rows, requested, message in [
        (5, NamedSharding(mesh, P("x")), "multiple of the 2"),
        (4, NamedSharding(mesh, P(None, "x")), "only the first axis"),
        (4, P("x"), "set_mesh"),
        (4, "x", "NamedSharding"),
    ]:
        with pytest.raises(ValueError, match=message):
            CLAYTON.sample(KEY, rows, out_sharding=requested)


def _copula_draw(build, method="auto"):
    return lambda key, x: build(x).sample(key, 64, method=method)


def _family(name):
    family = FAMILIES[name]
    return lambda x: family.build(1 + x, 40, **dict.fromkeys(family.parameter_names, x))


DRAWS = {name: _copula_draw(_family(name)) for name in FAMILIES} | {
    "clayton paper": _copula_draw(_family("clayton"), "paper"),
    "harmonic paper": _copula_draw(_family("harmonic"), "paper"),
    "vp": lambda key, x: lpjax.sample_vp(key, x, 40, 64),
    "sphere": lambda key, x: lpjax.sample_sphere(key, x, 3, 64),
    "formula": lambda key, x: lpjax.sample_survival(
        key, FromFunction(lambda y, a: (1 + y) ** -a, (x,)), x, 3, 64
    ),
    "radius": lambda key, x: lpjax.sample_survival(
        key, FromRadial(lambda u, a: u**a, (x,)), x, 3, 64
    ),
    "tail": lambda key, x: (
        lpjax.sample_maxid(key, FromTail(lambda t, a: t**-a, (x,)), x, 3, 64).value
    ),
    "expectation": lambda key, x: lpjax.expectation(key, jnp.prod, _family("clayton")(x), 64),
}


def exported(function, platforms):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=platforms)(
            KEY, np.float32(1.5)
        ).mlir_module()


@pytest.mark.parametrize("name", DRAWS)
def test_value_and_gradient_lower_for_cuda_and_tpu(name):
    text = exported(
        jax.value_and_grad(lambda key, x: DRAWS[name](key, x).sum(), 1), ["cuda", "tpu"]
    )
    assert "xf32>" in text
    assert "callback" not in text and "f64" not in text


def test_an_accelerator_gets_whole_arrays_and_no_cpu_tricks():
    def draw(key, p):
        return lpjax.GumbelCopula(p, 10).sample(key, 1_000_000)

    assert "stablehlo.while" in exported(draw, ["cpu"])
    assert "stablehlo.while" not in exported(draw, ["cuda"])
    lanes = exported(lambda key, p: lpjax.GalambosCopula(p, 10).sample(key, 1_000_000), ["cuda"])
    assert "tensor<10x1000000xf32>" in lanes and "tensor<10x1638xf32>" not in lanes
