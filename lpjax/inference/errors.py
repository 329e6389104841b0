"""Standard errors of a pseudo-likelihood fit, which allow for the ranks.

A row pulls on the estimate through its own score, and through the ranks of the rows above it
(Genest, Ghoudi and Rivest, 1995). Second derivatives are differences of the compiled first ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax.inference.loops import fold


class Evaluation(NamedTuple):
    """The loss is minus the weighted mean of the rows' log-likelihoods."""

    loss: Array
    gradient: Array
    logs: Array
    by_u: Array
    """The derivative of the loss in the data."""


class Curvature(NamedTuple):
    """Derivatives in the parameters, which are the last axis."""

    hessian: Array
    scores: Array
    by_u: Array


@jax.jit
def _nothing(z: Array, u: Array) -> Curvature:
    return Curvature(
        *(jnp.zeros((*shape, len(z)), z.dtype) for shape in (z.shape, u.shape[:1], u.shape))
    )


@jax.jit
def _add(totals: Curvature, point: Evaluation, move: Array) -> Curvature:
    share = move / (2 * (move @ move))
    parts = zip(totals, (point.gradient, point.logs, point.by_u), strict=True)
    return Curvature(
        *(total + jnp.where(move == 0, 0, part[..., None] * share) for total, part in parts)
    )


def curvature(evaluate: Callable[[Array], Evaluation], z: Array, u: Array) -> Curvature:
    steps = np.eye(len(z), dtype=z.dtype) * z.dtype.type(1e-5 if z.dtype == np.float64 else 1e-2)
    return fold(
        lambda totals, move: _add(totals, evaluate(z + move), move),
        _nothing(z, u),
        np.vstack([steps, -steps]),
    )


def _later_sums(column: Array, values: Array) -> Array:
    """For each row, the sum of `values` over the rows that rank higher; ties count half."""
    order = jnp.argsort(column)
    ordered, running = column[order], jnp.cumsum(jnp.pad(values[order], ((1, 0), (0, 0))), axis=0)
    below = sum(
        running[jnp.searchsorted(ordered, ordered, side=side)] for side in ("left", "right")
    )
    return jnp.zeros_like(values).at[order].set(running[-1] - below / 2, unique_indices=True)


@jax.jit
def standard_errors(found: Curvature, u: Array, weights: Array, inside: Array) -> Array:
    """The sandwich estimate for the parameters that are `inside`, with the others held."""

    def add_column(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        return total - _later_sums(*column), None

    pulls = lax.scan(add_column, found.scores, (u.T, jnp.moveaxis(found.by_u, 1, 0)))[0]
    pulls = jnp.where(inside, pulls - weights @ pulls / weights.sum(), 0)
    hessian = jnp.where(
        inside[:, None] & inside, found.hessian, jnp.eye(len(inside), dtype=u.dtype)
    )
    return jnp.sqrt(weights @ (pulls @ jnp.linalg.inv(hessian)) ** 2) / weights.sum()
