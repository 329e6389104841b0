"""Rows spread over four CPU devices, and programs lowered for accelerators."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import lpjax
from experiments.gpu.waits import count_work
from lpjax._backend import kernel, logarithm, tuning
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
@pytest.mark.thorough_unless("Explicit")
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
@pytest.mark.thorough_unless("Explicit")
@pytest.mark.slow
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
@pytest.mark.thorough_unless("gumbel|frank|galambos|harmonic|expectation")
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


def test_an_accelerators_max_id_loop_has_work_for_every_thread():
    def values_a_round(platform):
        text = exported(lambda key, p: lpjax.GalambosCopula(p, 10).sample(key, 10**6), [platform])
        return 10 * max(map(int, re.findall(r"tensor<10x(\d+)xf32>", text)))

    # An A100 holds 2,048 threads on each of 108 processors. A CPU's round must fit in its cache.
    assert values_a_round("cuda") > 108 * 2048 > 4 * values_a_round("cpu")


def test_rows_on_an_accelerator_do_not_wait_for_the_slowest():
    work = count_work(2.5, 10, 200_000)
    assert 1 < work.in_lanes < work.in_step / 2 and 1 < work.waits <= 20


@pytest.fixture
def as_accelerator(monkeypatch):
    """Calls a function with every choice of back end made as for an accelerator."""

    def run(function):
        with monkeypatch.context() as patch:
            patch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
            # The primitives choose by the platform that they are lowered for, which stays the CPU.
            patch.setattr(tuning, "_through_idle_loop", lambda array: array)
            patch.setattr(logarithm, "is_below", lambda size, limit: True)
            # A setting that lpjax does not depend on gives these programs their own cache keys.
            with jax.default_matmul_precision("float32"):
                return function()

    return run


@pytest.mark.parametrize(
    ("copula", "rows"), [(CLAYTON, 200_000), (lpjax.GalambosCopula(1.5, 3), 20_000)], ids=str
)
@pytest.mark.slow
def test_the_accelerators_code_gives_the_same_rows(copula, rows, as_accelerator):
    def program():
        return jax.jit(lambda c: c.sample(KEY, rows, dtype="float32")).lower(copula)

    with kernel.using(None):
        there, here = as_accelerator(program), program()
    assert there.as_text().count("stablehlo.while") < here.as_text().count("stablehlo.while") / 3
    np.testing.assert_allclose(there.compile()(copula), here.compile()(copula), rtol=1e-4)


def _power_law(x, a):
    return (1 + x) ** -a


@pytest.mark.parametrize(
    ("copula", "work"),
    [
        (lpjax.OuterPowerCopula(FromFunction(_power_law, (2.0,)), 1.5, 32), "sample"),
        (lpjax.OuterPowerCopula(FromFunction(_power_law, (2.0,)), 1.5, 32), "logpdf"),
        (lpjax.GalambosCopula(1.5, 32), "sample"),
    ],
    ids=str,
)
@pytest.mark.thorough_unless("Galambos")
def test_the_accelerators_blocks_bound_the_memory(copula, work, as_accelerator):
    u = jax.ShapeDtypeStruct((2**20, 32), np.float32)

    def call(copula, u):
        return copula.logpdf(u) if work == "logpdf" else copula.sample(KEY, len(u), dtype=u.dtype)

    program = as_accelerator(lambda: jax.jit(call).lower(copula, u)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**29


def test_no_product_runs_at_default_precision():
    def derivative(key, x):
        return jax.grad(lambda x: DRAWS["expectation"](key, x) + by_points(key, x))(x)

    def by_points(key, x):
        return lpjax.expectation(key, jnp.sort, _family("harmonic")(x), 64).sum()

    products = re.findall(r"stablehlo.dot_general.*", exported(derivative, ["cuda"]))
    assert products and all("HIGHEST" in product for product in products)


def test_a_draw_exported_on_one_device_runs_on_several(tmp_path):
    script = (
        "import jax, lpjax, sys\n"
        "from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec as P\n"
        "split = NamedSharding(AbstractMesh((4,), ('r',)), P('r'))\n"
        "assert jax.device_count() == 1\n"
        "def draw(p):\n"
        "    copula, key = lpjax.GumbelCopula(p, 3), jax.random.key(29)\n"
        "    return copula.sample(key, 400, out_sharding=split)\n"
        "program = jax.export.export(jax.jit(draw))(jax.numpy.float32(2))\n"
        "open(sys.argv[1], 'wb').write(program.serialize())"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "draw"], check=True)
    program = jax.export.deserialize(bytearray((tmp_path / "draw").read_bytes()))
    mesh = jax.make_mesh((4,), ("r",), axis_types=(AxisType.Auto,))
    u = program.call(jax.device_put(np.float32(2), NamedSharding(mesh, P())))
    assert len(u.sharding.device_set) == 4
    expected = lpjax.GumbelCopula(2, 3).sample(KEY, 400, dtype="float32")
    np.testing.assert_allclose(u, expected, rtol=1e-4)
