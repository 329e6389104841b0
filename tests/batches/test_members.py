"""Each member of a batch does what the single copula does, which other tests hold to its law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpjax
from lpjax.generators import Clayton, Exponential
from lpjax.measures import Harmonic, NegativeLogistic
from tests.support.batches import BATCHES, T, clayton, tree

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(5)


def points(dim, *shape):
    return np.random.default_rng(0).uniform(0.3, 0.95, (*shape, dim))


def assert_members_draw(draw):
    """`draw(t, shape)`. Row i of member j is row 3 i + j of that member alone."""
    found = jax.tree.leaves(draw(T, (4,)))
    for j, t in enumerate(T):
        for batch, alone in zip(found, jax.tree.leaves(draw(t, (4, 3))), strict=True):
            assert batch.shape == alone.shape
            assert_allclose(batch[:, j], alone[:, j], rtol=1e-9, equal_nan=False)


def assert_members_give(function, u):
    """`function(t, u)`, for points with the batch on their second axis."""
    found = function(T, u)
    for j, t in enumerate(T):
        assert_allclose(found[:, j], function(t, u[:, j]), rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.thorough_unless("^(clayton|nested|galambos|rotated|class)$")
def test_sample(name):
    assert BATCHES[name](T).batch_shape == (3,)
    assert_members_draw(lambda t, shape: BATCHES[name](t).sample(KEY, shape, start=2**32 - 5))


@pytest.mark.quick
@pytest.mark.compile_bound(False)
def test_equal_parameters_give_the_rows_of_one_copula():
    batch = lpjax.GumbelCopula(np.full((10, 5), 2.0), 3)
    single = lpjax.GumbelCopula(2.0, 3).sample(KEY, (2, 10, 5), dtype=jnp.float32)
    assert_allclose(batch.sample(KEY, 2, dtype=jnp.float32), single, rtol=1e-4)
    assert_allclose(batch.sample(KEY, start=50, dtype=jnp.float32), single[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("members", "rows", "dim"), [(45_001, 1, 3), (3, 50_000, 3), (5, 2, 10**5)]
)
@pytest.mark.compile_bound(False)
@pytest.mark.thorough_unless("45001")
def test_blocks_of_members_and_of_rows_change_nothing(members, rows, dim):
    p = np.where(np.arange(members) % 2, 1.5, 3.0)
    found = lpjax.GumbelCopula(p, dim).sample(KEY, rows)
    low, high = (lpjax.GumbelCopula(x, dim).sample(KEY, (rows, members)) for x in (1.5, 3.0))
    assert_allclose(found, np.where(p[:, None] < 2, low, high), rtol=1e-10)


@pytest.mark.parametrize("name", ["gumbel", "clayton", "nested", "galambos pair", "rotated"])
@pytest.mark.thorough_unless("gumbel")
def test_sample_tail(name):
    assert_members_draw(lambda t, shape: BATCHES[name](t).sample_tail(KEY, shape, depth=1e-4))


@pytest.mark.parametrize("name", ["gumbel", "clayton", "nested", "galambos pair"])
@pytest.mark.thorough_unless("galambos")
def test_sample_conditional(name):
    assert_members_draw(lambda t, shape: BATCHES[name](t).sample_conditional(KEY, {1: 0.8}, shape))


DRAWS = {
    "vp": lambda t, shape: lpjax.sample_vp(KEY, 1 + t, 5, shape),
    "vp by table": lambda t, shape: lpjax.sample_vp(KEY, 1 + t, 40, shape),
    "sphere": lambda t, shape: lpjax.sample_sphere(KEY, 1 + t, 3, shape),
    "survival": lambda t, shape: lpjax.sample_survival(KEY, Clayton(t), 2.0, 3, shape),
    "tree": lambda t, shape: lpjax.sample_survival(KEY, Exponential(), tree(t), 4, shape),
    "maxid": lambda t, shape: lpjax.sample_maxid(KEY, Harmonic(1 + t), 2.0, 2, shape),
    "by paper": lambda t, shape: clayton(t, 2.0).sample(KEY, shape, method="paper"),
    "paper vp": lambda t, shape: lpjax.paper.sample_vp(KEY, 1 + t, 5, shape),
    "paper y": lambda t, shape: lpjax.paper.sample_y(KEY, NegativeLogistic(), 1 + t, 3, shape),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.thorough_unless("^(vp|maxid|paper vp)$")
def test_the_papers_objects(name):
    assert_members_draw(DRAWS[name])


LAWS = {
    "vp": lambda t, x: lpjax.vp_cdf(x[..., 0], 1 + t, 4),
    "survival": lambda t, x: lpjax.survival_function(x, Clayton(t), tree(t)),
    "maxid": lambda t, x: lpjax.maxid_cdf(x, Harmonic(1 + t), 2.0),
    "weights": lambda t, x: x * lpjax.vp_weights(1 + t, 4),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.thorough_unless("vp|weights")
def test_the_laws_of_the_papers_objects(name):
    assert_members_give(LAWS[name], points(4, 2, 3))


WITH_DENSITY = [name for name in BATCHES if name not in ("harmonic", "wrapper")]
METHODS = {
    "cdf": (lambda c, u: c.cdf(u), list(BATCHES)),
    "logpdf": (lambda c, u: c.logpdf(u), WITH_DENSITY),
    "logs": (lambda c, u: c.logpdf_from_logs(np.log(u), np.log1p(-u)), ["gumbel", "rotated"]),
    "survival": (lambda c, u: c.survival(u), ["gumbel", "clayton", "nested", "class"]),
    "censored": (lambda c, u: c.logpdf(u, [0, 1, -1]), ["gumbel", "clayton", "galambos"]),
    "rosenblatt": (lambda c, u: c.rosenblatt(u), ["gumbel", "clayton", "nested", "rotated"]),
    "inverse": (lambda c, u: c.inverse_rosenblatt(u), ["gumbel", "clayton", "galambos pair"]),
}


@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method in METHODS for name in METHODS[method][1]]
)
@pytest.mark.thorough_unless("cdf-wrapper|logpdf-(clayton|nested)$|(censored|rosenblatt)-gumbel")
def test_functions_of_points(method, name):
    u = points(BATCHES[name](0.0).dim, 2, 3)
    assert_members_give(lambda t, u: METHODS[method][0](BATCHES[name](t), u), u)


@pytest.mark.thorough
def test_the_survival_function_of_many_columns():
    assert_members_give(lambda t, u: lpjax.GumbelCopula(1 + t, 20).survival(u), points(20, 1, 3))


@pytest.mark.parametrize("shape", [(), (2, 1), (4, 1, 1), (3,), (1, 5, 2, 3)])
@pytest.mark.thorough_unless("shape[02]")
def test_points_broadcast_against_a_batch_of_two_axes(shape):
    theta, p, u = np.array([[0.5], [2.0]]), np.array([1.0, 1.5, 3.0]), points(2, *shape)
    x = (u ** -theta[..., None] - 1) ** p[:, None]
    exact = (1 + x.sum(axis=-1) ** (1 / p)) ** (-1 / theta)
    found = clayton(theta, p, 2).cdf(u)
    assert found.shape == exact.shape
    assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-9)])
@pytest.mark.parametrize("dim", [10, 128, 129, 1000])
@pytest.mark.compile_bound(False)
@pytest.mark.thorough_unless("^10-float32")
def test_a_density_for_each_row_at_the_ends_of_the_range(dim, dtype, tolerance):
    ends = np.array([1, 1 + 2**-20, 1.5, 50], dtype)
    u = np.stack([lpjax.GumbelCopula(p, dim).sample(KEY) for p in ends]).astype(dtype)
    exact = [lpjax.GumbelCopula(p, dim).logpdf(x) for p, x in zip(ends, np.float64(u), strict=True)]
    found = lpjax.GumbelCopula(np.tile(ends, 10), dim).logpdf(np.tile(u, (10, 1)))
    assert found.dtype == dtype
    assert_allclose(found, np.tile(exact, 10), atol=tolerance * dim, equal_nan=False)


@pytest.mark.parametrize("name", [name for name in BATCHES if name not in ("class", "wrapper")])
@pytest.mark.thorough_unless("^(clayton|nested|rotated)$")
def test_tau_and_tail_dependence(name):
    def summaries(copula):
        return np.stack([copula.tau(), *copula.tail_dependence()], axis=-1)

    each = [summaries(BATCHES[name](t)) for t in T]
    assert_allclose(summaries(BATCHES[name](T)), each, atol=1e-9, equal_nan=False)


def test_with_tau():
    assert_allclose(lpjax.GumbelCopula(2.0, 3).with_tau([0, 0.5, 0.75]).p, [1, 2, 4])
    assert_allclose(clayton([0.0, 2.0]).with_tau(0.75).p, [4, 2])
    with pytest.raises(ValueError, match=r"tau\[1\] = 0.25 is outside the range \[0.5, 1\)"):
        clayton([0.0, 2.0]).with_tau(0.25)


@pytest.mark.parametrize("name", ["clayton", "nested", "class"])
def test_the_parameter_maps(name):
    batch = BATCHES[name](0.1 + T / 2)
    free = lpjax.to_unconstrained(batch)
    for j in range(3):
        alone = lpjax.to_unconstrained(batch[j])
        assert_allclose([np.broadcast_to(free[n], 3)[j] for n in alone], list(alone.values()))
    back = lpjax.from_unconstrained(batch[0], free)
    assert_allclose(jax.tree.leaves(back[...]), jax.tree.leaves(batch[...]), rtol=1e-12)


def test_a_shared_parameter_stays_shared_among_unconstrained_numbers():
    free = lpjax.to_unconstrained(clayton(2.0, [1.5, 2.0]))
    assert jax.tree.map(np.shape, free) == {"theta": (), "p": (2,)}


def test_a_link_takes_leading_axes_and_a_batch_of_templates():
    link = lpjax.Link(BATCHES["nested clayton"](0.5), fixed="tree.p")
    z = np.random.default_rng(1).normal(size=(2, 3, link.size))
    z[0, 0] = 0
    batch = link(z)
    assert batch.batch_shape == (2, 3) and batch.is_valid().all()
    assert jax.tree.leaves(batch[0, 0]) == jax.tree.leaves(link.template)
    assert_allclose(jax.tree.leaves(batch[1, 2]), jax.tree.leaves(link(z[1, 2])), rtol=1e-12)
    assert_allclose(link.inverse(batch), z, atol=1e-10)

    link = lpjax.Link(lpjax.GumbelCopula([1.5, 3.0], 2))
    assert link.size == 1 and link(np.zeros(1)).p.tolist() == [1.5, 3.0]
    assert_allclose(link.inverse(link(z[:, :2, :1])), z[:, :2, :1], atol=1e-10)
