"""A batch that is split among four CPU devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import lpjax

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(8)
BATCH = lpjax.GumbelCopula(np.linspace(1, 3, 8), 3)
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))


def communicates(program):
    return bool(re.search("all-gather|all-to-all|collective-permute", program.as_text()))


@KINDS
@pytest.mark.parametrize("spec", [P("x"), P(None, ("x", "y")), P("y", "x")], ids=str)
@pytest.mark.thorough_unless("'y', 'x'")
def test_out_sharding_splits_the_rows_and_the_members(kind, spec):
    sharding = NamedSharding(mesh_of(kind), spec)
    draw = jax.jit(lambda batch: batch.sample(KEY, 6, start=2**32 - 9, out_sharding=sharding))
    program = draw.lower(BATCH).compile()
    u = program(BATCH)
    assert not communicates(program) and u.sharding.is_equivalent_to(sharding, 3)
    assert_allclose(u, BATCH.sample(KEY, 6, start=2**32 - 9), rtol=1e-12)


@KINDS
@pytest.mark.quick
@pytest.mark.slow
def test_members_stay_on_their_devices(kind):
    link, z = lpjax.Link(BATCH[4]), np.linspace(-1, 1, 8)[:, None]

    @jax.jit
    @jax.grad
    def gradient(z):
        batch = link(z)
        u = batch.sample(KEY, 5)
        mean = lpjax.expectation(KEY, jnp.prod, batch, 5)
        return jnp.sum(batch.logpdf(u) + batch.tau() + mean)

    sharding = NamedSharding(mesh_of(kind), P(("x", "y")))
    with jax.set_mesh(sharding.mesh):
        split = jax.device_put(z, sharding)
        program = gradient.lower(split).compile()
        found = program(split)
    assert not communicates(program) and found.sharding.is_equivalent_to(sharding, 2)
    assert_allclose(found, gradient(z), rtol=1e-9)


@KINDS
def test_an_eager_call_takes_a_split_batch(kind):
    split = jax.device_put(BATCH, NamedSharding(mesh_of(kind), P("x")))
    u = split.sample(KEY, 6)
    assert u.addressable_shards[0].data.shape == (6, 4, 3)
    assert_allclose(split.logpdf(u), BATCH.logpdf(BATCH.sample(KEY, 6)), atol=1e-10)


def test_a_batch_inside_a_users_shard_map():
    u = np.asarray(BATCH.sample(KEY))
    both = jax.shard_map(
        lambda batch, u: (batch.logpdf(u), batch.sample(KEY)),
        mesh=mesh_of(AxisType.Auto),
        in_specs=P("x"),
        out_specs=P("x"),
    )
    density, rows = jax.jit(both)(BATCH, u)
    assert_allclose(density, BATCH.logpdf(u), atol=1e-10)
    assert_allclose(rows[4:], BATCH[4:].sample(KEY), rtol=1e-12)


def test_a_batch_that_does_not_divide_is_refused():
    sharding = NamedSharding(mesh_of(AxisType.Auto), P(None, "x"))
    with pytest.raises(ValueError, match=r"batch_shape = \(3,\): its axis 0 must be a multiple"):
        BATCH[:3].sample(KEY, 4, out_sharding=sharding)
