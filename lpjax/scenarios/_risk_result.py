"""The figures of `risk`, as a table and as JSON."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpjax._base.messages import printable
from lpjax._margins.margin import Side
from lpjax.inference._findings import listed
from lpjax.scenarios._model_file import as_json
from lpjax.scenarios._sensitivity import Sensitivity
from lpjax.scenarios._terms import Cover
from lpjax.scenarios._yardsticks import Measures

_WIDTH, _LABEL, _CELL = 80, 32, 23
_MOST_DRIVERS = 4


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
    value_at_risk_interval: np.ndarray | None = None
    """Of shape (levels, 2): the 90% interval for the error of estimation, if there is one."""
    expected_shortfall_interval: np.ndarray | None = None
    """The same. An end is infinite if the data leave room for a tail without a mean."""
    drivers: dict[str, float] | None = None
    """Each parameter's share in that error, for the highest level's shortfall, the largest first.

    A share is in proportion to the square of the change that one standard error makes.
    """
    notes: tuple[str, ...] = ()
    """What the intervals leave out, or why there are none."""
    mean: float = math.nan
    stand_alone: Measures | None = None
    """The sums of the columns' own `value_at_risk` and `expected_shortfall`.

    These are the figures of columns that have their losses together, and a layer applies to those.
    """
    observed: Measures | None = None
    """The same two figures of the table that was given."""
    observed_rows: int = 0
    covers: dict[str, Cover] | None = None
    """The `deductible` and the `limit` of each column that has either."""
    layer: tuple[float, float] | None = None

    @property
    def diversification(self) -> Measures | None:
        """How much milder each figure is than the stand-alone one. A value at risk may be worse."""
        if self.stand_alone is None:
            return None
        with np.errstate(invalid="ignore"):
            gains = np.subtract(self.stand_alone, (self.value_at_risk, self.expected_shortfall))
        return Measures(*(gains if self.tail == "upper" else -gains))

    @property
    def _intervals(self) -> Measures | None:
        both = Measures(self.value_at_risk_interval, self.expected_shortfall_interval)
        return None if both.value_at_risk is None else both

    @property
    def shares(self) -> np.ndarray:
        """The contributions over the expected shortfall."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.contributions / self.expected_shortfall[:, None]

    def to_json(self) -> bytes:
        """The contents of the file of `lpjax risk -o`. A figure that is not finite is null."""

        def at_level(figures: Any, k: int) -> dict[str, float]:
            return {name: float(getattr(figures, name)[k]) for name in Sensitivity._fields}

        def both(measures: Measures | None, k: int) -> dict[str, Any] | None:
            return measures and {name: x[k].tolist() for name, x in measures._asdict().items()}

        slopes = self.sensitivities
        figures = [
            {"level": level}
            | at_level(self, k)
            | {f"{n}_interval": (both(self._intervals, k) or {}).get(n) for n in Measures._fields}
            | {n: both(getattr(self, n), k) for n in ("stand_alone", "diversification", "observed")}
            | {
                n: dict(zip(self.columns, getattr(self, n)[k].tolist(), strict=True))
                for n in ("contributions", "shares")
            }
            | {"sensitivities": slopes and {name: at_level(slopes[name], k) for name in slopes}}
            for k, level in enumerate(self.levels.tolist())
        ]
        names = ("tail", "rows", "weighted", "rays", "seed", "layer", "mean", "drivers")
        return as_json(
            {name: getattr(self, name) for name in names}
            | {
                "weights": dict(zip(self.columns, self.weights.tolist(), strict=True)),
                "covers": {name: one._asdict() for name, one in (self.covers or {}).items()},
                "figures": figures,
                "notes": list(self._notes()),
                "warnings": self.doubts,
            }
        )

    def _heading(self) -> Iterator[str]:
        summed = "sum" if np.all(self.weights == 1) else "weighted sum"
        kind = "weighted" if self.weighted else "plain"
        source = f"{self.rays:,} rays" if self.rays else f"{self.rows:,} {kind} rows"
        columns = f"{len(self.columns):,} columns"
        yield f"The {self.tail} tail of the {summed} of {columns}, from {source}"
        by_cover: dict[Cover, list[str]] = {}
        for name, cover in (self.covers or {}).items():
            by_cover.setdefault(cover, []).append(name)
        for (deductible, limit), names in by_cover.items():
            terms = [f"a deductible of {deductible:,.12g}"] * (deductible > 0 or limit == math.inf)
            terms += [f"a limit of {limit:,.12g}"] * (limit < math.inf)
            whose = "Each column" if len(names) == len(self.columns) else listed(names)
            yield f"{whose}: {' and '.join(terms)}"
        if self.layer:
            yield "The figures are for its layer from {:,.12g} to {:,.12g}.".format(*self.layer)
        if self.stand_alone:
            yield f"The mean is {'undefined' if math.isnan(self.mean) else _short(self.mean, 4)}."

    def _level(self, k: int) -> Iterator[tuple[str, ...]]:
        values = [getattr(self, name)[k] for name in Measures._fields]
        errors = [getattr(self, f"{name}_stderr")[k] for name in Measures._fields]
        yield f"Level {self.levels[k]:.12g}", "Value at risk", "Expected shortfall"
        yield "  Estimate", *map(_to_error, values, errors)
        for label, end in (("90% interval, from", 0), (" " * 14 + "to", 1)):
            if self._intervals:
                yield f"  {label}", *map(_beside, (x[k, end] for x in self._intervals), values)
        yield "  Error of the simulation", *(_short(error, 2) for error in errors)
        if self.observed:
            label = f"  In the table's {self.observed_rows:,} rows"
            yield label, *map(_beside, (x[k] for x in self.observed), values)
        if self.stand_alone and (gains := self.diversification):
            alone = map(_beside, (x[k] for x in self.stand_alone), values)
            yield "  Sum of stand-alone figures", *alone
            yield "  Benefit of diversification", *(_short(x[k], 3) for x in gains)
        for name, share in zip(self.columns, self.shares[k], strict=True):
            yield f"  Share of {printable(name)}", "", "-" if math.isnan(share) else f"{share:z.1%}"
        for name, slopes in (self.sensitivities or {}).items():
            cells = (f"{_short(x[k], 3)} ({_short(e[k], 2)})" for x, e in (slopes[:2], slopes[2:]))
            yield f"  Change per unit of {printable(name)}", *cells

    def _notes(self) -> Iterator[str]:
        if self._intervals and np.isinf(self._intervals.expected_shortfall).any():
            yield (
                "The interval of the shortfall is infinite: the data cannot rule out a tail that "
                "has no mean. A limit would make it finite."
            )
        yield from self.notes

    def _explanations(self) -> Iterator[str]:
        yield (
            "The value at risk is passed with the probability 1 - level, and the expected "
            "shortfall is the mean in those scenarios. Stand-alone figures are for each column by "
            "itself. The simulation's errors, also in brackets, are standard errors."
        )
        if self._intervals:
            largest = list((self.drivers or {}).items())[:_MOST_DRIVERS]
            named = "; ".join(f"{name} ({share:.0%})" for name, share in largest if share >= 0.01)
            yield (
                "The interval is for the error of estimating the model from its data, if the model "
                "has the right form."
            ) + f" Its main sources are {named}." * bool(named)
        yield from self._notes()

    def __repr__(self) -> str:
        blocks = ["\n".join(map(_paragraph, self._heading()))]
        blocks += [
            "\n".join(_line(*row) for row in self._level(k)) for k in range(len(self.levels))
        ]
        return "\n\n".join([*blocks, *map(_paragraph, self._explanations())])


def _paragraph(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH - 1)


def _line(label: str, *cells: str) -> str:
    """A long label takes the room of empty cells, or else lines of its own."""
    right = "".join(f" {cell:>{_CELL - 1}}" for cell in cells).lstrip()
    room = _LABEL + 2 * _CELL - len(right)
    if len(label) < room:
        return label.ljust(room) + right
    return f"{textwrap.fill(label, _WIDTH - 1, subsequent_indent='    ')}\n{' ' * room}{right}"


def _rounded(value: float, place: int, widest: int) -> str:
    """To the digit of 10^place, in powers of ten if it is huge or tiny."""
    size = max(math.floor(math.log10(abs(value))), place) if value else place
    if not value or -5 <= size < widest:
        return f"{round(float(value), -place):z,.{max(0, -place) if value else 0}f}"
    return f"{value:z.{size - place}e}"


def _short(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "infinite" if value > 0 else "-infinite"
    return _rounded(value, math.floor(math.log10(abs(value) or 1)) - digits + 1, 8)


def _beside(value: float, estimate: float) -> str:
    """Four digits, or as many as it takes to tell it from the estimate."""
    gap = abs(value - estimate) if math.isfinite(value) and math.isfinite(estimate) else 0
    return _to_error(value, min(gap, abs(value) / 100) or abs(value) / 100)


def _to_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:z,.14g}" if math.isfinite(value) else _short(value, 1)
    return _rounded(value, math.floor(math.log10(max(error, abs(value) * 1e-14))) - 1, 15)
