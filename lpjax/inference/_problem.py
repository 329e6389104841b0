"""What every method of fitting takes and gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._base.interval import Interval
from lpjax.copulas import Copula
from lpjax.copulas._parameters import constrain, placed, ranges, unconstrain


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
    return np.array([span is not None and span.includes_low for span in spans(copula)])


def unconstrained_start(problem: Problem) -> Array:
    leaves = zip(jax.tree.leaves(problem.copula), ranges(problem.copula), strict=True)
    return ravel_pytree([unconstrain(*pair) for pair in leaves])[0]


def copula_at(problem: Problem, z: Array) -> Copula:
    """The copula for unconstrained numbers. Parameters that are held keep their values."""
    leaves = jax.tree.leaves(problem.copula)
    as_leaves = ravel_pytree(leaves)[1]
    numbers, free = as_leaves(z), as_leaves(problem.free.astype(z.dtype))

    def leaves_in(found: list[Interval | None]) -> list[Array]:
        return [
            jnp.where(fitted > 0, constrain(number, span), held)
            for number, fitted, span, held in zip(numbers, free, found, leaves, strict=True)
        ]

    return placed(problem.copula, leaves_in)


def values_at(problem: Problem, z: Array) -> Array:
    return ravel_pytree(copula_at(problem, z))[0]
