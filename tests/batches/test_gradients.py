"""Each member's gradient, against the derivative of its own exact expectation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpjax
from lpjax import Nest
from lpjax.generators import Clayton, Exponential, Frank, Joe
from tests.support import laws
from tests.support.batches import BATCHES, T, clayton
from tests.support.cases import Case
from tests.support.derivatives import derivative, exact_spread_gradient, spread
from tests.support.stats import Z_LIMIT, z_score

KEY = jax.random.key(7)
COPIES = 100_000


def assert_unbiased(estimates, exact):
    """Estimates along the first axis. A tenth more than the exact value must be rejected."""
    for column, value in zip(np.asarray(estimates).T, exact, strict=True):
        assert z_score(column, value) < Z_LIMIT < z_score(column, 1.1 * value)


@pytest.mark.parametrize(
    "cases",
    [
        [Case("gumbel", None, p, 4) for p in (1.5, 3.0)],
        [Case("clayton", theta, p, 4) for theta, p in ((-0.2, 2.0), (2.0, 1.5), (0.5, 3.0))],
        [Case("frank", theta, 2.0, 4) for theta in (1.0, 5.0)],
        [Case("galambos", None, p, 4) for p in (1.0, 2.5)],
    ],
    ids=lambda cases: cases[0].family,
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough_unless("float32-clayton")
@pytest.mark.slow
def test_one_row_for_each_member(cases, dtype):
    members = [case.copula() for case in cases]
    batch = jax.tree.map(lambda *x: np.tile(np.array(x, dtype), (COPIES, 1)), *members)
    gradient = jax.jit(jax.grad(lambda c: c.sample(KEY, dtype=dtype).var(-1, ddof=1).sum()))(batch)
    exact = np.array(list(map(exact_spread_gradient, cases))).T
    for estimates, values in zip(jax.tree.leaves(gradient), exact, strict=True):
        assert_unbiased(estimates, values)


@pytest.mark.parametrize("way", ["broadcasting", "vmap"])
@pytest.mark.thorough_unless("broadcasting")
@pytest.mark.slow
def test_the_powers_of_a_tree(way):
    def total(p):
        def build(p):
            nests = [Nest(p[..., 1], [0, 1]), Nest(4.0, [2, 3])]
            return lpjax.NestedCopula(Exponential(), Nest(p[..., 0], nests))

        if way == "vmap":
            u = jax.vmap(lambda x, key: build(x).sample(key))(p, jax.random.split(KEY, len(p)))
        else:
            u = build(p).sample(KEY)
        return jnp.sum((u[:, 0] - u[:, 1]) ** 2 + (u[:, 0] - u[:, 2]) ** 2) / 2

    powers = np.array([[1.3, 2.0], [2.0, 3.5]])
    moment = functools.partial(laws.product_moment, "gumbel", None, dim=2)
    exact = [-derivative(moment, p) for p in powers.ravel()]
    assert_unbiased(jax.jit(jax.grad(total))(np.tile(powers, (COPIES, 1))).reshape(-1, 4), exact)


@pytest.mark.parametrize("n", [100, 6000], ids=["at once", "in blocks"])
@pytest.mark.thorough_unless("once")
def test_expectation_serves_p_at_one_beside_others(n):
    cases = [Case("gumbel", None, p, 4) for p in (1.0, 2.0)]
    batch = lpjax.GumbelCopula(
        np.tile([case.p for case in cases], (1000 if n == 100 else 100, 1)), 4
    )
    mean = functools.partial(lpjax.expectation, KEY, spread, n=n)
    values, derivatives = jax.jvp(mean, (batch,), (jax.tree.map(jnp.ones_like, batch),))
    assert_unbiased(values, [1 / 3 - case.product_moment() for case in cases])
    assert_unbiased(derivatives, [exact_spread_gradient(case)[0] for case in cases])


@pytest.mark.parametrize(
    ("family", "thetas"),
    [(Frank, [0.01, 0.5, 2.0, 2.01, 8.0]), (Clayton, [-0.01, 0.0, 5.0]), (Joe, [1, 1.001, 3.0])],
    ids=["frank", "clayton", "joe"],
)
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("clayton")
@pytest.mark.slow
def test_at_p_of_one_a_member_is_refused_where_it_is_alone(family, thetas):
    @jax.jit
    @jax.grad
    def gradient(values):
        copula = lpjax.OuterPowerCopula(family(values[0]), values[1], 60)
        return copula.sample(KEY).sum()

    values = np.array([np.tile(thetas, 2), np.repeat([1, 1.5], len(thetas))])
    alone = np.isnan([gradient(member) for member in values.T]).T
    assert alone.any() and not alone[:, len(thetas) :].any()
    assert np.isnan(gradient(values)).tolist() == alone.tolist()


@pytest.mark.parametrize("name", ["gumbel", "clayton", "nested", "nested clayton"])
@pytest.mark.compile_bound
@pytest.mark.thorough_unless("gumbel")
def test_two_derivatives_of_a_density_match_its_differences(name):
    u, t, step = np.linspace(0.5, 0.9, BATCHES[name](0.0).dim), 0.01 + 0.9 * T, 1e-4

    def logpdf(t):
        return BATCHES[name](t).logpdf(u)

    first = jax.grad(lambda t: logpdf(t).sum())
    found = jax.jit(lambda t: jax.jvp(first, (t,), (jnp.ones(3),)))(t)
    below, here, above = (logpdf(t + shift) for shift in (-step, 0, step))
    assert_allclose(found[0], (above - below) / (2 * step), rtol=1e-5)
    assert_allclose(found[1], (above - 2 * here + below) / step**2, rtol=1e-4, atol=2e-6)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_shared_parameter_gets_the_sum_of_the_members_gradients():
    gradient = jax.jit(jax.grad(lambda c: c.sample(KEY, 5).sum()))
    shared = clayton(2.0, [1.5, 2.0, 3.0])
    assert_allclose(gradient(shared).generator.theta, gradient(shared[...]).generator.theta.sum())


@pytest.mark.parametrize("work", ["sample", "cdf"])
@pytest.mark.compile_bound
@pytest.mark.slow
def test_the_order_of_grad_jit_and_vmap_does_not_matter(work):
    """As many members as rows, so that a mix-up of the two axes would keep every shape."""
    p, weights = np.linspace(1.5, 3, 33), np.random.default_rng(0).uniform(size=(33, 33, 2))

    def one(p):
        copula = lpjax.GumbelCopula(p, 2)
        return copula.sample(KEY, 33) if work == "sample" else copula.cdf(weights[0])[:, None]

    inside = jax.grad(lambda p: jnp.sum(weights * jax.jit(jax.vmap(one))(p)))(p)
    outside = jax.vmap(jax.grad(lambda p, own: jnp.sum(own * one(p))))(p, weights)
    assert_allclose(inside, outside, rtol=1e-10)


@pytest.mark.slow
def test_a_batch_and_its_gradient_are_the_same_without_jit():
    def moment(p):
        return jnp.mean(lpjax.GumbelCopula(p, 2).sample(KEY, 40) ** 2)

    both, p = jax.value_and_grad(moment), jnp.array([1.5, 3.0])
    with jax.disable_jit():
        found = both(p)
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-9), found, both(p))
