"""A generalised Pareto tail. Its formulas serve NumPy arrays and traced ones alike."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._base.checks import is_traced
from lpjax._margins.pytrees import Record, array_module, as_parameter, pytree, side_by_side
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import eps, expm1_over, log1p_over


@pytree
@dataclasses.dataclass(frozen=True)
class Tail(Record):
    """With this `probability` a value passes the `threshold`, by a generalised Pareto excess.

    A value that would pass the `bound` is put on it. The leaves are `shape` and `scale`.
    """

    threshold: float
    probability: float
    shape: Any
    scale: Any
    bound: float | None = None

    _MOVING = ("shape", "scale")

    def __post_init__(self) -> None:
        self._set(shape=as_parameter(self.shape), scale=as_parameter(self.scale))
        self.check()

    def check(self) -> None:
        """Raise `ValueError` if a concrete number is out of range."""
        for name, value in self.__getstate__().items():
            if value is None or is_traced(value):
                continue
            value = np.asarray(value)
            if not np.isfinite(value).all():
                raise ValueError(f"a tail's numbers must be finite, but its {name} is {value}")
            high = {"probability": 1, "scale": math.inf}.get(name)
            if high and not ((value > 0) & (value <= high)).all():
                raise ValueError(
                    "a tail needs a probability in (0, 1] and a positive scale, "
                    f"but its {name} is {value}"
                )

    def is_valid(self) -> Array:
        return jnp.isfinite(self.shape) & jnp.isfinite(self.scale) & (self.scale > 0)

    @staticmethod
    def joined(tails: Sequence["Tail | None"], sign: int, like: Any) -> "Tail":
        """One tail whose fields have a last axis of columns. A missing one starts at infinity."""
        absent = (sign * math.inf, 1.0, 0.0, 1.0, None)
        names, joined = [field.name for field in dataclasses.fields(Tail)], object.__new__(Tail)
        rows = ([getattr(tail, name) for name in names] if tail else absent for tail in tails)
        for name, values in zip(names, zip(*rows, strict=True), strict=True):
            filled = (sign * math.inf if value is None else value for value in values)
            joined._set(**{name: side_by_side(filled, like)})
        return joined

    def record(self) -> dict[str, float]:
        fields = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {name: float(value) for name, value in fields if value is not None}

    @property
    def width(self) -> float:
        """The largest excess, if there were no bound."""
        return self.scale / -self.shape if self.shape < 0 else math.inf

    def _ends_at_zero(self, sign: int, like: Any) -> Any:
        """There a difference from the threshold would have no digits, and either sign."""
        reach, slack = self.threshold * self.shape, max(1e-12, 4 * eps(like))
        return (self.shape < 0) & (abs(reach - sign * self.scale) <= slack * abs(reach))

    @np.errstate(all="ignore")
    def value(self, beyond: Any, sign: int) -> Any:
        """The quantile with the tail probability `beyond`. The sign is -1 for a lower tail."""
        xp, shape = array_module(beyond), self.shape
        depth = xp.maximum(xp.log(self.probability) - xp.log(beyond), 0)
        excess = xp.where(shape == 0, depth, xp.expm1(shape * depth) / shape)
        found = xp.where(
            self._ends_at_zero(sign, beyond),
            self.threshold * xp.exp(shape * depth),
            self.threshold + sign * self.scale * excess,
        )
        bound = sign * math.inf if self.bound is None else self.bound
        stopped = sign * found >= sign * bound
        found = xp.where(stopped, bound, found)
        if xp is np:
            return found
        # The cases above hide how the value moves with a shape of 0, or with an end at 0.
        inner = jnp.where(stopped | (beyond == 0), self.probability, beyond)
        moving = expm1_over(shape, jnp.log(self.probability) - jnp.log(inner))
        at_end = (beyond == 0) & ~stopped
        moving -= jnp.where(at_end, 1 / jnp.where(at_end, shape, 1), 0)
        return lax.stop_gradient(found) + sign * tangent_only(self.scale * moving)

    @np.errstate(all="ignore")
    def exceedance(self, x: Any, sign: int) -> Any:
        """The probability of a value beyond x, if there were no bound."""
        xp, shape = array_module(x), self.shape
        x, endless = 1.0 * xp.asarray(x), sign * x == math.inf
        excess = xp.where((sign * x > sign * self.threshold) & ~endless, x - self.threshold, 0)
        z = sign * excess / self.scale
        rough = 1 + shape * z
        room = xp.where(self._ends_at_zero(sign, x) & (z > 0), x / self.threshold, rough)
        if xp is jnp:
            room = lax.stop_gradient(room) + tangent_only(rough)
        passed, near_end = endless | (room <= 0), room < 0.5
        z = xp.where(near_end, 0, z)
        if xp is jnp:
            depth = log1p_over(*jnp.broadcast_arrays(shape, z))
        else:
            depth = np.where(shape == 0, z, np.log1p(shape * z) / shape)
        last = xp.log(xp.where(passed, 1, room)) / xp.where(near_end, shape, 1)
        return xp.where(passed, 0, self.probability * xp.exp(-xp.where(near_end, last, depth)))
