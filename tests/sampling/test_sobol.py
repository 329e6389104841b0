"""Quasi-random rows, and the smooth map behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.stats import qmc

import lpjax
from lpjax import Nest
from lpjax._numerics import sobol
from lpjax._numerics.random import Stream, to_uniform
from lpjax.generators import Clayton, Exponential, Frank
from tests.support import laws
from tests.support.cases import Case
from tests.support.derivatives import exact_spread_gradient, spread
from tests.support.stats import Z_LIMIT, assert_conforms, assert_distribution, z_score

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(3)
GUMBEL = lpjax.GumbelCopula(2.0, 4)


@pytest.mark.quick
def test_the_direction_numbers_give_scipys_points():
    numbers = sobol._reversed_bits(sobol.direction_numbers(300)) / 2**32
    # SciPy's points are in Gray's order, where point 2^(k + 1) - 1 is the k-th direction number.
    points = qmc.Sobol(300, scramble=False).random(1024)
    assert numbers[:10].tolist() == points[2 ** np.arange(1, 11) - 1].tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_scramble_keeps_the_net_and_makes_each_point_uniform(dtype):
    seeds = Stream.from_key(KEY, np.dtype(dtype)).split(np.arange(2000)[:, None])
    index = jnp.arange(256, dtype=np.uint32)[None] + np.uint32(2**32 - 256)
    u = np.asarray(jax.jit(lambda: to_uniform(sobol.sobol_bits(seeds, index, 3)))(), float)
    cells = np.floor(16 * u[0, 7]) * 16 + np.floor(16 * u[1, 7])
    assert sorted(cells) == sorted(np.floor(256 * u[2, 7])) == list(range(256))
    assert_distribution(u[2, :, 0], "uniform")
    assert z_score((u[0, :, 0] - 0.5) * (u[1, :, 0] - 0.5), 0) < Z_LIMIT


CASES = [
    Case("gumbel", None, 2.0, 4),
    Case("gumbel", None, 1.0, 200),
    Case("clayton", -0.3, 1.5, 4),
    Case("clayton", -1 / 3, 2.0, 4),
    Case("clayton", 20.0, 1.0, 4),
    Case("frank", -4.0, 1.0, 2),
    Case("joe", 3.0, 1.5, 4),
    Case("amh", 0.9, 1.0, 4),
    Case("extremal", None, 1.5, 4),
]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough_unless("float32-clayton")
def test_independent_uniforms_give_the_law(case, dtype):
    copula = case.copula()
    u = copula.transform(np.random.default_rng(0).random((10_000, copula.noise_dim), dtype))
    assert u.dtype == dtype
    assert_conforms(u, case.cdf, case.tau())


@pytest.mark.parametrize(("family", "theta"), [("gumbel", None), ("clayton", -0.2), ("frank", 3.0)])
@pytest.mark.thorough_unless("gumbel")
@pytest.mark.slow
def test_each_pair_of_a_flipped_tree_has_its_law(family, theta):
    generator = {"clayton": Clayton, "frank": Frank}[family](theta) if theta else Exponential()
    inner = lpjax.NestedCopula(generator, Nest(1.2, [0, Nest(2.0, [1, Nest(4.0, [2, 3])])]))
    copula = lpjax.RotatedCopula(inner, [3])
    u = np.array(copula.sample(KEY, 2**14, method="sobol"))
    u[:, 3] = 1 - u[:, 3]
    assert copula.noise_dim == 9
    for column, p in enumerate((1.2, 2.0, 4.0)):
        # Plain rows would have a standard error of 2e-3.
        exact = laws.product_moment(family, theta, p, 4)
        assert abs(np.mean(u[:, column] * u[:, 3]) - exact) < 5e-4


@pytest.mark.compile_bound(False)
@pytest.mark.slow
def test_means_are_unbiased_and_far_more_precise():
    def mean(key, method):
        return GUMBEL.sample(key, 1024, method=method).max(axis=1).mean()

    plain, even = (
        [mean(k, method) for k in jax.random.split(KEY, 50)] for method in ("auto", "sobol")
    )
    assert z_score(even, 2 / 3) < Z_LIMIT and np.var(plain) > 100 * np.var(even)
    rows = GUMBEL.sample(KEY, 1024, method="sobol")
    assert_allclose(GUMBEL.sample(KEY, 1024, start=7, method="sobol")[:-7], rows[7:], rtol=1e-9)
    assert_allclose(
        lpjax.expectation(KEY, jnp.max, GUMBEL, 1024, method="sobol"), rows.max(1).mean()
    )


@pytest.mark.parametrize("case", [CASES[0], Case("clayton", 1.0, 1.5, 4), CASES[6]], ids=str)
@pytest.mark.thorough_unless("gumbel")
@pytest.mark.slow
def test_a_gradient_is_that_of_the_mean_and_of_the_number_returned(case):
    @jax.jit
    def mean(copula):
        return lpjax.expectation(KEY, spread, copula, 4096, method="sobol")

    gradient = jax.grad(mean)(case.copula())
    assert_allclose(jax.tree.leaves(gradient), exact_spread_gradient(case), rtol=0.02)
    moved = [jax.tree.map(lambda x, h=h: x + h, case.copula()) for h in (1e-4, -1e-4)]
    assert_allclose(sum(jax.tree.leaves(gradient)), (mean(moved[0]) - mean(moved[1])) / 2e-4, 1e-5)


@pytest.mark.thorough
def test_the_map_has_two_derivatives():
    def rows(v, root, inner):
        tree = Nest(root, [0, Nest(inner, [1, 2])])
        return lpjax.NestedCopula(Exponential(), tree).transform(v)

    v = np.random.default_rng(1).uniform(0.1, 0.9, (4, 6))
    check_grads(jax.jit(rows), (v, 1.5, 3.0), order=2, modes=["fwd"])


@pytest.mark.thorough
def test_a_biased_derivative_is_nan():
    v = np.full(21, 0.5)
    assert np.isnan(jax.grad(lambda p: lpjax.GumbelCopula(p, 20).transform(v).sum())(1.0))


@pytest.mark.thorough
def test_each_member_of_a_batch_has_even_points():
    p = np.array([1.0, 2.0, 2.0, 4.0])
    u = lpjax.GumbelCopula(p, 4).sample(KEY, 1024, method="sobol")
    assert_allclose(u.max(axis=2).mean(axis=0), 1 / (1 + 4 ** (-1 / p)), atol=2e-3)
    assert not np.allclose(u[:, 1], u[:, 2])


def test_the_edges_of_the_cube_give_rows_inside():
    v = np.array([[0.0] * 5, [1.0] * 5, [0, 1, 0, 1, 0.5], [0.5, np.nan, 0.5, 0.5, 0.5]])
    u = GUMBEL.transform(v)
    assert np.all((u[:3] > 0) & (u[:3] < 1)) and np.isnan(u[3]).all()
    assert u[0].max() < 1e-100 and u[1].min() > 1 - 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpjax.GalambosCopula(1.0, 2).sample(KEY, method="sobol"), "no smooth map"),
        (lambda: lpjax.GumbelCopula(2.0, 10_001).sample(KEY, method="sobol"), "up to 10000"),
        (lambda: lpjax.OuterPowerCopula(Frank(1.0), 2.0, 1001).noise_dim, "up to 1000 "),
        (
            lambda: (
                lpjax.NestedCopula(Clayton(-1e-3), Nest(1, [0, Nest(2, range(1, 501))])).noise_dim
            ),
            "500",
        ),
        (lambda: GUMBEL.sample(KEY, 2, start=2**32 - 1, method="sobol"), "end at 4294967296"),
        (lambda: GUMBEL.transform(np.zeros(4)), "length 5"),
    ],
)
def test_what_it_cannot_serve_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
