"""The figures of `risk`, as a table and as JSON."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpjax._base.messages import printable
from lpjax._margins.margin import Side
from lpjax.scenarios._model_file import as_json
from lpjax.scenarios._sensitivity import Sensitivity

_MEASURES = {"value_at_risk": "Value at risk", "expected_shortfall": "Expected shortfall"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """The result of `risk`, which prints as a table. Arrays have one entry for each level."""

    columns: tuple[str, ...]
    weights: np.ndarray
    tail: Side
    levels: np.ndarray
    value_at_risk: np.ndarray
    value_at_risk_stderr: np.ndarray
    expected_shortfall: np.ndarray
    expected_shortfall_stderr: np.ndarray
    contributions: np.ndarray
    """Of shape (levels, columns): each weighted column's mean in the tail of the sum.

    They add up to the expected shortfall.
    """
    rows: int
    weighted: bool
    """Whether the rows crowd into the tail, along rays or from `sample_tail`."""
    seed: int
    doubts: tuple[str, ...]
    """The reasons, if any, why the figures may mislead. `risk` lists them."""
    rays: int = 0
    """How many stood for the rows, with the radius integrated out, or 0."""
    sensitivities: dict[str, Sensitivity] | None = None
    """By the name of each of the copula's parameters, or None if they were not asked for.

    Each has the four fields of the figures and their errors, which hold the figures' derivatives.
    """

    @property
    def shares(self) -> np.ndarray:
        """The contributions over the expected shortfall."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.contributions / self.expected_shortfall[:, None]

    def to_json(self) -> bytes:
        """The contents of the file of `lpjax risk -o`. A figure that is not finite is null."""

        def at_level(figures: Any, k: int) -> dict[str, float]:
            return {name: float(getattr(figures, name)[k]) for name in Sensitivity._fields}

        slopes = self.sensitivities
        figures = [
            {"level": level}
            | at_level(self, k)
            | {
                n: dict(zip(self.columns, getattr(self, n)[k].tolist(), strict=True))
                for n in ("contributions", "shares")
            }
            | {"sensitivities": slopes and {name: at_level(slopes[name], k) for name in slopes}}
            for k, level in enumerate(self.levels.tolist())
        ]
        names = ("tail", "rows", "weighted", "rays", "seed")
        settings = {name: getattr(self, name) for name in names}
        weights = dict(zip(self.columns, self.weights.tolist(), strict=True))
        return as_json(settings | {"weights": weights, "figures": figures, "warnings": self.doubts})

    def _table(self) -> Iterator[list[str]]:
        def cells(figures: Any, name: str) -> Iterator[str]:
            return map(_with_error, getattr(figures, name), getattr(figures, f"{name}_stderr"))

        blanks = [""] * len(self.levels)
        yield ["Level", *(f"{level:.12g}" for level in self.levels)]
        for measure, label in _MEASURES.items():
            yield [f"{label} (s.e.)", *cells(self, measure)]
        yield ["Shares of the shortfall", *blanks]
        for name, shares in zip(self.columns, self.shares.T, strict=True):
            yield [f"  {printable(name)}", *("-" if math.isnan(s) else f"{s:z.1%}" for s in shares)]
        for measure, label in _MEASURES.items():
            if self.sensitivities:
                yield [f"{label} per unit of", *blanks]
                for name, slopes in self.sensitivities.items():
                    yield [f"  {printable(name)}", *cells(slopes, measure)]

    def __repr__(self) -> str:
        table = list(self._table())
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip()
            for row in table
        ]
        summed = "sum" if np.all(self.weights == 1) else "weighted sum"
        kind = "weighted" if self.weighted else "plain"
        source = f"{self.rays:,} rays" if self.rays else f"{self.rows:,} {kind} rows"
        columns = f"{len(self.columns):,} columns"
        title = f"The {self.tail} tail of the {summed} of {columns}, from {source}"
        return "\n".join([title, "", *lines])


def _with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, in powers of ten if it is huge or tiny."""
    if math.isnan(value):
        return "-"
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:z.14g} ({'0' if error == 0 else '-'})"
    place = math.floor(math.log10(error)) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    if -6 <= size < 15:
        digits = max(0, -place)
        return f"{value:z,.{digits}f} ({error:,.{digits}f})"
    return f"{value:z.{size - place}e} ({error:.1e})"
