"""Standard errors of a pseudo-likelihood fit, from the curvature of its loss and from the ranks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._numerics.elementary import eps
from lpjax.inference._data import varying_together
from lpjax.inference._optimiser import repeat_while
from lpjax.inference._problem import Problem
from lpjax.inference._ranks import pulls_through_ranks

# The loss around its optimum: its curvature, and what it does towards the ends of the ranges.
#
# Second derivatives are differences of the compiled first ones. One loop makes every evaluation, so
# that a traced fit holds a single further copy of the likelihood.


_FORWARD, _BACKWARD, _TO_END = range(3)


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


class Surroundings(NamedTuple):
    curvature: Curvature
    loss_at_end: Array
    """For each parameter, the loss after its move towards an end."""
    slope_at_end: Array


class _Tour(NamedTuple):
    """Each free parameter in turn goes through the three stages."""

    found: Surroundings
    waiting: Array
    stage: Array
    step: Array
    forward: Evaluation
    trial: Array
    going: Array


def _first_step(z: Array) -> float:
    return 1e-5 if z.dtype == np.float64 else 1e-2


def _next(tour: _Tour, z: Array, moves: Array) -> _Tour:
    index = jnp.argmax(tour.waiting)
    move = jnp.stack([tour.step, -tour.step, moves[index]])[tour.stage]
    return tour._replace(trial=z.at[index].add(move), going=tour.waiting.any())


@compiled()
def _begin(z: Array, moves: Array, problem: Problem) -> _Tour:
    shapes = (z.shape, problem.u.shape[:1], problem.u.shape)
    curvature = Curvature(*(jnp.zeros((*shape, len(z)), z.dtype) for shape in shapes))
    blank = Evaluation(*(jnp.zeros(shape, z.dtype) for shape in ((), *shapes)))
    found, step = Surroundings(curvature, z * np.nan, z * np.nan), _first_step(z)
    tour = _Tour(
        found, problem.free, jnp.int32(_FORWARD), jnp.asarray(step, z.dtype), blank, z, z[0]
    )
    return _next(tour, z, moves)


@compiled()
def _advance(tour: _Tour, point: Evaluation, z: Array, gradient: Array, moves: Array) -> _Tour:
    index, stage = jnp.argmax(tour.waiting), tour.stage
    current = jnp.arange(len(z)) == index
    # The distance as it was rounded.
    width = (z[index] + tour.step) - (z[index] - tour.step)
    parts = zip(tour.found.curvature, tour.forward[1:], point[1:], strict=True)
    curvature = Curvature(
        *(
            jnp.where(current & (stage == _BACKWARD), ((ahead - behind) / width)[..., None], old)
            for old, ahead, behind in parts
        )
    )
    at_end = current & (stage == _TO_END)
    found = Surroundings(
        curvature,
        jnp.where(at_end, point.loss, tour.found.loss_at_end),
        jnp.where(at_end, point.gradient, tour.found.slope_at_end),
    )

    # Near the edge of the support the step must shrink until the gradient is straight across it.
    ahead, behind = tour.forward.gradient[index], point.gradient[index]
    bent = jnp.abs(ahead + behind - 2 * gradient[index]) - 0.05 * jnp.abs(ahead - behind)
    straight = jnp.isfinite(tour.forward.loss + point.loss) & (bent < 1000 * eps(z))
    again = (stage == _BACKWARD) & ~straight & (tour.step > 8 * eps(z) * (1 + jnp.abs(z[index])))
    done = ~again & (stage >= jnp.where(moves[index] == 0, _BACKWARD, _TO_END))
    following = tour._replace(
        found=found,
        waiting=tour.waiting & ~(current & done),
        stage=jnp.where(again | done, _FORWARD, stage + 1),
        step=jnp.where(done, _first_step(z), jnp.where(again, tour.step / 4, tour.step)),
        forward=point,
    )
    return _next(following, z, moves)


def look_around(
    evaluate: Callable[[Array], Evaluation],
    z: Array,
    gradient: Array,
    moves: Array,
    problem: Problem,
) -> Surroundings:
    """`gradient` is that at z. `moves` lead towards an end of each range, or are 0."""

    def step(tour: _Tour) -> _Tour:
        return _advance(tour, evaluate(tour.trial), z, gradient, moves)

    start = varying_together(_begin(z, moves, problem))
    return repeat_while(lambda tour: tour.going, step, start).found


# Standard errors of a pseudo-likelihood fit, which allow for the ranks.
#
# A row pulls on the estimate through its own score, and through the ranks of the rows above it
# (Genest, Ghoudi and Rivest, 1995). With censoring it pulls through the Kaplan-Meier estimates
# (Shih and Louis, 1995).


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
