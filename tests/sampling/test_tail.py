"""Weighted rows that crowd into a tail."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax import RotatedCopula
from tests.support.boxes import cdf_of, copula_of, log_mass
from tests.support.stats import Z_LIMIT, assert_mean, z_score

pytestmark = pytest.mark.compile_bound

KEY, ROWS = jax.random.key(71), 60_000


def tree(root, middle, inner, other):
    return [root, [3, [middle, [0, [inner, [4, 1]]]], [other, [5, 2]]]]


def assert_has_the_law(model, u, weights, tail, far):
    """Boxes in the middle, and far in the tail each margin and each pair with a column."""
    u, weights, dim = np.asarray(u, float), np.asarray(weights, float), u.shape[1]
    assert np.all((u > 0) & (u < 1)) and np.all((weights > 0) & (weights < 2))
    assert_mean(weights, 1)
    corners = np.random.default_rng(0).uniform(0.5, 1.2, (12, dim)).clip(max=1)
    corners[:, 0] = np.linspace(0.6, 0.95, 12)
    cdf = [float(cdf_of(*model, dim)(list(map(mp.mpf, corner)))) for corner in corners]
    assert_mean(weights[:, None] * np.all(u[:, None] <= corners, axis=2), cdf)
    near = (1 - u if tail == "upper" else u) < far
    assert_mean(weights[:, None] * near, far)
    for other in range(1, dim):
        point, codes = np.ones(dim), np.full(dim, -1)
        point[[0, other]], codes[[0, other]] = (1 - far, 1) if tail == "upper" else (far, -1)
        with mp.workdps(50):
            both = float(mp.exp(log_mass(*model, point, codes)))
        if both > far / 50:
            assert_mean(weights * near[:, 0] * near[:, other], both)


NESTS = [tree(1.3, 1.9, 3.5, 2.4), tree(1, 1, 6, 2)]


@pytest.mark.parametrize(
    ("family", "thetas", "trees", "tail", "dtype"),
    [
        ("clayton", [2.0, 0.0, -0.15, -0.2], NESTS, "upper", "float64"),
        ("clayton", [2.0, -0.15], NESTS, "lower", "float32"),
        ("joe", [1.0, 2.5], [[1, [0, 1, 2]], [2, [0, 1, 2]]], "upper", "float32"),
        ("galambos", [None], [[0.5, [0, 1]], [3, [0, 1]]], "upper", "float64"),
        ("extremal", [None], NESTS, "upper", "float64"),
        ("frank", [0.0, 5.0, 30.0], NESTS, "upper", "float64"),
        ("frank", [-8.0], [[1, [0, 1]], [2, [0, 1]]], "lower", "float32"),
        ("amh", [0.0, 0.9], NESTS, "lower", "float64"),
    ],
)
@pytest.mark.thorough_unless("clayton.*upper|galambos")
def test_the_weighted_law_is_the_copulas(family, thetas, trees, tail, dtype):
    far = 1e-4 if (tail, dtype) == ("upper", "float32") else 1e-7
    for model in ((family, theta, nest) for theta in thetas for nest in trees):
        drawn = copula_of(*model).sample_tail(KEY, ROWS, tail=tail, depth=far / 100, dtype=dtype)
        assert drawn[0].dtype == drawn[1].dtype == dtype
        assert_has_the_law(model, *drawn, tail, far)


def test_the_check_rejects_a_p_that_is_a_twentieth_off():
    drawn = copula_of("clayton", 2.0, tree(1.365, 1.9, 3.5, 2.4)).sample_tail(KEY, ROWS)
    with pytest.raises(AssertionError):
        assert_has_the_law(("clayton", 2.0, NESTS[0]), *drawn, "upper", 1e-7)


# From Arbenz, Embrechts and Puccetti (2011).
@pytest.mark.parametrize(
    ("dim", "theta", "published"),
    [
        (2, 1.2, {1e2: 0.983690398913354, 1e4: 0.999748719229367, 1e6: 0.999996018908404}),
        (3, 0.4, {1e2: 0.983659549676444, 1e4: 0.999748708770280, 1e6: 0.999996018515584}),
        (5, 0.3, {1e2: 0.983253494805448, 1e3: 0.997930730055234, 1e4: 0.999739803851201}),
    ],
)
@pytest.mark.thorough_unless("^5")
@pytest.mark.compile_bound(False)
def test_published_probabilities_of_a_sum(dim, theta, published):
    copula = copula_of("clayton", theta, [1, list(range(dim))])
    u, weights = map(np.asarray, copula.sample_tail(KEY, 400_000))
    sums = np.sum((1 - u) ** (-1 / np.array([0.9, 1.8, 2.6, 3.3, 4])[:dim]) - 1, axis=1)
    estimates = weights[:, None] * (sums[:, None] > list(published))
    tails = 1 - np.array(list(published.values()))
    assert z_score(estimates, tails) < 3 < Z_LIMIT < z_score(estimates, 1.05 * tails)


def test_float32_reaches_the_far_upper_tail_through_a_rotation():
    copula = RotatedCopula(lpjax.GumbelCopula(2.0, 3), [0, 1])
    v, weights = copula.sample_tail(KEY, ROWS, tail="lower", depth=1e-25, dtype="float32")
    assert_mean(1e20 * weights * (v[:, :2].max(axis=1) < 1e-20), 2 - 2**0.5)
    assert_mean(1e20 * weights * (v[:, 2] < 1e-20), 1)


@pytest.mark.slow
def test_rows_depend_on_their_index_alone():
    copula = lpjax.GumbelCopula(2.0, 3)
    whole = np.column_stack(copula.sample_tail(KEY, 20_000, start=2**40))
    rows, weights = copula.sample_tail(KEY, (4, 5), start=2**40 + 19_000)
    assert rows.shape == (4, 5, 3) and weights.shape == (4, 5)
    np.testing.assert_allclose(rows.reshape(20, 3), whole[19_000:19_020, :3], rtol=1e-10)
    mesh = jax.make_mesh((4,), ("rows",))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    split = copula.sample_tail(KEY, 40, start=2**40, out_sharding=sharding)
    assert all(len(part.addressable_shards[0].data) == 10 for part in split)
    np.testing.assert_allclose(np.column_stack(split), whole[:40], rtol=1e-10)

    def weights_at(p, depth):
        return lpjax.GumbelCopula(p, 3).sample_tail(KEY, 5, depth=depth, start=2**40)[1]

    batch = jax.jit(jax.vmap(weights_at))(np.array([2, 0.5, 2]), np.array([1e-9, 1e-9, 1e-20]))
    np.testing.assert_allclose(batch, [whole[:5, 3], np.full(5, np.nan), np.full(5, np.nan)], 1e-10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dtype": "float32"}, "depth = 1e-09 .* float32 .* RotatedCopula"),
        ({"depth": 1e-17}, "depth = 1e-17"),
        ({"depth": 1e-35, "tail": "lower", "dtype": "float32"}, "lower tail"),
        ({"depth": 2}, "to 1"),
        ({"depth": np.nan}, "depth = nan"),
        ({"tail": "both"}, "'upper' or 'lower'"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        lpjax.GumbelCopula(2.0, 2).sample_tail(KEY, 3, **options)


def test_laws_without_conditionals_are_refused():
    for copula in (lpjax.GalambosCopula(2.0, 3), lpjax.GumbelCopula(2.0, 1001)):
        with pytest.raises(lpjax.NotApplicableError, match="sample_tail"):
            copula.sample_tail(KEY, 3)


def test_at_p_one_the_derivative_in_p_is_nan():
    def mean(copula):
        u, weights = copula.sample_tail(KEY, 100)
        return jnp.mean(weights * u.max(axis=1))

    gradient = jax.jit(jax.grad(mean))
    assert np.isnan(gradient(lpjax.GumbelCopula(1.0, 2)).p)
    assert np.isfinite(gradient(lpjax.GumbelCopula(1.001, 2)).p)
