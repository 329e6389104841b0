"""The sensitivities of `risk`, against the derivatives of exact figures."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lpjax
from lpjax import Model, Nest
from lpjax.generators import Clayton, Exponential
from lpjax.scenarios._sensitivity import Sensitivity
from tests.support.stats import Z_LIMIT

pytestmark = [pytest.mark.compile_bound, pytest.mark.filterwarnings("ignore::lpjax.FitWarning")]

CLAIMS = np.sort(np.random.default_rng(0).pareto(2.5, 300))


def model_of(copula, margins="empirical"):
    return Model.from_data(copula, np.tile(CLAIMS[:, None], copula.dim), margins=margins)


def slope(figure, at, step=1e-4):
    """From above alone, so that it serves on a bound."""
    return (4 * figure(at + step) - figure(at + 2 * step) - 3 * figure(at)) / (2 * step)


def assert_near(found, name, exact, precision):
    value, error = getattr(found, name), getattr(found, f"{name}_stderr")
    assert abs(value - exact) < Z_LIMIT * error < Z_LIMIT * precision


def pareto_sum(p, tail=0.01, index=2.5):
    """The value at risk and the shortfall of two Pareto losses under Gumbel."""

    def beyond(total):
        def given(x):
            a, b = (-np.log1p(-(y**-index)) for y in (x, total - x))
            rise = np.log1p((b / a) ** p) / p
            return index * x ** (-index - 1) * -np.expm1(-a * np.expm1(rise) - (p - 1) * rise)

        # By symmetry: one loss is under half of the total, or both are over it.
        half, tolerance = total / 2, {"epsabs": 0, "epsrel": 1e-10}
        both = 2 * half**-index + np.expm1(2 ** (1 / p) * np.log1p(-(half**-index)))
        lower = integrate.quad(lambda t: np.exp(t) * given(np.exp(t)), 0, np.log(half), **tolerance)
        return 2 * lower[0] + both

    quantile = optimize.brentq(lambda total: beyond(total) - tail, 3, 100, xtol=1e-12)
    nodes, weights = np.polynomial.laguerre.laggauss(12)
    totals = quantile * np.exp(nodes / (index - 1))
    excess = weights * np.exp(nodes) * totals * [beyond(total) for total in totals] / (index - 1)
    return np.array([quantile, quantile + excess.sum() / tail])


def observed_shortfall(cdf, second=1, tail=0.05):
    """That of a + second b, where both take the values of `CLAIMS`."""
    grid = np.linspace(0, 1, len(CLAIMS) + 1)[1:].clip(max=1 - 1e-15)
    masses = np.diff(np.diff(cdf(grid[:, None], grid), axis=0, prepend=0), axis=1, prepend=0)
    sums = (CLAIMS[:, None] + second * CLAIMS).ravel()
    order = np.argsort(-sums)
    return np.diff(np.cumsum(masses.ravel()[order]).clip(max=tail), prepend=0) @ sums[order] / tail


def gumbel(p):
    return lambda u, v: np.exp(-(((-np.log(u)) ** p + (-np.log(v)) ** p) ** (1 / p)))


def clayton(theta, p):
    def cdf(u, v):
        a, b = (np.expm1(-theta * np.log(w)) / theta for w in (u, v))
        return np.maximum(1 + theta * (a**p + b**p) ** (1 / p), 0) ** (-1 / theta)

    return cdf


@pytest.mark.parametrize("p", [1.0, 1.004, 1.5, 8.0])
@pytest.mark.thorough_unless(r"1\.[05]\b")
def test_both_figures_of_two_pareto_losses(p):
    found = lpjax.risk(model_of(lpjax.GumbelCopula(p, 2), stats.pareto(2.5)), 0.99)
    assert found.rays == (32_768 if p > 1.2 else 0) and list(found.sensitivities) == ["p"]
    names = ("value_at_risk", "expected_shortfall")
    for name, value, exact in zip(names, pareto_sum(p), slope(pareto_sum, p), strict=True):
        assert_near(found, name, value, 0.004 * value)
        assert_near(found.sensitivities["p"], name, exact, 0.15 * exact + 0.003)


@pytest.mark.slow
def test_the_errors_cover_over_many_seeds():
    model = model_of(lpjax.GumbelCopula(1.5, 2), stats.pareto(2.5))
    runs = [lpjax.risk(model, 0.99, n=100_000, seed=k) for k in range(40)]
    found = [
        [[getattr(x, name) for name in Sensitivity._fields] for x in (run, run.sensitivities["p"])]
        for run in runs
    ]
    values, errors = np.reshape(found, (40, 4, 2)).T
    z = (values - np.append(pareto_sum(1.5), slope(pareto_sum, 1.5))[:, None]) / errors
    assert np.abs(z.mean(axis=1)).max() < Z_LIMIT / 40**0.5
    assert np.all(np.abs(np.sqrt(np.mean(z**2, axis=1)) - 1) < 0.35)


@pytest.mark.parametrize(("theta", "p", "second"), [(0, 1.3, 1), (2, 1.3, -0.5), (-0.5, 1.1, 1)])
@pytest.mark.thorough_unless("^0")
@pytest.mark.slow
def test_each_parameter_across_the_steps_of_observed_margins(theta, p, second):
    model = model_of(lpjax.OuterPowerCopula(Clayton(theta), p, 2))
    found, theta = lpjax.risk(model, 0.95, [1, second]).sensitivities, theta or 1e-6
    exact = {
        "theta": slope(lambda moved: observed_shortfall(clayton(moved, p), second), theta),
        "p": slope(lambda moved: observed_shortfall(clayton(theta, moved), second), p),
    }
    for name, derivative in exact.items():
        assert_near(found[name], "expected_shortfall", derivative, 0.05 * abs(exact["p"]))


@pytest.mark.slow
def test_a_tree_names_its_powers_and_a_lower_tail_keeps_the_sums_sign():
    def found_for(*powers):
        tree = Nest(powers[0], [0, Nest(powers[1], [1, 2])])
        model = model_of(lpjax.NestedCopula(Exponential(), tree))
        return lpjax.risk(model, 0.95, [0, -1, -1], tail="lower")

    found, exact = (
        found_for(1.2, 1.6).sensitivities,
        slope(lambda p: observed_shortfall(gumbel(p)), 1.6),
    )
    assert_near(found["tree.nests[0].p"], "expected_shortfall", -exact, 0.1 * exact)
    assert_near(found["tree.p"], "expected_shortfall", 0, 0.2 * exact)
    # A root at 1 under a nest at 1 can move neither way.
    pinned = found_for(1.0, 1.0)
    assert np.isnan(pinned.sensitivities["tree.p"]).all() and "nan" not in str(pinned)
    written = json.loads(pinned.to_json())["figures"][0]["sensitivities"]
    assert written["tree.p"]["value_at_risk"] is None
    assert written["tree.nests[0].p"]["expected_shortfall"] < 0


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.thorough_unless("2")
@pytest.mark.slow
def test_without_rays(dim):
    def galambos(p):
        return lambda u, v: u * v * np.exp(((-np.log(u)) ** -p + (-np.log(v)) ** -p) ** (-1 / p))

    found = lpjax.risk(model_of(lpjax.GalambosCopula(1.0, dim)), 0.95, [1, 1, 0][:dim])
    assert not found.rays and found.weighted == (dim == 2)
    exact = slope(lambda p: observed_shortfall(galambos(p)), 1.0)
    assert_near(*found.sensitivities.values(), "expected_shortfall", exact, 0.15 * exact)


def test_an_infinite_shortfall_has_none_and_they_can_be_left_out():
    model = model_of(lpjax.GumbelCopula(1.5, 2), stats.pareto(0.8))
    found = lpjax.risk(model, 0.99, n=100_000, warn=False).sensitivities["p"]
    # Without a mean, dependence lowers the value at risk.
    assert np.isnan(found.expected_shortfall) and found.value_at_risk < 0
    bare = lpjax.risk(model, 0.99, n=100_000, warn=False, sensitivities=False)
    assert bare.sensitivities is None and "per unit" not in str(bare)


class Mixture(lpjax.Copula):
    """The columns are equal with the chance √square, and else independent."""

    square: jax.Array
    dim = 2

    def ranges(self):
        return {"square": lpjax.Interval()}  # Too wide.

    def cdf_kernel(self, u):
        return jnp.sqrt(self.square) * (u.min(0) - u.prod(0)) + u.prod(0)

    def draw_row(self, key, dtype):
        u, v, coin = jax.random.uniform(key, (3,), dtype)
        return jnp.stack([u, v + jnp.ceil(jnp.sqrt(self.square) - coin) * (u - v)])


@pytest.mark.slow
def test_a_kind_of_ones_own_keeps_its_figures_where_a_step_fails():
    def shortfall(square):
        return observed_shortfall(lambda u, v: square**0.5 * (np.minimum(u, v) - u * v) + u * v)

    found, exact = lpjax.risk(model_of(Mixture(0.25)), 0.95), slope(shortfall, 0.25)
    assert_near(found.sensitivities["square"], "expected_shortfall", exact, 0.2 * exact)
    found = lpjax.risk(model_of(Mixture(0.0)), 0.95)
    assert_near(found, "expected_shortfall", shortfall(0), 0.05)
    assert np.isnan(found.sensitivities["square"]).all()
