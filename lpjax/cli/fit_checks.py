"""What the user should know about the data before trusting a fit."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np

from lpjax.cli.errors import UsageError
from lpjax.cli.terminal import tell
from lpjax.inference.ranks import pairwise_taus

MIN_ROWS = 3
TAU_ROWS = 5000
TAU_COLUMNS = 20
LARGE_GAP = 0.1  # A smaller difference in tau matters little, however certain it is.
FALSE_ALARMS = 0.01


def complete_rows(values: np.ndarray, columns: Sequence[str]) -> np.ndarray:
    """The rows without a gap, if a copula can be fitted to them."""
    if len(columns) < 2:
        raise UsageError(f"a copula needs at least 2 columns, not {len(columns)}")
    gaps = np.isnan(values)
    complete = values[~gaps.any(axis=1)]
    if len(complete) < MIN_ROWS:
        raise UsageError(
            f"a fit needs at least {MIN_ROWS} rows without a gap, "
            f"and there are {len(complete)} among {len(values):,}"
        )
    for name, whole, kept in zip(columns, values.T, complete.T, strict=True):
        if np.isinf(whole).any():
            raise UsageError(f"the column {name!r} has an infinite value")
        if kept.min() == kept.max():
            raise UsageError(f"the column {name!r} is {kept[0]:g} in every complete row")
    if dropped := len(values) - len(complete):
        worst = gaps.sum(axis=0).argmax()
        tell(
            "note",
            f"dropped {dropped:,} of {len(values):,} rows from the fit for gaps "
            f"({gaps[:, worst].sum():,} in {columns[worst]!r}); the margins keep their values",
        )
    return complete


def tau_warnings(u: np.ndarray, columns: Sequence[str], model_tau: float) -> Iterator[str]:
    """Where the pairs' taus differ from each other or from the model's, clearly and by much."""
    random = np.random.default_rng(0)
    rows = random.permutation(len(u))[:TAU_ROWS]
    chosen = sorted(random.permutation(len(columns))[:TAU_COLUMNS].tolist())
    first, second = np.triu_indices(len(chosen), 1)
    taus = pairwise_taus(u[np.ix_(rows, chosen)])[first, second]
    if np.isnan(taus).all():
        return
    n, mean = len(rows), np.nanmean(taus)
    # The standard error under independence. Strong dependence makes it smaller.
    error = math.sqrt(2 * (2 * n + 5) / (9 * n * (n - 1)))
    noise = error * NormalDist().inv_cdf(1 - FALSE_ALARMS / (2 * len(taus)))
    low, high = np.nanargmin(taus), np.nanargmax(taus)
    if taus[high] - taus[low] > LARGE_GAP and np.nanmax(np.abs(taus - mean)) > noise:
        least, most = (
            f"{taus[i]:.2f} ({columns[chosen[first[i]]]!r}, {columns[chosen[second[i]]]!r})"
            for i in (low, high)
        )
        yield (
            f"Kendall's tau runs from {least} to {most}, "
            "but these models are exchangeable: they give every pair the same tau"
        )
    if abs(model_tau - mean) > max(LARGE_GAP, noise):
        yield f"the best fit has tau = {model_tau:.2f}, but the data have {mean:.2f}"
