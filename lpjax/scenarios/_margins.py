"""The law of one column: as observed, with fitted tails, or by name."""

import dataclasses
import math
import reprlib
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lpjax.inference._conversion import as_numbers
from lpjax.scenarios._pareto import Tail

Side = Literal["lower", "upper"]

MAX_OBSERVATIONS = 2**53  # Ranks are exact as floats up to here.


@dataclasses.dataclass(frozen=True, eq=False)
class Margin:
    """Every observation of a column: the distinct values in order, and how often each occurs."""

    values: np.ndarray
    counts: np.ndarray

    def __post_init__(self) -> None:
        values, counts = np.array(self.values, np.float64), np.array(self.counts)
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
        """NaN or a masked or missing value is a gap, and is left out."""
        observed = np.asarray(as_numbers("column", column), np.float64)
        return cls(*np.unique(observed[~np.isnan(observed)], return_counts=True))

    def quantile(self, u: ArrayLike) -> np.ndarray:
        """The ⌈n u⌉-th smallest of the n observations, or NaN for a u outside [0, 1]."""
        return self._checked_quantile(u, 1)

    def upper_quantile(self, v: ArrayLike) -> np.ndarray:
        """The value that is passed with the probability v: `quantile(1 - v)`, for tiny v too."""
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
        """The shape of that tail as a generalised Pareto law's, or -inf if it is only observed."""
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
            if (
                tail
                and abs(shares @ (sign * (self.values - tail.threshold) > 0) - tail.probability)
                > 1e-9
            ):
                raise ValueError(
                    "a tail's probability must be the share of the counts beyond its threshold"
                )

    def _quantile(self, level: np.ndarray, sign: int) -> np.ndarray:
        found = super()._quantile(level, sign)
        for tail, outward in ((self.lower, -1), (self.upper, 1)):
            if tail:
                outside = outward * (found - tail.threshold) > 0
                beyond = 1 - level[outside] if outward == sign else level[outside]
                found[outside] = tail.threshold + outward * np.maximum(tail.excess(beyond), 0)
        # Rounding must not carry a tail that ends at 0 past it.
        if (
            self.values[0] >= 0
            and self.lower
            and abs(_end(self.lower, -1)) <= 1e-12 * self.lower.threshold
        ):
            return np.maximum(found, 0)
        return found

    def record(self) -> dict[str, Any]:
        tails = {"lower": self.lower, "upper": self.upper}
        return {side: dataclasses.asdict(tail) for side, tail in tails.items() if tail}

    def tail_shape(self, side: Side) -> float:
        return tail.shape if (tail := getattr(self, side)) else -math.inf


def _end(tail: Tail, sign: int) -> float:
    return tail.threshold + sign * float(tail.excess(np.zeros(())))


def law_named(name: str) -> Any:
    """One of SciPy's continuous laws."""
    from scipy import stats  # Slow to import.

    if not isinstance(law := vars(stats).get(name), stats.rv_continuous):
        raise ValueError(
            f"{reprlib.repr(name)} is no continuous law of scipy.stats, such as 'lognorm'"
        )
    return law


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
        law, rest = law_named(self.law), 1 - self.zeros
        if sign > 0:
            found, zero = (
                law.ppf((level - self.zeros) / rest, *self.parameters),
                level <= self.zeros,
            )
        else:
            found, zero = law.isf(level / rest, *self.parameters), level >= rest
        return np.where(zero & (self.zeros > 0), 0, found)

    def record(self) -> dict[str, Any]:
        return {"law": self.law, "parameters": list(self.parameters), "zeros": self.zeros}

    def tail_shape(self, side: Side) -> float:
        """From how the quantiles spread far out."""
        law = law_named(self.law)
        with np.errstate(all="ignore"):
            steps = np.diff(
                (law.isf if side == "upper" else law.ppf)([1e-8, 1e-10, 1e-12], *self.parameters)
            )
            shape = np.log10(steps[1] / steps[0]) / 2
        return -math.inf if np.isnan(shape) else round(float(shape), 4)
