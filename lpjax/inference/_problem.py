"""What every method of fitting takes and gives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._base.checks import Sides
from lpjax._base.frozen import Frozen, static
from lpjax._base.interval import Interval
from lpjax.copulas import Copula
from lpjax.copulas._parameters import constrain, placed, ranges, unconstrain


class Censoring(Frozen):
    codes: Array
    sides: Sides = static()


class Problem(NamedTuple):
    """The checked arguments of a fit."""

    copula: Copula
    u: Array
    weights: Array
    free: Array
    """For each parameter value, whether it is fitted."""
    censoring: Censoring | None = None

    def without_rows(self) -> "Problem":
        """For steps that read no data, and so need no program for each size of table."""
        none: Any = np.zeros(1, self.u.dtype)
        return self._replace(u=none, weights=none, censoring=None)

    def without_copula(self) -> "Problem":
        """For steps that read only the data, and so serve every family."""
        none: Any = None
        return self._replace(copula=none)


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


def held_leaves(problem: Problem) -> Copula:
    """In the structure of the copula, whether each value keeps its start."""
    flags = ravel_pytree(problem.copula)[1](problem.free.astype(problem.u.dtype))
    return jax.tree.map(lambda free: free == 0, flags)


def copula_at(problem: Problem, z: Array) -> Copula:
    """The copula for unconstrained numbers. Parameters that are held keep their values."""
    held, numbers = held_leaves(problem), ravel_pytree(problem.copula)[1](z)
    columns = list(zip(*map(jax.tree.leaves, (held, problem.copula, numbers)), strict=True))

    def leaves_in(found: list[Interval | None]) -> list[Array]:
        return [
            jnp.where(fixed, start, constrain(number, span))
            for (fixed, start, number), span in zip(columns, found, strict=True)
        ]

    return placed(problem.copula, leaves_in, held)


def values_at(problem: Problem, z: Array) -> Array:
    return ravel_pytree(copula_at(problem, z))[0]
