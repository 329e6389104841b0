"""Faults of the data that show in their ranks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lpjax._base.options import argument, option
from lpjax.inference._findings import Finding, Label, columns_named

MAX_ROWS = 20_000
"""A check reads about this many rows at most."""

_TIED_SHARE, _TIED_SHARE_IN_A_TAIL, _TIED_ROWS, _TIED_PAIRS = 0.1, 0.05, 10, 0.06
_PERSISTENCE, _SERIES_ROWS = 0.9, 20
_UNEVEN, _FALSE_ALARMS = 0.05, 1e-5


def some_rows(count: int, most: int = MAX_ROWS) -> np.ndarray | slice:
    """An index for all the rows, or for a fixed random choice of them."""
    if count <= most:
        return slice(None)
    return np.random.default_rng(0).choice(count, most, replace=False)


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
    """Takes a table without gaps. Censored values may tie."""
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


def flag_advice() -> str:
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
        message += flag_advice() * bool(np.any(2 * np.sum(codes > 0, axis=0) > len(codes)))
        yield Finding("mostly censored", tuple(names), message)


def _autocorrelation(series: np.ndarray) -> float:
    """At lag 1, from the size of the steps, which a short series biases less than products."""
    spread = series.var()
    return float(1 - np.mean(np.diff(series) ** 2) / (2 * spread)) if spread else 0.0


def _wanders(column: np.ndarray, in_sorted_table: bool) -> bool:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places]
    if len(counts) < _SERIES_ROWS or _autocorrelation(ranks) < _PERSISTENCE:
        return False
    # Sorting by one column gives the others a trend too, but with independent scatter around it.
    # Their successive steps then have the correlation -1/2, and those of a random walk 0.
    return not in_sorted_table or _autocorrelation(np.diff(ranks)) > -0.2


def trends(rows: np.ndarray, labels: Sequence[Label]) -> Iterator[Finding]:
    """Takes a table without gaps, in its own order."""
    # Rows far apart, because a long sorted table starts with ties or near ties.
    columns = rows[:: -(-len(rows) // MAX_ROWS)].T
    steps = np.diff(columns, axis=1)
    ordered = np.all(steps >= 0, axis=1) | np.all(steps <= 0, axis=1)
    found = [
        label
        for label, column, is_ordered in zip(labels, columns, ordered, strict=True)
        if not is_ordered and _wanders(column, ordered.any())
    ]
    if found:
        yield Finding(
            "trend",
            tuple(found),
            f"a trend in {columns_named(found)}: each row is close to the one before, as with "
            "price levels, but a fit takes rows as independent. Fit returns or differences",
        )


def _is_uneven(column: np.ndarray, weights: np.ndarray, tests: int) -> bool:
    """Kolmogorov and Smirnov's test, with tied values at the middle of their step."""
    seen = ~np.isnan(column) & (weights > 0)
    values, places = np.unique(column[seen], return_inverse=True)
    shares = weights[seen] / weights[seen].sum()
    masses = np.bincount(places, shares)
    distance = np.abs(np.cumsum(masses) - masses / 2 - values).max(initial=0)
    noise = math.sqrt(math.log(2 * tests / _FALSE_ALARMS) / 2 * np.sum(shares**2))
    return distance > max(_UNEVEN, noise)


def _is_uneven_if_censored(
    u: np.ndarray, weights: np.ndarray, codes: np.ndarray, tests: int
) -> bool:
    """A censored value stands for a uniform one on its side of u, which completes the column."""
    shares = np.random.default_rng(0).uniform(size=len(u))
    filled = np.select([codes < 0, codes > 0], [u * shares, u + (1 - u) * shares], u)
    return _is_uneven(filled, weights, tests)


def uneven_margins(
    u: np.ndarray, weights: np.ndarray, labels: Sequence[Label], codes: np.ndarray
) -> Iterator[Finding]:
    """Takes all the rows. Ranks may have been taken with the weights or without them."""
    chosen = some_rows(len(u))
    u, weights, codes = u[chosen], weights[chosen], codes[chosen]
    found = [
        label
        for label, column, own in zip(labels, u.T, codes.T, strict=True)
        if all(
            _is_uneven_if_censored(column, w, own, len(labels)) for w in (np.ones(len(u)), weights)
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
