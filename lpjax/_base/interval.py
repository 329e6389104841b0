"""The allowed range of a parameter."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def _is_number(end: Any) -> bool:
    return isinstance(end, int | float)


def _slack(end: Any, value: Any) -> Any:
    """An end such as -1/3, or a computed one, has no exact float: its neighbours count as it."""
    if _is_number(end) and float(np.float32(end)) == end:
        return 0
    return 2 * float(jnp.finfo(value.dtype).eps) * (abs(end) + (0 if _is_number(end) else 1))


@dataclasses.dataclass(frozen=True)
class Interval:
    """The allowed range of a parameter. Infinite ends are always open.

    In a copula's `ranges`, an end may be a finite array that is computed from other parameters.

    Examples:
        >>> print(lpjax.Interval(0, 1, high_open=True))
        [0, 1)
    """

    low: Any = -math.inf
    high: Any = math.inf
    low_open: bool = False
    high_open: bool = False
    note: str = ""
    full_support_above: float = -math.inf
    """Below this value the density is 0 in parts of the cube. A `Link` that starts above stays."""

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
        above = (
            value >= self.low - _slack(self.low, value) if self.includes_low else value > self.low
        )
        if self.has_high and not self.high_open:
            return above & (value <= self.high + _slack(self.high, value))
        return above & (value < self.high)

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
