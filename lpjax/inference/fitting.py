"""Fit a copula's parameters to pseudo-observations."""

import functools
from collections.abc import Collection, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from lpjax._numerics.checks import Interval, NotApplicableError, as_count, as_points, is_traced
from lpjax._numerics.elementary import or_nan
from lpjax._numerics.model import Frozen, cast, static
from lpjax.copulas import Copula, OuterPowerCopula
from lpjax.copulas.parameters import parameters
from lpjax.densities.galambos import MAX_DENSITY_DIM
from lpjax.inference.likelihood import Estimate, Problem, maximise_likelihood
from lpjax.inference.ranks import mean_tau
from lpjax.measures import NegativeLogistic

FitMethod = Literal["likelihood", "pairwise", "tau"]

# Rows times d 2^d, beyond which a full Galambos likelihood takes minutes.
_GALAMBOS_BUDGET = 12_000_000
_INSIDE = Interval(0, 1, True, True, note="rank the data with lpjax.pseudo_observations first")


class Fit(Frozen):
    """The result of `fit`. It unpacks as `copula, stderr, loglik, aic, bic, converged`."""

    copula: Any
    stderr: Any
    """In the structure of the copula. NaN for a parameter that is fixed or on a bound."""
    loglik: Array
    """The pairwise sum for "pairwise", and NaN for "tau". Compare criteria within one method."""
    aic: Array
    bic: Array
    converged: Array
    at_bound: Any
    """In the structure of the copula: whether the optimum lies at an end of the range."""
    rows: Array
    """The total weight of the rows without a gap."""
    method: FitMethod = static()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.copula, self.stderr, self.loglik, self.aic, self.bic, self.converged))


def _choose_method(copula: Copula, rows: int, method: Any) -> FitMethod:
    galambos = isinstance(copula.core, NegativeLogistic)
    if method is None:
        if galambos:
            dim = copula.dim
            affordable = dim == 2 or (
                dim <= MAX_DENSITY_DIM and rows * dim * 2**dim <= _GALAMBOS_BUDGET
            )
            return "likelihood" if affordable else "pairwise"
        if isinstance(copula, OuterPowerCopula) and copula.core.ranges(copula.dim):
            return "likelihood"  # Only a start can lie on an atom.
        has_density = copula.has_density()
        return "likelihood" if is_traced(has_density) or has_density else "tau"
    if method not in ("likelihood", "pairwise", "tau"):
        raise ValueError(f"method = {method!r} must be 'likelihood', 'pairwise' or 'tau'")
    if method == "pairwise" and not galambos:
        raise NotApplicableError("method = 'pairwise' applies to the Galambos copula alone")
    if method == "likelihood" and not copula.core.ranges(copula.dim):
        copula._check_density("logpdf")
    return method


def pose(
    copula: Copula, u: ArrayLike, weights: ArrayLike | None, fixed: Collection[str], method: Any
) -> tuple[Problem, FitMethod]:
    if not isinstance(copula, Copula):
        raise ValueError(f"copula = {copula!r} must be a copula, such as GumbelCopula(2.0, 3)")
    copula.check()
    points = as_points("u", u, copula.dim, _INSIDE)
    if points.ndim != 2 or len(points) < 3:
        raise ValueError(f"u has the shape {points.shape}; it must be a table of at least 3 rows")
    given = np.ones(len(points)) if weights is None else weights
    counts = as_points("weights", given, None, Interval(0))
    if counts.shape != points.shape[:1]:
        raise ValueError(
            f"weights has the shape {counts.shape}; it needs one for each of {len(points)} rows"
        )
    if not is_traced((points, counts)):
        complete = ~np.isnan(points).any(axis=1)
        if not np.isfinite(counts).all() or np.count_nonzero(np.asarray(counts)[complete]) < 3:
            raise ValueError(
                "a fit needs finite weights, and 3 rows with a positive weight and no gap"
            )

    named, held = parameters(copula), {fixed} if isinstance(fixed, str) else set(fixed)
    if unknown := held - named.keys():
        raise ValueError(f"fixed names {min(unknown)!r}, but the parameters are {list(named)}")
    chosen = _choose_method(copula, len(points), method)
    if chosen == "tau":
        held |= named.keys() - {"p"}
    free = np.concatenate(
        [np.full(np.size(leaf), name not in held) for name, leaf in named.items()]
    )
    return Problem(
        cast(copula, points.dtype), points, cast(counts, points.dtype), jnp.asarray(free)
    ), chosen


@jax.custom_jvp
def _constant(problem: Problem) -> Problem:
    return problem


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("fit has no derivative: pass its arguments through stop_gradient")


@jax.jit
def _match_tau(copula: Copula, free: Array, tau: Array, error: Array) -> Estimate:
    (p, least), (spread, _) = jax.jvp(copula._p_for_tau, (tau,), (error,))
    values, low = ravel_pytree(copula)[0], tau <= least
    stderr = jnp.where(free & ~low, jnp.abs(spread), jnp.nan)
    return Estimate(jnp.where(free, p, values), stderr, free & low, tau * jnp.nan, tau < 1)


@jax.jit
def _without_gaps(u: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Rows with a gap get no weight and harmless values. Also, whether the data are valid."""
    valid = ~jnp.any((u <= 0) | (u >= 1)) & jnp.all(weights >= 0)
    weights = jnp.where(jnp.all(u == u, axis=1), weights, 0)
    return jnp.where((weights > 0)[:, None], u, 0.9), weights, valid


def solve(problem: Problem, method: FitMethod, max_evaluations: int) -> Fit:
    problem = _constant(problem)
    u, weights, valid = _without_gaps(problem.u, problem.weights)
    problem = problem._replace(u=u, weights=weights)
    if method == "tau":
        found = _match_tau(problem.copula, problem.free, *mean_tau(u, weights))
    else:
        found = maximise_likelihood(problem, method == "pairwise", max_evaluations)
    return _report(problem, found, valid, method)


@functools.partial(jax.jit, static_argnums=3)
def _report(problem: Problem, found: Estimate, valid: Array, method: FitMethod) -> Fit:
    copula, u, weights, free = problem
    valid &= copula.is_valid()
    leaves, structure = jax.tree.flatten(copula)

    def as_copula(vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
        return structure.unflatten(
            part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
        )

    loglik, count, rows = or_nan(valid, found.loglik), free.sum().astype(u.dtype), weights.sum()
    return Fit(
        as_copula(or_nan(valid, found.values)),
        as_copula(or_nan(valid, found.stderr)),
        loglik,
        2 * count - 2 * loglik,
        jnp.log(rows) * count - 2 * loglik,
        found.converged & valid,
        as_copula(found.at_bound),
        rows,
        method,
    )


def fit(
    copula: Copula,
    u: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    fixed: Collection[str] = (),
    method: FitMethod | None = None,
    max_evaluations: int = 300,
) -> Fit:
    """Fit by maximum pseudo-likelihood. Look at `converged` before you use the result.

    Args:
        copula: The family, and the first of several starts.
        u: Pseudo-observations of shape (rows, dim), strictly inside the unit cube. Rows with a
            NaN are left out.
        weights: How many times each row counts.
        fixed: Names of parameters that keep the start's value, such as `("p",)`.
        method: By default "likelihood"; "pairwise" for Galambos where the full density is out of
            reach; "tau" for a law with no density, which fits p alone.
        max_evaluations: The most evaluations of the likelihood.
    """
    limit = as_count("max_evaluations", max_evaluations, 1, 10**6)
    return solve(*pose(copula, u, weights, fixed, method), limit)
