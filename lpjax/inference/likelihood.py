"""Maximum pseudo-likelihood."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lpjax._numerics.checks import Interval
from lpjax.copulas import Copula, GalambosCopula
from lpjax.copulas.parameters import REACH, constrain, ranges, unconstrain
from lpjax.inference.errors import Curvature, Evaluation, curvature, standard_errors
from lpjax.inference.optimiser import Search, minimise

MAX_LAGS = 32


class Problem(NamedTuple):
    """The checked arguments of a fit."""

    copula: Copula
    u: Array
    weights: Array
    free: Array
    """For each parameter value, whether it is fitted."""


class Estimate(NamedTuple):
    """Vectors have one entry for each parameter value."""

    values: Array
    stderr: Array
    at_bound: Array
    loglik: Array
    converged: Array


def _pairwise_logpdf(copula: Copula, u: Array) -> Array:
    """The sum over pairs of columns: all of them, or beyond 65 columns each with its neighbours."""
    pair, dim = GalambosCopula(copula.p, 2), copula.dim

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def add(total: Array, lag: Array) -> tuple[Array, None]:
        logs = pair.logpdf(jnp.stack([u, jnp.roll(u, lag, axis=1)], axis=-1)).sum(axis=1)
        return total + jnp.where(2 * lag == dim, logs / 2, logs), None

    return lax.scan(add, jnp.zeros(len(u), u.dtype), np.arange(1, min(dim // 2, MAX_LAGS) + 1))[0]


def _spans(copula: Copula) -> list[Interval | None]:
    leaves = zip(ranges(copula), jax.tree.leaves(copula), strict=True)
    return [span for span, leaf in leaves for _ in range(leaf.size)]


def _closed(copula: Copula) -> np.ndarray:
    """Which parameter values can sit on the lower end of their range."""
    return np.array(
        [s is not None and math.isfinite(s.low) and not s.low_open for s in _spans(copula)]
    )


def _each(function: Callable[[Array, Any], Array], vector: Array, copula: Copula) -> Array:
    return jnp.stack([function(*pair) for pair in zip(vector, _spans(copula), strict=True)])


def _values(problem: Problem, z: Array) -> Array:
    return jnp.where(
        problem.free, _each(constrain, z, problem.copula), ravel_pytree(problem.copula)[0]
    )


@jax.jit
def _starts(problem: Problem) -> Array:
    """The user's start, and a coarse grid that rescues one which is far off or misses some rows."""
    copula, closed = problem.copula, _closed(problem.copula)
    start = _each(unconstrain, ravel_pytree(copula)[0], copula)
    start = jnp.where(closed, jnp.maximum(start, 0.1), start)
    levels = [
        [np.nan] if span is None else np.array([0.4, 1.5, 3]) - (0 if is_closed else 1.5)
        for span, is_closed in zip(_spans(copula), closed, strict=True)
    ]
    grid = np.array(list(itertools.product(*levels)), start.dtype)
    return jnp.concatenate([start[None], jnp.where(np.isnan(grid), start, grid)])


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(problem: Problem, pairwise: bool, z: Array) -> Evaluation:
    def loss(z: Array, u: Array) -> tuple[Array, Array]:
        model = ravel_pytree(problem.copula)[1](_values(problem, z))
        logs = _pairwise_logpdf(model, u) if pairwise else model.logpdf(u)
        logs = jnp.where(problem.weights > 0, logs, 0)
        return -(problem.weights @ logs) / problem.weights.sum(), logs

    (value, logs), (by_z, by_u) = jax.value_and_grad(loss, (0, 1), has_aux=True)(z, problem.u)
    return Evaluation(value, jnp.where(problem.free, by_z, 0), logs, by_u)


@jax.jit
def _judge(
    found: Search, bends: Curvature, free: Array, closed: Array, ranged: Array, limit: Array
) -> tuple[Array, Array, Array]:
    """The optimum with its bounds met exactly, which values lie on a bound, and convergence."""
    single = found.z.dtype == np.float32
    on_bound = free & closed & (jnp.abs(found.z) < (2e-2 if single else 2e-3))
    # Towards an open end, such as independence for Galambos, the likelihood levels off.
    level = jnp.abs(jnp.diag(bends.hessian)) < (1e-4 if single else 1e-6)
    stationary = jnp.abs(found.gradient).max() < (3e-3 if single else 1e-5)
    # Clayton's likelihood can rise without limit to where a row leaves the support. That edge
    # settles one parameter, but not two.
    stopped = found.blocked & ~stationary & (found.evaluations < limit)
    converged = jnp.isfinite(found.loss) & (stationary | (stopped & (free.sum() == 1)))
    # A search that ran to the end of a map has found no optimum.
    converged &= ~jnp.any(free & ranged & (jnp.abs(found.z) >= REACH / 2))
    return jnp.where(on_bound, 0, found.z), free & (on_bound | level | stopped), converged


@jax.jit
def _estimate(
    problem: Problem, z: Array, spread: Array, loss: Array, at_bound: Array, converged: Array
) -> Estimate:
    values, stderr = jax.jvp(functools.partial(_values, problem), (z,), (spread,))
    stderr = jnp.where(problem.free & ~at_bound & converged, jnp.abs(stderr), jnp.nan)
    return Estimate(values, stderr, at_bound, -loss * problem.weights.sum(), converged)


def maximise_likelihood(problem: Problem, pairwise: bool, limit: int) -> Estimate:
    evaluate = functools.partial(_evaluate, problem, pairwise)
    found = minimise(lambda z: evaluate(z)[:2], _starts(problem), limit)
    bends = curvature(evaluate, found.z, problem.u)
    ranged = np.array([span is not None for span in _spans(problem.copula)])
    z, at_bound, converged = _judge(
        found, bends, problem.free, _closed(problem.copula), ranged, limit
    )
    spread = standard_errors(bends, problem.u, problem.weights, problem.free & ~at_bound)
    return _estimate(problem, z, spread, found.loss, at_bound, converged)
