"""One column: its data, and its margin, which is empirical, has fitted tails, or is a named law."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from lpjax.inference._data import as_numbers
from lpjax.scenarios._laws import extreme_value_shape, law_named, law_quantile
from lpjax.scenarios._pareto import Tail

Side = Literal["lower", "upper"]
SIGNS: dict[Side, int] = {"lower": -1, "upper": 1}

MAX_OBSERVATIONS = 2**53  # Ranks are exact as floats up to here.
_MAX_ITERATIONS = 1000


class Tally(NamedTuple):
    """The distinct values in order, and how many rows equal each or are censored there."""

    values: np.ndarray
    uncensored: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @staticmethod
    def of(column: np.ndarray, codes: np.ndarray) -> "Tally":
        """Missing values are left out."""
        present = ~np.isnan(column)
        values, places = np.unique(column[present], return_inverse=True)
        counts = (np.bincount(places[codes[present] == k], None, len(values)) for k in (0, -1, 1))
        return Tally(values, *counts)

    @property
    def counts(self) -> np.ndarray:
        return self.uncensored + self.below + self.above

    def facing(self, sign: int) -> "Tally":
        """The column times the sign, so that code for the upper tail serves the lower one too."""
        if sign > 0:
            return self
        return Tally(-self.values[::-1], self.uncensored[::-1], self.above[::-1], self.below[::-1])

    def events(self, masses: np.ndarray) -> np.ndarray:
        """The rows at each value, with the left-censored ones spread in proportion to `masses`."""
        under = np.cumsum(masses)[:-1]
        shares = np.divide(self.below[1:], under, out=np.zeros_like(under), where=under > 0)
        found = self.uncensored + masses * np.append(np.cumsum(shares[::-1])[::-1], 0)
        found[0] += self.below[0]
        return found

    def masses(self) -> np.ndarray:
        """The Kaplan-Meier probability of each value. The outermost takes what lies beyond it.

        With censoring on both sides it is Turnbull's estimate, by iteration. Unlike the traced
        estimate behind the ranks, it is float64 in any mode, since a model file stores it.
        """
        if not self.below.any():
            return self._product_limit(self.uncensored)
        if not self.above.any():
            return self.facing(-1).masses()[::-1]
        masses = np.append(1, self.uncensored[1:]) / (1 + self.uncensored[1:].sum())
        for _ in range(_MAX_ITERATIONS):
            before, masses = masses, self._product_limit(self.events(masses))
            if np.abs(masses - before).sum() < 1e-12:
                break
        return masses

    def _product_limit(self, events: np.ndarray) -> np.ndarray:
        at_risk = np.cumsum((events + self.above)[::-1])[::-1]
        hazards = np.divide(events, at_risk, out=np.ones(len(events)), where=at_risk > 0)
        hazards[-1] = 1
        return hazards * np.append(1, np.cumprod(1 - hazards)[:-1])


@dataclasses.dataclass(frozen=True, eq=False)
class Margin:
    """Every observation of a column: the distinct values in order, and how often each occurs."""

    values: np.ndarray
    counts: np.ndarray

    def __post_init__(self) -> None:
        values, counts = (
            np.array(as_numbers("values", self.values), np.float64),
            np.array(self.counts),
        )
        if values.ndim != 1 or values.shape != counts.shape:
            raise ValueError("values and counts must be two lists of the same length")
        if not len(values):
            raise ValueError("there are no observations")
        if not np.isfinite(values).all():
            raise ValueError("values must be finite")
        if (values[1:] <= values[:-1]).any():
            raise ValueError("values must be distinct and in increasing order")
        if counts.dtype.kind not in "iu" or counts.min() < 1:
            raise ValueError("counts must be positive integers")
        if counts.sum(dtype=np.float64) > MAX_OBSERVATIONS:
            raise ValueError(f"counts must add up to at most {MAX_OBSERVATIONS}")
        for name, array in (("values", values), ("counts", counts.astype(np.int64))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def from_data(cls, column: ArrayLike) -> Self:
        """NaN and masked or missing values are left out."""
        observed = np.asarray(as_numbers("column", column), np.float64)
        return cls(*np.unique(observed[~np.isnan(observed)], return_counts=True))

    def quantile(self, u: ArrayLike) -> np.ndarray:
        """The ⌈n u⌉-th smallest of the n observations, or NaN for a u outside [0, 1]."""
        return self._checked_quantile(u, 1)

    def upper_quantile(self, v: ArrayLike) -> np.ndarray:
        """The value that is exceeded with probability v: `quantile(1 - v)`, for tiny v too."""
        return self._checked_quantile(v, -1)

    def _checked_quantile(self, levels: ArrayLike, sign: int) -> np.ndarray:
        level = np.asarray(as_numbers("u", levels), np.float64)
        valid = (level >= 0) & (level <= 1)
        found = np.full(level.shape, np.nan)
        found[valid] = self._quantile(level[valid], sign)
        return found

    def _quantile(self, level: np.ndarray, sign: int) -> np.ndarray:
        """The level counts from below if the sign is 1, and from above if it is -1."""
        ranks = np.cumsum(self.counts, dtype=np.float64)
        steps = ranks if sign > 0 else ranks - ranks[-1]
        return self.values.take(np.searchsorted(steps, sign * level * ranks[-1]), mode="clip")

    def record(self) -> dict[str, Any]:
        """What a model file holds beside the values and the counts."""
        return {}

    def tail_shape(self, side: Side) -> float:
        """That tail's extreme-value shape: from 1 on it has no mean, and below 0 it ends."""
        return -math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class TailMargin(Margin):
    """The observations between two thresholds, and generalised Pareto laws beyond them."""

    lower: Tail | None
    upper: Tail | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower and self.upper and self.lower.threshold > self.upper.threshold:
            raise ValueError("the lower threshold lies above the upper one")
        shares = self.counts / self.counts.sum(dtype=np.float64)
        for tail, sign in ((self.lower, -1), (self.upper, 1)):
            if not tail:
                continue
            if abs(shares @ (sign * self.values > sign * tail.threshold) - tail.probability) > 1e-9:
                raise ValueError(
                    "a tail's probability must be the share of the counts beyond its threshold"
                )
            if tail.bound is not None and sign * tail.bound <= sign * tail.threshold:
                raise ValueError("a tail's bound must lie beyond its threshold")

    def _quantile(self, level: np.ndarray, sign: int) -> np.ndarray:
        found = super()._quantile(level, sign)
        for tail, outward in ((self.lower, -1), (self.upper, 1)):
            if tail:
                outside = outward * found > outward * tail.threshold
                beyond = 1 - level[outside] if outward == sign else level[outside]
                found[outside] = tail.value(beyond, outward)
        return found

    def record(self) -> dict[str, Any]:
        return {side: tail.record() for side in SIGNS if (tail := getattr(self, side))}

    def tail_shape(self, side: Side) -> float:
        tail = getattr(self, side)
        return tail.shape if tail and tail.bound is None else -math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class LawMargin(Margin):
    """A law of `scipy.stats`, and perhaps zeros below it. The observations are only a record."""

    law: str
    parameters: tuple[float, ...]
    """Its shapes, then its location and its scale."""
    zeros: float = 0.0
    """The probability of a zero."""

    def __post_init__(self) -> None:
        super().__post_init__()
        law = law_named(self.law)
        if len(self.parameters) != law.numargs + 2:
            raise ValueError(
                f"{self.law} has {law.numargs + 2} parameters, not {len(self.parameters)}"
            )
        low = law.support(*self.parameters)[0]
        if not np.isfinite(self.parameters).all() or np.isnan(low):
            raise ValueError(f"the parameters {list(self.parameters)} are not valid for {self.law}")
        if not 0 <= self.zeros < 1 or (self.zeros and low < 0):
            raise ValueError(
                "zeros must be a probability below 1, and needs a law of positive values"
            )

    def _quantile(self, level: np.ndarray, sign: int) -> np.ndarray:
        share, found = (level - self.zeros * (sign > 0)) / (1 - self.zeros), np.zeros_like(level)
        rest = ((share > 0) if sign > 0 else (share < 1)) | (not self.zeros)
        found[rest] = law_quantile(self.law, tuple(self.parameters), share[rest], -sign)
        return found

    def tail_probability(self, x: np.ndarray, sign: int) -> np.ndarray:
        """The probability of a value above x, or of one at or below x for a sign of -1."""
        law = law_named(self.law)
        found, zero = (law.sf, x < 0) if sign > 0 else (law.cdf, x >= 0)
        with np.errstate(all="ignore"):
            return (1 - self.zeros) * found(x, *self.parameters) + self.zeros * zero

    def record(self) -> dict[str, Any]:
        return {"law": self.law, "parameters": list(self.parameters), "zeros": self.zeros}

    def tail_shape(self, side: Side) -> float:
        return extreme_value_shape(self.law, self.parameters, SIGNS[side])
