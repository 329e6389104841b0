"""`expectation` over more rows than it holds at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax.generators import Joe
from lpjax.inference import _expectation

KEY = jax.random.key(3)
TREE = lpjax.Nest(1.5, [1, lpjax.Nest(3.0, [0, 2])])
COPULAS = {
    "gumbel": lpjax.GumbelCopula(1.0, 3),
    "rotated joe": lpjax.RotatedCopula(lpjax.OuterPowerCopula(Joe(2.0), 1.5, 3), [0]),
    "nested": lpjax.NestedCopula(lpjax.generators.Exponential(), TREE),
    "harmonic": lpjax.ReciprocalCopula(lpjax.measures.Harmonic(1.125), 1.5, 3),
    "galambos": lpjax.GalambosCopula(1.5, 3),
}


@pytest.fixture
def small_blocks(monkeypatch):
    def shrink():
        monkeypatch.setattr(_expectation, "_AT_ONCE", 500)
        monkeypatch.setattr(_expectation, "_BLOCK", 500)

    return shrink


@pytest.mark.compile_bound
@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.thorough_unless("gumbel")
def test_blocks_give_the_value_and_gradient_of_all_rows_at_once(name, small_blocks):
    def mean(copula, power):
        return lpjax.expectation(KEY, lambda row: jnp.max(row) ** power, copula, 1001)

    def results():
        return jax.tree.leaves(jax.jit(jax.value_and_grad(mean, (0, 1)))(COPULAS[name], 2.0))

    whole = results()
    small_blocks()
    np.testing.assert_allclose(np.hstack(results()), np.hstack(whole), rtol=1e-9, equal_nan=False)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_an_eager_call_takes_pytrees_flags_and_a_closed_over_tracer(small_blocks):
    def means(scale=1.0):
        def f(row):
            return {"scaled": scale * row, "flag": row[0] > 0.5}

        return lpjax.expectation(KEY, f, COPULAS["gumbel"], 1001)

    whole = means()
    small_blocks()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), means(), whole)
    np.testing.assert_allclose(jax.jacrev(means)(1.0)["scaled"], whole["scaled"], rtol=1e-12)


def larger_of_two(rows):
    def mean(p):
        return lpjax.expectation(KEY, jnp.max, lpjax.GumbelCopula(p, 2), rows, dtype="float32")

    return jax.jit(jax.value_and_grad(mean)).lower(np.float32(2)).compile()


@pytest.mark.parametrize("rows", [10**7, 10**9])
@pytest.mark.thorough_unless("^10000000$")
@pytest.mark.slow
def test_float32_stays_within_the_sampling_error_in_bounded_memory(rows):
    """E max(U1, U2) is a/(1 + a) for a = 2^(1/p). A row's deviations are under 0.3."""
    program, a = larger_of_two(rows), 2**0.5
    exact = [a / (1 + a), -a * np.log(2) / (4 * (1 + a) ** 2)]
    np.testing.assert_allclose(program(np.float32(2)), exact, rtol=0, atol=1.2 / rows**0.5)
    assert program.memory_analysis().temp_size_in_bytes < 2**27


@pytest.mark.parametrize("unit", [1e-30, 1e37])
def test_a_mean_follows_its_unit_where_the_sum_overflows(unit):
    def mean(copula, unit):
        return lpjax.expectation(KEY, lambda u: unit * u.max(), copula, 20_000, dtype="float32")

    both, copula = jax.jit(jax.value_and_grad(mean)), lpjax.GumbelCopula(2.0, 2)
    (value, gradient), (plain, exact) = (both(copula, np.float32(x)) for x in (unit, 1))
    np.testing.assert_allclose([value / unit, gradient.p / unit], [plain, exact.p], rtol=1e-3)
