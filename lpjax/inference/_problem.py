"""What every method of fitting takes and gives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._base.checks import Interval
from lpjax.copulas import Copula
from lpjax.copulas._parameters import constrain, ranges, unconstrain


class Problem(NamedTuple):
    """The checked arguments of a fit."""

    copula: Copula
    u: Array
    weights: Array
    free: Array
    """For each parameter value, whether it is fitted."""


class Estimate(NamedTuple):
    """Vectors have one entry for each parameter value."""

    values: Array
    stderr: Array
    at_bound: Array
    loglik: Array
    converged: Array


def spans(copula: Copula) -> list[Interval | None]:
    """The range of each parameter value."""
    leaves = zip(ranges(copula), jax.tree.leaves(copula), strict=True)
    return [span for span, leaf in leaves for _ in range(leaf.size)]


def closed_below(copula: Copula) -> np.ndarray:
    """Which parameter values can sit on the lower end of their range."""
    return np.array(
        [s is not None and math.isfinite(s.low) and not s.low_open for s in spans(copula)]
    )


def _each(function: Callable[[Array, Any], Array], vector: Array, copula: Copula) -> Array:
    return jnp.stack([function(*pair) for pair in zip(vector, spans(copula), strict=True)])


def unconstrained_start(problem: Problem) -> Array:
    return _each(unconstrain, ravel_pytree(problem.copula)[0], problem.copula)


def values_at(problem: Problem, z: Array) -> Array:
    """The parameter values for unconstrained numbers. Those that are held keep their own."""
    return jnp.where(
        problem.free, _each(constrain, z, problem.copula), ravel_pytree(problem.copula)[0]
    )


def copula_at(problem: Problem, z: Array) -> Copula:
    return ravel_pytree(problem.copula)[1](values_at(problem, z))
