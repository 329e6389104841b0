"""Standard errors of a pseudo-likelihood fit, which allow for the ranks.

A row pulls on the estimate through its own score, and through the ranks of the rows above it
(Genest, Ghoudi and Rivest, 1995). With censoring it pulls through the Kaplan-Meier estimates (Shih
and Louis, 1995).
"""

import jax.numpy as jnp
from jax import Array, lax

from lpjax._base.compiling import compiled
from lpjax.inference._kaplan_meier import pulls_through_ranks
from lpjax.inference._problem import Problem
from lpjax.inference._surroundings import Curvature


def _later_sums(column: Array, values: Array) -> Array:
    """For each row, the sum of `values` over the rows that rank higher; ties count half."""
    order = jnp.argsort(column)
    ordered, running = column[order], jnp.cumsum(jnp.pad(values[order], ((1, 0), (0, 0))), axis=0)
    below = sum(
        running[jnp.searchsorted(ordered, ordered, side=side)] for side in ("left", "right")
    )
    return jnp.zeros_like(values).at[order].set(running[-1] - below / 2, unique_indices=True)


def held_apart(hessian: Array, inside: Array) -> Array:
    """The Hessian of the parameters that are `inside`, with the identity for the others."""
    return jnp.where(inside[:, None] & inside, hessian, jnp.eye(len(inside), dtype=hessian.dtype))


@compiled()
def sandwich(found: Curvature, problem: Problem, inside: Array) -> Array:
    """The covariance of the numbers that are `inside`, with the others held."""
    weights, codes = problem.weights, problem.censoring.codes.T if problem.censoring else None

    def add_column(total: Array, column: tuple[Array, Array | None, Array]) -> tuple[Array, None]:
        u, codes, values = column
        if codes is None:
            return total - _later_sums(u, values), None
        return total - pulls_through_ranks(u, codes, weights, values), None

    columns = (problem.u.T, codes, jnp.moveaxis(found.by_u, 1, 0))
    pulls = lax.scan(add_column, found.scores, columns)[0]
    pulls = jnp.where(inside, pulls - weights @ pulls / weights.sum(), 0)
    hessian = held_apart(found.hessian, inside)
    moves = pulls @ jnp.linalg.inv(hessian) / weights.sum()
    return (weights * moves.T) @ moves
