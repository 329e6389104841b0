"""Fit several families to one table, and put the fits in order."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from lpjax._base.checks import as_count, as_real
from lpjax.families import FAMILIES
from lpjax.inference._comparison_result import Bootstrap, Comparison, FamilyFit
from lpjax.inference._conversion import as_numbers, column_names
from lpjax.inference._family_fits import fit_families
from lpjax.inference._findings import Finding, Label, warn_of
from lpjax.inference._goodness import MAX_ROWS as MAX_TEST_ROWS
from lpjax.inference._model_checks import doubts_of_fit
from lpjax.inference._ranks import pseudo_observations
from lpjax.inference._table_checks import check_data

REPLICATES = 200
MAX_REPLICATES = 100_000
_METHODS = ("likelihood", "pairwise", "tau")  # In order of preference.


class Ranked(NamedTuple):
    """A table that has passed the checks: the ranks of its rows without a gap."""

    u: np.ndarray
    columns: tuple[Label, ...]
    rows_dropped: int
    findings: list[Finding]


def check_and_rank(data: Any) -> Ranked:
    values, names = np.asarray(as_numbers("data", data)), column_names(data)
    if values.ndim != 2:
        raise ValueError(f"data has the shape {values.shape}, not (rows, columns)")
    findings = check_data(values, names)
    u = np.asarray(pseudo_observations(values[~np.isnan(values).any(axis=1)]))
    return Ranked(u, tuple(names or range(u.shape[1])), len(values) - len(u), findings)


def _place(fit: FamilyFit) -> tuple[bool, int, float]:
    aic = math.inf if math.isnan(fit.aic) else float(fit.aic)
    return not fit.converged, _METHODS.index(fit.method), aic


def _doubts(fits: Sequence[FamilyFit], ranked: Ranked) -> Iterator[Finding]:
    best = fits[0]
    if not best.converged:
        yield Finding("not converged", (), "no fit converged, so none of them is an estimate")
        return
    by_tau, weights = best.method == "tau", np.ones(len(ranked.u))
    yield from doubts_of_fit(ranked.u, weights, ranked.columns, best.tau, best.bounded, by_tau)
    if best.bounded:
        yield Finding("bound", (), f"the best fit has {' and '.join(best.bounded)} on a bound")
    if by_tau and sum(bool(fit.converged) for fit in fits) > 1:
        message = f"fits by tau cannot be ranked: {best.family} is only the first"
        yield Finding("unranked", (), message)
    if best.gof is not None and (pvalue := float(best.gof.pvalue)) < 0.05:
        yield Finding("rejected", (), f"the test rejects the best fit at 5% (p-value {pvalue:.3g})")


def compare_ranked(
    ranked: Ranked,
    names: Sequence[str],
    p: float | None,
    test: Bootstrap | None,
    progress: Callable[[int, int], object],
) -> Comparison:
    """The slow half of `compare`, which starts once the user has heard of the data's faults."""
    fits, failures = fit_families(names, ranked.u, p, test, progress)
    if not fits:
        raise ValueError("; ".join(failures))
    fits.sort(key=_place)
    return Comparison(
        fits=tuple(fits),
        failures=tuple(failures),
        findings=(*ranked.findings, *_doubts(fits, ranked)),
        columns=ranked.columns,
        rows=len(ranked.u),
        rows_dropped=ranked.rows_dropped,
        bootstrap=test,
    )


def family_names(families: str | Iterable[str] | None, option: str = "families") -> list[str]:
    """Each name once, or all of them for None. A refusal calls the argument `option`."""
    given = FAMILIES if families is None else [families] if isinstance(families, str) else families
    names = list(given)
    for name in names or [names]:
        if not isinstance(name, str) or name not in FAMILIES:
            raise ValueError(f"{option} takes {', '.join(FAMILIES)}, not {name!r}")
    return list(dict.fromkeys(names))


def compare(
    data: Any,
    families: str | Iterable[str] | None = None,
    structure: Literal["flat"] = "flat",
    *,
    p: float | None = None,
    gof: bool = False,
    replicates: int = REPLICATES,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    warn: bool = True,
) -> Comparison:
    """Fit families to the ranks of a table, and return the fits with the best first.

    Converged fits come first: those by full likelihood in order of AIC, then those by pairwise
    likelihood, then those by Kendall's tau. A table that `check_data` refuses raises `ValueError`,
    as does one to which none of the families can be fitted.

    Args:
        data: A concrete table on its own scale: an array, a frame or the result of `read_table`.
            Rows with a gap are left out.
        families: Names from `lpjax.families.FAMILIES`; by default all.
        structure: "flat", in which every pair of columns has the same law.
        p: Hold the power at this value. By default it is fitted, and a family with a `theta` is
            fitted a second time with p = 1.
        gof: Whether to run `goodness_of_fit` on each converged fit.
        replicates: The bootstrap samples of that test.
        seed: The seed of their key.
        progress: Called as `progress(done, total)` after each family.
        warn: Whether to issue a `FitWarning` for each of the findings, dropped rows apart.

    >>> import jax, lpjax
    >>> data = lpjax.GumbelCopula(2.0, 2).sample(jax.random.key(0), 300) ** 3
    >>> fits = lpjax.compare(data, ["gumbel"])
    >>> fits[0].family, round(float(fits[0].copula.p))
    ('gumbel', 2)
    """
    names = family_names(families)
    if structure != "flat":
        raise ValueError(f"structure = {structure!r} must be 'flat'")
    if p is not None and as_real("p", p).ndim:
        raise ValueError(f"p = {p!r} must be one number")
    test = Bootstrap(
        as_count("replicates", replicates, 1, MAX_REPLICATES), as_count("seed", seed, 0, 2**63 - 1)
    )
    ranked = check_and_rank(data)
    if gof:
        as_count("the number of rows in a test of fit", len(ranked.u), 3, MAX_TEST_ROWS)
    if warn:
        warn_of(finding for finding in ranked.findings if finding.kind != "gaps")
    report = progress or (lambda done, total: None)
    result = compare_ranked(ranked, names, p, test if gof else None, report)
    if warn:
        warn_of(result.findings[len(ranked.findings) :])
    return result
