"""Faults of the data that would make a fit mislead, on their own scale and in their ranks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._base.messages import argument, option
from lpjax.inference._data import as_numbers, column_names
from lpjax.inference._findings import CHECKED_ROWS, Finding, Label, columns_named, listed, some_rows
from lpjax.inference._ranks import codes_of

MIN_ROWS = 3

# Beyond `_ALL_PAIRS` columns, and in any traced table, each column is compared only with its
# neighbours: the columns whose values move most like its own.
_ALL_PAIRS, _NEIGHBOURS = 1000, 100
_TIED_SHARE, _TIED_SHARE_IN_A_TAIL, _TIED_ROWS, _TIED_PAIRS = 0.1, 0.05, 10, 0.06
_PERSISTENCE, _SERIES_ROWS = 0.9, 20
_NOT_UNIFORM, _FALSE_ALARMS = 0.05, 1e-5
_NINES = [10.0**digits - 1 for digits in range(2, 10)] + [99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = [-9.0, *(sign * code for code in _NINES for sign in (-1, 1))]
_TOTAL_ROWS, _TOTAL_COLUMNS = 1000, 300


def _is_function(x: Any, ys: Any, dim: int, xp: Any) -> tuple[Any, Any]:
    """For each row of `ys`: whether it is a monotone function of x, and whether beyond chance."""
    order = xp.argsort(x)
    moved, steps = xp.diff(x[order]) > 0, xp.diff(ys[:, order], axis=1)
    monotone = xp.all(steps >= 0, axis=1) | xp.all(steps <= 0, axis=1)
    function = monotone & xp.all(moved | (steps == 0), axis=1)
    # A few values can line up by chance, the more easily the more pairs of columns there are.
    enough = 8 + 2 * math.log2(dim - 1)
    same_ranks = xp.all((steps != 0) == moved, axis=1) & (dim == 2 or len(x) >= enough)
    return function, function & (same_ranks | (xp.sum(steps != 0, axis=1) + 1 >= enough))


def _neighbours(columns: Any, most: int, xp: Any) -> tuple[Any, Any]:
    """An order of the columns in which equal ranks are adjacent, and the offsets to compare."""
    signs = xp.sign(xp.diff(columns[:, :1000], axis=1))
    mix = np.random.default_rng(0).normal(size=signs.shape[1]).astype(np.float32)
    dim, half = len(columns), most // 2
    offsets = np.arange(1, dim) if dim <= most else np.r_[-half:0, 1 : half + 1]
    return xp.argsort(xp.abs(xp.sum(signs * mix, axis=1))), offsets


def refuse_degenerate(rows: np.ndarray, labels: Sequence[Label]) -> None:
    """Raise `ValueError` for a constant column, or one that is a monotone function of another."""
    columns, dim = np.ascontiguousarray(rows.T), rows.shape[1]
    for label, column in zip(labels, columns, strict=True):
        if column.min() == column.max():
            raise ValueError(
                f"the column {label!r} is {column[0]:g} in every complete row: "
                "a constant has no ranks to fit, so leave it out"
            )
    order, offsets = _neighbours(columns, dim if dim <= _ALL_PAIRS else _NEIGHBOURS, np)
    for place, i in enumerate(order):
        others = order[(place + offsets) % dim]
        for first in (columns[:, :16], columns[:, :1000]):  # A few rows rule out most columns.
            others = others[_is_function(first[i], first[others], dim, np)[0]]
        for j in others:
            if _is_function(columns[i], columns[j, None], dim, np)[1][0]:
                rising = columns[j, columns[i].argmax()] > columns[j, columns[i].argmin()]
                raise ValueError(
                    f"the columns {labels[min(i, j)]!r} and {labels[max(i, j)]!r} are perfectly "
                    f"dependent: one is a monotone function of the other "
                    f"({'rising' if rising else 'falling'}), so leave one of them out"
                )


@compiled()
def is_degenerate(u: Array, used: Array) -> Array:
    """Whether `refuse_degenerate` would refuse the `used` rows, for traced data."""
    # Copies of a row change no verdict.
    columns, dim = jnp.where(used[:, None], u, u[jnp.argmax(used)]).T, u.shape[1]
    order, offsets = _neighbours(columns, _NEIGHBOURS, jnp)

    def has_twin(place: Array) -> Array:
        others = columns[order[(place + offsets) % dim]]
        return _is_function(columns[order[place]], others, dim, jnp)[1].any()

    constant = jnp.any(columns.min(axis=1) == columns.max(axis=1))
    return constant | lax.map(has_twin, jnp.arange(dim)).any()


def _ties_of(column: np.ndarray, censored: np.ndarray) -> str | None:
    if censored.all():
        return None
    rows, counts = len(column), np.unique(column[~censored], return_counts=True)[1]
    most, outermost = counts.max(), max(counts[0], counts[-1])
    # Ties in a tail weigh more: they pass for tail dependence.
    heavy = (
        most >= max(_TIED_ROWS, _TIED_SHARE * rows)
        or outermost >= max(_TIED_ROWS, _TIED_SHARE_IN_A_TAIL * rows)
        or np.sum(counts * (counts - 1.0)) >= _TIED_PAIRS * rows * (rows - 1)
    )
    return f"{most / rows:.0%} of the rows share one value" if heavy else None


def heavy_ties(
    rows: np.ndarray, labels: Sequence[Label], censored: np.ndarray | bool = False
) -> Iterator[Finding]:
    """Takes the complete rows. Censored values may tie."""
    chosen, censored = some_rows(len(rows)), np.broadcast_to(censored, rows.shape)
    details = zip(labels, map(_ties_of, rows[chosen].T, censored[chosen].T), strict=True)
    if tied := {label: detail for label, detail in details if detail}:
        yield Finding(
            "ties",
            tuple(tied),
            f"heavy ties in {columns_named(list(tied), list(tied.values()))}: the fit assumes "
            "continuous columns, so its estimates and standard errors can be far off. "
            f"A pile at a zero or a limit can be marked with {argument('censored')}",
        )


def _flag_advice() -> str:
    return (
        ". If a flag of 1 marks the uncensored values, as in survival data, read the "
        f"table with {option('flag_means', 'uncensored', 'uncensored')}"
    )


def mostly_censored(codes: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    """Takes the rows in use. Flags that were read the wrong way round look like this."""
    counts = np.count_nonzero(codes, axis=0)
    if len(found := np.flatnonzero(2 * counts > len(codes))):
        names = [labels[j] for j in found.tolist()]
        where = columns_named(names, [f"{counts[j]:,} of {len(codes):,}" for j in found])
        message = f"most values in {where} are censored, so the fit rests on few exact ones"
        message += _flag_advice() * bool(np.any(2 * np.sum(codes > 0, axis=0) > len(codes)))
        yield Finding("mostly censored", tuple(names), message)


def _autocorrelation(series: np.ndarray) -> float:
    """At lag 1, from the size of the steps, which a short series biases less than products."""
    spread = series.var()
    return float(1 - np.mean(np.diff(series) ** 2) / (2 * spread)) if spread else 0.0


def _has_trend(column: np.ndarray, in_sorted_table: bool) -> bool:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places]
    if len(counts) < _SERIES_ROWS or _autocorrelation(ranks) < _PERSISTENCE:
        return False
    # Sorting by one column gives the others a trend too, but with independent scatter around it.
    # Their successive steps then have the correlation -1/2, and those of a random walk 0.
    return not in_sorted_table or _autocorrelation(np.diff(ranks)) > -0.2


def trends(rows: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    """Takes the complete rows, in their own order."""
    # Rows far apart, because a long sorted table starts with ties or near ties.
    columns = rows[:: -(-len(rows) // CHECKED_ROWS)].T
    steps = np.diff(columns, axis=1)
    ordered = np.all(steps >= 0, axis=1) | np.all(steps <= 0, axis=1)
    found = [
        label
        for label, column, is_ordered in zip(labels, columns, ordered, strict=True)
        if not is_ordered and _has_trend(column, ordered.any())
    ]
    if found:
        yield Finding(
            "trend",
            tuple(found),
            f"a trend in {columns_named(found)}: each row is close to the one before, as with "
            "price levels, but a fit takes rows as independent. Fit returns or differences",
        )


def _is_not_uniform(column: np.ndarray, weights: np.ndarray, tests: int) -> bool:
    """Kolmogorov and Smirnov's test, with tied values at the middle of their step."""
    present = ~np.isnan(column) & (weights > 0)
    values, places = np.unique(column[present], return_inverse=True)
    shares = weights[present] / weights[present].sum()
    masses = np.bincount(places, shares)
    distance = np.abs(np.cumsum(masses) - masses / 2 - values).max(initial=0)
    noise = math.sqrt(math.log(2 * tests / _FALSE_ALARMS) / 2 * np.sum(shares**2))
    return distance > max(_NOT_UNIFORM, noise)


def _is_not_uniform_if_censored(
    u: np.ndarray, weights: np.ndarray, codes: np.ndarray, tests: int
) -> bool:
    """A censored value stands for a uniform one on its side of u, which completes the column."""
    shares = np.random.default_rng(0).uniform(size=len(u))
    filled = np.select([codes < 0, codes > 0], [u * shares, u + (1 - u) * shares], u)
    return _is_not_uniform(filled, weights, tests)


def non_uniform_margins(
    u: np.ndarray, weights: np.ndarray, labels: Sequence[Label], codes: np.ndarray
) -> Iterator[Finding]:
    """Takes all the rows. Ranks may have been taken with the weights or without them."""
    chosen = some_rows(len(u))
    u, weights, codes = u[chosen], weights[chosen], codes[chosen]
    found = [
        label
        for label, column, own in zip(labels, u.T, codes.T, strict=True)
        if all(
            _is_not_uniform_if_censored(column, w, own, len(labels))
            for w in (np.ones(len(u)), weights)
        )
    ]
    if found:
        same = ", with the same codes" if codes.any() else ""
        yield Finding(
            "not uniform",
            tuple(found),
            f"the values in {columns_named(found)} are not uniform on (0, 1), which the fit would "
            f"take for dependence: rank the data with lpjax.pseudo_observations first{same}",
        )


def _is_code(code: float, column: np.ndarray, rest: np.ndarray) -> bool:
    """Whether a value stands apart from the rest, by its sign or by its distance."""
    low, high = rest.min(), rest.max()
    if code < 0 <= low:
        return True
    # One such value may be the extreme of a heavy tail, if the column is in whole numbers.
    needed = 3 if np.sum(column == code) == 1 and np.all(rest == rest.round()) else 0.5
    return max(low - code, code - high) > needed * (high - low)


def _missing_codes(table: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    holders: dict[float, dict[Label, str]] = {}
    for label, column in zip(labels, table.T, strict=True):
        # To seven digits, so that -99.9 is found in float32 too.
        column = np.where(np.abs(column) < 1e4, column.round(3), column)
        coded = np.isin(column, _CODES)
        rest = column[~coded & ~np.isnan(column)]
        for code in np.unique(column[coded]).tolist() if len(rest) else ():
            if _is_code(code, column, rest):
                count = np.sum(column == code)
                holders.setdefault(code, {})[label] = f"{count:,} row{'s' * int(count > 1)}"
    for code, found in holders.items():
        where = columns_named(list(found), list(found.values()))
        message = f"{code:.10g} in {where} looks like a code for a missing value"
        yield Finding("missing code", tuple(found), message, code)


def _flags(rows: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    for label, column in zip(labels, rows.T, strict=True):
        low, high = column.min(), column.max()
        if np.all((column == low) | (column == high)):
            message = f"the column {label!r} is a flag: it holds only {low:g} and {high:g}"
            yield Finding("flag", (label,), message)


def _parts_of(total: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """The columns that add up to `total`: plainly up to rounding, or with weights exactly."""
    from scipy.optimize import nnls  # Slow to import, and seldom reached.

    sizes = np.linalg.norm(others, axis=0)
    weights = nnls(others / sizes, total, maxiter=100 * len(sizes))[0] / sizes
    exact = np.where(weights * sizes > 1e-4 * np.linalg.norm(total), weights, 0)
    for factors, tolerance in ((np.abs(weights - 1) < 0.25, 0.1), (exact, 1e-5)):
        parts = np.flatnonzero(factors)
        if len(parts) > 1:
            miss = np.mean(np.abs(total - others @ factors))
            if miss < tolerance * np.abs((others * factors)[:, parts]).mean(axis=0).min():
                return parts
    return None


def _totals(rows: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    table = rows[some_rows(len(rows), _TOTAL_ROWS)]
    if not 3 <= table.shape[1] <= min(_TOTAL_COLUMNS, len(table) - 5):
        return
    # Differences cancel the levels, which could add up by chance. Scaling tames heavy tails.
    table = np.diff(table, axis=0)
    table /= np.maximum(np.abs(table).max(axis=1, keepdims=True), np.finfo(float).tiny)
    sizes = np.linalg.norm(table, axis=0)
    if not sizes.all():
        return
    gram = np.einsum("ki,kj->ij", table / sizes, table / sizes)
    unexplained = 1 / np.linalg.inv(gram + 1e-12 * np.eye(len(gram))).diagonal()
    for index in np.flatnonzero(unexplained < 0.005).tolist():
        others = np.delete(np.arange(len(labels)), index)
        parts = _parts_of(table[:, index], table[:, others])
        if parts is not None:
            names = [labels[other] for other in others[parts].tolist()]
            yield Finding(
                "total",
                (labels[index], *names),
                f"the column {labels[index]!r} is a total of {listed([repr(n) for n in names])}, "
                "so its dependence on them is only arithmetic",
            )


def _dropped_rows(table: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    missing = np.isnan(table)
    if dropped := missing.any(axis=1).sum():
        counts = missing.sum(axis=0)
        yield Finding(
            "gaps",
            tuple(itertools.compress(labels, counts)),
            f"dropped {dropped:,} of {len(table):,} rows from the fit for missing values "
            f"({counts.max():,} in {labels[counts.argmax()]!r})",
        )


def check_data(
    values: Any, columns: Sequence[str] | None = None, censored: Any = None
) -> list[Finding]:
    """Look at a table before it is ranked, for what would make a fit mislead.

    Ranks hide some of these faults. Each finding has one of these kinds:

    | `kind` | Meaning |
    | --- | --- |
    | "gaps" | Rows that a fit leaves out, because they have a missing value. |
    | "missing code" | A `value` such as -99, -9999 or 999 stands apart from its column. |
    | "flag" | A column has only two values. |
    | "total" | The first of `columns` is the sum of the others. |
    | "trend", "ties", "mostly censored" | As `FitWarning` describes them. |

    A total is a plain sum up to rounding, or exactly a sum with positive weights. It is looked for
    in tables of up to 300 columns.

    A table that cannot be fitted raises `ValueError`. It has fewer than 2 columns or 3 complete
    rows, an infinite value, or a column that is constant, all censored from one side, or a monotone
    function of another. That function may be rounded or capped, and is looked for in all pairs of
    up to 1,000 columns. A few values can line up by chance. So with d > 2 equal ranks count from
    8 + 2 log₂(d - 1) rows on, and a rounded column always needs that many distinct values.

    Args:
        values: A concrete table of shape (rows, columns), on the data's own scale.
        columns: Names for the findings; by default the table's own, or else positions from 0.
        censored: A code for each value, as for `fit`; by default those of a `Table`. Censored
            values may tie.

    Examples:
        >>> losses = np.random.default_rng(0).lognormal(size=(300, 2))
        >>> losses[:30, 1] = np.nan
        >>> [finding.kind for finding in lpjax.check_data(losses, ["loss", "expense"])]
        ['gaps']
    """
    table = np.asarray(as_numbers("values", values), np.float64)
    if table.ndim != 2:
        raise ValueError(f"values has the shape {table.shape}, not (rows, columns)")
    labels = list(column_names(values) or range(table.shape[1]) if columns is None else columns)
    if len(labels) != table.shape[1]:
        raise ValueError(f"there are {len(labels)} names for {table.shape[1]} columns")
    if len(labels) < 2:
        raise ValueError(f"a copula needs at least 2 columns, not {len(labels)}")
    complete = ~np.isnan(table).any(axis=1)
    rows, codes = table[complete], codes_of(values, censored, table.shape)
    if len(rows) < MIN_ROWS:
        raise ValueError(
            f"a fit needs at least {MIN_ROWS} rows with no missing value, "
            f"and there are {len(rows)} among {len(table):,}"
        )
    if (infinite := np.isinf(table).any(axis=0)).any():
        raise ValueError(f"the column {labels[infinite.argmax()]!r} has an infinite value")
    refuse_degenerate(rows, labels)
    for label, total in zip(labels, codes[complete].sum(axis=0).tolist(), strict=True):
        if abs(total) == len(rows):
            raise ValueError(
                f"all the values in the column {label!r} are censored from one side, "
                f"so it has no ranks to fit{_flag_advice() * (total > 0)}"
            )
    return [
        *_dropped_rows(table, labels),
        *_missing_codes(np.where(codes, np.nan, table), labels),  # A limit may well be 9999.
        *_flags(rows, labels),
        *_totals(rows, labels),
        *trends(rows, labels),
        *heavy_ties(rows, labels, codes[complete] != 0),
        # Zeros may well be most of a column.
        *mostly_censored(np.where(rows == 0, 0, codes[complete]), labels),
    ]
