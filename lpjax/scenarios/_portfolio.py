"""The risk of a weighted sum of a model's columns."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lpjax._base.checks import as_count
from lpjax._base.messages import argument
from lpjax._margins.margin import Side
from lpjax.inference._data import as_numbers
from lpjax.scenarios._exposure import Exposure
from lpjax.scenarios._intervals import Intervals, intervals_of
from lpjax.scenarios._model import Model, read_data
from lpjax.scenarios._risk_result import Risk
from lpjax.scenarios._scenario_rows import RayRows, ScenarioRows, scenario_rows
from lpjax.scenarios._sensitivity import Sensitivity, sensitivities_of
from lpjax.scenarios._simulation import Advance, Bins, figures_of
from lpjax.scenarios._terms import Cover, Layer, as_covers, as_layer, as_weights
from lpjax.scenarios._yardsticks import Measures, of_table, stand_alone

MIN_ROWS, MAX_ROWS, MAX_LEVELS = 1000, 2**53, 100
_FEW_ROWS, _FEW_PARAMETERS = 30, 40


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


def _rounding(source: ScenarioRows, bins: Bins) -> float:
    """The spacing of floats at the sum's terms, where an offset makes that coarse."""
    low, high = bins.cut(np.array([0.9, 0.1]))[2]
    typical = [abs(exposure.parts(np.array([-1.0, 1.0]))).max() for exposure in source.exposures]
    spacing = np.spacing(typical).sum()
    is_continuous = any(e.factor and e.margin.record() for e in source.exposures)
    return float(spacing) * (is_continuous and spacing > 1e-9 * (high - low))


def _stages(progress: Callable[[int, int], object] | None, stages: int, rows: int) -> list[Advance]:
    """For work in stages of so many rows each. A stage may go back, but the report never does."""
    furthest = 0

    def advance(stage: int, share: float) -> None:
        nonlocal furthest
        furthest = max(furthest, stage * rows + round(share * rows))
        if progress:
            progress(furthest, stages * rows)

    return [functools.partial(advance, stage) for stage in range(stages)]


def _as_reported(slopes: Sensitivity, sign: int, has_mean: bool) -> Sensitivity:
    known = 1 if has_mean else np.nan
    return Sensitivity(*np.multiply(slopes, np.array([[sign], [1], [sign * known], [known]])))


def risk(
    model: Model,
    level: ArrayLike = (0.99, 0.995),
    weights: ArrayLike | Mapping[str, float] | None = None,
    *,
    tail: Side = "upper",
    limit: ArrayLike | Mapping[str, float] | None = None,
    deductible: ArrayLike | Mapping[str, float] | None = None,
    layer: tuple[float, float] | None = None,
    data: Any = None,
    n: int | None = None,
    seed: int = 0,
    sensitivities: bool | None = None,
    intervals: bool = True,
    progress: Callable[[int, int], object] | None = None,
    warn: bool = True,
) -> Risk:
    """The value at risk and the expected shortfall of a weighted sum of a model's columns.

    A column pays min((x - deductible)₊, limit), or x itself if it has neither. The layer applies to
    the weighted sum of what the columns pay. Each figure comes with a 90% interval for the error of
    estimation, and with the sum of the columns' stand-alone figures.

    An outer power or nested copula is drawn along rays, with the radius integrated out, if every
    pair has a tail dependence of 0.2 or more on the side that raises the loss. Otherwise the
    weighted rows of `sample_tail` are more precise, and are used. A copula without either gets
    plain rows. Rays and weighted rows go deep enough to leave out only a thousandth of the heaviest
    tail's mean. Memory does not grow with `n`.

    A sensitivity is a figure's slope over a step of 2% to each side of a parameter. Near a bound
    the step is shorter or goes one way, and with no room at all the slope is NaN. That of a value
    at risk is the mean over the tail probabilities within a tenth of the level's.

    The standard errors are those of the simulation alone. That of the shortfall includes the part
    of each margin's mean that lies beyond the rows. A sum that float64 cannot hold raises
    `RuntimeError`.

    The intervals take the family, the tree, the thresholds and the ends of a law as given. They
    cover the errors of the tails, the laws and the observed values, and of the copula if the model
    records them. A law that was given counts as fitted to the column's values. The errors of the
    copula's parameters count as fully correlated with each other. The result's `notes` say what is
    left out, or why there is no interval.

    The result has a doubt, which is also a warning, in each of these cases:

    - A tail with a shape of 1 or more has no limit, so the expected shortfall is infinite.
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
        limit: The most that a column pays: one number for all, one for each, or some by name.
        deductible: What is taken off a column first, from 0, and given in the same ways.
        layer: `(attach, detach)`: the figures are for the part of the sum between these, with
            0 ≤ attach < detach ≤ inf.
        data: A table of the model's columns, whose own figures are then set beside the model's.
            Censored values count as they stand.
        n: The number of rows, from 1,000; by default a million, or down to 100,000 for a wide
            model. A ray stands for about 25 rows, and the rays are a power of two from 1,024.
        seed: The seed of their key. They are drawn in float64.
        sensitivities: Whether to find each figure's derivative in each of the copula's parameters,
            which about triples the work. By default they are found for up to 40 parameters. The
            parameters share the rows, so a large tree needs a larger `n` for sharp ones.
        intervals: Whether to find the intervals.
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
    model._require_one("risk")
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail = {tail!r} must be 'upper' or 'lower'")
    columns, sign = tuple(model.columns), 1 if tail == "upper" else -1
    levels, given = _as_levels(level), as_weights(weights, columns)
    usual = min(1_000_000, max(100_000, round(4_000_000 // len(columns), -5)))
    rows = as_count("n", usual if n is None else n, MIN_ROWS, MAX_ROWS)
    seed = as_count("seed", seed, 0, 2**63 - 1)
    if sensitivities is None:
        sensitivities = sum(map(np.size, jax.tree.leaves(model.copula))) <= _FEW_PARAMETERS
    covers, ends, tails = as_covers(deductible, limit, columns), as_layer(layer), 1 - levels
    treaty = Layer(ends and Cover(ends[0], ends[1] - ends[0]), sign)
    terms = zip(model.margins, covers, sign * given, strict=True)
    exposures = [Exposure.of(*own, treaty.ceiling) for own in terms]
    table = None if data is None else read_data(model, data, None)[0]
    observed, observed_rows = (
        (None, 0) if table is None else of_table(table, exposures, treaty, tails)
    )
    infinite, slopes = np.array([exposure.shape >= 1 for exposure in exposures]), None
    with jax.enable_x64(True):
        source = scenario_rows(model.copula, exposures, treaty, tails, rows, seed)
        stages = _stages(progress, 2 + bool(sensitivities), rows)
        bins = Bins.of(source, tails, stages[0])
        found = figures_of(source, bins, tails, stages[1])
        if sensitivities:
            each = sensitivities_of(source, bins, tails, stages[2]).items()
            slopes = {name: _as_reported(one, sign, not infinite.any()) for name, one in each}
        measures = Measures(
            found.value_at_risk, np.where(infinite.any(), np.inf, found.expected_shortfall)
        )
        estimated = Intervals(None, {}, [])
        if intervals:
            estimated = intervals_of(model, source, bins, tails, measures, seed)
        stages[-1](1)
    rounding = _rounding(source, bins)
    missed = source.missed_means() / tails[:, None]
    errors = np.hypot(np.hypot(found.expected_shortfall_stderr, missed.sum(axis=1)), rounding)
    if not (np.isfinite(found.value_at_risk).all() and (infinite.any() or errors.max() < np.inf)):
        raise RuntimeError("the figures are too large for float64")
    shares = missed[levels.argmax()] / (errors[levels.argmax()] or 1)
    doubts = (
        *_margin_doubts(columns, source, shares, levels.max()),
        *_level_doubts(levels, found.effective_rows, tail),
    )
    for doubt in doubts if warn else ():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    alone, mean = stand_alone(exposures, treaty, tails, rows)
    if ends:
        mean = found.mean if math.isfinite(mean) else mean
    low_and_high = [np.sort(sign * part.T) for part in estimated.ends or ()] or [None, None]
    return Risk(
        columns=columns,
        weights=given,
        tail=tail,
        levels=levels,
        value_at_risk=sign * measures.value_at_risk,
        value_at_risk_stderr=np.hypot(found.value_at_risk_stderr, rounding),
        expected_shortfall=sign * measures.expected_shortfall,
        expected_shortfall_stderr=np.where(infinite.any(), np.nan, errors),
        contributions=sign * np.where(infinite, np.inf, found.contributions),
        rows=rows,
        weighted=source.depth is not None,
        seed=seed,
        doubts=doubts,
        rays=source.count * isinstance(source, RayRows),
        sensitivities=slopes,
        value_at_risk_interval=low_and_high[0],
        expected_shortfall_interval=low_and_high[1],
        drivers=estimated.drivers or None,
        notes=tuple(estimated.notes),
        mean=sign * mean,
        stand_alone=Measures(*sign * np.array(alone)),
        observed=observed and Measures(*sign * np.array(observed)),
        observed_rows=observed_rows,
        covers={name: cover for name, cover in zip(columns, covers, strict=True) if cover} or None,
        layer=ends,
    )
