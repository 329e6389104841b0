"""The table that `lpjax fit` prints."""

import math
from collections.abc import Sequence

from lpjax.inference._comparison import Candidate
from lpjax.scenarios._model import describe

_HEADINGS = {
    "likelihood": "Full likelihood, ranked by AIC",
    "pairwise": "Pairwise likelihood, ranked by its own AIC, which compares with no other group",
    "tau": "Matched to Kendall's tau: no likelihood, so not ranked",
}
_HEADER = ("", "family", "parameter (s.e.)", "p (s.e.)", "tau", "lower", "upper")
_CRITERIA = ("loglik", "AIC", "BIC")
_TEXT_COLUMNS = 4


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _estimate(candidate: Candidate, name: str, value: float) -> str:
    if name in candidate.held:
        return f"{value:.10g} (held)"
    return f"{value:#.4g} ({_number(candidate.stderr[name], '#.2g')})"


def _cells(candidate: Candidate, best: bool, tested: bool) -> list[str]:
    parameters = describe(candidate.copula)[1]
    p = parameters.pop("p")
    marks = [f"{name} on a bound" for name in candidate.at_bound]
    if not candidate.converged:
        marks.append("did not converge")
    return [
        "*" if best else "",
        candidate.family,
        ", ".join(f"{k} {_estimate(candidate, k, v)}" for k, v in parameters.items()),
        _estimate(candidate, "p", p),
        *(_number(value, "z.3f") for value in (candidate.tau, *candidate.tail_dependence)),
        *(_number(value, "z.1f") for value in (candidate.loglik, candidate.aic, candidate.bic)),
        *([_number(candidate.gof["pvalue"], ".3g") if candidate.gof else "-"] if tested else []),
        ", ".join(marks),
    ]


def format_table(candidates: Sequence[Candidate], best: Candidate | None) -> list[str]:
    """The lines of one group for each method. The candidates come in order."""
    tested = any(candidate.gof for candidate in candidates)
    header = [*_HEADER, *_CRITERIA, *(["p-value"] if tested else []), ""]
    rows = [_cells(candidate, candidate is best, tested) for candidate in candidates]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if index < _TEXT_COLUMNS else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(cells[:-1], widths, strict=False))
        )
        return "  ".join([*padded, cells[-1]]).rstrip()

    lines: list[str] = []
    method = None
    for candidate, row in zip(candidates, rows, strict=True):
        if candidate.method != method:
            method = candidate.method
            lines += ["", _HEADINGS[method], line(header)]
        lines.append(line(row))
    return lines
