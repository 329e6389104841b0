"""The allowed range of a parameter."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def _is_number(end: Any) -> bool:
    return isinstance(end, (int, float))


def is_known(value: Any) -> bool:
    """Whether this process can read it: it is neither traced nor spread over several."""
    return not isinstance(value, Tracer) and getattr(value, "is_fully_addressable", True)


def first_failure(passed: np.ndarray, *values: Any) -> tuple[str, list[Any]]:
    """The first index that fails, as text that is empty for a scalar, and the values there."""
    index = np.unravel_index(np.argmin(passed), passed.shape)
    place = str(list(map(int, index))) if index else ""
    return place, [np.broadcast_to(value, passed.shape)[index] for value in values]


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
        if not (is_known(value) and is_known(self.low) and is_known(self.high)):
            return
        concrete = np.asarray(value)
        # Every eager call comes here, and the general form would take a third of a small one.
        if concrete.shape == () and self.is_fixed:
            number = concrete.item()
            if self.low < number < self.high or (number == self.low and self.includes_low):
                return
        low, high = (x if _is_number(x) else np.asarray(x) for x in (self.low, self.high))
        inside = dataclasses.replace(self, low=low, high=high).contains(concrete)
        if not inside.all():
            place, (found, low, high) = first_failure(inside, concrete, low, high)
            span = dataclasses.replace(self, low=low.item(), high=high.item())
            raise ValueError(f"{name}{place} = {found!s} is outside the allowed range {span}")

    def __str__(self) -> str:
        low, high = (f"{x:.10g}" if np.ndim(x) == 0 else str(x) for x in (self.low, self.high))
        left = "[" if self.includes_low else "("
        right = "]" if self.has_high and not self.high_open else ")"
        note = f" ({self.note})" if self.note else ""
        return f"{left}{low}, {high}{right}{note}"


AT_LEAST_ONE = Interval(1, note="p >= 1")
