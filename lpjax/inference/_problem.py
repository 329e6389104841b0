"""The checked arguments of a fit, and its parameters as a vector of unconstrained numbers."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from lpjax._base.batches import require_single
from lpjax._base.checks import (
    MAX_COSTLY,
    NotApplicableError,
    Sides,
    as_points,
    costly_counts,
    is_traced,
    require_affordable,
)
from lpjax._base.frozen import Frozen, cast, parameters, static
from lpjax._base.interval import Interval
from lpjax.copulas import Copula
from lpjax.copulas._base import require_copula
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._parameters import constrain, placed, ranges, unconstrain
from lpjax.inference._data import as_numbers, column_names, gathered
from lpjax.inference._data_checks import refuse_degenerate
from lpjax.inference._findings import Label
from lpjax.inference._ranks import read_codes

_INSIDE = Interval(0, 1, True, True, note="rank the data with lpjax.pseudo_observations first")


class Censoring(Frozen):
    codes: Array
    sides: Sides = static()


class Problem(NamedTuple):
    """The checked arguments of a fit."""

    copula: Copula
    u: Array
    weights: Array
    free: Array
    """For each parameter value, whether it is fitted."""
    censoring: Censoring | None = None

    def without_rows(self) -> "Problem":
        """For steps that read no data, and so need no program for each size of table."""
        none: Any = np.zeros(1, self.u.dtype)
        return self._replace(u=none, weights=none, censoring=None)


class Solution(NamedTuple):
    """What each method of fitting gives. Vectors have one entry for each parameter value."""

    values: Array
    stderr: Array
    at_bound: Array
    loglik: Array
    converged: Array


def _choose_method(copula: Copula, rows: int, method: Any) -> FitMethod:
    if method is None:
        return copula.fit_method(rows)
    if method not in ("likelihood", "pairwise", "tau"):
        raise ValueError(f"method = {method!r} must be 'likelihood', 'pairwise' or 'tau'")
    if method == "pairwise":
        copula.unflipped()[0].pair()  # It raises if there is none.
    if method == "likelihood" and copula.fit_method(rows) != method:
        copula.check_density("logpdf")
    return method


def _read(name: str, values: Any) -> Any:
    return gathered(values if isinstance(values, Array) else as_numbers(name, values))


def inverts_taus(copula: Copula) -> bool:
    """Whether a matrix of taus gives its parameters by a formula, as for a tree."""
    return type(copula).inverse_tau_formula is not Copula.inverse_tau_formula


def _free_values(copula: Copula, fixed: Collection[str], method: FitMethod) -> np.ndarray:
    if not jax.tree.leaves(copula):
        raise ValueError(f"{copula} has no parameter to fit")
    named, held = parameters(copula), {fixed} if isinstance(fixed, str) else set(fixed)
    if unknown := held - named.keys():
        raise ValueError(f"fixed names {min(unknown)!r}, but the parameters are {list(named)}")
    names = [name for name in named if name not in held]
    powers = [name for name in names if name.rpartition(".")[2] == "p"]
    several = method == "tau" and inverts_taus(copula.unflipped()[0])
    if several and names and not powers:
        raise ValueError(f"Kendall's taus settle the powers of a tree, and not {names}")
    if method == "tau" and powers:
        names = powers
    free = np.concatenate([np.full(np.size(leaf), name in names) for name, leaf in named.items()])
    if method == "tau" and free.sum() > 1 and not several:
        raise ValueError(f"Kendall's tau settles one number, but {names} are not in fixed")
    return free


def labels_of(u: Any, dim: int) -> Sequence[Label]:
    return column_names(u) or range(dim)


def is_used(problem: Problem) -> np.ndarray:
    """Which rows of concrete data count."""
    return (np.asarray(problem.weights) > 0) & ~np.isnan(np.asarray(problem.u)).any(axis=1)


def used_rows(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The complete rows with a positive weight, and their weights, from concrete data."""
    u, weights, used = np.asarray(problem.u), np.asarray(problem.weights), is_used(problem)
    return (u, weights) if used.all() else (u[used], weights[used])


def censoring_of(
    copula: Copula, u: Any, censored: Any, method: Any
) -> tuple[Censoring | None, int]:
    """The codes, or None if all are 0, and the number of uncensored rows that cost as much."""
    codes = 0 if censored is None else read_codes(censored, u.shape, u)
    if is_traced(codes):
        return Censoring(jnp.asarray(codes, u.dtype), Sides()), len(u)
    if not np.any(codes):
        return None, len(u)
    flip = copula.unflipped()[1]
    counts = costly_counts(codes, copula.dim, flip)
    sides = Sides(costly=bool(counts.any()))
    cost = int(np.sum(2 ** np.minimum(counts, MAX_COSTLY)))
    if (method or copula.fit_method(cost)) == "likelihood":
        require_affordable(counts)
    return Censoring(jnp.asarray(codes, u.dtype), sides), cost


def pose(
    copula: Copula,
    u: Any,
    weights: ArrayLike | None,
    fixed: Collection[str],
    method: Any,
    censored: Any = None,
) -> tuple[Problem, FitMethod]:
    """Check the arguments of a fit, and choose its method."""
    require_copula(copula)
    require_single(copula, "a fit")
    copula.check()
    points = as_points("u", _read("u", u), copula.dim, _INSIDE)
    if points.ndim != 2 or len(points) < 3:
        raise ValueError(f"u has the shape {points.shape}; it must be a table of at least 3 rows")
    given = np.ones(len(points)) if weights is None else _read("weights", weights)
    counts = as_points("weights", given, None, Interval(0))
    if counts.shape != points.shape[:1]:
        raise ValueError(
            f"weights has the shape {counts.shape}; it needs one for each of {len(points)} rows"
        )
    censoring, cost = censoring_of(copula, points, censored, method)
    chosen = _choose_method(copula, cost, method)
    if censoring and chosen == "tau":
        raise NotApplicableError(
            "censored values need a likelihood, and this fit is by Kendall's tau, which they bias"
        )
    free: Any = _free_values(copula, fixed, chosen)
    problem = Problem(
        cast(copula, points.dtype), points, cast(counts, points.dtype), free, censoring
    )
    if not is_traced((points, counts)):
        rows, _ = used_rows(problem)
        if not np.isfinite(np.asarray(counts)).all() or len(rows) < 3:
            raise ValueError(
                "a fit needs finite weights, and 3 rows with a positive weight and no missing value"
            )
        refuse_degenerate(rows, labels_of(u, copula.dim))
    return problem, chosen


def shaped_like(template: Any, vector: Any) -> Any:
    """The entries of a vector, of any dtype, in the structure of a pytree."""
    leaves, structure = jax.tree.flatten(template)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    return structure.unflatten(
        vector[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(leaves, ends.tolist(), strict=True)
    )


def spans(copula: Copula) -> list[Interval | None]:
    """The range of each parameter value."""
    leaves = zip(ranges(copula), jax.tree.leaves(copula), strict=True)
    return [span for span, leaf in leaves for _ in range(leaf.size)]


def closed_below(copula: Copula) -> np.ndarray:
    """Which parameter values can sit on the lower end of their range."""
    return np.array([span is not None and span.includes_low for span in spans(copula)])


def unconstrained_start(problem: Problem) -> Array:
    leaves = zip(jax.tree.leaves(problem.copula), ranges(problem.copula), strict=True)
    return ravel_pytree([unconstrain(*pair) for pair in leaves])[0]


def held_leaves(problem: Problem) -> Copula:
    """In the structure of the copula, whether each value keeps its start."""
    flags = ravel_pytree(problem.copula)[1](problem.free.astype(problem.u.dtype))
    return jax.tree.map(lambda free: free == 0, flags)


def copula_at(problem: Problem, z: Array) -> Copula:
    """The copula for unconstrained numbers. Parameters that are held keep their values."""
    held, numbers = held_leaves(problem), ravel_pytree(problem.copula)[1](z)
    columns = list(zip(*map(jax.tree.leaves, (held, problem.copula, numbers)), strict=True))

    def leaves_in(found: list[Interval | None]) -> list[Array]:
        return [
            jnp.where(fixed, start, constrain(number, span))
            for (fixed, start, number), span in zip(columns, found, strict=True)
        ]

    return placed(problem.copula, leaves_in, held)


def values_at(problem: Problem, z: Array) -> Array:
    return ravel_pytree(copula_at(problem, z))[0]
