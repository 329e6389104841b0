"""The empirical law of one column."""

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lpjax.inference._conversion import as_numbers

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
        level = np.asarray(u, np.float64)
        ranks = np.cumsum(self.counts, dtype=np.float64)
        found = self.values.take(np.searchsorted(ranks, level * ranks[-1]), mode="clip")
        return np.where((level >= 0) & (level <= 1), found, np.nan)
