"""Maximum pseudo-likelihood, and its standard errors.

L-BFGS finds the optimum, and the finite-difference Hessian there decides convergence and gives the
standard errors. In a long table both use a sample of the rows, and Newton's steps on all finish.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.compiling import compiled, level_for
from lpjax._base.checks import is_traced
from lpjax._base.interval import Interval
from lpjax._numerics.elementary import eps
from lpjax.copulas import Copula
from lpjax.copulas._censored import logpdf as censored_logpdf
from lpjax.copulas._parameters import REACH
from lpjax.inference._optimiser import (
    Derivatives,
    Evaluation,
    Probed,
    Search,
    finite_difference_hessian,
    minimise,
    newton,
)
from lpjax.inference._problem import (
    Censoring,
    Problem,
    Solution,
    closed_below,
    copula_at,
    spans,
    unconstrained_start,
    values_at,
)
from lpjax.inference._ranks import influence_through_ranks

_MAX_LAGS = 32
# Unconstrained distances from a closed end: one that counts as on it, and one that may.
_ON_END, _NEAR_END = 2e-3, 5e-2
# On a closed end the gradient is 0, so a search that started there could not leave it.
_LEAST_START = 0.1

_SAMPLE_ROWS, _LONG_ROWS, _NEWTON_STEPS = 2**15, 100_000, 8
# The log-likelihood that Newton's steps may leave. It amounts to 1/100 of a standard error.
_NEWTON_TOLERANCE = 5e-5
# The relative error allowed in the sample's variance of a score. Near p = 1 a few rows carry it.
_VARIANCE_ERROR = 0.04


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

    lags = np.arange(1, min(dim // 2, _MAX_LAGS) + 1)
    return loops.scan(add, jnp.zeros(len(u), u.dtype), lags)[0]


@compiled(level=0)
def _starts(problem: Problem) -> Array:
    """The user's start, and a coarse grid that rescues one which is far off or misses some rows."""
    copula, closed = problem.copula, closed_below(problem.copula)
    start = unconstrained_start(problem)
    start = jnp.where(closed, jnp.maximum(start, _LEAST_START), start)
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


def likelihood_level(copula: Copula, rows: int, censoring: Censoring | None) -> int:
    """The level of optimisation that a likelihood of so many rows is worth."""
    factor = 4 if censoring and censoring.sides.costly else 1
    return level_for(rows * copula._row_cost("logpdf")[0] * factor)


def problem_level(problem: Problem, pairwise: bool, rows: int) -> int:
    """`likelihood_level` for a problem, if it had so many rows."""
    copula = problem.copula
    if pairwise:
        rows *= min(copula.dim // 2, _MAX_LAGS) * copula.dim
        copula = copula.unflipped()[0].pair()
    return likelihood_level(copula, rows, problem.censoring)


@compiled(1, level=lambda problem, pairwise, _: problem_level(problem, pairwise, len(problem.u)))
def _evaluation(problem: Problem, pairwise: bool, z: Any) -> Evaluation:
    def loss(z: Array, u: Array) -> tuple[Array, Array]:
        model = copula_at(problem, z)
        logs = (_pairwise_logpdf if pairwise else row_logs)(model, u, problem.censoring)
        logs = jnp.where(problem.weights > 0, logs, 0)
        return -(problem.weights @ logs) / problem.weights.sum(), logs

    (value, logs), (by_z, by_u) = jax.value_and_grad(loss, (0, 1), has_aux=True)(z, problem.u)
    return Evaluation(value, jnp.where(problem.free, by_z, 0), logs, by_u)


def _evaluator(problem: Problem, pairwise: bool) -> Callable[[Any], Evaluation]:
    if is_traced(problem):
        return functools.partial(_evaluation, problem, pairwise)
    # Always from the host: a z that is committed to a device would compile it a second time.
    return lambda z: _evaluation(problem, pairwise, np.asarray(z))


@compiled(level=0)
def _rounding(problem: Problem) -> Array:
    """How much a loss is rounded: a log-density is a difference of terms that grow as d log d."""
    dim = problem.copula.dim
    return 4 * eps(problem.u) * jnp.asarray(max(1, dim * math.log(dim) / 4), problem.u.dtype)


@compiled(level=0)
def _probes(problem: Problem, z: Array) -> Array:
    """For each number that may be at a finite end of its range, a move towards that end; else 0."""
    ends = [span or Interval() for span in spans(problem.copula)]
    below = np.array([end.has_low and end.low_open for end in ends])
    above = np.array([end.has_high for end in ends])
    moves = jnp.where(below & (z < 0), -2, jnp.where(above & (jnp.abs(z) > 2), 2 * jnp.sign(z), 0))
    near = closed_below(problem.copula) & (jnp.abs(z) >= _ON_END) & (jnp.abs(z) < _NEAR_END)
    return jnp.where(near, -0.75 * z, moves)


def _restricted(hessian: Array, inside: Array) -> Array:
    """The Hessian of the parameters that are `inside`, with the identity for the others."""
    return jnp.where(inside[:, None] & inside, hessian, jnp.eye(len(inside), dtype=hessian.dtype))


@compiled(level=0)
def _judge(
    problem: Problem, found: Search, hessian: Array, at_probes: Probed, limit: int
) -> tuple[Array, Array, Array]:
    """The optimum with its bounds met exactly, which values lie on a bound, and convergence.

    The tests ask what matters to the statistics, so that both precisions pass the same ones.
    """
    z, free, rows = found.z, problem.free, jnp.sum(problem.weights > 0)
    curvatures, probed = jnp.diag(hessian), _probes(problem, z) != 0
    closed = closed_below(problem.copula) & (jnp.abs(z) < _NEAR_END)
    on_closed = free & closed & (~probed | (at_probes.derivative * z >= 0))
    # Towards an open end, such as independence for Galambos, the likelihood levels off.
    slack = _rounding(problem) + 1e-3 / rows
    on_open = probed & ~closed & (at_probes.loss <= found.loss + slack)
    flat = on_closed | on_open | (~closed & (jnp.abs(curvatures) < 1e-6))

    # The gradient's size depends on the dimension and on how near the support's edge is. What one
    # more Newton step would add to the log-likelihood does not.
    inside = free & ~flat
    gradient = jnp.where(inside, found.gradient, 0)
    hessian = _restricted(hessian, inside)
    gain = rows * gradient @ jnp.linalg.solve(hessian, gradient) / 2
    ended = found.evaluations < limit
    stationary = (jnp.abs(found.gradient).max() < 1e-5) | (
        ended & jnp.all(jnp.diag(hessian) > 0) & (gain >= 0) & (gain < 5e-3)
    )
    # Clayton's likelihood can rise without limit to where a row leaves the support. That edge
    # settles one parameter, but not two.
    stopped = found.blocked & ~stationary & ended
    converged = jnp.isfinite(found.loss) & (stationary | (stopped & (free.sum() == 1)))
    # A search that ran off towards where `constrain` clips has found no optimum.
    ranged = np.array([span is not None for span in spans(problem.copula)])
    converged &= ~jnp.any(free & ranged & ~on_open & (jnp.abs(z) >= REACH / 2))
    return jnp.where(on_closed, 0, z), free & (flat | stopped), converged


@compiled(level=lambda found, inside, u, *_: min(level_for(u.size), 1))
def sandwich(
    found: Derivatives, inside: Any, u: Array, weights: Array, censoring: Censoring | None
) -> Array:
    """The covariance of the numbers that are `inside`, with the others held.

    A row's influence function has its own score, and its effect on the ranks of the other rows
    (Genest, Ghoudi and Rivest, 1995) or on their Kaplan-Meier estimates (Shih and Louis, 1995).
    """

    def add_column(total: Array, column: tuple[Array, Array | None, Array]) -> tuple[Array, None]:
        ranks, codes, by_rank = column
        return total - influence_through_ranks(ranks, codes, weights, by_rank), None

    columns = (u.T, censoring.codes.T if censoring else None, jnp.moveaxis(found.by_u, 1, 0))
    scores = lax.scan(add_column, found.scores, columns)[0]
    scores = jnp.where(inside, scores - weights @ scores / weights.sum(), 0)
    influences = scores @ jnp.linalg.inv(_restricted(found.hessian, inside)) / weights.sum()
    return (weights * influences.T) @ influences


class _Optimum(NamedTuple):
    """In unconstrained numbers."""

    z: Any
    covariance: Any
    loss: Any
    at_bound: Array
    converged: Array


@compiled(level=0)
def _solution(problem: Problem, optimum: _Optimum) -> Solution:
    z, covariance, loss, at_bound, converged = optimum
    # A value moves with every number that its range depends on.
    values, jacobian = values_at(problem, z), jax.jacfwd(values_at, 1)(problem, z)
    stderr = jnp.sqrt(jnp.sum(jacobian @ covariance * jacobian, axis=1))
    stderr = jnp.where(problem.free & ~at_bound & converged, stderr, jnp.nan)
    return Solution(values, stderr, at_bound, -loss * problem.weights.sum(), converged)


def _find_optimum(
    problem: Problem, pairwise: bool, limit: int, starts: Any = None
) -> tuple[_Optimum, Derivatives]:
    evaluate, (_, u, weights, free, censoring) = _evaluator(problem, pairwise), problem
    starts = _starts(problem) if starts is None else starts
    found = minimise(lambda z: evaluate(z)[:2], starts, _rounding(problem), limit)

    xp: Any = jnp if is_traced(problem) else np
    blanks = (xp.zeros(shape, u.dtype) for shape in (weights.shape, u.shape))
    here, probes = Evaluation(found.loss, found.gradient, *blanks), _probes(problem, found.z)
    derivatives, at_probes = finite_difference_hessian(
        evaluate, found.z, here, xp.diag(free), probes, central=True
    )
    z, at_bound, converged = _judge(problem, found, derivatives.hessian, at_probes, limit)
    covariance = sandwich(derivatives, free & ~at_bound, u, weights, censoring)
    return _Optimum(z, covariance, found.loss, at_bound, converged), derivatives


def _is_long(problem: Problem) -> bool:
    """Whether a sample may stand for the table. With unequal weights or censoring it may not."""
    if is_traced(problem) or problem.censoring or len(problem.u) < _LONG_ROWS:
        return False
    weights = np.asarray(problem.weights)
    used = weights[weights > 0]
    return len(used) >= _LONG_ROWS and bool(np.all(used == used[0]))


class _LongTable:
    """The rows that count, which all have the same weight."""

    def __init__(self, problem: Problem, pairwise: bool) -> None:
        self.problem, self.pairwise = problem, pairwise
        self.u, self.used = np.asarray(problem.u), np.flatnonzero(np.asarray(problem.weights))

    def part(self, rows: np.ndarray) -> Problem:
        """Every part has the same size, so that one program serves them all."""
        weights: Any = (np.arange(_SAMPLE_ROWS) < len(rows)).astype(self.u.dtype)
        u: Any = self.u[np.resize(rows, _SAMPLE_ROWS)]
        return self.problem._replace(u=u, weights=weights)

    def loss_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        parts = np.split(self.used, range(_SAMPLE_ROWS, len(self.used), _SAMPLE_ROWS))
        found = [_evaluator(self.part(rows), self.pairwise)(z)[:2] for rows in parts]
        losses, gradients = (np.array(column, float) for column in zip(*found, strict=True))
        shares = np.array([len(rows) for rows in parts]) / len(self.used)
        return float(shares @ losses), shares @ gradients

    def finish(self, rough: _Optimum, derivatives: Derivatives, steps: int) -> _Optimum | None:
        """From a sample's optimum to the table's, or None if the sample cannot stand for it."""
        free = np.asarray(self.problem.free)
        hessian = np.asarray(derivatives.hessian, float)[np.ix_(free, free)]
        if np.any(rough.at_bound) or not np.isfinite(hessian).all():
            return None
        squares = np.asarray(derivatives.scores, float)[:, free] ** 2
        noisy = np.sqrt(np.sum(squares**2, axis=0)) > _VARIANCE_ERROR * squares.sum(axis=0)
        if noisy.any() or np.any(np.linalg.eigvalsh(hessian) <= 0):
            return None
        inverse, tolerance = np.zeros((len(free),) * 2), _NEWTON_TOLERANCE / len(self.used)
        inverse[np.ix_(free, free)] = np.linalg.inv(hessian)
        z, loss, remaining = newton(
            self.loss_and_gradient, np.asarray(rough.z), inverse, tolerance, steps
        )
        closed = closed_below(self.problem.copula) & free
        if remaining >= tolerance or np.any(np.abs(z[closed]) < _NEAR_END):
            return None
        covariance = np.asarray(rough.covariance) * (_SAMPLE_ROWS / len(self.used))
        return rough._replace(z=z, covariance=covariance, loss=z.dtype.type(loss))


def maximise_likelihood(problem: Problem, pairwise: bool, limit: int) -> Solution:
    """The weights are in units of the largest. `limit` bounds the evaluations of a search."""
    starts = None
    if _is_long(problem):
        table = _LongTable(problem, pairwise)
        sample = np.random.default_rng(0).choice(table.used, _SAMPLE_ROWS, replace=False)
        rough, derivatives = _find_optimum(table.part(sample), pairwise, limit)
        if rough.converged:
            if finished := table.finish(rough, derivatives, min(limit, _NEWTON_STEPS)):
                return _solution(problem, finished)
            z = np.asarray(rough.z)
            start = np.where(closed_below(problem.copula), np.maximum(np.abs(z), _LEAST_START), z)
            if np.isfinite(table.loss_and_gradient(start)[0]):
                starts = start[None]
    return _solution(problem, _find_optimum(problem, pairwise, limit, starts)[0])
