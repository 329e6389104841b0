"""Fit one of SciPy's laws to a column."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpjax.scenarios._laws import law_named
from lpjax.scenarios._margins import LawMargin, Margin
from lpjax.scenarios._tally import Tally

_Parameters = tuple[float, ...]

_TRIAL_SHAPES = (-1.0, 0.3, 0.7, 2.0, 5.0)


def _loglik(law: Any, parameters: _Parameters, tally: Tally) -> float:
    terms = zip((law.logpdf, law.logcdf, law.logsf), tally[1:], strict=True)
    total = sum(n[n > 0] @ f(tally.values[n > 0], *parameters) for f, n in terms if n.any())
    return float(total) if np.isfinite(total) else -math.inf


def _scipy_fits(law: Any, tally: Tally, anchored: bool) -> Iterator[_Parameters]:
    """SciPy's search is local, so it also starts on the scale of the data."""
    from scipy import stats  # Slow to import.

    x = np.repeat(tally.values, tally.counts)
    centre, held = (0.0, {"floc": 0.0}) if anchored else (np.median(x), {})
    size = np.median(np.abs(x - np.median(x))) or np.ptp(x) or 1.0
    starts = [(0.0, 1.0, {}), (centre, size, {"scale": 1.0} | ({} if anchored else {"loc": 0.0}))]
    if math.isfinite(law.a) or math.isfinite(law.b):  # The last start may exclude some values.
        starts.append((centre, size, {}))
    for shift, unit, start in starts:
        exact, below, above = (np.repeat((tally.values - shift) / unit, n) for n in tally[1:])
        with contextlib.suppress(ArithmeticError, RuntimeError, ValueError):
            censored = len(exact) < len(x)
            data = stats.CensoredData(exact, left=below, right=above) if censored else exact
            *shapes, loc, scale = law.fit(data, **start, **held)
            yield (*shapes, shift + unit * loc, unit * scale)


def _bounded_shapes(law: Any) -> list[_Parameters]:
    """Valid shapes to start from, if the law has two ends whatever its shapes."""
    trials = itertools.product(_TRIAL_SHAPES, repeat=law.numargs)
    widths = {shapes: np.ptp(law.support(*shapes)) for shapes in trials}
    if math.inf in widths.values():
        return []
    return [shapes for shapes, width in widths.items() if width > 0]


def _fit_between(
    law: Any, tally: Tally, trials: list[_Parameters], ends: tuple[float | None, float | None]
) -> _Parameters:
    """The likeliest law with these ends. An end of None is sought just outside the values.

    SciPy's search over a location and a scale stalls where an end meets a value.
    """
    from scipy.optimize import minimize  # Slow to import.

    x, rows = tally.values, tally.counts.sum()
    span, free = x[-1] - x[0], [side for side in (0, 1) if ends[side] is None]
    # A density can be infinite at its end, which therefore keeps a distance from the values.
    least = np.minimum(np.diff(x)[[0, -1]], span / rows) / 100 + 4 * np.spacing(np.abs(x).max())

    def parameters(point: Any) -> _Parameters:
        shapes, found = point[: law.numargs], list(ends)
        for side, root in zip(free, point[law.numargs :], strict=True):
            found[side] = x[-side] + (2 * side - 1) * (least[side] + span * root**2)
        low, high = np.array(found, float)
        start, stop = law.support(*shapes)
        scale = (high - low) / (stop - start)
        return (*shapes, low - start * scale, scale)

    def loss(point: Any) -> float:
        return -_loglik(law, parameters(point), tally)

    point = min(((*shapes, *[0.1] * len(free)) for shapes in trials), key=loss)
    if point and loss(point) < math.inf:
        for _ in range(2):  # A simplex can collapse early.
            point = minimize(loss, point, method="Nelder-Mead").x
    return parameters(point)


def _candidates(law: Any, tally: Tally, positive: bool) -> Iterator[tuple[_Parameters, int]]:
    """Fits, each with the number of its ends that were sought and not held at 0 or 1."""
    if not (trials := _bounded_shapes(law)):
        yield from ((found, 0) for found in _scipy_fits(law, tally, positive))
        return
    shares = positive and law.b == 1 and tally.values[-1] <= 1
    choices = [(0.0, 1.0)] * bool(shares) + [(0.0, None)] * positive + [(None, None)]
    fits = [(_fit_between(law, tally, trials, ends), ends.count(None)) for ends in choices]
    for found, sought in fits + [(found, 2) for found in _scipy_fits(law, tally, False)]:
        low, high = law.support(*found)
        if not (positive and low < 0) and not (shares and high > 1 > tally.values[-1]):
            yield found, sought


def with_law(body: Margin, tally: Tally, name: str) -> LawMargin:
    """A law of positive values starts at 0 if the data allow it, and zeros keep their share.

    A law with two ends leaves 0 and 1 if the likelihood gains more than log(rows) for each.
    """
    law, rows = law_named(name), tally.counts.sum()
    positive = bool(law.a == 0 and tally.values[0] >= 0)
    # A row that lies above 0 is no zero.
    zeros = (tally.counts - tally.above)[0] / rows if positive and tally.values[0] == 0 else 0
    kept = Tally(*(field[tally.values > 0] for field in tally)) if positive else tally
    if np.count_nonzero(kept.uncensored) < 2:
        kind = "uncensored " * bool(tally.uncensored.sum() < rows) + "positive " * bool(zeros)
        raise ValueError(f"a fit of {name} needs at least 2 distinct {kind}values")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        scores = [
            (_loglik(law, found, kept) - sought * math.log(rows), tuple(map(float, found)))
            for found, sought in _candidates(law, kept, positive)
        ]
    score, best = max(scores, default=(-math.inf, ()))
    if score == -math.inf:
        raise ValueError(f"no {name} law was found that allows all the values")
    return LawMargin(body.values, body.counts, name, best, float(zeros))
