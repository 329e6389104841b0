"""Reasons to doubt a margin, from the data that it was fitted to."""

import math
from collections.abc import Iterator

import numpy as np

from lpjax.scenarios._margins import SIGNS, LawMargin, Margin, Side, TailMargin
from lpjax.scenarios._tally import Tally

_UNLIKELY = 1e-3


def missing_means(margin: Margin) -> Iterator[str]:
    for side in SIGNS:
        tail = getattr(margin, side, None)
        if (shape := margin.tail_shape(side)) >= 1:
            yield (
                f"its {side} tail has the shape {shape:.2f}, and so no finite "
                "mean or expected shortfall"
            )
        elif tail and tail.shape >= 1:
            yield (
                f"its {side} tail has the shape {tail.shape:.2f}, and so no finite mean but for "
                f"the bound {tail.bound:g}, which decides its expected shortfall"
            )


def cdf_misfit(margin: LawMargin, tally: Tally) -> str:
    """A note if the law's cdf passes outside the data's steps, clearly and by much."""
    ends = np.cumsum(np.append(0, margin.counts)) / margin.counts.sum()
    cdf = margin.passing(margin.values, -1)
    distance = np.maximum(ends[:-1] - cdf, cdf - ends[1:]).max()
    clear = distance > max(0.05, 1.4 / math.sqrt(tally.uncensored.sum()))
    return f"{margin.law} misses its cdf by up to {distance:.2f}" if clear else ""


def _unlikely_extremes(margin: LawMargin | TailMargin, column: Tally, side: Side) -> Iterator[str]:
    """Whether far more rows reach the 1st, 2nd, 4th... outermost value than the margin expects."""
    from scipy.stats import binom  # Slow to import.

    sign, tail = SIGNS[side], getattr(margin, side, None)
    tally, rows = column.facing(sign), column.counts.sum()
    x = np.repeat(tally.values, tally.uncensored + tally.above)[::-1]
    start = sign * tail.threshold if tail else sign * float(margin.quantile(0.5))
    counts = 2 ** np.arange(max(int(rows) // 10, 1).bit_length())
    counts = counts[counts <= np.count_nonzero(x > start)]
    if not len(counts):
        return
    values = x[counts - 1]
    # A value may be rounded, and a fit may put its end point on the outermost one.
    slack = (values - start) / 100 + np.diff(tally.values).min() / 2
    if isinstance(margin, LawMargin):
        chances = margin.passing(sign * (values - slack), sign)
    elif tail:
        chances = tail.passing(values - slack - start)
    else:
        return
    # Among very many rows even a slight misfit is significant.
    pvalues = np.where(counts > 3 * rows * chances, binom.sf(counts - 1, rows, chances), 1)
    if pvalues[worst := np.argmin(pvalues)] < _UNLIKELY:
        yield (
            f"its fitted {side} tail is too light for the data: it expects "
            f"{rows * chances[worst]:.2g} of the {rows:,} values at or "
            f"{'above' if sign > 0 else 'below'} {sign * values[worst]:g}, "
            f"and the data have {np.count_nonzero(x >= values[worst]):,}"
        )


def misfits(margin: LawMargin | TailMargin, tally: Tally) -> Iterator[str]:
    rows = tally.counts.sum()
    if margin.record() and (censored := rows - tally.uncensored.sum()) > rows / 2:
        yield f"{censored:,} of its {rows:,} values are censored, so the fit rests on the others"
    if isinstance(margin, LawMargin) and (note := cdf_misfit(margin, tally)):
        yield note
        return
    for side in SIGNS:
        yield from _unlikely_extremes(margin, tally, side)
