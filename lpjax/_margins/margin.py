"""The margin of one column, which is empirical, has fitted tails, or is a named law."""

import dataclasses
import functools
import math
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import is_traced
from lpjax._margins.columns import columns_of, probabilities, quantiles
from lpjax._margins.law import Law
from lpjax._margins.named import NamedLaw
from lpjax._margins.pareto import Tail
from lpjax._margins.pytrees import Record, as_parameter, pytree
from lpjax._margins.scipy_laws import extreme_value_shape, law_named
from lpjax._margins.steps import Steps, cdf_steps, quantile_steps
from lpjax.inference._data import as_numbers

Side = Literal["lower", "upper"]
SIGNS: dict[Side, int] = {"lower": -1, "upper": 1}

MAX_OBSERVATIONS = 2**53  # Ranks are exact as floats up to here.


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Margin(Record):
    """Every observation of a column: the distinct values in order, and how often each occurs.

    A margin is a pytree whose leaves are its parameters. Observations are none of them.
    """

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

    def _join(self, fields: dict[str, Any]) -> None:
        values, counts = np.asarray(fields["values"]), np.asarray(fields["counts"])
        super()._join(fields | {"values": values, "counts": counts})

    def check(self) -> None:
        """Raise `ValueError` if a concrete parameter is out of range, say after an update."""

    def quantile(self, u: ArrayLike) -> Any:
        """The least x with P(X ≤ x) ≥ u, or NaN for a u outside [0, 1].

        Of n observations it is the ⌈n u⌉-th smallest.
        """
        return quantiles((self,), self._as_column("u", u), False)[..., 0]

    def upper_quantile(self, v: ArrayLike) -> Any:
        """The value that is exceeded with probability v: `quantile(1 - v)`, for tiny v too."""
        return quantiles((self,), self._as_column("v", v), True)[..., 0]

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        return probabilities((self,), self._as_column("x", x), False)[..., 0]

    def _as_column(self, name: str, values: ArrayLike) -> Any:
        self._check_once()
        return as_numbers(name, values)[..., None]

    def _check_once(self) -> None:
        if not self._concrete:
            self.check()

    @functools.cached_property
    def _concrete(self) -> tuple[Any, tuple[int, ...]] | None:
        """The checked column and its batch shape, which each chunk needs. None if traced."""
        if is_traced(self):
            return None
        self.check()
        return columns_of([self], np.empty(0)), batch_shape_of(self)

    def continuous_law(self) -> Law:
        """The same law with a density, which only a named law without zeros has."""
        raise ValueError("it has atoms, and so no density: only a named law without zeros has one")

    @property
    def _body(self) -> tuple[float, float]:
        """The values between these are used as they were observed."""
        return -math.inf, math.inf

    def _steps(self, build: Any, dtype: np.dtype) -> Steps:
        known = vars(self).setdefault("_known_steps", {})
        if (build, dtype) not in known:
            if np.abs(self.values[[0, -1]]).max() > float(np.finfo(dtype).max):
                raise ValueError(f"a column has values too large for {dtype}: change their unit")
            known[build, dtype] = build(self.values, self.counts, self._body, dtype)
        return known[build, dtype]

    def _quantile_steps(self, dtype: np.dtype) -> Steps:
        return self._steps(quantile_steps, dtype)

    def _cdf_steps(self, dtype: np.dtype) -> Steps:
        return self._steps(cdf_steps, dtype)

    def record(self) -> dict[str, Any]:
        """What a model file holds beside the values and the counts."""
        return {}

    def tail_shape(self, side: Side) -> float:
        """That tail's extreme-value shape: from 1 on it has no mean, and below 0 it ends."""
        return -math.inf


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class TailMargin(Margin):
    """The observations between two thresholds, and generalised Pareto laws beyond them."""

    lower: Tail | None
    upper: Tail | None

    _MOVING = ("lower", "upper")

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

    def check(self) -> None:
        for tail in filter(None, (self.lower, self.upper)):
            tail.check()

    @property
    def _body(self) -> tuple[float, float]:
        low = self.lower.threshold if self.lower else -math.inf
        return low, self.upper.threshold if self.upper else math.inf

    def record(self) -> dict[str, Any]:
        return {side: tail.record() for side in SIGNS if (tail := getattr(self, side))}

    def tail_shape(self, side: Side) -> float:
        tail = getattr(self, side)
        return float(tail.shape) if tail and tail.bound is None else -math.inf


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LawMargin(Margin):
    """A law of `scipy.stats`, and perhaps zeros below it. The observations are only a record.

    The leaves are the `parameters`. With zeros the location is fixed, as the law must not cross 0.
    """

    law: str
    parameters: tuple[Any, ...]
    """Its shapes, then its location and its scale."""
    zeros: float = 0.0
    """The probability of a zero."""

    _MOVING = ("parameters",)

    def __post_init__(self) -> None:
        super().__post_init__()
        count = law_named(self.law).numargs + 2
        if len(self.parameters) != count:
            raise ValueError(f"{self.law} has {count} parameters, not {len(self.parameters)}")
        self._set(parameters=tuple(map(as_parameter, self.parameters)))
        if self.zeros and type(self.parameters[-2]) is not float:
            raise ValueError("the location of a law with zeros is fixed, and must be one number")
        self.check()

    def _split(self) -> dict[str, Any]:
        if not self.zeros:
            return super()._split()
        *shapes, loc, scale = self.parameters
        return super()._split() | {"parameters": (*shapes, None, scale), "loc": float(loc)}

    def _join(self, fields: dict[str, Any]) -> None:
        # JAX may put a placeholder in the place of the tuple.
        if (loc := fields.pop("loc", None)) is not None and type(fields["parameters"]) is tuple:
            fields["parameters"] = (*fields["parameters"][:-2], loc, fields["parameters"][-1])
        super()._join(fields)

    def check(self) -> None:
        low = 0
        if not is_traced(self.parameters):
            parameters = np.array(np.broadcast_arrays(*self.parameters), float)
            low = law_named(self.law).support(*parameters)[0]
            if (bad := ~np.isfinite(parameters).all(axis=0) | np.isnan(low)).any():
                first = parameters[:, bad][:, 0].tolist()
                raise ValueError(f"the parameters {first} are not valid for {self.law}")
        if not 0 <= self.zeros < 1 or (self.zeros and np.any(low < 0)):
            raise ValueError(
                "zeros must be a probability below 1, and needs a law of positive values"
            )

    def continuous_law(self) -> Law:
        self.check()
        return super().continuous_law() if self.zeros else NamedLaw(self.parameters, self.law)

    def tail_probability(self, x: np.ndarray, sign: int) -> np.ndarray:
        """The probability of a value above x, or of one at or below x for a sign of -1."""
        if sign < 0:
            return self.cdf(x)
        with np.errstate(all="ignore"):
            above = law_named(self.law).sf(x, *self.parameters)
        return (1 - self.zeros) * above + self.zeros * (x < 0)

    def record(self) -> dict[str, Any]:
        return {
            "law": self.law,
            "parameters": list(map(float, self.parameters)),
            "zeros": self.zeros,
        }

    def tail_shape(self, side: Side) -> float:
        return extreme_value_shape(self.law, tuple(map(float, self.parameters)), SIGNS[side])
