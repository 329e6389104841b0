"""Derivatives at the documented limits. `experiments.gradient_grid` runs the whole grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from experiments.gradient_grid import Point, estimate_derivatives, points
from lpjax.generators import Clayton, Extremal, Frank, FromFunction, Joe
from lpjax.gradients._implicit import ImplicitRule

KEY = jax.random.key(43)


@pytest.mark.parametrize(
    ("family", "dim"), [("clayton", 1000), ("frank", 300), ("joe", 200), ("amh", 200)]
)
@pytest.mark.thorough_unless("clayton")
@pytest.mark.slow
def test_expectation_is_right_with_a_bounded_variance(family, dim):
    for point in points(family, dim):
        for found in estimate_derivatives(point, "expectation", 8000 if dim < 1000 else 2400):
            assert found.is_right and found.spread < 0.5, (point, found)


@pytest.mark.thorough
def test_expectation_of_the_harmonic_measure_in_many_dimensions():
    for found in estimate_derivatives(Point("harmonic", 1.125, 1.0, 32), "expectation", 8000):
        assert found.is_right and found.spread < 6, found


@pytest.mark.parametrize(
    ("family", "dim", "rows"), [("gumbel", 5, 400_000), ("clayton", 100, 40_000)]
)
@pytest.mark.slow
def test_through_sample_a_derivative_is_right_or_nan(family, dim, rows):
    for point in points(family, dim):
        for found in estimate_derivatives(point, "sample", rows):
            must_be_finite = point.p > 1 or point.theta in (None, 2)
            assert found.is_right or (np.isnan(found.mean) and not must_be_finite), (point, found)


@pytest.mark.thorough
def test_the_flow_at_independence_is_the_limit_of_that_beside_it():
    @jax.jit
    def flow(theta):
        rule = ImplicitRule.of(jnp.asarray(1.01, theta.dtype), 200, 200)
        log_rho = jnp.log(jnp.array([5, 20, 60, 150], theta.dtype))
        return jax.jacfwd(lambda theta: rule.flows(Joe(theta), log_rho)[0])(theta)

    np.testing.assert_allclose(flow(np.float32(1)), flow(np.float64(1 + 1e-9)), rtol=2e-3)


@pytest.mark.thorough
def test_mass_that_sets_out_from_independence_counts_where_its_terms_underflow():
    """Without those terms the derivative in theta is -0.070, against an exact -0.090."""
    found = estimate_derivatives(Point("joe", 1.0, 1.01, 200), "sample", 80_000)[0]
    assert found.is_right and found.error < 0.003, found


@pytest.mark.parametrize(
    ("point", "lacking"),
    [
        (Point("clayton", 0.0, 1.0, 100), ["p"]),
        (Point("frank", 2.0, 1.0, 300), ["theta", "p"]),
    ],
    ids=str,
)
@pytest.mark.thorough_unless("clayton")
def test_flow_that_no_draw_sees_gives_nan_in_that_parameter_alone(point, lacking):
    drawn = estimate_derivatives(point, "sample", 40_000)
    assert [found.name for found in drawn if np.isnan(found.mean)] == lacking


@pytest.mark.parametrize(
    "template",
    [lpjax.GumbelCopula(1, 100), lpjax.OuterPowerCopula(Extremal(), 1, 3)],
    ids=str,
)
def test_unconstrained_numbers_never_meet_the_nan(template):
    @jax.jit
    @jax.grad
    def gradient(copula):
        return copula.sample(KEY, 100, dtype="float32").max(axis=1).mean()

    assert np.isnan(gradient(template).p)
    for z in (0.0, 1e-20, -1e-4, lpjax.to_unconstrained(template)["p"]):
        copula = lpjax.from_unconstrained(template, {"p": z})
        assert np.isfinite(gradient(copula).p) and copula.p < 1 + 1e-6


@pytest.mark.parametrize(("dim", "rows"), [(2, 100_000), (200, 4000)])
@pytest.mark.thorough
def test_float32_derivatives_are_those_of_float64_over_the_whole_range(dim, rows):
    """Both precisions draw the same rows, up to rounding."""

    def closeness(copula, dtype):
        return jnp.var(copula.sample(KEY, rows, dtype=dtype), axis=1).mean()

    gradient = jax.jit(jax.grad(closeness), static_argnums=1)
    bound = -1 / (dim - 1)
    models = [(t, p) for t in (0, 1e-6, 100, 0.5 * bound, 0.999 * bound, bound) for p in (1.01, 50)]
    for theta, p in [*models, (1000, 1)]:
        copula = lpjax.OuterPowerCopula(Clayton(theta), p, dim)
        single, double = (jax.tree.leaves(gradient(copula, dtype)) for dtype in ("f4", "f8"))
        # On the bound, one row within rounding of the support's edge is a few percent of the mean.
        tolerance = 0.05 if theta == bound else 0.02
        np.testing.assert_allclose(
            single, double, rtol=tolerance, equal_nan=False, err_msg=str(copula)
        )


def test_frank_is_beyond_the_limit_of_its_terms_only_through_sample():
    copula = lpjax.OuterPowerCopula(Frank(2.0), 1.5, 1001)
    with pytest.raises(lpjax.NotApplicableError, match="1000"):
        jax.eval_shape(jax.grad(lambda c: c.sample(KEY, 2).sum()), copula)
    jax.eval_shape(jax.grad(lambda c: lpjax.expectation(KEY, jnp.max, c, 2)), copula)


def _mixture(x, rates):
    return jnp.mean(jnp.exp(-rates * x))


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_gradient_in_many_parameters_is_right_and_keeps_no_derivatives():
    def mean_minimum(rates, p, key, rows=4000):
        z = lpjax.sample_survival(key, FromFunction(_mixture, (rates,)), p, 2, rows)
        return z.min(axis=1).mean()

    rates, gradient = (
        np.linspace(1, 2, 8),
        jax.jit(jax.grad(mean_minimum, (0, 1)), static_argnums=3),
    )
    drawn = np.array([np.append(*gradient(rates, 2.0, k)) for k in jax.random.split(KEY, 40)])
    # The mean is 2^(-1/p) times the mean of 1/rate.
    exact = 2**-0.5 * np.append(-1 / (8 * rates**2), np.mean(1 / rates) * np.log(2) / 4)
    error = drawn.std(axis=0) / np.sqrt(39)
    assert np.all(np.abs(drawn.mean(axis=0) - exact) < 4.5 * error)
    assert np.all(4.5 * error < 0.05 * np.abs(exact))

    kept = jax.eval_shape(
        lambda r: jax.vjp(lambda r: mean_minimum(r, 2.0, KEY, 10**6), r)[1], rates
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(kept)) < 3 * 2 * 10**6
