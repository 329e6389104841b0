"""How often pairs of columns are extreme together, in a table and under a copula."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._base.batches import require_single
from lpjax._base.checks import as_count
from lpjax._base.messages import printable
from lpjax.copulas import Copula
from lpjax.inference._data import as_numbers, column_names
from lpjax.inference._findings import Finding, Label, some_rows, warn_of
from lpjax.inference._ranks import codes_of

CORNERS = ("both high", "both low", "high and low", "low and high")
MOST_COLUMNS, MOST_ROWS = 200, 100_000
_LEVEL, _FALSE_ALARMS = 0.95, 0.01
_LARGE_RATIO = 1.25  # A smaller gap matters little, however certain it is.
_DRAWN_VALUES, _DRAWN_ROWS = 4_000_000, (20_000, 400_000)
_MOST_SHOWN, _MOST_NAMED = 6, 2


class PairCount(NamedTuple):
    """The rows in which two columns lie in one corner."""

    first: Label
    second: Label
    corner: str
    observed: int
    expected: float
    beyond_chance: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointExtremes:
    """The result of `check_extremes`, which prints as a table of the largest gaps."""

    counts: tuple[PairCount, ...]
    """Each pair and corner that could be counted, the least likely gap first."""
    level: float
    rows: int

    @property
    def findings(self) -> tuple[Finding, ...]:
        """One that names the worst pairs, if any gap is beyond chance."""
        if not (gaps := [count for count in self.counts if count.beyond_chance]):
            return ()
        named, others = gaps[:_MOST_NAMED], len(gaps) - _MOST_NAMED
        message = "the model misses the joint extremes: " + "; ".join(
            f"{gap.first!r} and {gap.second!r} are {gap.corner} in {gap.observed:,} rows, "
            f"where it expects {gap.expected:,.1f}"
            for gap in named
        )
        message += f"; and {others:,} more such gap{'s' * (others > 1)}" * (others > 0)
        columns = dict.fromkeys(name for gap in named for name in gap[:2])
        return (Finding("joint extremes", tuple(columns), message),)

    def __repr__(self) -> str:
        shown = self.counts[:_MOST_SHOWN]
        title = f"Rows in which two columns lie in their outer {100 * (1 - self.level):.4g}%"
        title += f": {len(shown)} of {len(self.counts):,} counts" * (len(shown) < len(self.counts))
        pairs = [
            ", ".join(
                textwrap.shorten(printable(str(name)), 18, placeholder="...") for name in c[:2]
            )
            for c in shown
        ]
        width = max(map(len, ["columns", *pairs]))
        lines = [f"  {'columns':{width}}  {'corner':12}  {'data':>5}  {'model':>7}"]
        for pair, c in zip(pairs, shown, strict=True):
            cells = f"  {pair:{width}}  {c.corner:12}  {c.observed:5}  {c.expected:7.1f}"
            lines.append(cells + "  misfit" * c.beyond_chance)
        return "\n".join([title, *(lines if shown else ["  Ties or censoring hide them all."])])


def _extreme(values: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Up to so many largest values of each column. None, if censoring hides too many of them."""
    flags = values > np.partition(values, -count - 1, axis=0)[-count - 1]
    unknown = np.where(flags, codes < 0, codes > 0)
    return flags & ~unknown & (unknown.sum(axis=0) <= count / 2)


def _together(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """The counts by corner, first column and second column."""
    high, low = high.astype(np.float32), low.astype(np.float32)
    across = high.T @ low
    return np.array([high.T @ high, low.T @ low, across, across.T], float)


def _flags(values: np.ndarray, codes: np.ndarray, level: float) -> list[np.ndarray]:
    count = int((1 - level) * len(values) + 1e-6)
    return [_extreme(sign * values, sign * codes, count) for sign in (1, -1)]


def large_together(u: np.ndarray, codes: np.ndarray, group: tuple[int, ...]) -> tuple[Any, ...]:
    """A column in the group and one outside it whose extremes say that they do not move apart.

    They share a tail far more often than chance allows, and over half as often as they lie in
    opposite ones. It is empty if there is no such pair.
    """
    from scipy.stats import poisson  # Slow to import.

    rows, inside = some_rows(len(u), MOST_ROWS), np.isin(np.arange(u.shape[1]), group)
    flags = _flags(u[rows], codes[rows], _LEVEL)
    counts = _together(*flags)[:, inside][..., ~inside]
    same, chance = counts[:2].max(axis=0), len(flags[0]) * (1 - _LEVEL) ** 2
    clear = poisson.sf(same - 1, chance) < _FALSE_ALARMS / max(2 * same.size, 1)
    if not (clear := clear & (2 * same > counts[2:].max(axis=0))).any():
        return ()
    first, second = np.unravel_index(np.argmax(same * clear), same.shape)
    return np.flatnonzero(inside)[first], np.flatnonzero(~inside)[second]


def check_extremes(
    copula: Any,
    data: Any,
    censored: Any = None,
    *,
    level: float = _LEVEL,
    seed: int = 0,
    warn: bool = True,
) -> JointExtremes:
    """Count the rows in which each pair of columns is extreme together, beside the copula's count.

    A likelihood is decided by the many ordinary rows, so a best fit can still miss the corners that
    decide a risk. A value is high if it lies strictly above the column's quantile at `level`, and
    low likewise. With ties there are fewer such values, and the copula is asked for as few. A side
    that a pile of zeros or censoring hides is left out.

    A gap is beyond chance if one count is 1.25 times the other, and if a right copula would give
    so clear a gap anywhere in under 1% of tables. That takes the rows as independent. The check
    reads the first 200 columns, and up to 100,000 complete rows. The copula's counts come from up
    to 400,000 draws.

    Args:
        copula: A copula, or a `Model`.
        data: A table of its columns, on any scale.
        censored: A code for each value, as for `fit`; by default those of a `Table`.
        level: From 0.5 up to 1.
        seed: The seed of the draws.
        warn: Whether to issue a `FitWarning` that names the pairs with a gap beyond chance.

    Examples:
        >>> data = lpjax.GumbelCopula(3.0, 2).sample(jax.random.key(1), 2000)
        >>> worst = lpjax.check_extremes(lpjax.GumbelCopula(1.0, 2), data, warn=False).counts[0]
        >>> worst.corner, round(worst.expected), worst.beyond_chance
        ('both high', 5, True)
    """
    from scipy.stats import binom  # Slow to import.

    names, own = column_names(data), getattr(copula, "columns", None)
    if not isinstance(copula, Copula):
        if names and own and list(own) != names and set(own) == set(names):
            raise ValueError(f"data has the columns {names}, not the model's order {list(own)}")
        if not isinstance(copula := getattr(copula, "copula", copula), Copula):
            raise ValueError(f"copula must be a Copula or a Model, not a {type(copula).__name__}")
    require_single(copula, "check_extremes")
    values = np.asarray(as_numbers("data", data), np.float64)
    if values.shape[1:] != (copula.dim,):
        raise ValueError(f"data has the shape {values.shape}, not (rows, {copula.dim})")
    if not 0.5 <= level < 1:
        raise ValueError(f"level = {level!r} is outside the allowed range [0.5, 1)")
    key = jax.random.key(as_count("seed", seed, 0, 2**63 - 1))
    labels, codes = names or own or range(copula.dim), codes_of(data, censored, values.shape)
    complete = np.flatnonzero(~np.isnan(values[:, :MOST_COLUMNS]).any(axis=1))
    if not len(complete):
        raise ValueError("data has no complete row")
    used = np.s_[complete[some_rows(len(complete), MOST_ROWS)], :MOST_COLUMNS]
    high, low = _flags(values[used], codes[used], level)

    rows, drawn = len(high), int(np.clip(_DRAWN_VALUES // copula.dim, *_DRAWN_ROWS))
    size = -(-drawn // (parts := -(-drawn * copula.dim // _DRAWN_VALUES)))
    simulated: Any = 0
    for part in range(parts):
        u = np.asarray(copula.sample(key, size, start=part * size))[:, :MOST_COLUMNS]
        simulated += _together(u > 1 - high.mean(axis=0), u < low.mean(axis=0))
    countable = _together(*(side.max(axis=0, keepdims=True) for side in (high, low))) > 0
    places = np.nonzero(countable & ~np.tri(high.shape[1], dtype=bool))
    observed = _together(high, low)[places]
    simulated = np.asarray(simulated)[places]
    # Given their sum, a right copula splits the two counts as it does the rows.
    split = binom(observed + simulated, rows / (rows + parts * size))
    chances = 2 * np.minimum(split.cdf(observed), split.sf(observed - 1))
    expected = simulated * rows / (parts * size)
    large = np.maximum(observed, expected) >= _LARGE_RATIO * np.minimum(observed, expected)
    beyond = large & (chances * len(chances) < _FALSE_ALARMS)

    def counts() -> Iterator[PairCount]:
        for k in np.lexsort((-np.abs(observed - expected), chances, ~beyond)):
            corner, first, second = (place[k] for place in places)
            figures = int(observed[k]), float(expected[k]), bool(beyond[k])
            yield PairCount(labels[first], labels[second], CORNERS[corner], *figures)

    found = JointExtremes(tuple(counts()), level, rows)
    warn_of(found.findings if warn else ())
    return found
