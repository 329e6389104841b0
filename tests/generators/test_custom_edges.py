"""Users' functions with rare caps, floors and atoms, and with tails beyond the range of a float."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import lpjax
from lpjax.generators import Clayton, FromFunction, FromRadial
from lpjax.measures import FromTail

KEY = jax.random.key(29)


def capped(u, cap):
    return jnp.minimum((1 - u) ** -0.5, cap)


def floored(u, floor):
    return jnp.clip(u / (1 - u), min=floor)


def ledge(u, width):
    return jnp.where((u > 0.4) & (u < 0.4 + width), 0.4, u)


def bent(u, knee):
    return u + jnp.maximum(u - knee, 0)


def lognormal(u, sigma):
    return jnp.exp(sigma * special.ndtri(u))


@pytest.mark.parametrize(
    ("quantile", "verdicts"),
    [
        (capped, [(30, True, False), (1e3, True, False), (1e30, False, True)]),
        (floored, [(1e-9, True, False), (0, False, True)]),
        (ledge, [(1e-5, True, False)]),
        (bent, [(1 - 1e-4, False, False), (2, False, True)]),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.thorough_unless("float32-(capped|bent)")
def test_rare_atoms_and_kinks_of_a_radius_are_found(quantile, verdicts, dtype):
    for value, atom, paths in verdicts:
        generator = FromRadial(quantile, (np.array(value, dtype),))
        assert (generator.has_atom(3), generator.has_paths(3)) == (atom, paths), value


@pytest.mark.thorough
def test_a_smooth_join_is_no_kink():
    assert FromRadial(lognormal, (np.float32(0.5),)).has_paths(3)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_capped_radius_has_no_density_and_no_wrong_gradient():
    assert not lpjax.OuterPowerCopula(FromRadial(capped, (30.0,)), 2, 3).has_density()

    @jax.jit
    @jax.grad
    def gradient(cap):
        return lpjax.sample_survival(KEY, FromRadial(capped, (cap,)), 2, 3, 100).min(axis=1).mean()

    assert np.isnan(gradient(30.0))
    assert gradient(1e30) == 0


@pytest.mark.slow
def test_a_step_of_a_tail_that_moves_has_no_gradient():
    def stepped(t, scale, at):
        return scale * jnp.where(t < at, 2, 1) / t

    def fixed(t, scale, _):
        return stepped(t, scale, 1e-4)

    def gradient(function):
        def mean(params):
            return jnp.log(
                lpjax.sample_maxid(KEY, FromTail(function, params), 2, 2, 9).value
            ).mean()

        return jax.jit(jax.grad(mean))((2.0, 1e-4))

    assert np.isnan(gradient(stepped)[1])
    np.testing.assert_allclose(gradient(fixed)[0], 0.5)


def with_atom(x, weight, power):
    return (1 - weight) * jnp.exp(-x) + weight * jnp.maximum(1 - x / 3, 0) ** power


def test_a_rare_atom_of_a_formula_is_found():
    for weight, power, atom in [(1e-6, 1.0, True), (1e-6, 2.0, False), (1.0, 1.1, False)]:
        copula = lpjax.OuterPowerCopula(FromFunction(with_atom, (weight, power)), 1, 2)
        assert copula.has_density() != atom


@pytest.mark.thorough
def test_a_formula_has_its_derivatives_beside_the_edge_of_its_support():
    levels = np.array([1e-4, 0.01, 0.05, 0.1, 0.5])

    def quantiles(theta):
        copula = lpjax.OuterPowerCopula(FromFunction(with_atom, (1.0, -1 / theta)), 1, 2)
        return copula.inverse_rosenblatt(np.stack([np.full(5, 0.3), levels], axis=1))[:, 1]

    theta = -0.9 + 1e-30j
    expected = (1 + 0.3**-theta * (levels ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(quantiles))(-0.9), expected.imag * 1e30, rtol=1e-4
    )


def heavy(x, theta, power):
    return jnp.exp(-jnp.log1p(theta * x**power) / theta)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_heavy_tail_goes_on_past_the_largest_float32():
    u = np.array([[0.3, 0.35, 0.4], [1e-5, 1.1e-5, 1.2e-5], [1e-20, 1e-20, 1e-20]], np.float32)
    for theta in np.float32([10, 40]):
        copula = lpjax.OuterPowerCopula(FromFunction(heavy, (theta, np.float32(1))), 1.5, 3)
        expected = lpjax.OuterPowerCopula(Clayton(float(theta)), 1.5, 3).logpdf(u.astype(float))
        np.testing.assert_allclose(copula.logpdf(u), expected, rtol=5e-4)
    with pytest.raises(ValueError, match="fails at order 2"):
        lpjax.OuterPowerCopula(FromFunction(heavy, tuple(np.float32([10, 1.05]))), 1.5, 3)
