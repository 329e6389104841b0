"""lpjax inside a user's shard_map, on meshes, and under JAX's stricter settings."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import lpjax
from lpjax.generators import Clayton, Frank, FromFunction, FromRadial
from lpjax.measures import FromTail, Harmonic

KEY = jax.random.key(41)
ROWS = 60_000  # Several blocks on each device.
GUMBEL, GALAMBOS = lpjax.GumbelCopula(2, 3), lpjax.GalambosCopula(1.5, 3)
COLLECTIVES = re.compile("all-gather|all-to-all|collective-permute")

CALLS = {
    "sample": lambda c, key, u: c.sample(key, u.shape[0]),
    "paper": lambda c, key, u: c.sample(key, u.shape[0], method="paper"),
    "expectation": lambda c, key, u: lpjax.expectation(key, jnp.max, c, 100)[None],
    "cdf": lambda c, key, u: c.cdf(u),
    "logpdf": lambda c, key, u: c.logpdf(u),
    "conditional": lambda c, key, u: c.sample_conditional(key, {1: u[:, 0]}),
}


def _power(x, a):
    return x**-a


# Between them these reach every loop in lpjax.
WORK = {
    "clayton": (lambda: lpjax.OuterPowerCopula(Clayton(2), 1.5, 13), "sample paper conditional"),
    "frank": (lambda: lpjax.OuterPowerCopula(Frank(2), 1.5, 2), "expectation logpdf"),
    "galambos": (lambda: GALAMBOS, "sample paper cdf logpdf"),
    "harmonic": (lambda: lpjax.ReciprocalCopula(Harmonic(1), 2, 3), "expectation cdf"),
    "formula": (
        lambda: lpjax.OuterPowerCopula(FromFunction(lambda x, a: _power(1 + x, a), (1.0,)), 2, 3),
        "logpdf",
    ),
    "radius": (lambda: lpjax.OuterPowerCopula(FromRadial(_power, (-1.0,)), 2, 3), "cdf"),
    "tail": (lambda: lpjax.ReciprocalCopula(FromTail(_power, (1.0,)), 2, 3), "sample"),
}


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("r",), axis_types=(kind,))


def points(dim, rows=ROWS):
    return np.random.default_rng(0).uniform(0.01, 0.99, (rows, dim))


def own_key():
    return jax.random.fold_in(KEY, jax.lax.axis_index("r"))


@pytest.mark.parametrize("name", WORK)
@pytest.mark.thorough_unless("frank")
def test_every_loop_passes_the_checks_of_shard_map_and_strict_promotion(name):
    build, calls = WORK[name]
    copula = build()

    def on_device(copula, u):
        return sum(CALLS[call](copula, own_key(), u).sum() for call in calls.split())[None]

    total = jax.shard_map(on_device, mesh=mesh_of(), in_specs=(P(), P("r")), out_specs=P("r"))
    u = jax.device_put(points(copula.dim), NamedSharding(mesh_of(), P("r")))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(jax.grad(lambda c, u: total(c, u).sum()), copula, u)
    assert jax.tree.structure(gradient) == jax.tree.structure(copula)


@pytest.mark.quick
@pytest.mark.slow
def test_draws_and_derivatives_inside_shard_map_are_those_outside():
    def work(p, key):
        copula = lpjax.GalambosCopula(p, 2)
        return copula.logpdf(copula.inverse_rosenblatt(copula.sample(key, 200))).mean()

    def on_device(powers):
        return jnp.stack(jax.value_and_grad(work)(powers[0], KEY))[None]

    with jax.set_mesh(mesh_of()):
        powers = jax.device_put(np.array([0.8, 2.0]), P("r"))
        inside = jax.jit(jax.shard_map(on_device, in_specs=P("r"), out_specs=P("r")))(powers)
    outside = jax.jit(jax.value_and_grad(work))
    np.testing.assert_allclose(inside, [outside(p, KEY) for p in (0.8, 2.0)], rtol=1e-9)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize(("copula", "rows"), [(GUMBEL, 2 * ROWS), (GALAMBOS, 200)], ids=str)
@pytest.mark.thorough_unless("Gumbel.*Explicit")
def test_densities_of_sharded_rows_stay_sharded(copula, rows, kind):
    u = points(3, rows)
    with jax.set_mesh(mesh_of(kind)):
        split = jax.device_put(u, P("r"))
        program = jax.jit(lambda c, u: c.logpdf(u)).lower(copula, split).compile()
        logs = program(copula, split)
    assert not COLLECTIVES.search(program.as_text())
    assert logs.sharding.is_equivalent_to(NamedSharding(mesh_of(kind), P("r")), 1)
    np.testing.assert_allclose(logs, copula.logpdf(u), rtol=1e-10, atol=1e-12)


def test_the_gradient_of_a_sharded_likelihood_counts_each_row_once():
    u, gradient = points(3, 200), jax.jit(jax.grad(lambda c, u: c.logpdf(u).sum()))
    with jax.set_mesh(mesh_of()):
        split = gradient(GUMBEL, jax.device_put(u, P("r")))
    np.testing.assert_allclose(split.p, gradient(GUMBEL, u).p, rtol=1e-10)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_checkify_finds_nothing_in_valid_work():
    def work(copula):
        return copula.logpdf(copula.sample(KEY, 200))

    checks = checkify.user_checks | checkify.index_checks
    error, logs = jax.jit(checkify.checkify(work, checks))(GALAMBOS)
    error.throw()
    np.testing.assert_allclose(logs, work(GALAMBOS), rtol=1e-9)


@pytest.mark.parametrize("copula", [lpjax.OuterPowerCopula(Clayton(2), 1.5, 3), GALAMBOS], ids=str)
@pytest.mark.thorough_unless("Galambos")
def test_debug_nans_finds_nothing_in_valid_work(copula):
    with jax.debug_nans(True):
        value, gradient = jax.value_and_grad(lambda c: c.sample(KEY, 200).var(1).mean())(copula)
    assert value > 0 > gradient.p


def test_one_exported_program_serves_any_number_of_rows():
    def work(u):
        return GUMBEL.logpdf(u), GUMBEL.sample(KEY, u.shape[0])

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), np.float64)
    program, u = jax.export.export(jax.jit(work))(rows), points(3, 2 * ROWS)
    whole = work(u)
    for count in (1, 2 * ROWS - 7):
        for part, expected in zip(program.call(u[:count]), whole, strict=True):
            np.testing.assert_allclose(part, expected[:count], rtol=1e-10, atol=1e-12)


@pytest.mark.thorough
def test_the_galambos_gradient_does_not_lean_on_rounding():
    """Equal coordinates put it on a branch point, and this compiler setting rounds another way."""
    x = points(4, 100)
    u, copula = np.column_stack([x[:, :3], x[:, 0]]), lpjax.GalambosCopula(0.86, 4)
    lowered = jax.jit(jax.value_and_grad(lambda c: c.logpdf(u).sum())).lower(copula)
    program = lowered.compile({"xla_backend_optimization_level": 0})
    below, above = (program(lpjax.GalambosCopula(0.86 + step, 4))[0] for step in (-1e-6, 1e-6))
    np.testing.assert_allclose(program(copula)[1].p, (above - below) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("method", ["sample", "cdf"])
@pytest.mark.parametrize(
    "transform", [jax.jit, lambda f: jax.jit(jax.grad(f))], ids=["jit", "grad"]
)
@pytest.mark.thorough_unless("jit-sample|grad-cdf")
def test_checkify_finds_a_bad_parameter_that_a_comparison_hides(method, transform):
    def share(inner_p):
        tree = lpjax.Nest(2.0, [0, lpjax.Nest(inner_p, [1, 2])])
        copula = lpjax.NestedCopula(lpjax.generators.Exponential(), tree)
        u = copula.sample(KEY, 50) if method == "sample" else copula.cdf(points(3, 50))
        return jnp.where(u < 0.5, u, 0).mean()

    compiled = transform(share)
    assert transform is not jax.jit or compiled(1.5) == 0
    checked = jax.jit(checkify.checkify(compiled, checkify.index_checks))
    assert checked(2.5)[0].get() is None
    assert "out-of-bounds indexing for array of shape (1,)" in checked(1.5)[0].get()
