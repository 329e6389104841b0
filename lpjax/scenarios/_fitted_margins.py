"""Choose and fit the margin of each column."""

import contextlib
import math
import reprlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.options import argument
from lpjax.inference._conversion import as_numbers, column_names
from lpjax.inference._findings import Finding
from lpjax.inference._ranks import codes_of
from lpjax.scenarios._margins import LawMargin, Margin, Side, TailMargin, law_named
from lpjax.scenarios._pareto import MIN_EXCESSES, Tail, fit_excesses

_SIGNS: dict[Side, int] = {"lower": -1, "upper": 1}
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


def _observed(x: np.ndarray, above: np.ndarray) -> Margin:
    """With values that are known to lie above, the counts follow Kaplan and Meier's masses."""
    if not above.any():
        return Margin.from_data(x)
    values, places, counts = np.unique(x, return_inverse=True, return_counts=True)
    hazards = np.bincount(places, ~above) / counts[::-1].cumsum()[::-1]
    hazards[-1] = 1  # What lies beyond the largest value is put there.
    masses = np.round(_FINE * hazards * np.append(1, np.cumprod(1 - hazards)[:-1])).astype(np.int64)
    return Margin(values[masses > 0], masses[masses > 0])


def _natural_bounds(x: np.ndarray, given: Any) -> tuple[float, float]:
    low, high = x.min(), x.max()
    upper = 0 if high <= 0 else 1 if low >= 0 and 0.9 < high <= 1 else math.inf
    found = [0 if low >= 0 else -math.inf, upper]
    if given is not None:
        if (
            not isinstance(given, Sequence | np.ndarray)
            or isinstance(given, str)
            or len(given) != 2
        ):
            raise ValueError(
                f"{argument('bounds')} must be a least and a largest value, not {given!r}"
            )
        found = [
            natural if end is None else float(end)
            for natural, end in zip(found, given, strict=True)
        ]
    if not (found[0] <= low and high <= found[1]):
        raise ValueError(
            f"the values run from {low:g} to {high:g}, beyond the bounds "
            f"{found[0]:g} and {found[1]:g}"
        )
    return found[0], found[1]


def _threshold(given: Any, x: np.ndarray, sign: int) -> float:
    """By default a tenth of the values pass it, or n^(2/3) of them if that is fewer."""
    if given is None:
        count = max(MIN_EXCESSES, int(min(len(x) / 10, len(x) ** (2 / 3))))
        return sign * np.sort(sign * x)[max(len(x) - count - 1, len(x) // 2)]
    try:
        percent = isinstance(given, str) and given.endswith("%")
        value = np.quantile(x, float(given[:-1]) / 100, method="inverted_cdf") if percent else given
        if math.isfinite(value := float(value)):
            return value
    except (TypeError, ValueError):
        pass
    raise ValueError(f"a threshold must be a number, or a level such as '95%', not {given!r}")


def _tail(
    body: Margin, x: np.ndarray, codes: np.ndarray, sign: int, bound: float, given: Any
) -> Tail | str:
    """The tail, or why there is none. A value on the bound, such as a zero, needs no reason."""
    threshold = _threshold(given, x, sign)
    excesses, outermost = sign * (x - threshold), sign * np.max(sign * x)
    beyond = excesses > 0
    seen = (codes != sign)[beyond]
    if outermost == bound:
        if given is not None:
            raise ValueError(
                f"a threshold was given for a tail whose values reach the bound {bound:g}"
            )
        return ""
    if seen.sum() < MIN_EXCESSES or len(np.unique(excesses[beyond])) < MIN_EXCESSES / 2:
        reason = f"fewer than {MIN_EXCESSES} values, or too few distinct ones, pass {threshold:g}"
        if given is not None:
            raise ValueError(reason)
        return reason
    share = body.counts[sign * (body.values - threshold) > 0].sum() / body.counts.sum()
    shape, scale = fit_excesses(excesses[beyond], seen, sign * (bound - threshold))
    return Tail(float(threshold), float(share), shape, float(scale))


def _with_tails(
    body: Margin, x: np.ndarray, codes: np.ndarray, wishes: Wishes
) -> tuple[Margin, list[str]]:
    ends = zip(
        _SIGNS.items(),
        _natural_bounds(x, wishes.bounds),
        (wishes.lower_threshold, wishes.threshold),
        strict=True,
    )
    tails = {side: _tail(body, x, codes, sign, bound, given) for (side, sign), bound, given in ends}
    notes = [
        f"its {side} tail stays as observed: {why}"
        for side, why in tails.items()
        if why and isinstance(why, str)
    ]
    lower, upper = (tail if isinstance(tail, Tail) else None for tail in tails.values())
    return TailMargin(body.values, body.counts, lower, upper), notes


def _likeliest(law: Any, x: np.ndarray, codes: np.ndarray, held: dict[str, float]) -> Any:
    """SciPy's search is local, so it gets a second start on the scale of the data."""
    from scipy import stats  # Slow to import.

    seen, below, above = (x[codes == code] for code in (0, -1, 1))
    data = stats.CensoredData(seen, left=below, right=above) if codes.any() else x
    found, size = [], np.median(np.abs(x - np.median(x))) or x.std()
    for start in ({}, {"scale": size} | ({} if held else {"loc": np.median(x)})):
        with contextlib.suppress(RuntimeError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            at = law(*law.fit(data, **start, **held))
            loglik = at.logpdf(seen).sum() + at.logcdf(below).sum() + at.logsf(above).sum()
            found += [(loglik, at.args)] * bool(np.isfinite(loglik))
    if not found:
        raise ValueError(f"no {law.name} law was found that allows all the values")
    return max(found)[1]


def _with_law(
    body: Margin, x: np.ndarray, codes: np.ndarray, name: str
) -> tuple[Margin, list[str]]:
    law = law_named(name)
    # A law of positive values starts at 0, if the data allow it.
    anchored = law.a == 0 and x.min() >= 0
    kept = x > 0 if anchored else np.ones(len(x), bool)
    held = {"floc": 0.0} | ({"fscale": 1.0} if law.b == 1 and x.max() < 1 else {})
    found = tuple(map(float, _likeliest(law, x[kept], codes[kept], held if anchored else {})))
    margin = LawMargin(body.values, body.counts, name, found, float(np.mean(~kept)))
    return margin, _misfit(margin, int(np.sum(codes == 0)))


def _misfit(margin: LawMargin, rows: int) -> list[str]:
    """Whether the law's cdf passes outside the data's steps, clearly and by much."""
    ends = np.cumsum(np.append(0, margin.counts)) / margin.counts.sum()
    cdf = margin.zeros + (1 - margin.zeros) * law_named(margin.law).cdf(
        margin.values, *margin.parameters
    )
    gap = np.maximum(ends[:-1] - cdf, cdf - ends[1:]).max()
    return [f"{margin.law} misses its cdf by up to {gap:.2f}"] * bool(
        gap > max(0.05, 1.4 / math.sqrt(rows))
    )


def _given_law(body: Margin, frozen: Any) -> Margin:
    try:
        law = law_named(frozen.dist.name)
    except AttributeError:
        kinds = "'empirical', 'tails', or a law of scipy.stats or its name"
        raise ValueError(f"a margin must be {kinds}, not {reprlib.repr(frozen)}") from None
    names = [*(law.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return LawMargin(
        body.values, body.counts, law.name, tuple(float(values[name]) for name in names)
    )


def _fit(column: np.ndarray, codes: np.ndarray, wishes: Wishes) -> tuple[Margin, list[str]]:
    x, codes = column[column == column], codes[column == column]
    body = _observed(x, codes > 0)
    if wishes.margins is None or wishes.margins == "empirical":
        return body, []
    if not isinstance(wishes.margins, str):
        return _given_law(body, wishes.margins), []
    if wishes.margins == "tails":
        return _with_tails(body, x, codes, wishes)
    return _with_law(body, x, codes, wishes.margins)


def _without_mean(margin: Margin) -> Iterator[str]:
    for side in _SIGNS:
        if (shape := margin.tail_shape(side)) >= 1:
            yield (
                f"its {side} tail has the shape {shape:.2f}, and so no finite "
                "mean or expected shortfall"
            )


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
            margin, notes = _fit(table[:, j], codes[:, j], wishes)
        except ValueError as error:
            raise ValueError(f"in the column {name!r}, {error}") from None
        margins.append(margin)
        notes += _without_mean(margin)
        findings += [Finding("margin", (name,), f"the column {name!r}: {note}") for note in notes]
    return columns, margins, findings
