"""Exact laws of losses, and checks of an `Estimate`."""

import math

import jax
import numpy as np

import lpjax
from tests.support import laws
from tests.support.cases import Case
from tests.support.stats import Z_LIMIT

KEY = jax.random.key(11)


def assert_near(estimate, exact, precision):
    """Within its error, which is at most this share of the exact value."""
    value, stderr = map(np.asarray, estimate)
    assert np.all(np.abs(value - exact) <= (Z_LIMIT + 1) * stderr + 1e-9 * np.abs(exact)), estimate
    assert np.all(stderr <= precision * np.abs(exact)), estimate


def over_keys(function, count):
    found = [function(jax.random.fold_in(KEY, k)) for k in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def exact_count_law(family, theta, p, flipped, dim, chance):
    """A copula, and the masses of the number of its columns that lie below `chance`."""
    level = 1 - chance if flipped else chance
    joint = [1] + [laws.cdf(family, theta, p, dim, np.full(k, level)) for k in range(1, dim + 1)]
    masses = [
        math.comb(dim, k)
        * sum((-1) ** j * math.comb(dim - k, j) * joint[k + j] for j in range(dim - k + 1))
        for k in range(dim + 1)
    ]
    copula = Case(family, theta, p, dim).copula()
    return (lpjax.RotatedCopula(copula), np.flip(masses)) if flipped else (copula, np.array(masses))
