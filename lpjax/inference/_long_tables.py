"""Maximum likelihood with few passes over a long table.

A random part of the rows finds the optimum roughly, with its curvature and standard errors. About
two Newton steps on all the rows then finish it.
"""

from typing import Any

import numpy as np

from lpjax._base.checks import is_traced
from lpjax.inference._likelihood import LEAST_START, NEAR_END, Optimum, evaluator, find_optimum
from lpjax.inference._problem import Estimate, Problem, closed_below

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
