"""The allowed range of a parameter."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def _is_number(end: Any) -> bool:
    return isinstance(end, int | float)


@dataclasses.dataclass(frozen=True)
class Interval:
    """The allowed range of a parameter. Infinite ends are always open.

    In a copula's `ranges`, an end may be a finite array that is computed from other parameters.

    >>> print(lpjax.Interval(0, 1, high_open=True))
    [0, 1)
    """

    low: Any = -math.inf
    high: Any = math.inf
    low_open: bool = False
    high_open: bool = False
    note: str = ""

    @property
    def has_low(self) -> bool:
        return not (_is_number(self.low) and math.isinf(self.low))

    @property
    def has_high(self) -> bool:
        return not (_is_number(self.high) and math.isinf(self.high))

    @property
    def includes_low(self) -> bool:
        return self.has_low and not self.low_open

    @property
    def is_fixed(self) -> bool:
        """Whether neither end depends on a parameter."""
        return _is_number(self.low) and _is_number(self.high)

    def contains(self, value: Any) -> Any:
        """Works on NumPy and JAX values alike."""
        if not self.includes_low:
            above = value > self.low
        elif _is_number(self.low) and float(np.float32(self.low)) != self.low:
            # An end such as -1/3 has no exact float, so its neighbours count as the end.
            above = value >= self.low - 2 * float(jnp.finfo(value.dtype).eps) * abs(self.low)
        else:
            above = value >= self.low
        closed_above = self.has_high and not self.high_open
        return above & (value <= self.high if closed_above else value < self.high)

    def require(self, name: str, value: Any) -> None:
        """Raise `ValueError` for a concrete value outside."""
        if isinstance(value, Tracer):
            return
        concrete = np.asarray(value)
        inside = self.contains(concrete)
        if not isinstance(inside, Tracer) and not inside.all():
            raise ValueError(f"{name} = {concrete!s} is outside the allowed range {self}")

    def __str__(self) -> str:
        low, high = (f"{x:.10g}" if np.ndim(x) == 0 else str(x) for x in (self.low, self.high))
        left = "[" if self.includes_low else "("
        right = "]" if self.has_high and not self.high_open else ")"
        note = f" ({self.note})" if self.note else ""
        return f"{left}{low}, {high}{right}{note}"


AT_LEAST_ONE = Interval(1, note="p >= 1")
