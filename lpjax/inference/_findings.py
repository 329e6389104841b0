"""Findings, the reasons to doubt a fit, and those that come from comparing it with its data."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lpjax._base.messages import argument, option

Label = str | int
"""A column's name, or its position from 0 if it has none."""

CHECKED_ROWS = 20_000
"""A check reads about this many rows at most."""

_TAU_ROWS, _TAU_COLUMNS, _EXACT_ROWS, _COMPARISONS = 5000, 40, 500, 50_000
_LARGE_DIFFERENCE = 0.1  # A smaller difference in tau matters little, however certain it is.
_FALSE_ALARMS = 1e-4


class FitWarning(UserWarning):
    """The result of a fit may mislead. The message says why.

    Columns go by the table's names if it has any, or by position from 0. To make these warnings
    errors, call `warnings.simplefilter("error", lpjax.FitWarning)`.

    | Warning | When |
    | --- | --- |
    | Heavy ties | Ten or more rows share a value, and are 10% of a column or 5% at one end of it. |
    | Many ties | In one column, 6% of the pairs of rows are tied. |
    | Mostly censored | More than half of a column is censored, a pile of zeros apart. |
    | A trend | A column's ranks have a lag-1 autocorrelation of 0.9 or more, as price levels do. |
    | Not uniform | A column's cdf is more than 0.05 from the uniform one. |
    | Unequal taus | The pairs' taus span more than 0.1, and the model gives them all one tau. |
    | A missed tau | The model misses the data's mean tau by 0.1, or by 0.02 if it is on a bound. |
    | Strong dependence | (1/(1 - abs(tau)) - 2.5) √(min(d - 1, 25)/rows) passes 0.4. |
    | No estimate | `converged` is false. |

    Ties can pass for dependence, so mark a pile at a zero or a limit as censored. A table that is
    only sorted by one of its columns has no trend. A difference from the uniform law or between
    taus must also exceed the sampling error, and taus are not compared if any value is censored.
    With strong dependence, ranks bias a likelihood towards weaker dependence and its intervals
    miss; `method="tau"` has no such bias.

    The checks read up to 20,000 rows. Those of tau read up to 40 columns, and beyond 500 rows about
    50,000 pairs of rows, so the taus that they print can be off by 0.01.
    """


class Finding(NamedTuple):
    """One reason for doubt: its `kind`, the `columns` concerned, and a `message` that names them.

    `value` is the code of a "missing code", and otherwise None.
    """

    kind: str
    columns: tuple[Label, ...]
    message: str
    value: float | None = None


def listed(parts: Sequence[str]) -> str:
    """Join them, and cut a long list short."""
    return ", ".join(parts[:8]) + (f" and {len(parts) - 8} more" if len(parts) > 8 else "")


def columns_named(labels: Sequence[Label], details: Sequence[str] | None = None) -> str:
    """As in "the columns 'a' (detail), 'b' (detail)"."""
    notes = [f" ({detail})" for detail in details] if details else [""] * len(labels)
    parts = [f"{label!r}{note}" for label, note in zip(labels, notes, strict=True)]
    return f"the column{'s' * (len(parts) > 1)} {listed(parts)}"


def warn_of(findings: Iterable[Finding]) -> None:
    """For a public function to call: the warnings point at its caller."""
    for finding in findings:
        warnings.warn(finding.message, FitWarning, stacklevel=3)


def some_rows(count: int, most: int = CHECKED_ROWS) -> np.ndarray | slice:
    """An index for all the rows, or for a fixed random choice of them."""
    if count <= most:
        return slice(None)
    return np.random.default_rng(0).choice(count, most, replace=False)


class SampleTaus(NamedTuple):
    """Kendall's tau-b of the pairs of columns `first[k]` and `second[k]`."""

    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    error_of_mean: float
    rows: float
    """The number of equally weighted rows that would be as informative."""


def sample_taus(rows: np.ndarray, weights: np.ndarray) -> SampleTaus:
    """From all pairs of rows in a small table, and otherwise from a fixed random set of pairs."""
    chosen = np.random.default_rng(0).permutation(len(rows))[:_TAU_ROWS]
    columns = np.sort(np.arange(rows.shape[1])[some_rows(rows.shape[1], _TAU_COLUMNS)])
    table = np.ascontiguousarray(rows[np.ix_(chosen, columns)].T)
    (dim, count), weights = table.shape, weights[chosen] / weights[chosen].mean()

    # Each row meets the next few, cyclically. The lag count/2 would meet every pair twice.
    lags = count // 2 if count <= _EXACT_ROWS else _COMPARISONS // count

    def later(values: np.ndarray) -> np.ndarray:
        twice = np.concatenate([values, values], axis=-1)
        return np.lib.stride_tricks.sliding_window_view(twice, count, -1)[..., 1 : lags + 1, :]

    shares = (weights * later(weights)).astype(np.float32)
    shares[-1] /= 2 if 2 * lags == count else 1
    own, other = table[:, None], later(table)
    signs = (own > other).astype(np.float32) - (own < other)
    # Not a matrix product: on busy cores, the threads of BLAS took seconds for it.
    products = np.einsum("ik,jk->ij", (signs * shares).reshape(dim, -1), signs.reshape(dim, -1))
    sizes = np.sqrt(np.maximum(products.diagonal(), 1e-9), dtype=np.float64)
    first, second = np.triu_indices(dim, 1)
    values = products[first, second] / (sizes[first] * sizes[second])

    # Hoeffding's projection: each row's influence on the mean, through the pairs that it is in.
    agreement = (signs.sum(axis=0) ** 2 - np.abs(signs).sum(axis=0)) / (dim * (dim - 1))
    influences = shares * (agreement - np.average(agreement, weights=shares))
    partners = later(np.arange(count)).ravel()
    by_row = influences.sum(axis=0) + np.bincount(partners, influences.ravel(), count)
    error = float(np.sqrt(np.sum(by_row**2)) / shares.sum())
    return SampleTaus(columns[first], columns[second], values, error, count**2 / np.sum(weights**2))


def _of_pairs(model_tau: ArrayLike, taus: SampleTaus) -> np.ndarray:
    """A copula's tau is one number, or a matrix."""
    tau = np.asarray(model_tau, np.float64)
    return tau[taus.first, taus.second] if tau.ndim else np.full(len(taus.values), tau)


def _quantile(tests: int) -> float:
    return NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * tests))


def _unequal_taus(taus: SampleTaus, labels: Sequence[Label]) -> Iterator[Finding]:
    """Whether the pairs' taus differ, clearly and by much."""
    values, n = taus.values, max(taus.rows, 2)
    # The standard error under independence. Strong dependence makes it smaller.
    noise = math.sqrt(2 * (2 * n + 5) / (9 * n * (n - 1))) * _quantile(len(values))
    if np.ptp(values) > _LARGE_DIFFERENCE and np.abs(values - values.mean()).max() > noise:
        ends = values.argmin(), values.argmax()
        pairs = [(labels[taus.first[k]], labels[taus.second[k]]) for k in ends]
        least, most = (f"{values[k]:z.2f} {pair}" for k, pair in zip(ends, pairs, strict=True))
        where = "" if argument("structure").startswith("--") else " in lpjax.compare"
        yield Finding(
            "unequal taus",
            tuple(dict.fromkeys(pairs[0] + pairs[1])),
            f"Kendall's tau runs from {least} to {most}, "
            "but these models are exchangeable: they give every pair the same tau. "
            f"Try {option('structure', 'auto', 'auto')}{where}",
        )


def _missed_tau(
    taus: SampleTaus, model_tau: ArrayLike, bounded: Sequence[str]
) -> Iterator[Finding]:
    """Whether the model misses the data's tau. With parameters on a bound, a small miss counts."""
    model, data = _of_pairs(model_tau, taus).mean(), taus.values.mean()
    # In a short table the estimate of the error is itself rough, and ranks bias the fit.
    noise = _quantile(1) * taus.error_of_mean + 4 / taus.rows
    if abs(model - data) > max(0.02 if bounded else _LARGE_DIFFERENCE, noise):
        reach = f", with {' and '.join(bounded)} on a bound" if bounded else ""
        message = f"the fit has tau = {model:z.2f}{reach}, but the data have {data:z.2f}"
        yield Finding("tau gap", (), message)


def _rank_bias(taus: SampleTaus, model_tau: ArrayLike, rows: float, dim: int) -> Iterator[Finding]:
    """Whether ranks are too coarse for the dependence, so that a likelihood understates it.

    Two columns differ by about 1 - tau, and ranking adds the variance (1 - tau)/rows. Over the
    standard error, which more columns shrink, that bias goes as 1/((1 - tau) √rows). The constants
    come from simulation, and put the line where 95% intervals cover about 90%.
    """
    tau = np.abs(_of_pairs(model_tau, taus)).max()
    bias = (1 / max(1 - tau, 1e-12) - 2.5) * math.sqrt(min(dim - 1, 25) / rows)
    if bias > 0.4:
        yield Finding(
            "strong dependence",
            (),
            f"the dependence (tau = {tau:.3f}) is too strong for the ranks of {rows:,.0f} rows: "
            "they bias the estimate towards weaker dependence, and intervals cover less than they "
            "claim. Matching Kendall's tau has no such bias",
        )


def _are_ranks(column: np.ndarray) -> bool:
    """Ranks lie on a grid. Uniform draws, whose margins are known, come far closer together."""
    return np.diff(np.unique(column)).min() > 0.1 / len(column)


def doubts_of_fit(
    rows: np.ndarray,
    weights: np.ndarray,
    labels: Sequence[Label],
    model_tau: ArrayLike,
    bounded: Sequence[str],
    by_tau: bool,
) -> Iterator[Finding]:
    """All the checks of a converged fit to complete rows.

    `bounded` names the parameters on a bound, and `by_tau` says that no likelihood was used.
    """
    taus = sample_taus(rows, weights)
    if np.ndim(model_tau) == 0:
        yield from _unequal_taus(taus, labels)
    yield from _missed_tau(taus, model_tau, bounded)
    if not by_tau and _are_ranks(rows[:, 0]):
        yield from _rank_bias(taus, model_tau, len(rows), len(labels))
