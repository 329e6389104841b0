"""The error with which a margin's parameters were estimated, and the margin at other values.

Errors are taken as normal in coordinates that make that nearly true. For a tail these are
log(1 + shape) and log(scale (1 + shape)), whose estimates are independent and have a variance that
hardly depends on the truth. For a law they are the logs of the parameters that must be positive.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lpjax._margins.margin import SIGNS, LawMargin, Margin, Side
from lpjax._margins.pareto import Tail
from lpjax._margins.scipy_laws import law_named, shape_names
from lpjax.scenarios._fitted_laws import loglik
from lpjax.scenarios._tally import Tally

_STEP = 1e-4
# Below this shape a tail's end is estimated faster than the normal theory allows.
LEAST_SHAPE = -0.5


class Estimated(NamedTuple):
    """Parameters that were fitted together: those of one tail, or of a named law."""

    names: tuple[str, ...]
    law: Any
    at: Callable[[Any], tuple[Any, ...]]
    """The law's parameters in SciPy's order, for offsets of the coordinates on a first axis."""
    share: float
    """Of the column's values, those that follow this law."""
    side: Side | None = None

    def _derivatives(self, function: Callable[[Any], Any], at: Any = 0) -> np.ndarray:
        steps = _STEP * np.eye(len(self.names))
        return np.array([(function(at + s) - function(at - s)) / (2 * _STEP) for s in steps])

    def covariance(self, tally: Tally) -> np.ndarray | None:
        """The inverse of the observed information, if the likelihood has a peak here."""

        def gradient(z: Any) -> np.ndarray:
            return self._derivatives(lambda at: loglik(self.law, self.at(at), tally), z)

        with warnings.catch_warnings(action="ignore"):
            information = -self._derivatives(gradient).reshape((len(self.names),) * 2)
        has_peak = np.isfinite(information).all() and np.all(np.linalg.eigvalsh(information) > 0)
        return np.linalg.inv(information) if has_peak else None

    def scores(self, logits: np.ndarray) -> np.ndarray:
        """Those of the values with these logits of the column's cdf, as (coordinates, values)."""
        beyond = np.exp(-np.logaddexp(0, logits * SIGNS[self.side or "upper"])) / self.share
        with warnings.catch_warnings(action="ignore"):
            x = self.law.isf(np.maximum(beyond, 1e-9), *self.at(np.zeros(len(self.names))))
            found = self._derivatives(lambda z: self.law.logpdf(x, *self.at(z)))
        return np.where(np.isfinite(found), found, 0).reshape(-1, len(logits))


def _of_tail(tail: Tail, side: Side) -> Estimated:
    def at(z: Any) -> tuple[Any, ...]:
        return (1 + tail.shape) * np.exp(z[0]) - 1, 0, tail.scale * np.exp(z[1] - z[0])

    names = (f"{side} tail's shape", f"{side} tail's scale")
    return Estimated(names, law_named("genpareto"), at, tail.probability, side)


def _of_law(margin: LawMargin) -> Estimated:
    """An end of the support is held: it is either given, or estimated far better than the rest."""
    law, given = law_named(margin.law), margin.parameters
    names = [*shape_names(law), "location", "scale"]
    ends = [end for end in (law.a, law.b) if math.isfinite(end)]
    free = [
        *range(law.numargs),
        *[len(names) - 2] * (not ends),
        *[len(names) - 1] * (not any(ends)),
    ]

    def is_positive(k: int) -> bool:
        return given[k] > 0 and np.isnan(law.support(*given[:k], -given[k], *given[k + 1 :])[0])

    logged = [is_positive(k) for k in free]

    def at(z: Any) -> tuple[Any, ...]:
        moved = list(given)
        for k, in_logs, offset in zip(free, logged, z, strict=True):
            unit = given[-1] if k == len(names) - 2 else 1
            moved[k] = given[k] * np.exp(offset) if in_logs else given[k] + unit * offset
        return tuple(moved)

    return Estimated(
        tuple(f"{margin.law} law's {names[k]}" for k in free), law, at, 1 - margin.zeros
    )


def estimated_in(margin: Margin) -> Iterator[Estimated]:
    if isinstance(margin, LawMargin) and (law := _of_law(margin)).names:
        yield law
    for side in SIGNS:
        if (tail := getattr(margin, side, None)) and tail.shape > LEAST_SHAPE:
            yield _of_tail(tail, side)


def tail_covariance(tail: Tail, side: Side, column: Tally) -> np.ndarray:
    """A tail that was made to end on a bound has no peak, and takes the expected information."""
    values, uncensored, _, above = column.facing(SIGNS[side])
    beyond = (excesses := values - SIGNS[side] * tail.threshold) > 0
    tally = Tally(excesses[beyond], uncensored[beyond], 0 * above[beyond], above[beyond])
    found = _of_tail(tail, side).covariance(tally)
    return np.diag([1, 1 + 2 * tail.shape]) / tally.uncensored.sum() if found is None else found


class MarginErrors(NamedTuple):
    rows: int
    covariances: list[Any]
    """One for each of `estimated_in`, or None where the likelihood has no peak."""

    @staticmethod
    def of(margin: Margin, column: Tally) -> "MarginErrors":
        def covariance(part: Estimated) -> np.ndarray | None:
            if part.side:
                return tail_covariance(getattr(margin, part.side), part.side, column)
            kept = column.values > 0 if part.share < 1 else slice(None)
            return part.covariance(Tally(*(field[kept] for field in column)))

        return MarginErrors(int(column.counts.sum()), list(map(covariance, estimated_in(margin))))

    def record(self) -> dict[str, Any]:
        matrices = [None if one is None else one.tolist() for one in self.covariances]
        return {"rows": self.rows, "covariances": matrices}

    @staticmethod
    def read(record: Any, margin: Margin) -> "MarginErrors | None":
        """None unless the record suits the margin. A user may have edited either."""
        try:
            pairs = zip(record["covariances"], estimated_in(margin), strict=True)
            found = [np.array(one, float).reshape((len(part.names),) * 2) for one, part in pairs]
            positive = all(np.isfinite(np.linalg.cholesky(one)).all() for one in found)
            return MarginErrors(record["rows"], found) if positive and record["rows"] > 0 else None
        except (KeyError, TypeError, ValueError):
            return None


def tail_stderr(tail: Tail, covariance: np.ndarray) -> np.ndarray:
    """Of the shape and the scale."""
    variances = covariance[0, 0], np.array([-1, 1]) @ covariance @ np.array([-1, 1])
    return np.sqrt(variances) * (1 + tail.shape, tail.scale)


def shape_bias(tail: Tail, rows: int) -> float:
    """How far below the truth log(1 + shape) lies on average (Giles, Feng and Godwin, 2016)."""
    shape = max(tail.shape, -0.2)  # The expansion has a pole at -1/3.
    return (3 + shape) / ((1 + 3 * shape) * rows * tail.probability)


def moved_quantiles(
    margin: Margin, moves: list[tuple[Estimated, np.ndarray]], beyond: np.ndarray, sign: int
) -> np.ndarray:
    """At these upper (or for -1 lower) tail probabilities, for a batch of offsets."""
    if isinstance(margin, LawMargin) and moves:
        # A batch of `LawMargin` would work out a far tail for each member.
        ((part, z),) = moves
        level = (beyond - margin.zeros * (sign < 0)) / part.share
        with warnings.catch_warnings(action="ignore"):
            found = (part.law.isf if sign > 0 else part.law.ppf)(level, *part.at(z))
        return np.where((level > 0) & (level < 1), found, 0)
    for part, z in moves:
        (shape, _, scale), side = part.at(z), str(part.side)
        tail = dataclasses.replace(getattr(margin, side), shape=shape, scale=scale)
        margin = dataclasses.replace(margin, **{side: tail})
    return margin.upper_quantile(beyond) if sign > 0 else margin.quantile(beyond)
