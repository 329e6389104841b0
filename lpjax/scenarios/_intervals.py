"""Intervals for the error with which the model behind a risk figure was estimated.

A batch of models is drawn from the law of the estimates, and each is measured on the same few
scenarios. Columns that are large together have estimates that err together, so the draws take
their correlation from the scores of the model's own scenarios.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.frozen import parameters
from lpjax._margins.margin import LawMargin, Margin
from lpjax._margins.scipy_laws import has_fast_quantile
from lpjax.inference._findings import columns_named
from lpjax.scenarios._exposure import Exposure, mean_excesses
from lpjax.scenarios._fitted_margins import is_reweighted
from lpjax.scenarios._margin_errors import (
    MarginErrors,
    estimated_in,
    moved_quantiles,
    shape_bias,
)
from lpjax.scenarios._model import Model
from lpjax.scenarios._scenario_rows import ScenarioRows
from lpjax.scenarios._sensitivity import slope_along
from lpjax.scenarios._simulation import Bins
from lpjax.scenarios._tally import Tally
from lpjax.scenarios._terms import Layer, paid
from lpjax.scenarios._yardsticks import Measures, measures_of

CONFIDENCE = 0.9
_POOL_ROWS, _POOL_VALUES, _SCORED_ROWS, _MEASURED_ROWS = 2**17, 2**23, 4096, 2048
# Quantiles are interpolated on logits this far apart, up to so far past the highest level.
_SPACING, _PAST = 0.1, 4
# An empirical cdf's error is interpolated between so many logits, up to this one.
_KNOTS, _LAST_KNOT = 9, 6


class Intervals(NamedTuple):
    ends: Measures | None
    """The low and the high end on a first axis."""
    drivers: dict[str, float]
    """Each parameter's share in the error of the highest level's shortfall, the largest first."""
    notes: list[str]


class _Scenarios(NamedTuple):
    logits: np.ndarray
    """As (columns, rows)."""
    weights: np.ndarray

    def at(self, rows: np.ndarray, weights: np.ndarray) -> "_Scenarios":
        return _Scenarios(self.logits[:, rows], weights / weights.sum())


def _first_scenarios(source: ScenarioRows) -> tuple[_Scenarios, np.ndarray]:
    """Whole blocks from the start of the run, and their losses before any layer."""
    wanted, found = min(_POOL_ROWS, _POOL_VALUES // len(source.exposures)), []
    for index in range(source.chunks):
        if index % source.pieces == 0 and sum(len(one.weights) for one in found) >= wanted:
            break
        found.append(source.points_under(source.copula, index))
    logits, weights = (np.concatenate(part, -1) for part in list(zip(*found, strict=True))[:2])
    losses = sum(e.parts(column) for e, column in zip(source.exposures, logits, strict=True))
    return _Scenarios(logits, weights / weights.sum()), np.asarray(losses)


def _thinned(
    pool: _Scenarios, losses: np.ndarray, least: float, count: int
) -> tuple[_Scenarios, np.ndarray]:
    """About as many rows for each factor in the chance of a larger loss, down to `least`.

    Their losses come with them.
    """
    order = np.argsort(-losses)
    weights = pool.weights[order]
    density = weights / (np.cumsum(weights) + least)
    chances = np.minimum(count * density / density.sum(), 1)
    kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    return pool.at(order[kept], weights[kept] / chances[kept]), losses[order[kept]]


def _errors_of_margin(model: Model, column: int) -> MarginErrors | str:
    """They are recorded, or follow from the observations. Or else why they are unknown."""
    margin, records = model.margins[column], (model.fit or {}).get("margin_errors")
    if isinstance(margin, LawMargin) and not has_fast_quantile(margin.law):
        return f"has the law {margin.law}, whose quantiles take SciPy too long"
    is_listed = isinstance(records, list) and len(records) == len(model.margins)
    if is_listed and (found := MarginErrors.read(records[column], margin)):  # pyright: ignore[reportOptionalSubscript]
        return found
    if is_reweighted(margin):
        return "was censored, and the model does not record where: fit it again"
    none = np.zeros_like(margin.counts)
    found = MarginErrors.of(margin, Tally(margin.values, margin.counts, none, none))
    has_peaks = all(covariance is not None for covariance in found.covariances)
    return found if has_peaks else "has a law that is no maximum-likelihood fit to its values"


def _errors_of_copula(model: Model) -> tuple[dict[str, np.ndarray], list[str]]:
    """The recorded standard errors, and a note if any are missing."""
    record: Any = model.fit or {}
    try:
        errors = {
            name: np.array(record["stderr"][name], float).reshape(np.shape(value))
            for name, value in parameters(model.copula).items()
        }
        bounded = list(map(str, record.get("at_bound", ())))
    except (KeyError, TypeError, ValueError):
        return {}, ["The copula counts as known, as the model holds no standard errors for it."]
    if record.get("converged") is False:
        return {}, ["The copula counts as known, although its fit did not converge."]
    notes = [f"The copula's {', '.join(bounded)} on a bound counts as known."] * bool(bounded)
    return {name: np.nan_to_num(error, posinf=0) for name, error in errors.items()}, notes


def _knots(margin: Margin, rows: int) -> np.ndarray:
    """The logits at which a margin's cdf is a share of the observations."""
    if isinstance(margin, LawMargin):
        return np.log([margin.zeros / (1 - margin.zeros)] if margin.zeros else [])
    tails = (getattr(margin, side, None) for side in ("lower", "upper"))
    chances = [tail.probability if tail else 1 / (rows + 1) for tail in tails]
    low, high = (min(math.log(1 / min(chance, 0.999) - 1), _LAST_KNOT) for chance in chances)
    return np.unique(np.linspace(-low, high, _KNOTS).round(6))


class _Normals:
    """Draws of estimates in pairs of opposite sign, each a random sum of the rows' influences."""

    def __init__(self, scored: _Scenarios, draws: int, rng: np.random.Generator) -> None:
        self.rng, self.weights = rng, scored.weights
        self.multipliers = rng.standard_normal((len(self.weights), draws // 2), np.float32)

    def like(self, influences: np.ndarray) -> np.ndarray:
        """Standard normal draws, as (estimates, draws), with the correlations of the influences."""
        centred = influences - np.sum(influences * self.weights, axis=1, keepdims=True)
        found = (centred * np.sqrt(self.weights)).astype(np.float32) @ self.multipliers
        # A tail that no row reaches gets draws of its own.
        found = found + 1e-12 * self.rng.standard_normal(found.shape)
        found /= np.sqrt(np.mean(found**2, axis=1, keepdims=True))
        return np.hstack([found, -found])

    def with_covariance(self, scores: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        found, size = self.like(covariance @ scores / covariance.max()), len(covariance)
        own = np.linalg.cholesky(found @ found.T / found.shape[1] + 1e-9 * np.eye(size))
        return np.linalg.cholesky(covariance) @ np.linalg.solve(own, found)


def _drawn_parts(
    exposure: Exposure,
    errors: MarginErrors,
    normals: _Normals,
    scored: np.ndarray,
    grid: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """The column's part of the loss at rising logits, as (grid, models).

    The first model is the estimate. Then each of the names that are returned moves alone by one
    standard error, and the draws come last.
    """
    margin, sign = exposure.margin, 1 if exposure.factor > 0 else -1
    estimated, knots = list(estimated_in(margin)), _knots(margin, errors.rows)
    names = [name for part in estimated for name in part.names] + ["observed share"]
    alone, moves = np.eye(len(names), 1 + len(names), 1), []
    for part, covariance in zip(estimated, errors.covariances, strict=True):
        z = normals.with_covariance(part.scores(scored), covariance)
        z[0] += shape_bias(getattr(margin, part.side), errors.rows) if part.side else 0
        singly = alone[list(map(names.index, part.names))] * np.sqrt(covariance.diagonal())[:, None]
        moves.append((part, np.hstack([singly, z])))
    shifts = np.hstack([np.tile(alone[-1], (len(knots), 1)), normals.like(scored > knots[:, None])])
    shifts *= 2 * np.cosh(knots[:, None] / 2) / math.sqrt(errors.rows)
    hats = np.reshape(
        [np.interp(sign * grid, knots, k) for k in np.eye(len(knots))], (-1, len(grid))
    )
    logits, found = sign * grid[:, None] + hats.T @ shifts, np.empty((len(grid), shifts.shape[1]))
    for side, rows in ((1, sign * grid > 0), (-1, sign * grid <= 0)):
        beyond = 1 / (1 + np.exp(side * logits[rows]))
        found[rows] = moved_quantiles(margin, moves, beyond, side)
    return exposure.factor * paid(exposure.cover, found), names


def _interpolated(parts: np.ndarray, grid: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """As (rows, models)."""
    places = np.interp(logits, grid, np.arange(len(grid)))
    below = np.minimum(places.astype(int), len(grid) - 2)
    return parts[below] + np.diff(parts, axis=0)[below] * (places - below)[:, None]


def _notes_on(model: Model, source: ScenarioRows) -> Iterator[str]:
    observed = [
        name
        for name, e in zip(model.columns, source.exposures, strict=True)
        if e.factor and not e.margin.record().keys() & {"law", "upper" if e.factor > 0 else "lower"}
    ]
    if observed:
        yield (
            f"No tail is fitted to {columns_named(observed)}, so the interval allows for nothing "
            "beyond what was observed there, and is too narrow at high levels."
        )


def _reach(pool: _Scenarios, sums: np.ndarray, layer: Layer, tails: np.ndarray) -> float:
    """The logit up to which scenarios are needed. A layer may start far beyond the levels."""
    paying = pool.weights[layer.of(sums) > layer.of(sums.min())].sum()
    return _PAST - math.log(min(tails.min(), max(paying, 1e-12) if paying else 1))


def _under_drawn_margins(
    source: ScenarioRows, errors: dict[int, MarginErrors], tails: np.ndarray, seed: int
) -> tuple[np.ndarray, dict[tuple[int, str], float]]:
    """The two figures by model and level, with the estimate as the first model.

    Also, by column and name, how far one standard error moves the highest level's shortfall.
    """
    exposures, layer, rng = source.exposures, source.layer, np.random.default_rng(seed)
    pool, sums = _first_scenarios(source)
    reach, draws = _reach(pool, sums, layer, tails), 2 * min(max(15_000 // len(errors), 100), 500)
    inner = np.linspace(-reach, reach, round(2 * reach / _SPACING))
    measured, base = _thinned(pool, sums, math.exp(-reach), _MEASURED_ROWS)
    some = rng.permutation(len(sums))[:_SCORED_ROWS]
    scored = pool.at(some, pool.weights[some])
    normals = _Normals(scored, draws, rng)
    # The rows whose change would move the highest level's shortfall.
    in_tail = np.cumsum(measured.weights) - measured.weights < tails.min()
    deciding = measured.weights * (in_tail & (layer.of(base + 1e-6 * abs(base)) > layer.of(base)))

    losses, far, effects = np.zeros((len(measured.weights), 1 + draws)), np.zeros(1 + draws), {}
    for j, own in errors.items():
        exposure = exposures[j]
        # SciPy's quantiles are not to be trusted much further.
        outer = reach + np.arange(1, 12 if isinstance(exposure.margin, LawMargin) else 80)
        grid, logits = np.append(inner, outer), np.sign(exposure.factor) * measured.logits[j]
        parts, names = _drawn_parts(exposure, own, normals, scored.logits[j], grid)
        rows = _interpolated(parts[: len(inner)], inner, logits)
        # A column that passes the reach puts its scenario into the tail by itself.
        excess = mean_excesses(np.minimum(parts, layer.ceiling), grid)[len(inner) - 1]
        kept, singly = np.r_[0, -draws:0], slice(1 + len(names))
        losses, far = losses + rows[:, kept], far + excess[kept]
        means = (deciding @ rows[:, singly] + np.nan_to_num(excess[singly], posinf=0)) / tails.min()
        effects |= {(j, name): mean - means[0] for name, mean in zip(names, means[1:], strict=True)}

    drawn = np.array(measures_of(layer.of(losses.T), measured.weights, tails))
    drawn[1] += far[:, None] / tails
    return drawn, effects


def _ends(drawn: np.ndarray, figures: Measures, layer: Layer) -> Measures:
    # The few rows have an error of their own, which all the models share.
    offsets = np.nan_to_num(np.array(figures) - drawn[:, 0], posinf=0, neginf=0)
    outside = (1 - CONFIDENCE) / 2
    drawn = np.nan_to_num(drawn[:, 1:], nan=np.inf, posinf=np.inf, neginf=-np.inf)
    low, high = np.quantile(drawn, [outside, 1 - outside], axis=1, method="nearest") + offsets
    ends = np.stack([np.minimum(low, figures), np.maximum(high, figures)], axis=1)
    return Measures(*np.clip(ends, *layer.of(np.array([-np.inf, np.inf]))))


def _shares(effects: dict[str, float]) -> dict[str, float]:
    sizes = np.nan_to_num(np.abs(list(effects.values())), posinf=0)
    squares = (sizes / (sizes.max() or 1)) ** 2
    ranked = sorted(zip((squares / (squares.sum() or 1)).tolist(), effects, strict=True))[::-1]
    return {name: share for share, name in ranked if share > 0}


@np.errstate(over="ignore", invalid="ignore")
def intervals_of(
    model: Model, source: ScenarioRows, bins: Bins, tails: np.ndarray, figures: Measures, seed: int
) -> Intervals:
    """For the loss, around the `figures` of the whole run."""
    errors = {}
    for j in (j for j, exposure in enumerate(source.exposures) if exposure.factor):
        errors[j] = _errors_of_margin(model, j)
        if isinstance(why := errors[j], str):
            return Intervals(None, {}, [f"No interval: the column {model.columns[j]!r} {why}."])
    drawn, by_column = _under_drawn_margins(source, errors, tails, seed)
    effects = {f"{model.columns[j]}: {name}": size for (j, name), size in by_column.items()}

    direction, notes = _errors_of_copula(model)
    if any(map(np.any, direction.values())):
        slopes = np.array(slope_along(source, bins, tails, direction)[::2])
        if np.isnan(slopes[0]).any():
            notes.append("The copula counts as known, as its parameters have no room to move.")
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        moves = np.random.default_rng([seed, 1]).standard_normal((drawn.shape[1] // 2, 1))
        drawn[:, 1:] += slopes[:, None] * np.vstack([moves, -moves]) / np.sqrt(np.mean(moves**2))
        label = next(iter(direction)) if len(direction) == 1 else "parameters"
        effects[f"the copula's {label}"] = slopes[1, tails.argmin()]
    notes += _notes_on(model, source)
    return Intervals(_ends(drawn, figures, source.layer), _shares(effects), notes)
