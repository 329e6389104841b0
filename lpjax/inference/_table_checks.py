"""Faults of a table on the data's own scale."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lpjax.inference._conversion import as_numbers, column_names
from lpjax.inference._degenerate import refuse_degenerate
from lpjax.inference._findings import Finding, Label, columns_named, listed
from lpjax.inference._rank_checks import flag_advice, heavy_ties, mostly_censored, some_rows, trends
from lpjax.inference._ranks import codes_of

MIN_ROWS = 3

_NINES = [10.0**digits - 1 for digits in range(2, 10)] + [99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = [-9.0, *(sign * code for code in _NINES for sign in (-1, 1))]
_TOTAL_ROWS, _TOTAL_COLUMNS = 1000, 300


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


def _gaps(table: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    gaps = np.isnan(table)
    if dropped := gaps.any(axis=1).sum():
        counts = gaps.sum(axis=0)
        yield Finding(
            "gaps",
            tuple(itertools.compress(labels, counts)),
            f"dropped {dropped:,} of {len(table):,} rows from the fit for gaps "
            f"({counts.max():,} in {labels[counts.argmax()]!r})",
        )


def check_data(
    values: Any, columns: Sequence[str] | None = None, censored: Any = None
) -> list[Finding]:
    """Look at a table before it is ranked, for what would make a fit mislead.

    The kinds of finding are "gaps", "missing code", "flag", "total", "trend", "ties" and
    "mostly censored". A table that cannot be fitted raises `ValueError`.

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
            f"a fit needs at least {MIN_ROWS} rows without a gap, "
            f"and there are {len(rows)} among {len(table):,}"
        )
    if (infinite := np.isinf(table).any(axis=0)).any():
        raise ValueError(f"the column {labels[infinite.argmax()]!r} has an infinite value")
    refuse_degenerate(rows, labels)
    for label, total in zip(labels, codes[complete].sum(axis=0).tolist(), strict=True):
        if abs(total) == len(rows):
            raise ValueError(
                f"all the values in the column {label!r} are censored from one side, "
                f"so it has no ranks to fit{flag_advice() * (total > 0)}"
            )
    return [
        *_gaps(table, labels),
        *_missing_codes(np.where(codes, np.nan, table), labels),  # A limit may well be 9999.
        *_flags(rows, labels),
        *_totals(rows, labels),
        *trends(rows, labels),
        *heavy_ties(rows, labels, codes[complete] != 0),
        # Zeros may well be most of a column.
        *mostly_censored(np.where(rows == 0, 0, codes[complete]), labels),
    ]
