"""Gradients through nested and rotated draws, against those of exact expectations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax import Nest, NestedCopula, RotatedCopula
from lpjax.generators import Exponential, Extremal
from tests.support.cases import Case
from tests.support.derivatives import KEY, estimates, exact_spread_gradient, is_unbiased, spread
from tests.support.nests import DIM, POWERS, NestedCase, tree
from tests.support.stats import Z_LIMIT, z_score

ROWS = 12_000


def pair_spread(row):
    """Σ (u_i - u_j)²/2 over all pairs."""
    return spread(row) * DIM * (DIM - 1) / 2


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.grad, argnums=2)
def gradient(route, dtype, copula, key):
    if route == "expectation":
        return lpjax.expectation(key, pair_spread, copula, ROWS, dtype=dtype)
    return jax.vmap(pair_spread)(copula.sample(key, ROWS, dtype=dtype)).mean()


def assert_unbiased(drawn, exact):
    assert z_score(drawn.T, exact) < Z_LIMIT
    assert np.all(drawn.std(axis=1) / np.sqrt(drawn.shape[1]) < 0.025 * np.abs(exact))


@pytest.mark.parametrize(
    ("route", "dtype", "family", "thetas"),
    [
        ("sample", "float32", "gumbel", [None]),
        ("sample", "float64", "clayton", [2.0, -0.1]),
        ("sample", "float64", "frank", [5.0]),
        ("expectation", "float32", "gumbel", [None]),
        ("expectation", "float64", "clayton", [2.0, 0.0, -0.1]),
        ("expectation", "float64", "joe", [2.5, 1.0]),
    ],
)
@pytest.mark.thorough_unless("gumbel|frank")
def test_derivatives_in_theta_and_every_p(route, dtype, family, thetas):
    for theta in thetas:
        case = NestedCase(family, theta)
        assert_unbiased(estimates(gradient, route, dtype, case.copula()), case.spread_gradient())


@pytest.mark.parametrize("powers", [(1.0, 1.0, 1.0, 1.0), (1.5, 1.5, 3.0, 1.51)], ids=str)
def test_expectation_is_right_where_a_nest_has_its_parents_p(powers):
    case = NestedCase("gumbel", None, powers)
    drawn = estimates(gradient, "expectation", "float32", case.copula(), groups=80)
    assert_unbiased(drawn, case.spread_gradient())


@pytest.mark.parametrize(
    ("route", "theta"), [("sample", 2.0), ("sample", -0.1), ("expectation", -0.1)]
)
@pytest.mark.thorough
def test_two_equal_powers_lose_their_own_derivatives_alone(route, theta):
    case = NestedCase("clayton", theta, (1.3, 1.9, 1.9, 2.4))
    drawn = estimates(gradient, route, "float64", case.copula())
    assert np.isnan(drawn[[2, 3]]).all()
    assert_unbiased(drawn[[0, 1, 4]], case.spread_gradient()[[0, 1, 4]])


@pytest.mark.thorough
def test_forward_mode_on_the_closed_form_with_a_constant_radius():
    """E min(Z_i, Z_j) is 2^(-1/p)/d. The root stays at p = 1, where it has no derivative itself."""

    def least(p, key):
        z = lpjax.sample_survival(key, Extremal(), Nest(1.0, [1, Nest(p, [0, 2])]), 3, ROWS)
        return jnp.minimum(z[:, 0], z[:, 2]).mean()

    (drawn,) = estimates(jax.jit(jax.jacfwd(least)), 2.0)
    assert is_unbiased(drawn, np.log(2) * 2**-0.5 / 4 / 3)


UTILITIES = np.array([0.3, -0.2, 0.0, 0.5, 0.1, -0.4])


def inclusive_value(nest, utilities):
    values = [
        inclusive_value(m, utilities) if isinstance(m, Nest) else utilities[m] for m in nest.members
    ]
    return jax.nn.logsumexp(nest.p * jnp.array(values)) / nest.p


def choice_probabilities(powers):
    return jax.grad(inclusive_value, 1)(tree(*powers), UTILITIES)


def total_utilities(powers, key):
    u = NestedCopula(Exponential(), tree(*powers)).sample(key, 2 * ROWS)
    return UTILITIES - jnp.log(-jnp.log(u))


def test_nested_logit_has_the_closed_form_choice_probabilities():
    chosen = np.argmax(total_utilities(np.array(POWERS), KEY), axis=1)
    assert z_score(np.eye(DIM)[chosen], jax.jit(choice_probabilities)(np.array(POWERS))) < Z_LIMIT


@pytest.mark.slow
def test_nested_logit_has_the_closed_form_gradients():
    """A choice jumps, so it is averaged over a short range of the option's own utility."""
    width, powers = 0.2, np.array(POWERS)

    def shares(powers, key):
        totals = total_utilities(powers, key)
        rivals = jnp.where(np.eye(DIM, dtype=bool), -jnp.inf, totals[:, None]).max(axis=2)
        return jnp.clip((totals - rivals) / width + 0.5, 0, 1).mean(axis=0)

    def exact_shares(powers):
        best = jax.vmap(lambda shift: inclusive_value(tree(*powers), UTILITIES + shift))
        return (best(np.eye(DIM) * width / 2) - best(np.eye(DIM) * -width / 2)) / width

    derivatives = jax.jit(jax.jacfwd(shares))
    drawn = np.array([derivatives(powers, key) for key in jax.random.split(KEY, 40)]).reshape(
        40, -1
    )
    exact = np.ravel(jax.jit(jax.jacfwd(exact_shares))(powers))
    assert z_score(drawn, exact) < Z_LIMIT < z_score(drawn, 1.1 * exact)
    sharp = jax.jit(jax.jacfwd(choice_probabilities))(powers)
    np.testing.assert_allclose(exact, sharp.ravel(), atol=5e-4)


@pytest.mark.parametrize(
    ("route", "case"),
    [
        ("sample", Case("clayton", 2.0, 1.5, 2)),
        ("expectation", Case("clayton", 2.0, 1.0, 2)),
        ("sample", Case("galambos", None, 1.5, 2)),
        ("expectation", Case("harmonic", 1.125, 2.0, 2)),
    ],
    ids=str,
)
@pytest.mark.thorough_unless("sample-galambos")
def test_flipping_one_of_two_columns_turns_the_derivatives(route, case):
    drawn = estimates(gradient, route, "float64", RotatedCopula(case.copula(), [1]), groups=60)
    assert_unbiased(drawn, -15 * np.array(exact_spread_gradient(case)))


def test_the_papers_method_refuses_a_gradient():
    copula = NestedCase("gumbel", None).copula()
    with pytest.raises(lpjax.NotApplicableError, match="use method 'auto'"):
        jax.grad(lambda c: c.sample(KEY, 3, method="paper").sum())(copula)
