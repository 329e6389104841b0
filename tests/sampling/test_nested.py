"""Draws of nested and rotated copulas, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax import Nest, NestedCopula, RotatedCopula
from lpjax.generators import Clayton, Exponential, Extremal, FromFunction
from tests.support import exact, laws
from tests.support.cases import Case
from tests.support.nests import DIM, PAIRS, POWERS, NestedCase, flipped_cdf, norm, tree
from tests.support.stats import (
    Z_LIMIT,
    assert_conforms,
    assert_distribution,
    assert_frequency,
    departures,
    z_of_frequency,
)

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(61)
ROWS = 40_000
LEVEL = (1.0, 1.0, 2.0, 1.0)
THETAS = {
    "gumbel": [None],
    "extremal": [None],
    "clayton": [2.0, 0.0, -0.1, -0.2],
    "frank": [5.0, 0.0],
    "joe": [2.5, 1.0],
    "amh": [0.9],
}


def worst_departure(u, cdf):
    points = np.random.default_rng(0).uniform(0.3, 1, (12, DIM))
    points = [*points, *(np.full(DIM, level) for level in (0.1, 0.5, 0.97))]
    points += [np.where(np.isin(np.arange(DIM), pair), 0.5, 1) for pair in PAIRS]
    return max(z_of_frequency(np.all(u <= point, axis=1), cdf(point)) for point in points)


def assert_has_the_law(u, case, flip=()):
    u, cdf = np.asarray(u, float), flipped_cdf(case.cdf, flip)
    assert worst_departure(u, cdf) < Z_LIMIT
    # The conformance suite takes the last columns, and the tau of the first and the last.
    sign = (-1) ** ((0 in flip) + (DIM - 1 in flip))
    tau = sign * laws.tau(case.family, case.theta, case.power(0, DIM - 1), DIM)
    assert_conforms(u, lambda last: cdf(np.append(np.ones(DIM - len(last)), last)), tau)


@pytest.mark.parametrize(
    ("family", "method", "dtype"),
    [(family, "auto", "float32") for family in THETAS]
    + [
        ("clayton", "auto", "float64"),
        ("clayton", "paper", "float32"),
        ("joe", "paper", "float64"),
    ],
)
@pytest.mark.thorough_unless("(gumbel|clayton|frank)-auto-float32")
def test_law(family, method, dtype):
    cases = [NestedCase(family, theta) for theta in THETAS[family]]
    for case in [*cases, cases[-1]._replace(powers=LEVEL)]:
        u = case.copula().sample(KEY, ROWS, method=method, dtype=dtype)
        assert (u.shape, u.dtype) == ((ROWS, DIM), dtype)
        assert_has_the_law(u, case)


def test_the_checks_reject_an_inner_p_off_by_a_tenth():
    case = NestedCase("gumbel", None)
    u = case._replace(powers=(1.3, 2.09, 3.5, 2.4)).copula().sample(KEY, ROWS, dtype="float32")
    assert max(departures(u[:, :2], *flat_law(case, 0, 1)).values()) > Z_LIMIT


def flat_law(case, i, j):
    flat = Case(case.family, case.theta, case.power(i, j), DIM)
    return flat.cdf, flat.tau()


@pytest.mark.parametrize("theta", [2.0, -0.2])
def test_each_pair_has_the_flat_copula_of_its_smallest_nest(theta):
    case = NestedCase("clayton", theta)
    u = np.asarray(case.copula().sample(KEY, ROWS, dtype="float32"))
    for pair in [(0, 1), (1, 4), (2, 5), (3, 4), (1, 2)]:
        assert_conforms(u[:, pair], *flat_law(case, *pair))


@pytest.mark.thorough
def test_a_generator_of_ones_own():
    generator = FromFunction(lambda x, theta: (1 + theta * x) ** (-1 / theta), (2.0,))
    u = NestedCopula(generator, tree(*POWERS)).sample(KEY, 10_000)
    assert_has_the_law(u, NestedCase("clayton", 2.0))


@pytest.mark.slow
def test_the_survival_function_is_phi_of_the_nested_norm():
    nest = tree(*POWERS)
    z = np.asarray(lpjax.sample_survival(KEY, Extremal(), nest, DIM, ROWS))
    assert norm(nest, z.T).max() <= 1 + 1e-12
    for point in np.random.default_rng(0).uniform(0, 0.15, (8, DIM)):
        chance = (1 - norm(nest, point)) ** (DIM - 1)
        assert_frequency(np.all(z > point, axis=1), chance)
    np.testing.assert_allclose(lpjax.survival_function(point, Extremal(), nest), chance, 1e-12)


@pytest.mark.parametrize("family", ["gumbel", "clayton"])
@pytest.mark.thorough_unless("gumbel")
def test_a_row_depends_on_its_index_alone(family):
    start = 2**32 - 9
    for model in (NestedCase(family, theta).copula() for theta in THETAS[family]):
        whole = model.sample(KEY, ROWS, dtype="float64", start=start)
        part = model.sample(KEY, (2, 5), dtype="float64", start=start + 5)
        np.testing.assert_allclose(part.reshape(10, DIM), whole[5:15], rtol=1e-11)


def chain(depth):
    nest = Nest(1 + depth / 20, [0, 1])
    for level in range(2, depth + 1):
        nest = Nest(1 + (depth + 1 - level) / 20, [nest, level])
    return nest


@pytest.mark.parametrize(
    ("family", "theta", "nest", "pairs"),
    [
        ("gumbel", None, chain(100), {(0, 1): 6.0, (0, 50): 3.55, (7, 100): 1.05}),
        ("clayton", -0.02, chain(32), {(0, 1): 2.6, (3, 32): 1.05}),
        (
            "extremal",
            None,
            Nest(1.2, [Nest(2 + k, range(k, 501, 3)) for k in range(3)]),
            {(0, 498): 2, (2, 500): 4, (0, 1): 1.2},
        ),
    ],
    ids=["the deepest tree", "wide rows without a frailty", "past the weights"],
)
@pytest.mark.thorough_unless("deepest")
def test_large_trees(family, theta, nest, pairs):
    values = {} if theta is None else {"theta": theta}
    copula = lpjax.families.FAMILIES[family].nest(nest, **values)
    u = np.asarray(copula.sample(KEY, 4000, dtype="float32"))
    for pair, p in pairs.items():
        flat = Case(family, theta, p, copula.dim)
        assert_conforms(u[:, pair], flat.cdf, flat.tau())


def test_the_most_columns_in_a_thousand_nests():
    nest = Nest(1.5, [Nest(2 + k / 500, range(k, 10_000, 1000)) for k in range(1000)])
    u = np.asarray(NestedCopula(Exponential(), nest).sample(KEY, 1000, dtype="float32"))
    for pair, p in {(0, 9000): 2, (999, 9999): 3.998, (0, 9999): 1.5}.items():
        flat = Case("gumbel", None, p, 2)
        assert_conforms(u[:, pair], flat.cdf, flat.tau())


@pytest.mark.parametrize("flip", [(0, 4), tuple(range(DIM))], ids=str)
@pytest.mark.parametrize("family", ["gumbel", "clayton"])
@pytest.mark.thorough_unless("gumbel.*0, 4")
@pytest.mark.compile_bound(False)
def test_rotated_law(family, flip):
    for case in (NestedCase(family, theta) for theta in THETAS[family][::2]):
        u = RotatedCopula(case.copula(), flip).sample(KEY, ROWS, dtype="float32")
        assert_has_the_law(u, case, flip)


@pytest.mark.parametrize("family", [*THETAS, "galambos", "harmonic"])
@pytest.mark.thorough_unless("clayton|galambos")
@pytest.mark.slow
def test_rotated_rows_keep_their_digits_near_zero(family):
    """The law of 1 - u is right on a grid far finer than that of float32 near 1."""
    parameter = {"harmonic": 1.125, "galambos": None}.get(family, THETAS.get(family, [0])[0])
    copula = Case(family, parameter, 1.5, 3).copula()
    v = np.asarray(RotatedCopula(copula, [0, 2]).sample(KEY, ROWS, dtype="float32"), float)
    u = np.asarray(copula.sample(KEY, ROWS, dtype="float32"), float)
    np.testing.assert_allclose(v, np.where([True, False, True], 1 - u, u), atol=3e-6)
    small = v[:, 0][v[:, 0] < 1e-2]
    assert_distribution(small * 1e2, "uniform")
    assert np.mean(small * 2**24 % 1 != 0) > 0.9


@pytest.mark.parametrize("family", THETAS)
def test_a_complement_has_its_relative_precision_in_float32(family):
    theta = THETAS[family][0]
    generator = Case(family, theta, 1.0, 3).copula().generator
    x = np.float32([1e-30, 1e-12, 1e-4, 0.3])
    with exact.mp.workdps(80):
        phi, _ = exact.generator(family, theta, 3)
        scale = 2 if family == "extremal" else 1  # `exact` writes it as Clayton's generator.
        expected = [float(1 - phi(scale * exact.mp.mpf(float(value)))) for value in x]
    with jax.enable_x64(False):
        single = jax.tree.map(np.float32, generator)
        np.testing.assert_allclose(single.complement(jnp.log(x), 3), expected, rtol=2e-5)


def test_an_invalid_traced_tree_gives_nan():
    draw = jax.jit(lambda p: NestedCopula(Exponential(), tree(*p)).sample(KEY, 3))
    assert np.isfinite(draw(np.array(POWERS))).all()
    assert np.isnan(draw(np.array([1.3, 1.9, 1.8, 2.4]))).all()


@pytest.mark.thorough
def test_a_batch_of_trees_takes_each_its_own_route():
    thetas, roots = np.array([2.0, -0.1]), np.array([1.3, 1.0])

    def draw(theta, root):
        nest = Nest(root, [1, Nest(2.0, [0, 2])])
        return NestedCopula(Clayton(theta), nest).sample(KEY, 4)

    one = jax.jit(draw)
    expected = [one(*values) for values in zip(thetas, roots, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(draw))(thetas, roots), expected, rtol=1e-11)
