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
    Problem,
    Solution,
    closed_below,
    copula_at,
    held_leaves,
    spans,
    unconstrained_start,
    values_at,
)

# Unconstrained values at which to look for a change of sign.
_GRID = np.array([-13, -7, -4, -2, -1, 0, 1, 2, 4, 7, 13])
_GRID_FROM_CLOSED_END = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 13])
_MAX_STEPS = 60
_COMPARISONS = 200_000_000


def lag_count(rows: int, dim: int) -> int:
    """How many other rows each one meets."""
    return min(rows - 1, max(64, _COMPARISONS // (rows * dim * 10)))


def _partners_of_rows(u: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The columns and the weights in a fixed random order, and the lags at which rows meet.

    A small table compares every two rows. In a large one each row meets at least 64 others, which
    keeps the time linear and adds a few percent to the error.
    """
    rows, dim = u.shape
    steps = np.arange(lag_count(rows, dim))
    shuffled = np.random.default_rng(0).permutation(rows)
    # Lags come in opposite pairs, so a comparison counts for both of its rows.
    return u[shuffled].T, weights[shuffled], jnp.asarray((steps // 2 + 1) * (1 - 2 * (steps % 2)))


@compiled(level=1)
def _mean_tau(u: Array, weights: Array) -> tuple[Array, Array]:
    """Kendall's tau over all pairs of columns, and its standard error."""
    dim = u.shape[1]
    u, weights, lags = _partners_of_rows(u, weights)

    def compare(totals: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], None]:
        signs = jnp.sign(u - jnp.roll(u, lag, axis=1))
        untied, other = jnp.sum(signs**2, axis=0), jnp.roll(weights, lag)
        agreeing = jnp.sum(signs, axis=0) ** 2 - untied
        return (totals[0] + other * agreeing, totals[1] + other * untied * (dim - 1)), None

    zeros = varying_together((jnp.zeros_like(weights), u))[0]
    agreeing, untied = lax.scan(compare, (zeros, zeros), lags)[0]
    total = weights @ untied
    tau = weights @ agreeing / total
    return tau, 2 * jnp.sqrt(weights @ (agreeing - tau * untied) ** 2) / total


class _RootSearch(NamedTuple):
    """The points tried so far, and the model's tau less the data's at each. The rest are NaN."""

    points: Array
    residuals: Array
    tried: Array
    going: Array


@compiled(level=1)
def _tau_at(problem: Problem, search: _RootSearch) -> Array:
    point = search.points[search.tried]
    tau = copula_at(problem, jnp.full(problem.free.shape, point)).tau()
    return jnp.mean(tau, where=~np.eye(len(tau), dtype=bool)) if tau.ndim else tau


@compiled(level=0)
def _begin(problem: Problem) -> _RootSearch:
    copula, start = problem.copula, unconstrained_start(problem)
    grids = np.where(closed_below(copula)[:, None], _GRID_FROM_CLOSED_END, _GRID)
    # A user's parameter has no known range or scale, so its grid lies around the start.
    around = start[:, None] + jnp.maximum(jnp.abs(start), 0.1)[:, None] * np.sinh(_GRID / 2) / 2
    unranged = np.array([span is None for span in spans(copula)])
    grid = jnp.where(unranged[:, None], around, grids)[jnp.argmax(problem.free)].astype(start.dtype)
    points = jnp.pad(grid, (0, _MAX_STEPS), constant_values=np.nan)
    return _RootSearch(points, points * np.nan, jnp.int32(0), jnp.array(True))


def _nearest(search: _RootSearch) -> Array:
    return jnp.nanargmin(jnp.abs(search.residuals))


def _bracket(search: _RootSearch) -> tuple[Array, Array, Array]:
    """The two points around a change of sign, their residuals, and the number of changes."""
    order = jnp.argsort(jnp.where(jnp.isnan(search.residuals), np.inf, search.points))
    points, residuals = search.points[order], search.residuals[order]
    changes = ((residuals[:-1] > 0) != (residuals[1:] > 0)) & ~jnp.isnan(residuals[1:])
    ends = jnp.argmax(changes) + np.arange(2)
    return points[ends], residuals[ends], changes.sum()


def _towards_edge(search: _RootSearch) -> Array:
    """Halfway from the nearest point to a neighbour where the parameter is not valid, or NaN."""
    best = search.points[_nearest(search)]
    distances = jnp.where(jnp.isnan(search.residuals), search.points - best, np.nan)
    edge = best + distances[jnp.nanargmin(jnp.abs(distances))]
    between = (search.points - best) * (search.points - edge) < 0
    return jnp.where(between.any() | (jnp.abs(edge - best) < 1e-4), np.nan, (best + edge) / 2)


@compiled(level=0)
def _advance(search: _RootSearch, tau: Array, target: Array) -> _RootSearch:
    search = search._replace(residuals=search.residuals.at[search.tried].set(tau - target))
    count, (ends, residuals, changes) = search.tried + 1, _bracket(search)
    # False position, with every third step a bisection so that both ends move.
    share = jnp.where(count % 3 == 0, 0.5, residuals[0] / (residuals[0] - residuals[1]))
    point = jnp.where(changes > 0, ends[0] + share * (ends[1] - ends[0]), _towards_edge(search))
    on_grid = count < len(_GRID)
    unsettled = (jnp.nanmin(jnp.abs(search.residuals)) > 8 * eps(tau)) & jnp.isfinite(point)
    unsettled &= (changes == 0) | ((point > ends[0]) & (point < ends[1]))
    points = search.points.at[count].set(jnp.where(on_grid, search.points[count], point))
    going = on_grid | (unsettled & (count < len(points) - 1))
    return _RootSearch(points, search.residuals, count, going)


@compiled(level=0)
def _beside(search: _RootSearch) -> _RootSearch:
    """The search, about to try a point just beside its best one."""
    point = search.points[_nearest(search)] + (1e-5 if search.points.dtype == np.float64 else 1e-2)
    return search._replace(points=search.points.at[search.tried].set(point))


@compiled(level=0)
def _conclude(
    problem: Problem, search: _RootSearch, residual_beside: Array, error: Array
) -> Solution:
    best, on_grid = _nearest(search), search.residuals[: len(_GRID)]
    values, beside = (
        values_at(problem, jnp.full(problem.free.shape, point))
        for point in (search.points[best], _beside(search).points[search.tried])
    )
    stderr = error * (beside - values) / (residual_beside - search.residuals[best])
    changes = _bracket(search._replace(residuals=search.residuals.at[len(_GRID) :].set(np.nan)))[2]
    reached = (changes > 0) | (_bracket(search)[2] > 0)
    # Tau settles no parameter that it ignores, or that gives the same tau at two places.
    converged = (jnp.nanmax(on_grid) - jnp.nanmin(on_grid) > 1e-4) & (changes <= 1)
    converged &= ~reached | (jnp.abs(search.residuals[best]) < 1e-4)
    stderr = jnp.where(problem.free & reached & converged, jnp.abs(stderr), np.nan)
    return Solution(values, stderr, problem.free & ~reached & converged, error * np.nan, converged)


def match_tau(problem: Problem) -> Solution:
    """Fit one number to the mean tau of the pairs of columns.

    If the family cannot reach that tau, the value that comes nearest counts as on a bound.
    """
    target, error = _mean_tau(problem.u, problem.weights)
    problem = problem.without_rows()

    def step(search: _RootSearch) -> _RootSearch:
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


@compiled()
def match_taus(problem: Problem) -> Solution:
    """Fit a tree's powers to the matrix of taus, with standard errors by the delta method.

    A value that is clipped to its range counts as on a bound.
    """
    u, weights, lags = _partners_of_rows(problem.u, problem.weights)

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
    jacobian = jax.jacrev(lambda at: _matched(problem, at)[0])(taus) / untied

    # Hoeffding's projection: each row's influence on the values, through the pairs it is in.
    def add_influence(total: Array, lag: Array) -> tuple[Array, None]:
        signs, other = compare(lag)
        agreeing = jnp.sum(jacobian @ signs * signs, axis=1)
        return total + other * (agreeing - jnp.sum(jacobian * taus, axis=2) @ signs**2), None

    zeros = varying_together((jnp.zeros((len(values), len(weights)), u.dtype), u))[0]
    stderr = 2 * jnp.sqrt(lax.scan(add_influence, zeros, lags)[0] ** 2 @ weights)
    converged = jnp.isfinite(values).all() & problem.free.any()
    at_bound = problem.free & ((values != wanted) | (stderr == 0))
    stderr = jnp.where(problem.free & ~at_bound & converged, stderr, jnp.nan)
    return Solution(values, stderr, at_bound, taus[0, 0] * jnp.nan, converged)
