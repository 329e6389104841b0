"""Fit parameters so that the model has the data's Kendall's tau, or its matrix of taus."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lpjax._backend.compiling import compiled
from lpjax._base.interval import Interval
from lpjax._numerics.elementary import at_least, at_most, eps
from lpjax.copulas._parameters import placed
from lpjax.inference._data import varying_together
from lpjax.inference._optimiser import repeat_while
from lpjax.inference._problem import (
    Estimate,
    Problem,
    closed_below,
    copula_at,
    held_leaves,
    spans,
    unconstrained_start,
    values_at,
)
from lpjax.inference._ranks import mean_tau, partners_of_rows

# Unconstrained values at which to look for a change of sign.
_GRID = np.array([-13, -7, -4, -2, -1, 0, 1, 2, 4, 7, 13])
_GRID_FROM_CLOSED_END = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 13])
_MAX_STEPS = 60


class _Search(NamedTuple):
    """All points tried so far, with the model's tau less the data's. NaN is a point to come."""

    points: Array
    gaps: Array
    tried: Array
    going: Array


@compiled()
def _tau_at(problem: Problem, search: _Search) -> Array:
    point = search.points[search.tried]
    tau = copula_at(problem, jnp.full(problem.free.shape, point)).tau()
    return jnp.mean(tau, where=~np.eye(len(tau), dtype=bool)) if tau.ndim else tau


@compiled()
def _begin(problem: Problem) -> _Search:
    copula, start = problem.copula, unconstrained_start(problem)
    grids = np.where(closed_below(copula)[:, None], _GRID_FROM_CLOSED_END, _GRID)
    # A user's parameter has no known range or scale, so its grid lies around the start.
    around = start[:, None] + jnp.maximum(jnp.abs(start), 0.1)[:, None] * np.sinh(_GRID / 2) / 2
    unranged = np.array([span is None for span in spans(copula)])
    grid = jnp.where(unranged[:, None], around, grids)[jnp.argmax(problem.free)].astype(start.dtype)
    points = jnp.pad(grid, (0, _MAX_STEPS), constant_values=np.nan)
    return _Search(points, points * np.nan, jnp.int32(0), jnp.array(True))


def _nearest(search: _Search) -> Array:
    return jnp.nanargmin(jnp.abs(search.gaps))


def _bracket(search: _Search) -> tuple[Array, Array, Array]:
    """The neighbouring points between which the gap changes sign, their gaps, and how often."""
    order = jnp.argsort(jnp.where(jnp.isnan(search.gaps), np.inf, search.points))
    points, gaps = search.points[order], search.gaps[order]
    changes = ((gaps[:-1] > 0) != (gaps[1:] > 0)) & ~jnp.isnan(gaps[1:])
    ends = jnp.argmax(changes) + np.arange(2)
    return points[ends], gaps[ends], changes.sum()


def _towards_edge(search: _Search) -> Array:
    """Halfway from the nearest point to a neighbour where the parameter is not valid, or NaN."""
    best = search.points[_nearest(search)]
    distances = jnp.where(jnp.isnan(search.gaps), search.points - best, np.nan)
    edge = best + distances[jnp.nanargmin(jnp.abs(distances))]
    between = (search.points - best) * (search.points - edge) < 0
    return jnp.where(between.any() | (jnp.abs(edge - best) < 1e-4), np.nan, (best + edge) / 2)


@compiled()
def _advance(search: _Search, tau: Array, target: Array) -> _Search:
    search = search._replace(gaps=search.gaps.at[search.tried].set(tau - target))
    count, (ends, gaps, changes) = search.tried + 1, _bracket(search)
    # False position, with every third step a bisection so that both ends move.
    share = jnp.where(count % 3 == 0, 0.5, gaps[0] / (gaps[0] - gaps[1]))
    point = jnp.where(changes > 0, ends[0] + share * (ends[1] - ends[0]), _towards_edge(search))
    scouting = count < len(_GRID)
    unsettled = (jnp.nanmin(jnp.abs(search.gaps)) > 8 * eps(tau)) & jnp.isfinite(point)
    unsettled &= (changes == 0) | ((point > ends[0]) & (point < ends[1]))
    points = search.points.at[count].set(jnp.where(scouting, search.points[count], point))
    going = scouting | (unsettled & (count < len(points) - 1))
    return _Search(points, search.gaps, count, going)


@compiled()
def _beside(search: _Search) -> _Search:
    """The search, about to try a point just beside its best one."""
    point = search.points[_nearest(search)] + (1e-5 if search.points.dtype == np.float64 else 1e-2)
    return search._replace(points=search.points.at[search.tried].set(point))


@compiled()
def _conclude(problem: Problem, search: _Search, gap_beside: Array, error: Array) -> Estimate:
    best, on_grid = _nearest(search), search.gaps[: len(_GRID)]
    values, beside = (
        values_at(problem, jnp.full(problem.free.shape, point))
        for point in (search.points[best], _beside(search).points[search.tried])
    )
    stderr = error * (beside - values) / (gap_beside - search.gaps[best])
    changes = _bracket(search._replace(gaps=search.gaps.at[len(_GRID) :].set(np.nan)))[2]
    reached = (changes > 0) | (_bracket(search)[2] > 0)
    # Tau settles no parameter that it ignores, or that gives the same tau at two places.
    converged = (jnp.nanmax(on_grid) - jnp.nanmin(on_grid) > 1e-4) & (changes <= 1)
    converged &= ~reached | (jnp.abs(search.gaps[best]) < 1e-4)
    stderr = jnp.where(problem.free & reached & converged, jnp.abs(stderr), np.nan)
    return Estimate(values, stderr, problem.free & ~reached & converged, error * np.nan, converged)


def match_tau(problem: Problem) -> Estimate:
    """Out of reach, the estimate is the value whose tau comes nearest, and counts as on a bound."""
    target, error = mean_tau(problem.u, problem.weights)
    problem = problem.without_rows()

    def step(search: _Search) -> _Search:
        return _advance(search, _tau_at(problem, search), target)

    start = varying_together((_begin(problem), target))[0]
    search = repeat_while(lambda search: search.going, step, start)
    return _conclude(problem, search, _tau_at(problem, _beside(search)) - target, error)


def _matched(problem: Problem, taus: Array) -> tuple[Array, Array]:
    """The values within their ranges, and those that the taus ask for."""
    wanted, held = problem.copula.inverse_tau_formula(taus), held_leaves(problem)
    columns = list(zip(*map(jax.tree.leaves, (held, problem.copula, wanted)), strict=True))

    def leaves_in(spans: list[Interval | None]) -> list[Array]:
        ends = (span or Interval() for span in spans)
        return [
            jnp.where(fixed, start, at_most(at_least(value, end.low), end.high))
            for (fixed, start, value), end in zip(columns, ends, strict=True)
        ]

    return ravel_pytree(placed(problem.copula, leaves_in, held))[0], ravel_pytree(wanted)[0]


@jax.jit
def match_taus(problem: Problem) -> Estimate:
    """A value that its range holds back counts as on a bound. Errors are by the delta method."""
    u, weights, lags = partners_of_rows(problem.u, problem.weights)

    def compare(lag: Array) -> tuple[Array, Array]:
        return jnp.sign(u - jnp.roll(u, lag, axis=1)), jnp.roll(weights, lag)

    def add_products(total: Array, lag: Array) -> tuple[Array, None]:
        signs, other = compare(lag)
        return total + (signs * weights * other) @ signs.T, None

    zeros = varying_together((jnp.zeros((len(u), len(u)), u.dtype), u))[0]
    products = lax.scan(add_products, zeros, lags)[0]
    untied = jnp.sqrt(jnp.outer(products.diagonal(), products.diagonal()))
    taus = products / untied
    values, wanted = _matched(problem, taus)
    slopes = jax.jacrev(lambda at: _matched(problem, at)[0])(taus) / untied

    # Hoeffding's projection: each row's pull on the values, through the pairs of rows it is in.
    def add_pulls(total: Array, lag: Array) -> tuple[Array, None]:
        signs, other = compare(lag)
        agreeing = jnp.sum(slopes @ signs * signs, axis=1)
        return total + other * (agreeing - jnp.sum(slopes * taus, axis=2) @ signs**2), None

    zeros = varying_together((jnp.zeros((len(values), len(weights)), u.dtype), u))[0]
    stderr = 2 * jnp.sqrt(lax.scan(add_pulls, zeros, lags)[0] ** 2 @ weights)
    converged = jnp.isfinite(values).all() & problem.free.any()
    at_bound = problem.free & ((values != wanted) | (stderr == 0))
    stderr = jnp.where(problem.free & ~at_bound & converged, stderr, jnp.nan)
    return Estimate(values, stderr, at_bound, taus[0, 0] * jnp.nan, converged)
