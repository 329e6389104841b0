"""Fit one of SciPy's laws to a column."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpjax._margins.margin import LawMargin, Margin
from lpjax._margins.scipy_laws import law_named
from lpjax.scenarios._tally import Tally

_Parameters = tuple[float, ...]

_TRIAL_SHAPES = (-1.0, 0.3, 0.7, 2.0, 5.0)
_GROUPS = 2500


def loglik(law: Any, parameters: _Parameters, tally: Tally) -> float:
    terms = zip((law.logpdf, law.logcdf, law.logsf), tally[1:], strict=True)
    total = sum(n[n > 0] @ f(tally.values[n > 0], *parameters) for f, n in terms if n.any())
    return float(total) if np.isfinite(total) else -math.inf


def _scipy_fits(law: Any, tally: Tally, from_zero: bool) -> Iterator[_Parameters]:
    """SciPy's search is local, so it also starts on the scale of the data."""
    from scipy import stats  # Slow to import.

    x = np.repeat(tally.values, tally.counts)
    centre, held = (0.0, {"floc": 0.0}) if from_zero else (np.median(x), {})
    size = np.median(np.abs(x - np.median(x))) or np.ptp(x) or 1.0
    rescaled = {"scale": 1.0} | ({} if from_zero else {"loc": 0.0})
    for shift, unit, start in ((0.0, 1.0, {}), (centre, size, rescaled)):
        exact, below, above = (np.repeat((tally.values - shift) / unit, n) for n in tally[1:])
        with contextlib.suppress(ArithmeticError, RuntimeError, ValueError):
            censored = len(exact) < len(x)
            data = stats.CensoredData(exact, left=below, right=above) if censored else exact
            *shapes, loc, scale = law.fit(data, **start, **held)
            yield (*shapes, shift + unit * loc, unit * scale)


def _clearances(tally: Tally) -> np.ndarray:
    """How far each end of a law keeps from the values, since a density can be infinite there."""
    x = tally.values
    spacings = np.minimum(np.diff(x)[[0, -1]], np.ptp(x) / tally.counts.sum())
    return spacings / 100 + 4 * np.spacing(np.abs(x[[0, -1]]))


def _grouped(tally: Tally) -> Tally:
    """Fewer values, for a quick search: neighbours merge, in groups that shrink at the ends."""
    if (size := len(tally.values)) <= 2 * _GROUPS:
        return tally
    steps = np.geomspace(1, size // 2, _GROUPS).astype(int)
    starts = np.unique([0, *steps, *(size - steps)])
    totals = np.repeat(np.add.reduceat(tally.counts, starts), np.diff(starts, append=size))
    parts = (tally.values * (tally.counts / totals), *tally[1:])
    return Tally(*(np.add.reduceat(part, starts) for part in parts))


def _trial_shapes(law: Any) -> dict[_Parameters, float]:
    """Valid shapes to start from, each with the width of the law's support."""
    trials = itertools.product(_TRIAL_SHAPES, repeat=law.numargs)
    return {shapes: width for shapes in trials if (width := np.ptp(law.support(*shapes))) > 0}


def _fit_between(law: Any, tally: Tally, ends: tuple[float | None, float | None]) -> _Parameters:
    """The maximum-likelihood fit with these ends. An end of None is sought outside the values.

    SciPy's search over a location and a scale stalls where an end meets a value.
    """
    from scipy.optimize import minimize  # Slow to import.

    x, clearances, groups = tally.values, _clearances(tally), _grouped(tally)
    free = [side for side in (0, 1) if ends[side] is None]
    one_ended = ends[0] == -math.inf or ends[1] == math.inf
    size = np.median(np.abs(x - np.median(x))) if one_ended else np.ptp(x)

    def parameters(point: Any) -> _Parameters:
        shapes, found = point[: law.numargs], np.array(ends, float)
        for side, root in zip(free, point[law.numargs :], strict=False):
            found[side] = x[-side] + (2 * side - 1) * (clearances[side] + size * root**2)
        support, side = law.support(*shapes), free[0] if one_ended else 0
        scale = size * np.exp(point[-1]) if one_ended else np.ptp(found) / np.ptp(support)
        return (*shapes, found[side] - support[side] * scale, scale)

    def loss(point: Any) -> float:
        return -loglik(law, parameters(point), groups)

    others = [0.1] * len(free) + [1.0] * one_ended
    point = min(((*shapes, *others) for shapes in _trial_shapes(law)), key=loss)
    if point and loss(point) < math.inf:
        for _ in range(2):  # A simplex can collapse early.
            point = minimize(loss, point, method="Nelder-Mead").x
    return parameters(point)


def _two_ended_fits(law: Any, tally: Tally, positive: bool) -> Iterator[tuple[float, _Parameters]]:
    """Candidates with their penalised log-likelihoods: each free end costs log(rows)."""
    shares = positive and law.b == 1 and tally.values[-1] <= 1
    for ends in [(0.0, 1.0)] * bool(shares) + [(0.0, None)] * positive + [(None, None)]:
        low, high = law.support(*(found := _fit_between(law, tally, ends)))
        if not (positive and low < 0) and not (shares and high > 1 > tally.values[-1]):
            penalty = ends.count(None) * math.log(tally.counts.sum())
            yield loglik(law, found, tally) - penalty, found


def _scored_fits(law: Any, tally: Tally, from_zero: bool) -> Iterator[tuple[float, _Parameters]]:
    if (widths := _trial_shapes(law).values()) and math.inf not in widths:
        yield from _two_ended_fits(law, tally, from_zero)
        return
    fits, shift = list(_scipy_fits(law, tally, from_zero)), 0.0
    if not from_zero and math.isfinite(law.a) != math.isfinite(law.b):
        starts = math.isfinite(law.a)
        fits.append(_fit_between(law, tally, (None, math.inf) if starts else (-math.inf, None)))
        # An infinite density at one value must not win, so each end is judged at a distance.
        shift = -_clearances(tally)[0] if starts else _clearances(tally)[1]
    for *shapes, loc, scale in fits:
        if loglik(law, found := (*shapes, loc, scale), tally) > -math.inf:
            yield loglik(law, (*shapes, loc + shift, scale), tally), found


def _maximum_likelihood(law: Any, tally: Tally, from_zero: bool) -> _Parameters | None:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        score, best = max(_scored_fits(law, tally, from_zero), default=(-math.inf, ()))
    return tuple(map(float, best)) if score > -math.inf else None


def cdf_misfit(margin: LawMargin, tally: Tally) -> str:
    """A note if the law's cdf passes outside the data's steps, clearly and by much."""
    ends = np.cumsum(np.append(0, margin.counts)) / margin.counts.sum()
    cdf = margin.tail_probability(margin.values, -1)
    distance = np.maximum(ends[:-1] - cdf, cdf - ends[1:]).max()
    clear = distance > max(0.05, 1.4 / math.sqrt(tally.uncensored.sum()))
    return f"{margin.law} misses its cdf by up to {distance:.2f}" if clear else ""


def with_law(body: Margin, tally: Tally, name: str) -> LawMargin:
    """A law of positive values starts at 0 if the data allow it, and zeros keep their share."""
    law, rows = law_named(name), tally.counts.sum()
    positive = bool(law.a == 0 and tally.values[0] >= 0)
    # A row that is censored at 0 from the right is not a zero.
    zeros = (tally.counts - tally.above)[0] / rows if positive and tally.values[0] == 0 else 0
    kept = Tally(*(field[tally.values > 0] for field in tally)) if positive else tally
    if len(kept.values) < 2:
        raise ValueError(f"a fit of {name} needs 2 distinct values{' above 0' * bool(zeros)}")
    if not kept.uncensored.any():
        raise ValueError(f"a fit of {name} needs a value that is not censored")
    if not (best := _maximum_likelihood(law, kept, positive)):
        raise ValueError(f"no {name} law was found that allows all the values")
    margin = LawMargin(body.values, body.counts, name, best, float(zeros))
    if positive and not zeros and cdf_misfit(margin, tally):
        moved = _maximum_likelihood(law, kept, False)
        if moved and law.support(*moved)[0] > 0:
            shifted = dataclasses.replace(margin, parameters=moved)
            return margin if cdf_misfit(shifted, tally) else shifted
    return margin
