"""The fits of several families to one table, and their table as text."""

import dataclasses
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast, overload

import jax
import numpy as np

from lpjax._base.frozen import parameters, static
from lpjax._base.messages import printable
from lpjax._base.nest import Nest, columns_as_text
from lpjax.copulas import Copula
from lpjax.families import describe
from lpjax.inference._findings import Finding, Label
from lpjax.inference._fitting import Fit
from lpjax.inference._goodness import GoodnessOfFit
from lpjax.inference._student import Yardstick

_HEADINGS = {
    "likelihood": "Full likelihood, ranked by AIC",
    "pairwise": "Pairwise likelihood, ranked by its own AIC, which compares with no other group",
    "tau": "Matched to Kendall's tau: no likelihood, so not ranked",
}
_HEADER = ("", "family", "parameter (s.e.)", "p (s.e.)", "tau", "lower", "upper")
_CRITERIA = ("loglik", "AIC", "BIC")
_TEXT_COLUMNS = 4
_NAMES_SHOWN = 8


def flip_as_text(flip: tuple[int, ...], dim: int) -> str:
    return "all" if len(flip) == dim else columns_as_text(list(flip))


class Bootstrap(NamedTuple):
    """The settings of the test of fit."""

    replicates: int
    seed: int


class FamilyFit(Fit):
    """A `Fit` of a named family, with the figures of its row in a comparison."""

    tau: Any
    tail_dependence: tuple[Any, Any]
    """Lower, then upper. These and `tau` are NaN if the search ended outside the range."""
    gof: GoodnessOfFit | None
    """The test of fit, if it was asked for and could be run."""
    family: str = static()
    held: tuple[str, ...] = static()
    """The parameters that were not estimated."""

    @property
    def bounded(self) -> list[str]:
        """The estimated parameters that lie at an end of their range."""
        flags = parameters(self.at_bound).items()
        return [name for name, flag in flags if np.any(flag) and name not in self.held]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Sequence[FamilyFit]):
    """The result of `compare`: a sequence of fits, the best first, which prints as a table."""

    fits: tuple[FamilyFit, ...]
    failures: tuple[str, ...]
    """A line for each fit or test that could not be done."""
    findings: tuple[Finding, ...]
    """The reasons to doubt the data, and then the best fit."""
    columns: tuple[Label, ...]
    """The names of the columns, or their positions from 0."""
    rows: int
    """The number of complete rows, which the fits use."""
    rows_dropped: int
    """The number of rows with a missing value."""
    bootstrap: Bootstrap | None
    yardstick: Yardstick | None = None
    """Student's t on the same ranks, with `structure="auto"`. It is never the best."""
    censored: int = 0
    """The number of values that the fits took as censored."""
    above: float | None = None
    """The level below which all values were among those, if one was given."""

    @property
    def best(self) -> FamilyFit | None:
        """The first fit, or None if no fit converged."""
        return self.fits[0] if self.fits[0].converged else None

    def summary(self) -> dict[str, Any]:
        """The first fit in plain numbers: the record that a model file keeps under `fit`."""
        first, gof = self.fits[0], None
        if first.gof is not None and self.bootstrap is not None:
            gof = {name: float(value) for name, value in first.gof._asdict().items()}
            gof |= self.bootstrap._asdict()
        return (
            fit_record(first)
            | {
                "rows": self.rows,
                "rows_dropped": self.rows_dropped,
                "held": list(first.held),
                "at_bound": first.bounded,
                "tau": _plain(first.tau),
                "tail_dependence": [_plain(value) for value in first.tail_dependence],
                "gof": gof,
            }
            | {name: value for name in ("censored", "above") if (value := getattr(self, name))}
        )

    @overload
    def __getitem__(self, index: int) -> FamilyFit: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[FamilyFit, ...]: ...
    def __getitem__(self, index: int | slice) -> FamilyFit | tuple[FamilyFit, ...]:
        return self.fits[index]

    def __len__(self) -> int:
        return len(self.fits)

    def __repr__(self) -> str:
        return format_comparison(self)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


def fit_record(fit: Fit) -> dict[str, Any]:
    """The part of a model's record that any fit has."""
    return {
        "rows": _plain(fit.rows),
        "method": fit.method,
        "converged": bool(fit.converged),
        "at_bound": [name for name, flag in parameters(fit.at_bound).items() if np.any(flag)],
        "stderr": {name: _plain(value) for name, value in parameters(fit.stderr).items()},
        **{name: _plain(getattr(fit, name)) for name in ("loglik", "aic", "bic")},
    }


def title_of(copula: Copula) -> str:
    """As in "clayton, theta = 2, p = 1.5"."""
    inner, flip = copula.unflipped()
    family, values = describe(inner)
    parts = [f"{name} = {v:.4g}" for name, v in values.items() if not isinstance(v, str)]
    nests = [f"{count} nests"] if (count := _nest_count(inner)) else []
    flips = [f"flip {textwrap.shorten(flip_as_text(flip, copula.dim), 30, placeholder=' ...')}"]
    return ", ".join([family, *parts, *nests, *flips * bool(flip)])


def _nest_count(copula: Copula) -> int:
    return len(jax.tree.leaves(getattr(copula, "tree", ())))


def _number(value: Any, form: str) -> str:
    """A matrix shows as the mean of its pairs, or of their sizes if their signs differ."""
    array = np.asarray(value, np.float64)
    pairs = array[np.triu_indices(len(array), 1)] if array.ndim else array
    number = float(np.mean(np.abs(pairs) if pairs.max() > 0 else pairs))
    return "-" if math.isnan(number) else format(number, form)


def _estimate(fit: FamilyFit, name: str, value: float) -> str:
    if name in fit.held:
        return f"{value:.10g} (held)"
    return f"{value:#.4g} ({_number(parameters(fit.stderr)[name], '#.2g')})"


def _cells(fit: FamilyFit, best: bool, tested: bool) -> list[str]:
    inner, flip = fit.copula.unflipped()
    values = {name: v for name, v in describe(inner)[1].items() if not isinstance(v, str)}
    estimates = {name: _estimate(fit, name, value) for name, value in values.items()}
    if count := _nest_count(inner):
        powers = jax.tree.leaves(inner.tree)
        estimates["p"] = f"{count} nests, {min(powers):#.3g} to {max(powers):#.3g}"
    flipped = textwrap.shorten(flip_as_text(flip, inner.dim), 12, placeholder=" ...")
    marks = [f"{name} on a bound" for name in fit.bounded]
    if not fit.converged:
        marks.append("did not converge")
    return [
        "*" if best else "",
        fit.family + f", flip {flipped}" * bool(flip),
        ", ".join(f"{name} {text}" for name, text in estimates.items() if name != "p"),
        estimates.get("p", ""),
        *(_number(value, "z.3f") for value in (fit.tau, *fit.tail_dependence)),
        *(_number(value, "z.1f") for value in (fit.loglik, fit.aic, fit.bic)),
        *([_number(fit.gof.pvalue, ".3g") if fit.gof else "-"] if tested else []),
        ", ".join(marks),
    ]


def _yardstick_cells(found: Yardstick, tested: bool) -> list[str]:
    figures = (_number(value, "z.1f") for value in (found.loglik, found.aic, found.bic))
    pairs = found.parameters - 1
    sizes = f"{found.degrees:.3g} degrees", f"{pairs:,} correlation{'s' * (pairs > 1)}"
    return ["", "Student's t", *sizes, *"---", *figures, *"-" * tested, "a yardstick only"]


def _nest_lines(nest: Nest, errors: Nest, names: Sequence[str], depth: int) -> Iterator[str]:
    own = ", ".join(names[member] for member in nest.members if isinstance(member, int))
    yield f"{'  ' * depth}p = {nest.p:#.4g} ({_number(errors.p, '#.2g')}){': ' * bool(own)}{own}"
    for inner, inner_errors in zip(nest.nests, errors.nests, strict=True):
        yield from _nest_lines(inner, inner_errors, names, depth + 1)


def _structure_lines(best: FamilyFit, names: Sequence[str]) -> Iterator[str]:
    inner, flip = cast("tuple[Any, tuple[int, ...]]", best.copula.unflipped())
    if 0 < len(flip) < inner.dim:
        yield f"  Flipped: {', '.join(names[column] for column in flip)}"
    if _nest_count(inner):
        yield from _nest_lines(inner.tree, best.stderr.unflipped()[0].tree, names, 1)


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = (
        cell.ljust(width) if index < _TEXT_COLUMNS else cell.rjust(width)
        for index, (cell, width) in enumerate(zip(cells[:-1], widths, strict=False))
    )
    return "  ".join([*padded, cells[-1]]).rstrip()


def format_comparison(fits: Comparison) -> str:
    """One group of rows for each method, since their criteria do not compare."""
    tested = any(fit.gof for fit in fits)
    header = [*_HEADER, *_CRITERIA, *(["p-value"] if tested else []), ""]
    rows = [_cells(fit, fit is fits.best, tested) for fit in fits]
    yardstick = [_yardstick_cells(fits.yardstick, tested)] if fits.yardstick else []
    widths = [max(map(len, column)) for column in zip(header, *rows, *yardstick, strict=True)]

    dim = len(fits.columns)
    names = ", ".join(map(str, fits.columns[:_NAMES_SHOWN])) + ", ..." * (dim > _NAMES_SHOWN)
    lines = [f"{fits.rows:,} rows of {dim:,} columns: {printable(names)}"]
    if fits.censored:
        below = f", with all below the level {fits.above:.12g}" if fits.above else ""
        lines.append(f"Censored: {fits.censored:,} of {fits.rows * dim:,} values{below}")
    for method, heading in _HEADINGS.items():
        if group := [row for fit, row in zip(fits, rows, strict=True) if fit.method == method]:
            group += yardstick * (method == "likelihood")
            lines += ["", heading, *(_line(row, widths) for row in (header, *group))]
    if fits.best is not None:
        lines += ["", f"* Best: {title_of(fits.best.copula)}"]
        lines += _structure_lines(fits.best, [printable(str(name)) for name in fits.columns])
    return "\n".join(lines)
