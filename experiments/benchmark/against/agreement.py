"""Whether two checkouts gave the same numbers, up to rounding."""

from typing import NamedTuple

import numpy as np

TOLERANCE = {"float64": 1e-9, "float32": 1e-4}
# In float32, rounding sends a rare row the other way at a rejection or a count.
STRAY_SHARE = {"float64": 0.0, "float32": 1e-3}


class Agreement(NamedTuple):
    same: bool
    largest_gap: float
    """Absolute for values up to 1, and relative beyond."""


def agreement(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    """A value that is not finite agrees with nothing: no case should give one."""
    alike = (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    if not (alike and np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return Agreement(False, np.inf)
    gaps, dtype = np.abs(ours - theirs) / np.maximum(1, np.abs(theirs)), ours.dtype.name
    same = np.mean(gaps > TOLERANCE[dtype]) <= STRAY_SHARE[dtype]
    return Agreement(bool(same), float(gaps.max()))
