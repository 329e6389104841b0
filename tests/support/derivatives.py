"""Estimates of a mean's gradient, and the exact values that they are held to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

KEY = jax.random.key(13)
GROUPS, ROWS = 40, 10_000


def is_unbiased(estimates, exact):
    """Within four standard errors, which are small enough to show 5% of bias."""
    error = np.std(estimates, ddof=1) / np.sqrt(len(estimates))
    assert 4 * error < 0.05 * abs(exact), "too few rows to tell"
    return abs(np.mean(estimates) - exact) < 4 * error


def derivative(function, x, step=1e-3):
    """One-sided, so that it serves on a bound too."""
    return (4 * function(x + step) - 3 * function(x) - function(x + 2 * step)) / (2 * step)


def estimates(gradient, *args, groups=GROUPS):
    """One array of independent estimates for each parameter."""
    draws = [jax.tree.leaves(gradient(*args, jax.random.fold_in(KEY, g))) for g in range(groups)]
    return np.array(draws, float).T


def spread(row):
    return jnp.var(row, ddof=1)


def exact_spread_gradient(case):
    """E spread is 1/3 - E U1 U2. The order is that of the copula's leaves."""

    def along(name):
        return derivative(
            lambda x: -case._replace(**{name: x}).product_moment(), getattr(case, name)
        )

    return ([] if case.parameter is None else [along("parameter")]) + [along("p")]


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.grad, argnums=2)
def sample_gradient(method, dtype, copula, key):
    rows = ROWS if method == "auto" else ROWS // 4
    return jax.vmap(spread)(copula.sample(key, rows, method=method, dtype=dtype)).mean()
