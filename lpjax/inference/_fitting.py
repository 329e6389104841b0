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

from lpjax._backend.compiling import FULL, compiled
from lpjax._base.checks import NotApplicableError, Sides, as_count, is_traced
from lpjax._base.frozen import Frozen, parameters, static
from lpjax._numerics.elementary import inside_unit_interval, or_nan
from lpjax.copulas import Copula
from lpjax.copulas._contract import FitMethod
from lpjax.inference._data import column_names, own_settings, varying_together
from lpjax.inference._data_checks import (
    heavy_ties,
    is_degenerate,
    mostly_censored,
    non_uniform_margins,
    trends,
)
from lpjax.inference._findings import Finding, Label, doubts_of_fit, warn_of
from lpjax.inference._likelihood import maximise_likelihood, problem_level
from lpjax.inference._matching import lag_count, match_tau, match_taus
from lpjax.inference._problem import (
    Censoring,
    Problem,
    Solution,
    inverts_taus,
    is_used,
    labels_of,
    pose,
    shaped_like,
    used_rows,
)
from lpjax.inference._ranks import given_codes

_MAX_EVALUATIONS = 300
_PADDED_ROWS = (512, 2048, 4096, 8192, 16_384, 32_768)


class Fit(Frozen):
    """The result of `fit`. It unpacks as `copula, stderr, loglik, aic, bic, converged`."""

    copula: Any
    stderr: Any
    """In the structure of the copula. NaN if a parameter is fixed, on a bound or not converged."""
    loglik: Array
    """The pairwise sum for "pairwise", and NaN for "tau". Compare criteria within one method."""
    aic: Array
    bic: Array
    converged: Array
    """Check it first: a search that fails warns, and raises no error."""
    at_bound: Any
    """In the structure of the copula: whether a value is at an end of its range, as p = 1 is."""
    rows: Array
    """The total weight of the complete rows."""
    method: FitMethod = static()
    columns: tuple[str, ...] | None = static(default=None, kw_only=True)
    """The names of the columns, if the table had any."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"columns": None} | state)  # A pickle of release 0.1.0 has no names.

    def __iter__(self) -> Iterator[Any]:
        return iter((self.copula, self.stderr, self.loglik, self.aic, self.bic, self.converged))


def _padding_pays(problem: Problem, method: FitMethod, rows: int) -> bool:
    if method == "tau":  # Unless all pairs of rows are compared, padding would change which are.
        return lag_count(rows, problem.copula.dim) == rows - 1
    return problem_level(problem, method == "pairwise", rows) < FULL


def _padded(problem: Problem, method: FitMethod) -> Problem:
    """With rows of no weight added, so that tables of similar sizes share their compiled code.

    A table that is traced, spread over devices, or too costly to gain stays as it is.
    """
    count = len(problem.u)
    rows = next((size for size in _PADDED_ROWS if size >= count), None)
    if rows is None or is_traced(problem) or not _padding_pays(problem, method, rows):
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


@jax.custom_jvp
def _not_differentiable(problem: Problem) -> Problem:
    return problem


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("fit has no derivative: pass its arguments through stop_gradient")


@compiled(level=1)
def _without_missing(u: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Incomplete rows get no weight and harmless values. Also, whether the data are valid."""
    valid = ~jnp.any((u <= 0) | (u >= 1)) & jnp.all(weights >= 0)
    weights = jnp.where(jnp.all(u == u, axis=1), weights, 0)
    # In units of the largest, products of weights neither over- nor underflow.
    unit = weights.max()
    return jnp.where((weights > 0)[:, None], u, 0.9), weights / unit, unit, valid


@compiled(level=1)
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
    problem = varying_together(_not_differentiable(problem))
    u, weights, unit, valid = _without_missing(problem.u, problem.weights)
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
        found = (match_taus if inverts_taus(plain.copula) else match_tau)(plain)
    return _report(problem, found, unit, valid, method)


@compiled(4, level=0)
def _report(problem: Problem, found: Solution, unit: Array, valid: Array, method: FitMethod) -> Fit:
    copula, u, weights, free, _ = problem
    valid &= copula.is_valid()
    loglik, count = or_nan(valid, unit * found.loglik), free.sum().astype(u.dtype)
    rows = unit * weights.sum()
    return Fit(
        shaped_like(copula, or_nan(valid, found.values)),
        shaped_like(copula, or_nan(valid, found.stderr / jnp.sqrt(unit))),
        loglik,
        2 * count - 2 * loglik,
        jnp.log(rows) * count - 2 * loglik,
        found.converged & valid,
        shaped_like(copula, found.at_bound),
        rows,
        method,
    )


def fit_with_sides(copula: Copula, u: Any, codes: Any, fixed: Collection[str], sides: Sides) -> Fit:
    """`fit` without its warnings, for codes that these sides take. Equal sides share a program.

    Each row costs several, so padding would not pay.
    """
    with own_settings():
        problem, method = pose(copula, u, None, fixed, None, codes)
        problem = problem._replace(censoring=Censoring(jnp.asarray(codes, problem.u.dtype), sides))
        return solve(problem, method, _MAX_EVALUATIONS, screen=False)


def _doubts(problem: Problem, result: Fit, labels: Sequence[Label]) -> Iterator[Finding]:
    if not is_traced((problem.u, problem.weights, problem.censoring)):
        (rows, weights), u = used_rows(problem), np.asarray(problem.u)
        codes = np.asarray(problem.censoring.codes) if problem.censoring else np.zeros_like(u)
        used = codes[is_used(problem)]
        yield from heavy_ties(rows, labels, used != 0)
        # A pile at the lowest rank may be zeros, which may well be most of a column.
        piled = (used < 0) & (rows == rows.min(axis=0))
        yield from mostly_censored(np.where(piled, 0, used), labels)
        yield from trends(rows, labels)
        if result.method != "tau":
            yield from non_uniform_margins(u, np.asarray(problem.weights), labels, codes)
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
    max_evaluations: int = _MAX_EVALUATIONS,
    warn: bool = True,
) -> Fit:
    """Fit by maximum pseudo-likelihood. Look at `converged` before you use the result.

    There are three methods:

    - "likelihood" maximises the pseudo-likelihood. It is the default for a law with a density.
    - "pairwise" maximises the sum of the bivariate log-densities over all pairs of columns, or
      beyond 65 columns over those at most 32 apart, cyclically. It is the default for Galambos
      with d > 10, or with d > 2 and rows × d × 2^d above 12 million.
    - "tau" matches the mean Kendall's tau of the pairs, and is the default for a law with no
      density. It fits p alone (every p of a tree), or with p fixed the family's own parameter. A
      tau out of reach gives the nearest value, with `at_bound` set. `converged` is false if every
      parameter is fixed, or if tau does not determine the free one. It takes no censored values.

    The standard errors of a likelihood allow for the ranks (Genest, Ghoudi and Rivest, 1995) and
    for censoring (Shih and Louis, 1995). The fit works in the precision of `u`. Float32 gives the
    same `converged` and `at_bound` as float64, unless an estimate is within rounding of a bound.

    A column that is constant, or a monotone function of another, raises `ValueError`; `check_data`
    gives the details. Below theta = -1/d, Clayton's likelihood rises without limit as a row nears
    the edge of the support. With p fixed the fit ends on that edge and sets `at_bound`, and with p
    free `converged` is false.

    Tables of up to 32,768 rows are padded to 512 rows or to a power of two from 2,048 on, and share
    their compiled code, unless the density is costly. From 100,000 rows on, the search uses 32,768
    random rows, and Newton's steps on all the rows bring it within about 1/100 of a standard error
    of the optimum. The standard errors then come from that sample, and can be off by a few percent.
    An optimum near a bound, scores with heavy tails, unequal weights, censoring and traced data
    take all the rows throughout.

    Under `jit` and `vmap`, data that would be refused give NaN and `converged` false, and there are
    no warnings. A column is then compared with 100 others at most. Rows that are sharded on an
    explicit mesh are gathered on every device, and inside `shard_map` each device fits its own.
    A fit has no derivative and raises under `grad`, so pass its arguments through `stop_gradient`.
    Your settings of promotion, matrix precision and `jax_debug_nans` do not apply inside, but your
    own `jit` still trips on a NaN that it returns, such as the `stderr` of a fixed parameter.

    Args:
        copula: The family, and the first start. A coarse grid supplies further starts.
        u: Pseudo-observations of shape (rows, dim), strictly inside the unit cube, in any form that
            `pseudo_observations` takes. Rows with a missing value are left out.
        censored: A code for each value: 0 if it is uncensored, -1 if it is known to lie below u,
            and 1 if above; by default those of a `Table`. Give `pseudo_observations` the same.
            Each value above its u doubles the cost of its row, which may have up to 16 of them.
        weights: How many times each row counts, so doubling them shrinks the standard errors.
            None of them may be missing.
        fixed: Names of parameters that keep the start's value, such as `("p",)`.
            `lpjax.parameters(copula)` lists the names.
        method: "likelihood", "pairwise" or "tau", in place of the default.
        max_evaluations: The most evaluations of the likelihood.
        warn: Whether to look for signs that the result misleads, and issue a `FitWarning` for each.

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
        result = solve(_padded(problem, chosen), chosen, limit, screen=screen)
        if warn:
            warn_of(_doubts(problem, result, labels_of(u, copula.dim)))
    names = column_names(u)
    return result if names is None else dataclasses.replace(result, columns=tuple(names))
