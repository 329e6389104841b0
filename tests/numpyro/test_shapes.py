"""Batches, `scan` and supports of the NumPyro distributions."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import lpjax
from lpjax.generators import FromFunction
from tests.support.laws import gumbel_logpdf

numpyro = pytest.importorskip("numpyro")
from numpyro import distributions as dist  # noqa: E402
from numpyro import handlers  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402
from numpyro.distributions.transforms import AffineTransform, biject_to  # noqa: E402
from numpyro.infer.util import initialize_model, log_density  # noqa: E402

from lpjax.numpyro import CopulaDistribution, JointDistribution  # noqa: E402

KEY = jax.random.key(3)
GUMBEL = lpjax.GumbelCopula(2, 2)
POWERS = np.array([1.2, 2.0, 3.5])
# As many steps as rows, so that a mix-up of the two axes changes the value and not the shape.
U = np.random.default_rng(0).uniform(0.05, 0.95, (3, 3, 2))


def joint_of(p):
    return JointDistribution(lpjax.GumbelCopula(p, 2), [dist.Uniform(0, p), dist.Exponential(2.0)])


def joint_logpdf(x, p):
    u = np.stack([x[..., 0] / p, -np.expm1(-2 * x[..., 1])], axis=-1)
    return gumbel_logpdf(u, p) - np.log(p) + np.log(2) - 2 * x[..., 1]


@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda p: CopulaDistribution(lpjax.GumbelCopula(p, 2)), gumbel_logpdf),
        (joint_of, joint_logpdf),
    ],
    ids=["copula", "joint"],
)
@pytest.mark.slow
def test_a_plate_inside_scan(make, exact, varies):
    def step(_, inputs):
        with numpyro.plate("rows", 3):
            return None, numpyro.sample("x", make(inputs[0] if varies else 2.0), obs=inputs[1])

    total, trace = log_density(lambda: scan(step, None, (POWERS, U)), (), {}, {})
    expected = exact(U, POWERS[:, None] if varies else 2)
    assert trace["x"]["fn"].batch_shape == (3, 3)
    np.testing.assert_allclose(trace["x"]["fn"].log_prob(U), expected, 1e-10)
    np.testing.assert_allclose(total, expected.sum(), 1e-10)


@pytest.mark.slow
def test_a_latent_site_inside_scan_follows_a_latent_bound():
    def model():
        top = numpyro.sample("top", dist.Uniform(1, 3))
        return scan(lambda _, p: (None, numpyro.sample("x", joint_of(top * p))), None, POWERS)[1]

    start = {"top": 2.5, "x": jnp.array(U[0])}
    info = initialize_model(KEY, model, init_strategy=numpyro.infer.init_to_value(values=start))
    free = {"top": jnp.zeros(()), "x": jnp.zeros((3, 2))}
    np.testing.assert_allclose(info.postprocess_fn(free)["x"], np.stack([POWERS, np.ones(3)], -1))

    def potential(z):
        share, shares, logs = stats.logistic.cdf(z[0]), stats.logistic.cdf(z[1::2]), z[2::2]
        p = (1 + 2 * share) * POWERS
        log_jacobian = np.log(2 * share * (1 - share)) + np.sum(np.log(p * shares * (1 - shares)))
        log_density = joint_logpdf(np.stack([p * shares, np.exp(logs)], -1), p).sum() - np.log(2)
        return -(log_density + log_jacobian + logs.sum())

    z, energy, gradient = (ravel_pytree(part)[0] for part in info.param_info)
    np.testing.assert_allclose(energy, potential(z))
    exact = [(potential(z + step) - potential(z - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(gradient, exact, 1e-6)


@pytest.mark.slow
def test_stacking_and_slicing_change_the_batch_shape():
    def make(p):
        margins = dist.Uniform(0, p * jnp.array([1.0, 4.0]))
        return JointDistribution(lpjax.GumbelCopula(p, 2), margins).expand((3,))

    stacked = jax.vmap(make)(POWERS)
    tops = POWERS[:, None, None] * [1, 4]
    exact = gumbel_logpdf(U / tops, POWERS[:, None]) - np.log(tops).sum(axis=-1)
    assert stacked.batch_shape == (3, 3)
    np.testing.assert_allclose(stacked.log_prob(U), exact, 1e-10)
    np.testing.assert_allclose(biject_to(stacked.support)(0 * U), tops / 2 + 0 * U)
    np.testing.assert_allclose(stacked.sample(KEY, (500,)).max(axis=0), tops + 0 * U, 0.03)
    assert jax.tree.map(lambda leaf: leaf[1], stacked).batch_shape == (3,)

    copulas = jax.vmap(lambda p: lpjax.GumbelCopula(p, 2))(POWERS)
    batch = JointDistribution(copulas, [dist.Exponential(POWERS)] * 2).expand((5, 3))
    assert jax.tree.map(lambda leaf: leaf[:2], batch).batch_shape == (5, 2)
    assert jax.tree.map(lambda leaf: leaf[0], batch).batch_shape == (5,)


@pytest.mark.parametrize(
    ("name", "stored"),
    [(b"_distributions\nExpanded", b"_stacks\nExpanded"), (b"BoxConstraint", b"Box")],
    ids=["expanded", "support"],
)
def test_a_pickle_opens_with_the_names_of_an_earlier_release(name, stored):
    expanded = joint_of(2.0).expand((3,))
    text = pickle.dumps((expanded, expanded.support), protocol=2)
    assert name in text
    again, support = pickle.loads(text.replace(name, stored))
    assert again.batch_shape == (3,)
    np.testing.assert_array_equal(support.upper_bound, [[2, np.inf]])


def test_an_array_of_params_is_not_a_batch():
    generator = FromFunction(lambda x, rates: jnp.exp(-rates.sum() * x), (jnp.ones(3),))
    one = jax.eval_shape(lambda: CopulaDistribution(lpjax.OuterPowerCopula(generator, 2, 2)))
    assert one.batch_shape == ()
    assert jax.tree.map(lambda leaf: np.ones((4, *leaf.shape)), one).batch_shape == (4,)


def test_a_plate_draws_the_rows_of_the_copula():
    def model():
        with numpyro.plate("rows", 3):
            return numpyro.sample("u", CopulaDistribution(GUMBEL), rng_key=KEY)

    np.testing.assert_array_equal(handlers.trace(model)(), GUMBEL.sample(KEY, 3))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["arrays", "tracers"])
@pytest.mark.slow
def test_each_coordinate_has_its_own_support(wrap):
    def support(top):
        decreasing = dist.TransformedDistribution(dist.Exponential(), AffineTransform(1, -top[0]))
        margins = [dist.Uniform(0, top[0]), dist.Uniform(0, top[1]), dist.Gamma(2), dist.Normal()]
        return JointDistribution(lpjax.GumbelCopula(2, 5), [*margins, decreasing]).support

    box = wrap(support)(jnp.array([2.0, 2.0]))
    inside = np.array([2, 0, 9, -9, -9.0])
    outside = np.where(np.eye(5), [2.1, -0.1, 0, np.inf, 1.1], inside)
    assert box(inside) and not box(outside).any()
    transform, free = biject_to(box), jnp.array([-2, 3, 0.5, -4, 1])
    y = transform(free)
    np.testing.assert_allclose(y, [*2 * stats.logistic.cdf([-2, 3]), np.e**0.5, -4, 1 - 1 / np.e])
    np.testing.assert_allclose(transform.inv(y), free)
    np.testing.assert_allclose(
        transform.log_abs_det_jacobian(free, y), np.linalg.slogdet(jax.jacrev(transform)(free))[1]
    )


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda p: CopulaDistribution(lpjax.GumbelCopula(p, 2)), gumbel_logpdf),
        (joint_of, joint_logpdf),
    ],
    ids=["copula", "joint"],
)
@pytest.mark.slow
def test_a_bad_row_affects_no_other(make, exact):
    rows = np.array([[0.3, 0.6], [2.5, 0.5], [0.5, -1], [0, 0.5], [0.5, np.inf], [np.nan, 7]])
    expected = [exact(rows[0], 2), *[-np.inf] * 4, np.nan]
    with pytest.warns(UserWarning, match="Out-of-support"):
        np.testing.assert_allclose(make(2.0).log_prob(rows), expected)

    def first(p, rows):
        values = make(p).log_prob(rows)
        return values[0], values

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        (by_p, by_rows), values = jax.jit(jax.grad(first, (0, 1), has_aux=True))(2.0, rows)
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(by_p, (exact(rows[0], 2.00001) - exact(rows[0], 1.99999)) / 2e-5)
    np.testing.assert_array_equal(by_rows[1:], 0)


def test_validation_warns_outside_the_support_and_changes_no_value():
    copula, rows = lpjax.GumbelCopula(2.0, 2), np.array([[0.5, 1.5], [0.5, np.nan]])
    with pytest.warns(UserWarning, match="Out-of-support"):
        checked = CopulaDistribution(copula, validate_args=True).log_prob(rows)
    with warnings.catch_warnings(action="error"):
        unchecked = CopulaDistribution(copula, validate_args=False).log_prob(rows)
    np.testing.assert_array_equal([checked, unchecked], [[-np.inf, np.nan]] * 2)
