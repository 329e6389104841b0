"""The cdf, density and conditional laws of nested and rotated copulas."""

import jax
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax import Nest, NestedCopula, RotatedCopula
from lpjax.generators import Clayton, Exponential, Extremal, Joe
from tests.support import exact
from tests.support.cases import Case
from tests.support.kinds import Polynomial
from tests.support.nests import DIM, POWERS, NestedCase, flipped_cdf, tree
from tests.support.stats import assert_frequency

KEY = jax.random.key(67)
POINT = np.array([0.62, 0.71, 0.83, 0.55, 0.9, 0.77])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.thorough_unless("32")
@pytest.mark.compile_bound
def test_both_far_tails_and_strong_dependence(dtype):
    case = NestedCase("clayton", 2.0, (1.5, 4.0, 15.0, 1.5))
    u = np.array([POINT * 1e-20, 1 - POINT * 1e-5, [1e-12, 0.5, 1 - 1e-6, 0.3, 0.5, 1e-3]], dtype)
    with mp.workdps(700):
        cdf = case.exact_cdf()
        expected = [float(mp.log(exact.partial_of(cdf, row.tolist(), range(DIM)))) for row in u]
    np.testing.assert_allclose(
        case.copula().logpdf(u), expected, 1e-10 if dtype == "float64" else 1e-4
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.compile_bound
@pytest.mark.thorough
def test_equal_powers_give_the_flat_density_in_the_most_dimensions(dtype):
    nest = Nest(2.0, [Nest(2.0, range(k, 500, 5)) for k in range(5)])
    u = np.random.default_rng(0).uniform(0.2, 0.8, (3, 500)).astype(dtype)
    flat = lpjax.GumbelCopula(2.0, 500).logpdf(u.astype(float))
    nested = NestedCopula(Exponential(), nest).logpdf(u)
    np.testing.assert_allclose(nested, flat, atol=1e-9 if dtype == "float64" else 2e-2)


@pytest.mark.parametrize(("generator", "dim"), [(Exponential(), 10), (Clayton(2.0), 40)])
@pytest.mark.thorough_unless("10")
def test_a_tree_of_one_nest_has_the_flat_density(generator, dim):
    """A nest of the same p inside changes no law, but takes the arithmetic of a tree."""
    u = np.random.default_rng(0).uniform(0.01, 0.99, (200, dim))
    flat = np.asarray(lpjax.OuterPowerCopula(generator, 2.5, dim).logpdf(u))
    for members in (range(dim), [0, Nest(2.5, range(1, dim))]):
        found = NestedCopula(generator, Nest(2.5, members)).logpdf(u)
        assert np.abs(found - flat).max() < 3e-14 * np.abs(flat).max()


@pytest.mark.compile_bound
def test_a_nest_of_one_member_has_no_effect_but_is_checked():
    @jax.jit
    def cdf(root):
        return NestedCopula(Exponential(), Nest(root, [Nest(2.0, [0, 1])])).cdf([0.5, 0.5])

    assert cdf(1.5) == pytest.approx(0.5**2**0.5, rel=1e-14) and np.isnan(cdf(2.5))


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_nests_under_a_root_of_one_are_independent():
    powers = [1.5, 4.0, 20.0]
    nest = Nest(1.0, [Nest(p, range(k, 90, 3)) for k, p in enumerate(powers)])
    u = np.random.default_rng(0).uniform(0.01, 0.99, (3, 90))
    parts = [lpjax.GumbelCopula(p, 30).logpdf(u[:, k::3]) for k, p in enumerate(powers)]
    np.testing.assert_allclose(NestedCopula(Exponential(), nest).logpdf(u), sum(parts), rtol=1e-11)


@pytest.mark.parametrize("powers", [(1.5, 2.5), (1.0, 1.0), (2.0, 2.0)], ids=str)
@pytest.mark.compile_bound
@pytest.mark.slow
def test_first_and_second_derivatives_in_the_powers(powers):
    u = [0.3, 0.6, 0.8]

    def expected(root, inner):
        def cdf(v):
            x = [-mp.log(value) for value in v]
            pair = (x[0] ** inner + x[2] ** inner) ** (1 / inner)
            return mp.exp(-((pair**root + x[1] ** root) ** (1 / root)))

        return mp.log(exact.partial_of(cdf, u, range(3)))

    with mp.workdps(150):
        derivatives = [
            float(mp.diff(expected, powers, order, h=mp.mpf(10) ** -15))
            for order in [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        ]
    second, first = _derivatives(np.array(powers), np.array(u))
    np.testing.assert_allclose(np.append(first, second), derivatives, rtol=1e-8)


@jax.jit
def _derivatives(powers, u):
    def logpdf(p):
        return NestedCopula(Exponential(), Nest(p[0], [1, Nest(p[1], [0, 2])])).logpdf(u)

    return jax.jacfwd(lambda p: (jax.grad(logpdf)(p),) * 2, has_aux=True)(powers)


@pytest.mark.parametrize(("family", "theta"), [("gumbel", None), ("clayton", 2), ("clayton", -0.1)])
@pytest.mark.thorough_unless("gumbel")
def test_rosenblatt_and_its_inverse(family, theta):
    case = NestedCase(family, theta)
    u = np.array([POINT, 1 - POINT * 1e-4, POINT * (0.5 if theta == -0.1 else 1e-6)])
    with mp.workdps(300):
        w = np.array([exact.rosenblatt_of(case.exact_cdf(), row) for row in u], float)
    np.testing.assert_allclose(case.copula().rosenblatt(u), w, rtol=1e-9)
    back = np.asarray(case.copula().inverse_rosenblatt(w))
    np.testing.assert_allclose([back, 1 - back], [u, 1 - u], rtol=1e-7)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_conditional_draws_on_columns_of_different_nests():
    case, given = NestedCase("gumbel", None), {4: 0.9, 3: 0.2}
    u = np.asarray(case.copula().sample_conditional(KEY, given, 3000))
    assert np.all(u[:, [4, 3]] == [0.9, 0.2])
    with mp.workdps(100):
        whole = exact.partial_of(case.exact_cdf(), [1, 1, 1, 0.2, 0.9, 1], given)
        for point in (
            [1, 0.85, 1, 0.2, 0.9, 1],
            [0.7, 1, 0.5, 0.2, 0.9, 0.6],
            [0.8, 0.9, 0.8, 0.2, 0.9, 1],
        ):
            chance = exact.partial_of(case.exact_cdf(), point, given) / whole
            assert_frequency(np.all(u <= point, axis=1), float(chance))


@pytest.mark.compile_bound
def test_the_cdf_on_the_edges_and_its_derivatives_there():
    case = NestedCase("gumbel", None, (1.0, 1.0, 3.5, 2.4))
    derivatives = jax.jit(jax.vmap(jax.value_and_grad(case.copula().cdf)))
    u = np.array([np.where(np.arange(DIM) == j, end, POINT) for j in (0, 1) for end in (0, 1)])
    values, found = derivatives(u)
    np.testing.assert_allclose(values, [0, case.cdf(u[1]), 0, case.cdf(u[3])], rtol=1e-12)
    # Column 0 is independent of the rest. Given that column 1 is 0 or 1, so is column 4.
    others = case.cdf(np.where(np.isin(np.arange(DIM), [1, 4]), 1, POINT))
    expected = [case.cdf(u[1]), case.cdf(u[1]), others, 0]
    np.testing.assert_allclose(found[np.arange(4), [0, 0, 1, 1]], expected, atol=1e-12)


@pytest.mark.compile_bound
def test_matrices_of_tau_and_tail_dependence():
    case = NestedCase("clayton", 2.0)
    np.testing.assert_allclose(case.copula().tau(), case.taus(), rtol=1e-8)
    p = np.array([[case.power(i, j) if i != j else np.inf for i in range(DIM)] for j in range(DIM)])
    lower, upper = 2 ** (-1 / (2 * p)), 2 - 2 ** (1 / p)
    np.testing.assert_allclose(case.copula().tail_dependence(), [lower, upper], rtol=1e-12)

    flipped = np.isin(np.arange(DIM), [1, 4, 5])
    rotated, same = RotatedCopula(case.copula(), [1, 4, 5]), flipped[:, None] == flipped
    np.testing.assert_allclose(rotated.tau(), np.where(same, 1, -1) * case.taus(), rtol=1e-8)
    swapped = [same * np.where(flipped, upper, lower), same * np.where(flipped, lower, upper)]
    np.testing.assert_allclose(rotated.tail_dependence(), swapped, rtol=1e-12)


@pytest.mark.compile_bound
def test_opposite_columns_flip_into_equal_ones():
    rotated = RotatedCopula(lpjax.OuterPowerCopula(Extremal(), 1.0, 2), [0])
    np.testing.assert_allclose([rotated.tau(), *rotated.tail_dependence()], np.ones((3, 2, 2)))


def test_what_has_no_density_is_refused():
    with pytest.raises(lpjax.NotApplicableError, match="no density"):
        NestedCopula(Extremal(), tree(*POWERS)).logpdf(POINT)
    with pytest.raises(lpjax.NotApplicableError, match="up to dim = 500"):
        NestedCopula(Joe(2.0), Nest(2.0, range(501))).logpdf(np.full(501, 0.5))
    with pytest.raises(lpjax.NotApplicableError, match="17 columns are flipped"):
        RotatedCopula(lpjax.GumbelCopula(2.0, 18), range(17)).cdf(np.full(18, 0.5))


def _small_nest_cdf(u):
    if min(u) == 0:
        return 0
    x = [(value**-2 - 1) / 2 for value in map(mp.mpf, u)]
    return (1 + 2 * ((x[0] ** 3 + x[2] ** 3) ** 0.5 + x[1] ** 1.5) ** (2 / mp.mpf(3))) ** -0.5


ROTATED = {
    "gumbel": (Case("gumbel", None, 2.0, 3).copula(), lambda u: exact.cdf("gumbel", None, 2, u)),
    "galambos": (lpjax.GalambosCopula(1.5, 2), lambda u: exact.cdf("galambos", None, 1.5, u)),
    "nested": (NestedCopula(Clayton(2.0), Nest(1.5, [1, Nest(3.0, [0, 2])])), _small_nest_cdf),
}


@pytest.mark.parametrize("name", ROTATED)
@pytest.mark.thorough_unless("gumbel")
def test_a_rotation_has_every_method_and_its_digits_near_zero(name):
    inner, cdf = ROTATED[name]
    flip = [0, 2][: inner.dim - 1]
    copula, cdf = RotatedCopula(inner, flip), flipped_cdf(cdf, flip)
    u = np.array([[0.3, 0.6, 0.45], [2e-30, 0.5, 3e-30]])[:, : inner.dim]
    with mp.workdps(500):
        logs = [float(mp.log(exact.partial_of(cdf, row, range(inner.dim)))) for row in u]
        w = np.array(exact.rosenblatt_of(cdf, u[0]), float)
        mass = float(cdf(list(map(mp.mpf, u[0]))))
    np.testing.assert_allclose(copula.cdf(u[0]), mass, rtol=1e-11)
    np.testing.assert_allclose(copula.logpdf(u), logs, rtol=1e-10)
    np.testing.assert_allclose(copula.rosenblatt(u[0]), w, rtol=1e-10)
    np.testing.assert_allclose(copula.inverse_rosenblatt(w), u[0], rtol=1e-9)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_conditional_draws_reach_the_far_upper_tail_in_float32():
    """Far out, Gumbel has P(V_2 > v | V_1 = v) = 2^(1/p - 1) for V = 1 - U."""
    rotated = RotatedCopula(lpjax.GumbelCopula(2.0, 2))
    v = np.asarray(rotated.sample_conditional(KEY, {1: 1e-20}, 5000, dtype="float32"))
    assert_frequency(v[:, 0] > v[:, 1], 2**-0.5)


@pytest.mark.compile_bound
def test_a_kind_of_ones_own_rotates_and_two_flips_cancel():
    inner, u = Polynomial(b=0.1, a=0.5), np.array([0.3, 0.6])
    rotated = RotatedCopula(inner, [0])
    np.testing.assert_allclose(rotated.logpdf(u), inner.logpdf([0.7, 0.6]), rtol=1e-12)
    np.testing.assert_allclose(rotated.cdf(u), 0.6 - inner.cdf([0.7, 0.6]), rtol=1e-12)
    np.testing.assert_allclose(RotatedCopula(rotated, [0]).cdf(u), inner.cdf(u), rtol=1e-12)
    np.testing.assert_allclose(rotated.sample(KEY, 5)[:, 0], 1 - inner.sample(KEY, 5)[:, 0])
