"""The loss around its optimum: its curvature, and what it does towards the ends of the ranges.

Second derivatives are differences of the compiled first ones. One loop makes every evaluation, so
that a traced fit holds a single further copy of the likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.compiling import compiled
from lpjax._numerics.elementary import eps
from lpjax.inference._context import varying_together
from lpjax.inference._loops import repeat_while
from lpjax.inference._problem import Problem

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
