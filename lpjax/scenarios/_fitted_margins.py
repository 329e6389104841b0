"""Choose and fit the margin of each column."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.options import argument
from lpjax.inference._conversion import as_numbers, column_names
from lpjax.inference._findings import Finding
from lpjax.inference._ranks import codes_of
from lpjax.scenarios._fitted_laws import with_law
from lpjax.scenarios._fitted_tails import with_tails
from lpjax.scenarios._laws import law_named, name_and_parameters
from lpjax.scenarios._margin_checks import misfits, missing_means
from lpjax.scenarios._margins import LawMargin, Margin
from lpjax.scenarios._tally import Tally

# Kaplan-Meier masses become whole counts on this scale.
_FINE = 2.0**44


class Wishes(NamedTuple):
    """What the user asked for one column."""

    margins: Any
    threshold: Any
    lower_threshold: Any
    bounds: Any


def wishes_of(columns: Sequence[str], asked: Wishes) -> list[Wishes]:
    """A field of `asked` holds for all columns, or maps names to values and None to the rest."""
    for name, value in asked._asdict().items():
        if isinstance(value, Mapping) and (unknown := value.keys() - {None, *columns}):
            first = reprlib.repr(next(iter(unknown)))
            raise ValueError(
                f"{argument(name)} names {first}, but the columns are {reprlib.repr(list(columns))}"
            )
    found = [
        Wishes(*(v.get(column, v.get(None)) if isinstance(v, Mapping) else v for v in asked))
        for column in columns
    ]
    for column, wishes in zip(columns, found, strict=True):
        if isinstance(wishes.margins, str) and wishes.margins not in ("empirical", "tails"):
            try:
                law_named(wishes.margins)
            except ValueError as error:
                raise ValueError(
                    f"{argument('margins')} takes empirical, tails or a law: {error}"
                ) from None
        for name, value in list(asked._asdict().items())[1:]:
            meant = value.get(column) if isinstance(value, Mapping) else None
            nowhere = (
                not any(one.margins == "tails" for one in found)
                and getattr(wishes, name) is not None
            )
            if wishes.margins != "tails" and (meant is not None or nowhere):
                raise ValueError(
                    f"{argument(name)} needs {argument('margins')} to be tails for {column!r}"
                )
    return found


def _observed(tally: Tally) -> Margin:
    """With censored values, the counts follow Kaplan and Meier's masses."""
    # Rows that are censored at the outermost values have nowhere else to go.
    if not (tally.below[1:].any() or tally.above[:-1].any()):
        return Margin(tally.values, tally.counts)
    masses = np.round(_FINE * tally.masses()).astype(np.int64)
    return Margin(tally.values[masses > 0], masses[masses > 0])


def _fit(tally: Tally, wishes: Wishes) -> tuple[Margin, list[str]]:
    if np.isinf(tally.values).any():
        raise ValueError("values must be finite")
    body, kind = _observed(tally), "empirical" if wishes.margins is None else wishes.margins
    if not isinstance(kind, str):
        return LawMargin(body.values, body.counts, *name_and_parameters(kind)), []
    if kind == "empirical":
        return body, []
    if kind == "tails":
        thresholds = wishes.lower_threshold, wishes.threshold
        margin, notes = with_tails(body, tally, thresholds, wishes.bounds)
    else:
        margin, notes = with_law(body, tally, kind), []
    return margin, [*notes, *misfits(margin, tally)]


def margins_of(
    values: Any, columns: Sequence[str] | None, asked: Wishes, censored: Any = None
) -> tuple[Sequence[str], list[Margin], list[Finding]]:
    """The names and the margins of a table's columns, and the reasons to doubt them."""
    table = np.asarray(as_numbers("values", values), np.float64)
    if columns is None:
        width = table.shape[-1] if table.ndim else 0
        columns = column_names(values) or [f"x{j + 1}" for j in range(width)]
    if table.ndim != 2 or table.shape[1] != len(columns):
        raise ValueError(f"values has the shape {table.shape}, not (n, {len(columns)})")
    margins, findings, codes = [], [], codes_of(values, censored, table.shape)
    for j, (name, wishes) in enumerate(zip(columns, wishes_of(columns, asked), strict=True)):
        try:
            margin, notes = _fit(Tally.of(table[:, j], codes[:, j]), wishes)
        except ValueError as error:
            raise ValueError(f"in the column {name!r}, {error}") from None
        margins.append(margin)
        notes += missing_means(margin)
        findings += [Finding("margin", (name,), f"the column {name!r}: {note}") for note in notes]
    return columns, margins, findings
