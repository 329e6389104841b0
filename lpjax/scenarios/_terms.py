"""What is summed: each column's weight, deductible and limit, and a layer on the total."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.messages import argument
from lpjax.inference._data import as_numbers


class Cover(NamedTuple):
    """It pays the part of a value above the deductible, up to the limit."""

    deductible: float
    limit: float

    def pays(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values - self.deductible, 0, self.limit)


def paid(cover: Cover | None, values: np.ndarray) -> np.ndarray:
    return values if cover is None else cover.pays(values)


class Layer(NamedTuple):
    """A cover of the sum, for losses that are `sign` times the sum."""

    cover: Cover | None
    sign: int

    def of(self, losses: np.ndarray) -> np.ndarray:
        return losses if self.cover is None else self.sign * self.cover.pays(self.sign * losses)

    @property
    def ceiling(self) -> float:
        """A larger loss changes nothing."""
        if self.cover is None:
            return math.inf
        return sum(self.cover) if self.sign > 0 else -self.cover.deductible


def _by_column(name: str, given: Any, columns: tuple[str, ...], rest: Any) -> list[Any]:
    """From a list, or a mapping in which the key None stands for the other columns."""
    if isinstance(given, Mapping):
        if unknown := given.keys() - {None, *columns}:
            raise ValueError(
                f"{argument(name)} names {next(iter(unknown))!r}, which is no column of the model: "
                f"those are {reprlib.repr(list(columns))}"
            )
        return [given.get(column, given.get(None, rest)) for column in columns]
    if np.shape(given) != (len(columns),):
        raise ValueError(
            f"{argument(name)} needs one number for each of {len(columns)} columns, "
            f"not {np.size(given)}"
        )
    return given


def as_weights(weights: Any, columns: tuple[str, ...]) -> np.ndarray:
    given = np.ones(len(columns)) if weights is None else _by_column("weights", weights, columns, 0)
    found = as_numbers("weights", given).astype(float)
    if not (np.isfinite(found).all() and found.any()):
        raise ValueError(f"{argument('weights')} must be finite and not all 0")
    return found


def _amounts(name: str, given: Any, columns: tuple[str, ...]) -> list[float | None]:
    is_single = not isinstance(given, Mapping) and np.ndim(given) == 0
    found = []
    each = _by_column(name, {None: given} if is_single else given, columns, None)
    for column, value in zip(columns, each, strict=True):
        amount = None if value is None else as_numbers(name, value)
        if amount is not None and (
            amount.ndim or not (amount > 0 if name == "limit" else 0 <= amount < math.inf)
        ):
            raise ValueError(
                f"{argument(name)} of the column {column!r} is {amount}, but must be one number in "
                + ("(0, inf]" if name == "limit" else "[0, inf)")
            )
        found.append(None if amount is None else float(amount))
    return found


def as_covers(deductible: Any, limit: Any, columns: tuple[str, ...]) -> tuple[Cover | None, ...]:
    """A column with neither keeps its values, the negative ones too."""
    pairs = _amounts("deductible", deductible, columns), _amounts("limit", limit, columns)
    return tuple(
        None if kept is None and most in (None, math.inf) else Cover(kept or 0.0, most or math.inf)
        for kept, most in zip(*pairs, strict=True)
    )


def as_layer(layer: Any) -> tuple[float, float] | None:
    if layer is None:
        return None
    ends = as_numbers("layer", layer).astype(float)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(
            f"{argument('layer')} needs an attachment point in [0, inf) and a larger detachment "
            f"point, not {reprlib.repr(ends.tolist())}"
        )
    return float(ends[0]), float(ends[1])
