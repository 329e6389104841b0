"""Fit the margin of each column as the user asks, and check it against the data.

Tails are fitted here, by peaks over a threshold. Named laws are fitted in `_fitted_laws`.
"""

import dataclasses
import math
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.messages import argument
from lpjax._margins.margin import SIGNS, LawMargin, Margin, Side, TailMargin
from lpjax._margins.pareto import Tail
from lpjax._margins.scipy_laws import law_named, name_and_parameters
from lpjax.inference._data import as_numbers, column_names
from lpjax.inference._findings import Finding
from lpjax.inference._ranks import codes_of
from lpjax.scenarios._exceedances import Exceedances
from lpjax.scenarios._fitted_laws import cdf_misfit, with_law
from lpjax.scenarios._margin_errors import MarginErrors
from lpjax.scenarios._tally import Tally

_MIN_EXCESSES, _MIN_DISTINCT, _MIN_PILE = 10, 5, 5
_SIGNIFICANCE = 1e-3
_MASS_SCALE = 2.0**44  # Kaplan-Meier masses become integer counts on this scale.


def _natural_bounds(tally: Tally) -> tuple[float, float]:
    """0 for a column that keeps to one side of it, and 1 for a column of shares."""
    low, high = tally.values[[0, -1]]
    shares = low >= 0 and 0.9 < high <= 1 and not (high == 1 and tally.above[-1])
    return 0 if low >= 0 else -math.inf, 0 if high <= 0 else 1 if shares else math.inf


def _bounds(given: Any, tally: Tally) -> Sequence[float]:
    natural = _natural_bounds(tally)
    if given is None:
        return natural
    try:
        ends = zip(natural, () if isinstance(given, str) else given, strict=True)
        found = [default if end is None else float(end) for default, end in ends]
    except (TypeError, ValueError):
        raise ValueError(
            f"{argument('bounds')} must be a least and a largest value, not {given!r}"
        ) from None
    low, high = tally.values[[0, -1]]
    if not (found[0] <= low and high <= found[1]):
        raise ValueError(
            f"the values run from {low:g} to {high:g}, beyond the bounds "
            f"{found[0]:g} and {found[1]:g}"
        )
    return found


def _given_threshold(given: Any, body: Margin) -> float:
    try:
        percent = isinstance(given, str) and given.endswith("%")
        value = float(body.quantile(float(given[:-1]) / 100) if percent else given)
        if math.isfinite(value):
            return value
    except (TypeError, ValueError):
        pass
    raise ValueError(f"a threshold must be a number, or a level such as '95%', not {given!r}")


def _default_threshold(tally: Tally) -> float:
    """The value that a tenth of the n rows exceed, or n^(2/3) of them if that is fewer.

    At least half of that number are uncensored. Rows that are censored beyond every uncensored
    value do not count, and each raises the number by one, since extrapolating needs more data.
    The threshold is at least the median of the uncensored values, so the tails cannot overlap.
    """
    exact, rows = np.repeat(tally.values, tally.uncensored), tally.counts.sum()
    if not len(exact):
        return tally.values[0]
    inner = tally.values < exact[-1]
    known = np.repeat(tally.values, tally.uncensored + tally.above * inner)
    count = max(_MIN_EXCESSES, int(min(rows / 10, rows ** (2 / 3)))) + tally.above[~inner].sum()
    found = min(known[-count - 1 :][0], exact[-max(count // 2, _MIN_EXCESSES) - 1 :][0])
    return max(found, exact[len(exact) // 2])


def _is_piled(tally: Tally, natural: float) -> bool:
    """Whether many rows share the largest value, as they do at a policy limit."""
    if tally.values[-1] == natural:
        return tally.counts[-1] > 1
    if tally.above[-1]:
        return False
    others = tally.uncensored[:-1][-_MIN_EXCESSES:]
    return tally.uncensored[-1] >= max(_MIN_PILE, 2 * others.max(initial=0) + 1)


def _fit_tail(data: Exceedances, share: float, natural: float, bound: float) -> Tail:
    """The upper tail by maximum likelihood, capped at the bound.

    Values approach a natural bound and do not pile up on it, so a tail that would cross that one
    is refitted to end there.
    """

    def ending_at(end: float) -> Tail | None:
        shape, scale = data.ending_at(end) if end < math.inf else (math.nan, math.nan)
        return Tail(data.threshold, share, shape, scale) if 0 < scale < math.inf else None

    tail = Tail(data.threshold, share, *data.maximum_likelihood())
    # Values that crowd towards an end have a shape below -1, where the search stops.
    stopped = tail.shape < -0.999 and not data.censored[-1]
    ends = [natural, *[data.values[-1]] * stopped]
    crowded = [found for found in map(ending_at, ends) if found and found.shape < -1]
    end, rows = max(natural, bound), (data.events + data.censored).sum()
    room = end - data.threshold
    if crowded:
        tail = crowded[0]
    # A long tail is only capped, unless that would put more than a few rows on the bound.
    elif room < tail.width and (tail.shape < 0 or tail.exceedance(end, 1) > 3 * share / rows):
        tail = ending_at(end) or tail
    capped = tail.value(np.zeros(()), 1) > bound
    return dataclasses.replace(tail, bound=float(bound)) if capped else tail


def _tail(
    body: Margin, column: Tally, sign: int, natural: float, bound: float, given: Any
) -> Tail | str:
    """The tail, or why there is none. Values on a bound, such as zeros, need no reason."""
    tally, natural, bound = column.facing(sign), sign * natural, sign * bound
    threshold = _default_threshold(tally) if given is None else sign * _given_threshold(given, body)
    beyond, outermost, pile = tally.values > threshold, tally.values[-1], tally.counts[-1]
    if _is_piled(tally, natural):
        if given is not None and outermost == bound:
            raise ValueError(
                f"a threshold was given for a tail whose values reach the bound {sign * bound:zg}"
            )
        slight = given is None and sign < 0 and pile < tally.counts.sum() / 100
        reason = f"{pile:,} values pile up at {sign * outermost:g}; flag them if they are censored"
        return "" if slight or outermost in (natural, bound) else reason
    uncensored = tally.uncensored[beyond]
    if uncensored.sum() < _MIN_EXCESSES or np.count_nonzero(uncensored) < _MIN_DISTINCT:
        censored = (tally.below + tally.above)[tally.values >= threshold].sum()
        reason = (
            f"fewer than {_MIN_EXCESSES} {'uncensored ' * bool(censored)}values, "
            f"or too few distinct ones, pass {sign * threshold:g}"
        ) + f" ({censored:,} there are censored)" * bool(censored)
        if given is not None:
            raise ValueError(reason)
        return "" if outermost == bound else reason
    events = tally.events(column.masses()[::sign]) if tally.below.any() else tally.uncensored
    beyond &= events + tally.above > 0
    data = Exceedances(float(threshold), tally.values[beyond], events[beyond], tally.above[beyond])
    share = body.counts[sign * body.values > threshold].sum() / body.counts.sum()
    tail = _fit_tail(data, float(share), natural, bound)
    cap = None if tail.bound is None else sign * tail.bound + 0.0  # Not -0.
    return dataclasses.replace(tail, threshold=sign * tail.threshold, bound=cap)


def _with_tails(
    body: Margin, tally: Tally, thresholds: tuple[Any, Any], bounds: Any
) -> tuple[TailMargin, list[str]]:
    """The margin, and a note for each tail that it lacks. The lower threshold comes first."""
    ends = zip(
        SIGNS.values(), _natural_bounds(tally), _bounds(bounds, tally), thresholds, strict=True
    )
    tails = [_tail(body, tally, *end) for end in ends]
    notes = [
        f"its {side} tail stays as observed: {why}"
        for side, why in zip(SIGNS, tails, strict=True)
        if why and isinstance(why, str)
    ]
    lower, upper = (tail if isinstance(tail, Tail) else None for tail in tails)
    return TailMargin(body.values, body.counts, lower, upper), notes


class MarginOptions(NamedTuple):
    """What the user asked for one column."""

    margins: Any
    threshold: Any
    lower_threshold: Any
    bounds: Any


def _options_by_column(columns: Sequence[str], asked: MarginOptions) -> list[MarginOptions]:
    """A field of `asked` holds for all columns, or maps names to values and None to the rest."""
    for name, value in asked._asdict().items():
        if isinstance(value, Mapping) and (unknown := value.keys() - {None, *columns}):
            first = reprlib.repr(next(iter(unknown)))
            raise ValueError(
                f"{argument(name)} names {first}, but the columns are {reprlib.repr(list(columns))}"
            )
    found = [
        MarginOptions(*(v.get(column, v.get(None)) if isinstance(v, Mapping) else v for v in asked))
        for column in columns
    ]
    for column, options in zip(columns, found, strict=True):
        if isinstance(options.margins, str) and options.margins not in ("empirical", "tails"):
            try:
                law_named(options.margins)
            except ValueError as error:
                raise ValueError(
                    f"{argument('margins')} takes empirical, tails or a law: {error}"
                ) from None
        for name, value in list(asked._asdict().items())[1:]:
            meant = value.get(column) if isinstance(value, Mapping) else None
            nowhere = (
                not any(one.margins == "tails" for one in found)
                and getattr(options, name) is not None
            )
            if options.margins != "tails" and (meant is not None or nowhere):
                raise ValueError(
                    f"{argument(name)} needs {argument('margins')} to be tails for {column!r}"
                )
    return found


def _infinite_means(margin: Margin) -> Iterator[str]:
    for side in SIGNS:
        tail = getattr(margin, side, None)
        if (shape := margin.tail_shape(side)) >= 1:
            yield (
                f"its {side} tail has the shape {shape:.2f}, and so no finite "
                "mean or expected shortfall"
            )
        elif tail and tail.shape >= 1:
            yield (
                f"its {side} tail has the shape {tail.shape:.2f}, and so no finite mean but for "
                f"the bound {tail.bound:g}, which decides its expected shortfall"
            )


def _unlikely_extremes(margin: LawMargin | TailMargin, column: Tally, side: Side) -> Iterator[str]:
    """Whether far more rows reach the 1st, 2nd, 4th... outermost value than the margin expects."""
    from scipy.stats import binom  # Slow to import.

    sign, tail = SIGNS[side], getattr(margin, side, None)
    tally, rows = column.facing(sign), column.counts.sum()
    x = np.repeat(tally.values, tally.uncensored + tally.above)[::-1]
    start = sign * tail.threshold if tail else sign * float(margin.quantile(0.5))
    counts = 2 ** np.arange(max(int(rows) // 10, 1).bit_length())
    counts = counts[counts <= np.count_nonzero(x > start)]
    if not len(counts):
        return
    values = x[counts - 1]
    # A value may be rounded, and a fit may put its end point on the outermost one.
    slack = (values - start) / 100 + np.diff(tally.values).min() / 2
    if isinstance(margin, LawMargin):
        probabilities = margin.tail_probability(sign * (values - slack), sign)
    elif tail:
        probabilities = tail.exceedance(sign * (values - slack), sign)
    else:
        return
    # Among very many rows even a slight misfit is significant.
    pvalues = np.where(
        counts > 3 * rows * probabilities, binom.sf(counts - 1, rows, probabilities), 1
    )
    if pvalues[worst := np.argmin(pvalues)] < _SIGNIFICANCE:
        yield (
            f"its fitted {side} tail is too light for the data: it expects "
            f"{rows * probabilities[worst]:.2g} of the {rows:,} values at or "
            f"{'above' if sign > 0 else 'below'} {sign * values[worst]:g}, "
            f"and the data have {np.count_nonzero(x >= values[worst]):,}"
        )


def _misfits(margin: LawMargin | TailMargin, tally: Tally) -> Iterator[str]:
    rows = tally.counts.sum()
    if margin.record() and (censored := rows - tally.uncensored.sum()) > rows / 2:
        yield f"{censored:,} of its {rows:,} values are censored, so the fit rests on the others"
    if isinstance(margin, LawMargin) and (note := cdf_misfit(margin, tally)):
        yield note
        return
    for side in SIGNS:
        yield from _unlikely_extremes(margin, tally, side)


def _empirical(tally: Tally) -> Margin:
    """With censored values, the counts are in proportion to the Kaplan-Meier masses."""
    # Rows that are censored at the outermost values have nowhere else to go.
    if not (tally.below[1:].any() or tally.above[:-1].any()):
        return Margin(tally.values, tally.counts)
    masses = np.round(_MASS_SCALE * tally.masses()).astype(np.int64)
    return Margin(tally.values[masses > 0], masses[masses > 0])


def is_reweighted(margin: Margin) -> bool:
    """Whether its counts stand for Kaplan-Meier masses, and no longer tell the number of rows."""
    return bool(abs(margin.counts.sum() / _MASS_SCALE - 1) < 1e-3)


def _fit(tally: Tally, options: MarginOptions) -> tuple[Margin, list[str]]:
    if np.isinf(tally.values).any():
        raise ValueError("values must be finite")
    body, kind = _empirical(tally), "empirical" if options.margins is None else options.margins
    if not isinstance(kind, str):
        return LawMargin(body.values, body.counts, *name_and_parameters(kind)), []
    if kind == "empirical":
        return body, []
    if kind == "tails":
        thresholds = options.lower_threshold, options.threshold
        margin, notes = _with_tails(body, tally, thresholds, options.bounds)
    else:
        margin, notes = with_law(body, tally, kind), []
    return margin, [*notes, *_misfits(margin, tally)]


def errors_of_margins(margins: Sequence[Margin], values: Any, censored: Any = None) -> list[Any]:
    """What a model's record keeps under `margin_errors`, for the table that gave the margins."""
    table = np.asarray(as_numbers("values", values), np.float64)
    tallies = map(Tally.of, table.T, codes_of(values, censored, table.shape).T)
    return [errors.record() for errors in map(MarginErrors.of, margins, tallies)]


def margins_of(
    values: Any, columns: Sequence[str] | None, asked: MarginOptions, censored: Any = None
) -> tuple[Sequence[str], list[Margin], list[Finding]]:
    """The names and the margins of a table's columns, and the reasons to doubt them."""
    table = np.asarray(as_numbers("values", values), np.float64)
    if columns is None:
        width = table.shape[-1] if table.ndim else 0
        columns = column_names(values) or [f"x{j + 1}" for j in range(width)]
    if table.ndim != 2 or table.shape[1] != len(columns):
        raise ValueError(f"values has the shape {table.shape}, not (n, {len(columns)})")
    margins, findings, codes = [], [], codes_of(values, censored, table.shape)
    for j, (name, options) in enumerate(
        zip(columns, _options_by_column(columns, asked), strict=True)
    ):
        try:
            margin, notes = _fit(Tally.of(table[:, j], codes[:, j]), options)
        except ValueError as error:
            raise ValueError(f"in the column {name!r}, {error}") from None
        margins.append(margin)
        notes += _infinite_means(margin)
        findings += [Finding("margin", (name,), f"the column {name!r}: {note}") for note in notes]
    return columns, margins, findings
