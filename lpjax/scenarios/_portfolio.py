"""The risk of a weighted sum of a model's columns."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lpjax._base.checks import as_count
from lpjax._base.messages import argument, printable
from lpjax.inference._data import as_numbers
from lpjax.scenarios._margins import Side
from lpjax.scenarios._model import Model
from lpjax.scenarios._model_file import as_json
from lpjax.scenarios._simulation import Exposure, ScenarioRows, figures_of

MIN_ROWS, MAX_ROWS, MAX_LEVELS = 1000, 2**53, 100
_FEW_ROWS = 30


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
    """Whether the rows were those of `sample_tail`."""
    seed: int
    doubts: tuple[str, ...]
    """The reasons, if any, why the figures may mislead. `risk` lists them."""

    @property
    def shares(self) -> np.ndarray:
        """The contributions over the expected shortfall."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.contributions / self.expected_shortfall[:, None]

    def to_json(self) -> bytes:
        """The contents of the file of `lpjax risk -o`. A figure that is not finite is null."""
        measures = ("value_at_risk", "expected_shortfall")
        names = [measure + part for measure in measures for part in ("", "_stderr")]
        figures = [
            {"level": level}
            | {name: float(getattr(self, name)[k]) for name in names}
            | {
                n: dict(zip(self.columns, getattr(self, n)[k].tolist(), strict=True))
                for n in ("contributions", "shares")
            }
            for k, level in enumerate(self.levels.tolist())
        ]
        settings = {name: getattr(self, name) for name in ("tail", "rows", "weighted", "seed")}
        weights = dict(zip(self.columns, self.weights.tolist(), strict=True))
        return as_json(settings | {"weights": weights, "figures": figures, "warnings": self.doubts})

    def __repr__(self) -> str:
        def cells(name: str) -> list[str]:
            pairs = zip(getattr(self, name), getattr(self, f"{name}_stderr"), strict=True)
            return [_with_error(*pair) for pair in pairs]

        table = [
            ["Level", *(f"{level:.12g}" for level in self.levels)],
            ["Value at risk (s.e.)", *cells("value_at_risk")],
            ["Expected shortfall (s.e.)", *cells("expected_shortfall")],
            ["Shares of the shortfall", *[""] * len(self.levels)],
        ]
        for name, shares in zip(self.columns, self.shares.T, strict=True):
            table.append(
                [f"  {printable(name)}", *("-" if math.isnan(s) else f"{s:z.1%}" for s in shares)]
            )
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = [
            "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip()
            for row in table
        ]
        summed = "sum" if np.all(self.weights == 1) else "weighted sum"
        kind = "weighted" if self.weighted else "plain"
        title = (
            f"The {self.tail} tail of the {summed} of {len(self.columns):,} columns, "
            f"from {self.rows:,} {kind} rows"
        )
        return "\n".join([title, "", *lines])


def _with_error(value: float, error: float) -> str:
    """The value to the second digit of its error, in powers of ten if it is huge or tiny."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:z.14g} ({'0' if error == 0 else '-'})"
    place = math.floor(math.log10(error)) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    if -6 <= size < 15:
        digits = max(0, -place)
        return f"{value:z,.{digits}f} ({error:,.{digits}f})"
    return f"{value:z.{size - place}e} ({error:.1e})"


def _as_levels(level: Any) -> np.ndarray:
    levels = np.atleast_1d(as_numbers("level", level)).astype(float)
    if levels.ndim != 1 or not 1 <= len(levels) <= MAX_LEVELS:
        raise ValueError(f"{argument('level')} takes 1 to {MAX_LEVELS} numbers")
    if (bad := ~((levels > 0) & (levels <= 1 - 1e-12))).any():
        raise ValueError(
            f"{argument('level')} must lie between 0 and 1 - 1e-12, such as "
            f"0.99, not {levels[bad][0]:.15g}"
        )
    return levels


def _as_weights(weights: Any, columns: tuple[str, ...]) -> np.ndarray:
    if isinstance(weights, Mapping):
        if unknown := weights.keys() - set(columns):
            raise ValueError(
                f"{argument('weights')} names {next(iter(unknown))!r}, which "
                "is no column of the model"
            )
        weights = [weights.get(name, 0) for name in columns]
    found = (
        np.ones(len(columns)) if weights is None else as_numbers("weights", weights).astype(float)
    )
    if found.shape != (len(columns),):
        raise ValueError(
            f"{argument('weights')} needs one number for each of "
            f"{len(columns)} columns, not {found.size}"
        )
    if not (np.isfinite(found).all() and found.any()):
        raise ValueError(f"{argument('weights')} must be finite and not all 0")
    return found


def _level_doubts(levels: np.ndarray, effective_rows: np.ndarray, tail: Side) -> Iterator[str]:
    for level, count in zip(levels, effective_rows, strict=True):
        if level < 0.5:
            yield (
                f"the level {level:.12g} makes the {tail} tail hold {100 * (1 - level):.12g}% of "
                f"all scenarios: for the worst {100 * level:.12g}%, use the level {1 - level:.12g}"
            )
        if not count >= _FEW_ROWS:
            yield (
                f"only about {count:.0f} rows reach the level {level:.12g}, so its figures are "
                "unreliable: use more rows"
            )


def _margin_doubts(
    columns: tuple[str, ...], source: ScenarioRows, missed: np.ndarray, level: float
) -> Iterator[str]:
    """`missed` has each column's mean beyond the rows, as a share of the shortfall's error."""
    exposures = source.exposures
    shapes = [exposure.shape for exposure in exposures]
    if max(shapes) >= 1:
        yield (
            f"the column {columns[np.argmax(shapes)]!r} has no finite mean in this tail, so the "
            "expected shortfall is infinite"
        )
    elif missed.sum() > 0.9 or (source.depth is None and max(shapes) > 0.5):
        yield (
            f"the column {columns[missed.argmax()]!r} has so heavy a tail that the rows miss part "
            "of its mean: the expected shortfall is likely too small, and its error allows for that"
        )
    observed = [e.margin.counts.sum() for e in exposures if e.factor and not e.margin.record()]
    if (1 - level) * (fewest := min(observed, default=math.inf)) < 1:
        yield (
            f"the level {level:.12g} lies beyond the {fewest:,} observations of an empirical "
            "margin, which no scenario passes: fit the model with tails in its margins"
        )


def _rounding(source: ScenarioRows) -> float:
    """The spacing of floats at the sum's terms, where an offset makes that coarse."""
    parts, losses, _ = next(source.chunks())
    spacing = np.spacing(np.median(np.abs(parts), axis=0)).sum()
    low, high = np.quantile(losses, [0.1, 0.9], method="inverted_cdf")
    is_continuous = any(e.factor and e.margin.record() for e in source.exposures)
    return float(spacing) * (is_continuous and spacing > 1e-9 * (high - low))


def risk(
    model: Model,
    level: ArrayLike = (0.99, 0.995),
    weights: ArrayLike | Mapping[str, float] | None = None,
    *,
    tail: Side = "upper",
    n: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    warn: bool = True,
) -> Risk:
    """The value at risk and the expected shortfall of a weighted sum of a model's columns.

    The rows are the weighted ones of `sample_tail`, aimed at the side on which each column raises
    the loss. They go deep enough to leave out only a thousandth of the heaviest tail's mean. A
    copula to which `sample_tail` does not apply gets plain rows. Memory does not grow with `n`.

    The standard errors are those of the simulation, and leave out the error of the model itself.
    That of the shortfall includes the part of each margin's mean that lies beyond the rows. A sum
    that float64 cannot hold raises `RuntimeError`.

    The result has a doubt, which is also a warning, in each of these cases:

    - A column's tail has a shape of 1 or more, so the expected shortfall is infinite.
    - The rows miss part of a mean, so the shortfall is likely too small by about its standard
      error. This takes a shape above 0.99 or so, or above 0.5 with plain rows.
    - A level is below 0.5. For the worst 1% of returns, give 0.99 and `tail="lower"`.
    - Fewer than about 30 rows reach a level.
    - A level lies beyond the observations of an empirical margin.

    Args:
        model: The copula and its margins.
        level: Up to 100 numbers such as 0.99, of at most 1 - 1e-12. The tail holds 1 - level of
            the probability, be it the upper or the lower one.
        weights: One for each column, of either sign, or by name with 0 for the rest; by default
            all 1.
        tail: "upper" for losses, or "lower" for returns. The figures keep the sum's own sign.
        n: The number of rows, from 1,000; by default a million, or down to 100,000 for a wide
            model.
        seed: The seed of their key. They are drawn in float64.
        progress: Called as `progress(done, total)` after each chunk.
        warn: Whether to issue a `RuntimeWarning` for each of the result's `doubts`.

    Examples:
        >>> table = np.column_stack([np.arange(1.0, 1001.0)] * 2)
        >>> model = lpjax.Model.from_data(lpjax.GumbelCopula(50.0, 2), table, ["a", "b"])
        >>> found = lpjax.risk(model, 0.9, n=20_000)
        >>> found.expected_shortfall.round(-2).tolist(), found.shares.round(2).tolist()
        ([1900.0], [[0.5, 0.5]])
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not a {type(model).__name__}")
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail = {tail!r} must be 'upper' or 'lower'")
    columns, sign = tuple(model.columns), 1 if tail == "upper" else -1
    levels, given = _as_levels(level), _as_weights(weights, columns)
    usual = min(1_000_000, max(100_000, round(4_000_000 // len(columns), -5)))
    rows = as_count("n", usual if n is None else n, MIN_ROWS, MAX_ROWS)
    seed = as_count("seed", seed, 0, 2**63 - 1)
    exposures = list(map(Exposure.of, model.margins, sign * given))
    with jax.enable_x64(True):
        source = ScenarioRows(model, exposures, 1 - levels.max(), rows, seed)
        rounding = _rounding(source)
        found = figures_of(source, 1 - levels, progress or (lambda *_: None))
    missed = source.missed_means() / (1 - levels[:, None])
    errors = np.hypot(np.hypot(found.expected_shortfall_stderr, missed.sum(axis=1)), rounding)
    infinite = np.array([exposure.shape >= 1 for exposure in exposures])
    if not (np.isfinite(found.value_at_risk).all() and (infinite.any() or errors.max() < np.inf)):
        raise RuntimeError("the figures are too large for float64")
    shares = missed[levels.argmax()] / (errors[levels.argmax()] or 1)
    doubts = (
        *_margin_doubts(columns, source, shares, levels.max()),
        *_level_doubts(levels, found.effective_rows, tail),
    )
    for doubt in doubts if warn else ():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    figures = (
        sign * found.value_at_risk,
        np.hypot(found.value_at_risk_stderr, rounding),
        sign * np.where(infinite.any(), np.inf, found.expected_shortfall),
        np.where(infinite.any(), np.nan, errors),
        sign * np.where(infinite, np.inf, found.contributions),
    )
    weighted = source.depth is not None
    return Risk(columns, given, tail, levels, *figures, rows, weighted, seed, doubts)
