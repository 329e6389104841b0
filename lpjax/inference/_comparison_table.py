"""A comparison as text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lpjax._base.text import printable
from lpjax.copulas import Copula
from lpjax.copulas._parameters import parameters
from lpjax.families import describe

if TYPE_CHECKING:
    from lpjax.inference._comparison_result import Comparison, FamilyFit

_HEADINGS = {
    "likelihood": "Full likelihood, ranked by AIC",
    "pairwise": "Pairwise likelihood, ranked by its own AIC, which compares with no other group",
    "tau": "Matched to Kendall's tau: no likelihood, so not ranked",
}
_HEADER = ("", "family", "parameter (s.e.)", "p (s.e.)", "tau", "lower", "upper")
_CRITERIA = ("loglik", "AIC", "BIC")
_TEXT_COLUMNS = 4
_NAMES_SHOWN = 8


def title_of(copula: Copula) -> str:
    """As in "clayton, theta = 2, p = 1.5"."""
    family, values = describe(copula)
    texts = {name: v if isinstance(v, str) else f"{v:.4g}" for name, v in values.items()}
    return ", ".join([family, *(f"{name} = {text}" for name, text in texts.items())])


def _number(value: Any, form: str) -> str:
    """A matrix, with a figure for each pair of columns, shows as the mean of the pairs."""
    array = np.asarray(value, np.float64)
    number = float(array[np.triu_indices(len(array), 1)].mean() if array.ndim else array)
    return "-" if math.isnan(number) else format(number, form)


def _estimate(fit: "FamilyFit", name: str, value: float) -> str:
    if name in fit.held:
        return f"{value:.10g} (held)"
    return f"{value:#.4g} ({_number(parameters(fit.stderr)[name], '#.2g')})"


def _cells(fit: "FamilyFit", best: bool, tested: bool) -> list[str]:
    estimates = {name: _estimate(fit, name, v) for name, v in describe(fit.copula)[1].items()}
    marks = [f"{name} on a bound" for name in fit.bounded]
    if not fit.converged:
        marks.append("did not converge")
    return [
        "*" if best else "",
        fit.family,
        ", ".join(f"{name} {text}" for name, text in estimates.items() if name != "p"),
        estimates.get("p", ""),
        *(_number(value, "z.3f") for value in (fit.tau, *fit.tail_dependence)),
        *(_number(value, "z.1f") for value in (fit.loglik, fit.aic, fit.bic)),
        *([_number(fit.gof.pvalue, ".3g") if fit.gof else "-"] if tested else []),
        ", ".join(marks),
    ]


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = (
        cell.ljust(width) if index < _TEXT_COLUMNS else cell.rjust(width)
        for index, (cell, width) in enumerate(zip(cells[:-1], widths, strict=False))
    )
    return "  ".join([*padded, cells[-1]]).rstrip()


def format_comparison(fits: "Comparison") -> str:
    """One group of rows for each method, since their criteria do not compare."""
    tested = any(fit.gof for fit in fits)
    header = [*_HEADER, *_CRITERIA, *(["p-value"] if tested else []), ""]
    rows = [_cells(fit, fit is fits.best, tested) for fit in fits]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    dim = len(fits.columns)
    names = ", ".join(map(str, fits.columns[:_NAMES_SHOWN])) + ", ..." * (dim > _NAMES_SHOWN)
    lines = [f"{fits.rows:,} rows of {dim:,} columns: {printable(names)}"]
    for method, heading in _HEADINGS.items():
        if group := [row for fit, row in zip(fits, rows, strict=True) if fit.method == method]:
            lines += ["", heading, *(_line(row, widths) for row in (header, *group))]
    if fits.best is not None:
        lines += ["", f"* Best: {title_of(fits.best.copula)}"]
    return "\n".join(lines)
