"""Maximum pseudo-likelihood, with few passes over a long table."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.compiling import compiled, hastily_compiled, small_step
from lpjax._base.checks import is_traced
from lpjax._base.interval import Interval
from lpjax._numerics.elementary import eps
from lpjax.copulas import Copula
from lpjax.copulas._censored import logpdf as censored_logpdf
from lpjax.copulas._parameters import REACH
from lpjax.inference._errors import Evaluation, Surroundings, held_apart, look_around, sandwich
from lpjax.inference._optimiser import Search, minimise
from lpjax.inference._problem import (
    Censoring,
    Estimate,
    Problem,
    closed_below,
    copula_at,
    spans,
    unconstrained_start,
    values_at,
)

MAX_LAGS = 32
# Up to so many values in a table, compiling takes longer than all the steps of a fit.
_HASTE = (30_000, 1_000_000)
# Unconstrained distances from a closed end: one that counts as on it, and one that may.
_ON_END, NEAR_END = 2e-3, 5e-2
# On a closed end the gradient is 0, so a search that started there could not leave it.
LEAST_START = 0.1


def row_logs(copula: Copula, u: Array, censoring: Censoring | None) -> Array:
    if censoring is None:
        return copula.logpdf(u)
    return censored_logpdf(copula, (u,), censoring.codes, censoring.sides)


def _pairwise_logpdf(copula: Copula, u: Array, censoring: Censoring | None) -> Array:
    """The sum over pairs of columns: all of them, or beyond 65 columns each with its neighbours."""
    pair, dim = copula.pair(), copula.dim

    @loops.recomputed
    def add(total: Array, lag: Array) -> tuple[Array, None]:
        pairs = jax.tree.map(lambda x: jnp.stack([x, jnp.roll(x, lag, 1)], axis=-1), (u, censoring))
        logs = row_logs(pair, *pairs).sum(axis=1)
        return total + jnp.where(2 * lag == dim, logs / 2, logs), None

    lags = np.arange(1, min(dim // 2, MAX_LAGS) + 1)
    return loops.scan(add, jnp.zeros(len(u), u.dtype), lags)[0]


@small_step()
def _starts(problem: Problem) -> Array:
    """The user's start, and a coarse grid that rescues one which is far off or misses some rows."""
    copula, closed = problem.copula, closed_below(problem.copula)
    start = unconstrained_start(problem)
    start = jnp.where(closed, jnp.maximum(start, LEAST_START), start)
    levels = [
        np.full(3, np.nan) if span is None else np.array([0.4, 1.5, 3]) - (0 if is_closed else 1.5)
        for span, is_closed in zip(spans(copula), closed, strict=True)
    ]
    # Beyond a few parameters, all of them take the same level.
    choices = (
        itertools.product(*map(np.unique, levels))
        if len(levels) <= 3
        else zip(*levels, strict=True)
    )
    grid = np.array(list(choices), start.dtype)
    return jnp.concatenate([start[None], jnp.where(np.isnan(grid), start, grid)])


def _evaluation(problem: Problem, pairwise: bool, z: Array) -> Evaluation:
    def loss(z: Array, u: Array) -> tuple[Array, Array]:
        model = copula_at(problem, z)
        logs = (_pairwise_logpdf if pairwise else row_logs)(model, u, problem.censoring)
        logs = jnp.where(problem.weights > 0, logs, 0)
        return -(problem.weights @ logs) / problem.weights.sum(), logs

    (value, logs), (by_z, by_u) = jax.value_and_grad(loss, (0, 1), has_aux=True)(z, problem.u)
    return Evaluation(value, jnp.where(problem.free, by_z, 0), logs, by_u)


_evaluate = compiled(1)(_evaluation)


def compile_level(copula: Copula, rows: int, censoring: Censoring | None) -> int:
    """That for `hastily_compiled`, or 2 for a table that is worth the usual compiler."""
    values = (
        rows * copula._row_cost("logpdf")[0] * (4 if censoring and censoring.sides.costly else 1)
    )
    return int(np.searchsorted(_HASTE, values))


def level_for(problem: Problem, pairwise: bool, rows: int) -> int:
    """`compile_level` for a problem, if it had so many rows."""
    copula = problem.copula
    if pairwise:
        rows *= min(copula.dim // 2, MAX_LAGS) * copula.dim
        copula = copula.unflipped()[0].pair()
    return compile_level(copula, rows, problem.censoring)


def _compiled(problem: Problem, pairwise: bool) -> Callable[..., Evaluation]:
    if is_traced(problem) or (level := level_for(problem, pairwise, len(problem.u))) > 1:
        return _evaluate
    return hastily_compiled(_evaluation, 1, level=level)


@small_step()
def _rounding(problem: Problem) -> Array:
    """How much a loss is rounded: a log-density is a difference of terms that grow as d log d."""
    dim = problem.copula.dim
    return 4 * eps(problem.u) * jnp.asarray(max(1, dim * math.log(dim) / 4), problem.u.dtype)


@small_step()
def _towards_ends(problem: Problem, z: Array) -> Array:
    """For each value, a move towards the finite end of its range that it may be at, or 0."""
    ends = [span or Interval() for span in spans(problem.copula)]
    below = np.array([end.has_low and end.low_open for end in ends])
    above = np.array([end.has_high for end in ends])
    moves = jnp.where(below & (z < 0), -2, jnp.where(above & (jnp.abs(z) > 2), 2 * jnp.sign(z), 0))
    near = closed_below(problem.copula) & (jnp.abs(z) >= _ON_END) & (jnp.abs(z) < NEAR_END)
    return jnp.where(near, -0.75 * z, moves)


@small_step()
def _judge(
    problem: Problem, found: Search, around: Surroundings, limit: int
) -> tuple[Array, Array, Array]:
    """The optimum with its bounds met exactly, which values lie on a bound, and convergence.

    The tests ask what matters to the statistics, so that both precisions pass the same ones.
    """
    z, free, rows = found.z, problem.free, jnp.sum(problem.weights > 0)
    bends, probed = jnp.diag(around.curvature.hessian), _towards_ends(problem, z) != 0
    closed = closed_below(problem.copula) & (jnp.abs(z) < NEAR_END)
    on_closed = free & closed & (~probed | (around.slope_at_end * z >= 0))
    # Towards an open end, such as independence for Galambos, the likelihood levels off.
    slack = _rounding(problem) + 1e-3 / rows
    on_open = probed & ~closed & (around.loss_at_end <= found.loss + slack)
    level = on_closed | on_open | (~closed & (jnp.abs(bends) < 1e-6))

    # The gradient's size depends on the dimension and on how near the support's edge is. What one
    # more Newton step would add to the log-likelihood does not.
    inside = free & ~level
    gradient = jnp.where(inside, found.gradient, 0)
    hessian = held_apart(around.curvature.hessian, inside)
    gain = rows * gradient @ jnp.linalg.solve(hessian, gradient) / 2
    ended = found.evaluations < limit
    stationary = (jnp.abs(found.gradient).max() < 1e-5) | (
        ended & jnp.all(jnp.diag(hessian) > 0) & (gain >= 0) & (gain < 5e-3)
    )
    # Clayton's likelihood can rise without limit to where a row leaves the support. That edge
    # settles one parameter, but not two.
    stopped = found.blocked & ~stationary & ended
    converged = jnp.isfinite(found.loss) & (stationary | (stopped & (free.sum() == 1)))
    # A search that ran to the end of a map has found no optimum.
    ranged = np.array([span is not None for span in spans(problem.copula)])
    converged &= ~jnp.any(free & ranged & ~on_open & (jnp.abs(z) >= REACH / 2))
    return jnp.where(on_closed, 0, z), free & (level | stopped), converged


@small_step()
def _estimate(
    problem: Problem, z: Array, covariance: Array, loss: Array, at_bound: Array, converged: Array
) -> Estimate:
    # A value moves with every number that its range depends on.
    values, slopes = values_at(problem, z), jax.jacfwd(values_at, 1)(problem, z)
    stderr = jnp.sqrt(jnp.sum(slopes @ covariance * slopes, axis=1))
    stderr = jnp.where(problem.free & ~at_bound & converged, stderr, jnp.nan)
    return Estimate(values, stderr, at_bound, -loss * problem.weights.sum(), converged)


class Optimum(NamedTuple):
    """In unconstrained numbers."""

    z: Array
    covariance: Array
    loss: Array
    at_bound: Array
    converged: Array
    hessian: Array
    scores: Array

    def estimate(self, problem: Problem) -> Estimate:
        return _estimate(problem, *self[:-2])


def evaluator(problem: Problem, pairwise: bool) -> Callable[[Array], Evaluation]:
    return functools.partial(_compiled(problem, pairwise), problem, pairwise)


def find_optimum(problem: Problem, pairwise: bool, limit: int, starts: Any = None) -> Optimum:
    evaluate, data = evaluator(problem, pairwise), problem.without_copula()
    starts = _starts(problem) if starts is None else starts
    found = minimise(lambda z: evaluate(z)[:2], starts, _rounding(problem), limit)
    moves = _towards_ends(problem, found.z)
    around = look_around(evaluate, found.z, found.gradient, moves, data)
    z, at_bound, converged = _judge(problem, found, around, limit)
    covariance = sandwich(around.curvature, data, problem.free & ~at_bound)
    return Optimum(z, covariance, found.loss, at_bound, converged, *around.curvature[:2])


# Maximum likelihood with few passes over a long table.
#
# A random part of the rows finds the optimum roughly, with its curvature and standard errors. About
# two Newton steps on all the rows then finish it.


PART_ROWS, LONG_ROWS = 2**15, 100_000
_MAX_STEPS = 8
# The log-likelihood that may be left to gain. It amounts to 1/100 of a standard error.
_LEFT = 5e-5
# The relative error allowed in the part's variance of a score. Near p = 1 a few rows carry it.
_STEADY = 0.04


class _Table:
    """The rows that count, which all have the same weight."""

    def __init__(self, problem: Problem, pairwise: bool) -> None:
        self.problem, self.pairwise = problem, pairwise
        self.u, self.used = np.asarray(problem.u), np.flatnonzero(np.asarray(problem.weights))

    def part(self, rows: np.ndarray) -> Problem:
        """Every part has the same size, so that one program serves them all."""
        weights: Any = (np.arange(PART_ROWS) < len(rows)).astype(self.u.dtype)
        u: Any = self.u[np.resize(rows, PART_ROWS)]
        return self.problem._replace(u=u, weights=weights)

    def loss_and_gradient(self, z: Any) -> tuple[float, np.ndarray]:
        parts = np.split(self.used, range(PART_ROWS, len(self.used), PART_ROWS))
        found = [evaluator(self.part(rows), self.pairwise)(z)[:2] for rows in parts]
        losses, gradients = (np.array(column, float) for column in zip(*found, strict=True))
        shares = np.array([len(rows) for rows in parts]) / len(self.used)
        return float(shares @ losses), shares @ gradients


def _is_long(problem: Problem) -> bool:
    """Unequal weights or censoring could leave what matters to a few rows."""
    if is_traced(problem) or problem.censoring or len(problem.u) < LONG_ROWS:
        return False
    weights = np.asarray(problem.weights)
    used = weights[weights > 0]
    return len(used) >= LONG_ROWS and bool(np.all(used == used[0]))


def _polish(table: _Table, rough: Optimum, steps: int) -> Optimum | None:
    """None unless the part speaks for the table, and the steps settle inside the ranges."""
    free, z = np.asarray(table.problem.free), np.array(rough.z)
    hessian = np.asarray(rough.hessian, float)[np.ix_(free, free)]
    if np.any(rough.at_bound) or not np.isfinite(hessian).all():
        return None
    squares = np.asarray(rough.scores, float)[:, free] ** 2
    unsteady = np.sqrt(np.sum(squares**2, axis=0)) > _STEADY * squares.sum(axis=0)
    if unsteady.any() or np.any(np.linalg.eigvalsh(hessian) <= 0):
        return None
    closed, earlier = closed_below(table.problem.copula) & free, np.inf
    for _ in range(steps):
        loss, gradient = table.loss_and_gradient(z.copy())
        move = np.linalg.solve(hessian, gradient[free])
        gain = gradient[free] @ move / 2
        z[free] -= move
        if not (np.isfinite(loss) and gain < earlier / 4) or np.any(np.abs(z[closed]) < NEAR_END):
            return None
        # The gains fall by a steady factor.
        if gain * (gain / earlier if earlier < np.inf else 1) * len(table.used) < _LEFT:
            share = PART_ROWS / float(np.sum(np.asarray(table.problem.weights), dtype=float))
            covariance = np.asarray(rough.covariance) * share
            return rough._replace(z=z, covariance=covariance, loss=z.dtype.type(loss - gain))
        earlier = gain
    return None


def maximise_likelihood(problem: Problem, pairwise: bool, limit: int) -> Estimate:
    starts = None
    if _is_long(problem):
        table = _Table(problem, pairwise)
        chosen = np.random.default_rng(0).choice(table.used, PART_ROWS, replace=False)
        rough = find_optimum(table.part(chosen), pairwise, limit)
        if rough.converged:
            if polished := _polish(table, rough, min(limit, _MAX_STEPS)):
                return polished.estimate(problem)
            z = np.asarray(rough.z)
            start = np.where(closed_below(problem.copula), np.maximum(np.abs(z), LEAST_START), z)
            if np.isfinite(table.loss_and_gradient(start)[0]):
                starts = start[None]
    return find_optimum(problem, pairwise, limit, starts).estimate(problem)
