"""Fit a copula's parameters to pseudo-observations."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.compiling import compiled, small_step
from lpjax._base.checks import (
    MAX_COSTLY,
    NotApplicableError,
    Sides,
    as_count,
    as_points,
    costly_counts,
    is_traced,
    require_affordable,
)
from lpjax._base.frozen import Frozen, cast, parameters, static
from lpjax._base.interval import Interval
from lpjax._numerics.elementary import inside_unit_interval, or_nan
from lpjax.copulas import Copula
from lpjax.copulas._base import require_copula
from lpjax.copulas._contract import FitMethod
from lpjax.inference._data import as_numbers, column_names, gathered, own_settings, varying_together
from lpjax.inference._data_checks import (
    heavy_ties,
    is_degenerate,
    mostly_censored,
    refuse_degenerate,
    trends,
    uneven_margins,
)
from lpjax.inference._findings import Finding, Label, warn_of
from lpjax.inference._likelihood import level_for, maximise_likelihood
from lpjax.inference._matching import match_tau, match_taus
from lpjax.inference._model_checks import doubts_of_fit
from lpjax.inference._problem import Censoring, Estimate, Problem
from lpjax.inference._ranks import given_codes, lag_count, read_codes

_SIZES = (512, 2048, 4096, 8192, 16_384, 32_768)


def _is_harmless(problem: Problem, method: FitMethod, rows: int) -> bool:
    if method == "tau":  # Where rows meet only some others, more rows would change which.
        return lag_count(rows, problem.copula.dim) == rows - 1
    return level_for(problem, method == "pairwise", rows) < 2


def padded(problem: Problem, method: FitMethod) -> Problem:
    """The problem itself if it is traced, spread over devices, or too large to gain."""
    count = len(problem.u)
    rows = next((size for size in _SIZES if size >= count), None)
    if rows is None or is_traced(problem) or not _is_harmless(problem, method, rows):
        return problem
    data = (problem.u, problem.weights, problem.censoring)
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Array)]
    if any(len(array.devices()) > 1 for array in arrays):
        return problem

    def pad(array: Array) -> Array:
        longer = np.asarray(array)[np.minimum(np.arange(rows), count - 1)]
        if array.ndim == 1:  # The weights.
            longer[count:] = 0
        return jax.device_put(longer, array.sharding if getattr(array, "committed", 0) else None)

    u, weights, censoring = jax.tree.map(pad, data)
    return problem._replace(u=u, weights=weights, censoring=censoring)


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
    columns: tuple[str, ...] | None = static(default=None, kw_only=True)
    """The names of the columns, if the table had any."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"columns": None} | state)  # A pickle of release 0.1.0 has no names.

    def __iter__(self) -> Iterator[Any]:
        return iter((self.copula, self.stderr, self.loglik, self.aic, self.bic, self.converged))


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


def _inverts_taus(copula: Copula) -> bool:
    return type(copula).inverse_tau_formula is not Copula.inverse_tau_formula


def _free_values(copula: Copula, fixed: Collection[str], method: FitMethod) -> np.ndarray:
    if not jax.tree.leaves(copula):
        raise ValueError(f"{copula} has no parameter to fit")
    named, held = parameters(copula), {fixed} if isinstance(fixed, str) else set(fixed)
    if unknown := held - named.keys():
        raise ValueError(f"fixed names {min(unknown)!r}, but the parameters are {list(named)}")
    names = [name for name in named if name not in held]
    powers = [name for name in names if name.rpartition(".")[2] == "p"]
    several = method == "tau" and _inverts_taus(copula.unflipped()[0])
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


def _used(problem: Problem) -> np.ndarray:
    return (np.asarray(problem.weights) > 0) & ~np.isnan(np.asarray(problem.u)).any(axis=1)


def used_rows(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a weight and no gap, and their weights, from concrete data."""
    u, weights, used = np.asarray(problem.u), np.asarray(problem.weights), _used(problem)
    return (u, weights) if used.all() else (u[used], weights[used])


def censoring_of(
    copula: Copula, u: Any, censored: Any, method: Any
) -> tuple[Censoring | None, int]:
    """Also how many plain rows would cost as much."""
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
    require_copula(copula)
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
                "a fit needs finite weights, and 3 rows with a positive weight and no gap"
            )
        refuse_degenerate(rows, labels_of(u, copula.dim))
    return problem, chosen


@jax.custom_jvp
def _constant(problem: Problem) -> Problem:
    return problem


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("fit has no derivative: pass its arguments through stop_gradient")


@compiled()
def _without_gaps(u: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Rows with a gap get no weight and harmless values. Also, whether the data are valid."""
    valid = ~jnp.any((u <= 0) | (u >= 1)) & jnp.all(weights >= 0)
    weights = jnp.where(jnp.all(u == u, axis=1), weights, 0)
    # In units of the largest, products of weights neither over- nor underflow.
    unit = weights.max()
    return jnp.where((weights > 0)[:, None], u, 0.9), weights / unit, unit, valid


@compiled()
def _without_unused(codes: Array, weights: Array) -> Array:
    return jnp.where((weights > 0)[:, None], codes, 0)


def _unflipped(problem: Problem) -> Problem:
    """Methods that pool the pairs of columns need them all to face the same way."""
    copula, flip = problem.copula.unflipped()
    if not flip:
        return problem._replace(copula=copula)
    flipped = np.isin(np.arange(copula.dim), flip)
    u = jnp.where(flipped, inside_unit_interval(1 - problem.u), problem.u)
    censoring = jax.tree.map(lambda codes: jnp.where(flipped, -codes, codes), problem.censoring)
    return problem._replace(copula=copula, u=u, censoring=censoring)


def solve(problem: Problem, method: FitMethod, max_evaluations: int, *, screen: bool) -> Fit:
    """With `screen`, degenerate columns give NaN. `pose` has refused them in concrete data."""
    problem = varying_together(_constant(problem))
    u, weights, unit, valid = _without_gaps(problem.u, problem.weights)
    if screen:
        valid &= ~is_degenerate(u, weights > 0)
    censoring = jax.tree.map(lambda codes: _without_unused(codes, weights), problem.censoring)
    problem = problem._replace(u=u, weights=weights, censoring=censoring)
    if method == "likelihood":
        found = maximise_likelihood(problem, False, max_evaluations)
    elif method == "pairwise":
        found = maximise_likelihood(_unflipped(problem), True, max_evaluations)
    else:
        plain = _unflipped(problem)
        found = (match_taus if _inverts_taus(plain.copula) else match_tau)(plain)
    return _report(problem, found, unit, valid, method)


@small_step(4)
def _report(problem: Problem, found: Estimate, unit: Array, valid: Array, method: FitMethod) -> Fit:
    copula, u, weights, free, _ = problem
    valid &= copula.is_valid()
    leaves, structure = jax.tree.flatten(copula)

    def as_copula(vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
        return structure.unflatten(
            part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
        )

    loglik, count = or_nan(valid, unit * found.loglik), free.sum().astype(u.dtype)
    rows = unit * weights.sum()
    return Fit(
        as_copula(or_nan(valid, found.values)),
        as_copula(or_nan(valid, found.stderr / jnp.sqrt(unit))),
        loglik,
        2 * count - 2 * loglik,
        jnp.log(rows) * count - 2 * loglik,
        found.converged & valid,
        as_copula(found.at_bound),
        rows,
        method,
    )


def _doubts(problem: Problem, result: Fit, labels: Sequence[Label]) -> Iterator[Finding]:
    if not is_traced((problem.u, problem.weights, problem.censoring)):
        (rows, weights), u = used_rows(problem), np.asarray(problem.u)
        codes = np.asarray(problem.censoring.codes) if problem.censoring else np.zeros_like(u)
        used = codes[_used(problem)]
        yield from heavy_ties(rows, labels, used != 0)
        # A pile at the lowest rank may be zeros, which may well be most of a column.
        piled = (used < 0) & (rows == rows.min(axis=0))
        yield from mostly_censored(np.where(piled, 0, used), labels)
        yield from trends(rows, labels)
        if result.method != "tau":
            yield from uneven_margins(u, np.asarray(problem.weights), labels, codes)
        # Censoring biases the taus of the data.
        if not is_traced(result) and result.converged and not problem.censoring:
            bounded = [name for name, flag in parameters(result.at_bound).items() if flag.any()]
            with contextlib.suppress(NotApplicableError):  # A kind of copula may have no tau.
                tau, by_tau = result.copula.tau(), result.method == "tau"
                yield from doubts_of_fit(rows, weights, labels, tau, bounded, by_tau)
    if not is_traced(result) and not result.converged:
        if result.method != "tau":
            reason = "the search did not converge"
        elif problem.free.any():
            reason = "Kendall's tau does not settle the parameter"
        else:
            reason = "every parameter is fixed and there is no likelihood, so nothing was fitted"
        yield Finding("not converged", (), f"{reason}: the result is no estimate")


def fit(
    copula: Copula,
    u: Any,
    censored: Any = None,
    *,
    weights: ArrayLike | None = None,
    fixed: Collection[str] = (),
    method: FitMethod | None = None,
    max_evaluations: int = 300,
    warn: bool = True,
) -> Fit:
    """Fit by maximum pseudo-likelihood. Look at `converged` before you use the result.

    A constant column, or one that is a monotone function of another, raises `ValueError`.

    Args:
        copula: The family, and the first of several starts.
        u: Pseudo-observations of shape (rows, dim), strictly inside the unit cube. Rows with a
            NaN or a masked or missing value are left out.
        censored: A code for each value: 0 if it is uncensored, -1 if it is known to lie below u,
            and 1 if above; by default those of a `Table`. Give `pseudo_observations` the same.
        weights: How many times each row counts.
        fixed: Names of parameters that keep the start's value, such as `("p",)`.
        method: By default "likelihood"; "pairwise" for Galambos where the full density is out of
            reach; "tau" for a law with no density, which fits p alone (every p of a tree), or with
            p fixed the family's own parameter.
        max_evaluations: The most evaluations of the likelihood.
        warn: Whether to look for signs that the result misleads, and issue a `FitWarning` for each.
            Traced values cannot be looked at.

    Examples:
        >>> losses = lpjax.GumbelCopula(2.0, dim=2).sample(jax.random.key(0), 300) ** 3
        >>> result = lpjax.fit(lpjax.GumbelCopula(1.5, dim=2), lpjax.pseudo_observations(losses))
        >>> bool(result.converged and abs(result.copula.p - 2) < 3 * result.stderr.p)
        True
    """
    limit = as_count("max_evaluations", max_evaluations, 1, 10**6)
    with own_settings():
        problem, chosen = pose(copula, u, weights, fixed, method, given_codes(u, censored))
        screen = is_traced((problem.u, problem.weights))
        result = solve(padded(problem, chosen), chosen, limit, screen=screen)
        if warn:
            warn_of(_doubts(problem, result, labels_of(u, copula.dim)))
    names = column_names(u)
    return result if names is None else dataclasses.replace(result, columns=tuple(names))
