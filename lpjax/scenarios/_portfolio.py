"""The risk of a weighted sum of a model's columns, in memory that does not grow with the rows.

A first pass sorts the sums into fine bins, which gives the value at risk. A second takes the means
beyond it.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from lpjax._base.checks import NotApplicableError, as_count
from lpjax._base.options import argument
from lpjax._base.text import printable
from lpjax.copulas import RotatedCopula
from lpjax.inference._conversion import as_numbers
from lpjax.scenarios._margins import Side
from lpjax.scenarios._model import Model
from lpjax.scenarios._model_file import as_json

MIN_ROWS, MAX_ROWS, MAX_LEVELS = 1000, 2**53, 100
_CHUNK_VALUES, _KEPT_CHUNKS = 2**19, 8
_BINS_A_UNIT, _REACH = 4096, 60
_LEAST_DEPTH, _FEW_ROWS = 1e-13, 30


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
    """(levels, columns): each column's part of the expected shortfall, which they add up to."""
    rows: int
    weighted: bool
    """Whether the rows were those of `sample_tail`."""
    seed: int
    doubts: tuple[str, ...]

    @property
    def shares(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.contributions / self.expected_shortfall[:, None]

    def to_json(self) -> bytes:
        """A figure that is not finite is null."""
        names = [
            f"{f}{part}"
            for f in ("value_at_risk", "expected_shortfall")
            for part in ("", "_stderr")
        ]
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
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:z.6g} ({'0' if error == 0 else '-'})"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:z,.{digits}f} ({error:,.{digits}f})"


class _Chunk(NamedTuple):
    parts: np.ndarray
    """Each column's part of the loss, whose upper tail is the one that matters."""
    losses: np.ndarray
    weights: np.ndarray


class _Rows:
    """The rows of a run in chunks. A short run is drawn only once."""

    def __init__(
        self, model: Model, factors: np.ndarray, depth: float, rows: int, seed: int
    ) -> None:
        self.model, self.factors, self.depth, self.rows = model, factors, depth, rows
        self.key, self.weighted = jax.random.key(seed), True
        self.size = math.ceil(rows / math.ceil(rows / max(_CHUNK_VALUES // len(factors), 1)))
        self.at = functools.lru_cache(_KEPT_CHUNKS)(self._draw)
        try:
            self.at(0)
        except NotApplicableError:
            self.weighted = False

    def _draw(self, first: int) -> _Chunk:
        copula, rising = self.model.copula, self.factors >= 0
        if self.weighted:
            # Turned so, every column does its harm in the lower tail.
            turned = RotatedCopula(copula, np.flatnonzero(rising).tolist())
            drawn = turned.sample_tail(
                self.key, self.size, tail="lower", depth=self.depth, start=first
            )
            v, weights = map(np.asarray, drawn)
            u = np.where(rising, np.minimum(1 - v, 1 - 2.0**-53), v)
        else:
            u, weights = (
                np.asarray(copula.sample(self.key, self.size, start=first)),
                np.ones(self.size),
            )
        values = self.model.to_data_scale(u[: self.rows - first])
        parts = np.where(self.factors == 0, 0, values) * self.factors
        if not np.isfinite(parts).all():
            raise RuntimeError("some scenarios of the model are not finite")
        return _Chunk(parts, parts.sum(axis=1), weights[: len(parts)])

    def __iter__(self) -> Iterator[_Chunk]:
        return map(self.at, range(0, self.rows, self.size))


class _Histogram:
    """Bins from the largest loss down. Each knows its own ends, so an atom keeps its value."""

    def __init__(self, pilot: _Chunk) -> None:
        low, self.centre, high = np.quantile(pilot.losses, [0.1, 0.4, 0.7])
        self.unit = (high - low) or np.ptp(pilot.losses) or 1
        size = 2 * _REACH * _BINS_A_UNIT + 1
        self.mass, self.squares, self.counts = np.zeros((3, size))
        self.least, self.most = np.full(size, np.inf), np.full(size, -np.inf)

    def places(self, losses: np.ndarray) -> np.ndarray:
        heights = np.clip(np.arcsinh((losses - self.centre) / self.unit), -_REACH, _REACH)
        return ((_REACH - heights) * _BINS_A_UNIT).astype(np.int64)

    def add(self, chunk: _Chunk) -> None:
        places = self.places(chunk.losses)
        for power, whole in enumerate((self.counts, self.mass, self.squares)):
            np.add.at(whole, places, chunk.weights**power)
        np.minimum.at(self.least, places, chunk.losses)
        np.maximum.at(self.most, places, chunk.losses)

    def cut(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bin in which each of these masses is reached, the share of it taken, and the loss."""
        used = np.flatnonzero(self.counts)
        reached = np.cumsum(self.mass[used])
        found = np.minimum(np.searchsorted(reached, masses, side="right"), len(used) - 1)
        places = used[found]
        shares = np.clip(1 - (reached[found] - masses) / self.mass[places], 0, 1)
        return places, shares, self.most[places] - shares * (self.most[places] - self.least[places])


def _figures(
    source: _Rows, tails: np.ndarray, progress: Callable[[int, int], object]
) -> tuple[np.ndarray, ...]:
    """The value at risk and its error, the contributions and their sum's error, and rows beyond."""
    rows, bins, done = source.rows, _Histogram(source.at(0)), 0
    for chunk in source:
        bins.add(chunk)
        progress(done := done + len(chunk.losses), 2 * rows)
    masses = tails * rows
    places, shares, quantiles = bins.cut(masses)
    squares = np.cumsum(bins.squares)[places] - (1 - shares) * bins.squares[places]
    noise = np.sqrt(np.maximum(squares - masses**2 / rows, 0))
    spread = (bins.cut(masses - 2 * noise)[2] - bins.cut(masses + 2 * noise)[2]) / 4
    sums, moments = np.zeros((len(tails), len(source.factors))), np.zeros((2, len(tails)))
    for parts, losses, weights in source:
        own = bins.places(losses)
        for k, (place, share, quantile) in enumerate(zip(places, shares, quantiles, strict=True)):
            beyond = own <= place
            taken = weights[beyond] * np.where(own[beyond] == place, share, 1)
            excess = taken * (losses[beyond] - quantile)
            sums[k] += np.einsum("i,ij->j", taken, parts[beyond])
            moments[:, k] += excess.sum(), np.sum(excess**2)
        progress(done := done + len(losses), 2 * rows)
    errors = np.sqrt(np.maximum(moments[1] - moments[0] ** 2 / rows, 0)) / masses
    taken = np.cumsum(bins.mass)[places] - (1 - shares) * bins.mass[places]
    return quantiles, spread, sums / taken[:, None], errors, np.cumsum(bins.counts)[places]


def _as_levels(level: Any) -> np.ndarray:
    levels = np.atleast_1d(as_numbers("level", level)).astype(float)
    if levels.ndim != 1 or not 1 <= len(levels) <= MAX_LEVELS:
        raise ValueError(f"{argument('level')} takes 1 to {MAX_LEVELS} numbers")
    if (bad := ~((levels > 0) & (levels <= 1 - 10 * _LEAST_DEPTH))).any():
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


def _doubts(
    model: Model, shapes: np.ndarray, levels: np.ndarray, beyond: np.ndarray, weighted: bool
) -> Iterator[str]:
    name, shape = model.columns[int(shapes.argmax())], shapes.max()
    if shape >= 1:
        yield (
            f"the column {name!r} has no finite mean in this tail, so the "
            "expected shortfall is infinite"
        )
    elif shape > (0.85 if weighted else 0.5):
        yield (
            f"the column {name!r} has a tail of shape {shape:.2f}: the rows miss part of it, "
            "so the expected shortfall and its standard error are too small"
        )
    for level, count in zip(levels, beyond, strict=True):
        if count < _FEW_ROWS:
            yield (
                f"only {count:.0f} rows reach the level {level:.12g}, so its figures are unreliable"
            )
    fewest = min((m.counts.sum() for m in model.margins if not m.record()), default=math.inf)
    if (1 - levels.max()) * fewest < 1:
        yield (
            f"the level {levels.max():.12g} lies beyond the {fewest:,} "
            "observations of an empirical "
            "margin, which no scenario passes: fit the model with tails in its margins"
        )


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

    The standard errors are those of the simulation. They leave out the error of the model itself.

    Args:
        model: The copula and its margins.
        level: One or more, such as 0.99. The tail holds 1 - level of the probability.
        weights: One for each column, or by name with 0 for the rest; by default all 1.
        tail: "upper" for losses, or "lower" for returns. The figures keep the sum's own sign.
        n: The number of rows; by default a million, or fewer for a wide model.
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
    rows, seed = (
        as_count("n", usual if n is None else n, MIN_ROWS, MAX_ROWS),
        as_count("seed", seed, 0, 2**63 - 1),
    )
    factors = sign * given
    sides = zip(model.margins, factors, strict=True)
    shapes = np.array(
        [m.tail_shape("upper" if f > 0 else "lower") if f else -np.inf for m, f in sides]
    )
    # The heavier the tail, the further out lies the last of its mean.
    depth = max(_LEAST_DEPTH, (1 - levels.max()) * 0.1 ** (2 / (1 - np.clip(shapes.max(), 0, 0.9))))
    with jax.enable_x64(True):
        source = _Rows(model, factors, float(depth), rows, seed)
        quantiles, spread, parts, errors, beyond = _figures(
            source, 1 - levels, progress or (lambda *_: None)
        )
    parts, errors = (
        np.where(shapes >= 1, np.inf, parts),
        np.where(shapes.max() >= 1, np.nan, errors),
    )
    doubts = tuple(_doubts(model, shapes, levels, beyond, source.weighted))
    for doubt in doubts if warn else ():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    figures = (sign * quantiles, spread, sign * parts.sum(axis=1), errors, sign * parts)
    return Risk(columns, given, tail, levels, *figures, rows, source.weighted, seed, doubts)
