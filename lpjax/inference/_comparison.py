"""Fit several families to one table, and put the fits in order."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from lpjax._base.checks import as_count, as_real
from lpjax._base.messages import argument, option
from lpjax.families import FAMILIES
from lpjax.inference._comparison_result import (
    Bootstrap,
    Comparison,
    FamilyFit,
    flip_as_text,
)
from lpjax.inference._data import as_numbers, column_names
from lpjax.inference._data_checks import check_data
from lpjax.inference._family_fits import Plan, Rotation, fit_families, rotations_to_try
from lpjax.inference._findings import Finding, Label, columns_named, doubts_of_fit, warn_of
from lpjax.inference._goodness import MAX_ROWS as MAX_TEST_ROWS
from lpjax.inference._grouping import opposed_columns
from lpjax.inference._joint_extremes import large_together
from lpjax.inference._ranks import codes_of, pseudo_observations
from lpjax.inference._student import fit_student
from lpjax.norms._polynomials import MAX_DIM

Structure = Literal["flat", "auto"]

_PILE_ROWS, _PILE_SHARE = 5, 0.01
_LEAST_ABOVE = 10
REPLICATES = 200
MAX_REPLICATES = 100_000
_METHODS = ("likelihood", "pairwise", "tau")  # In order of preference.


class Ranked(NamedTuple):
    """A table that has passed the checks: the ranks of its complete rows."""

    view: Rotation
    columns: tuple[Label, ...]
    rows_dropped: int
    findings: list[Finding]
    above: float | None = None

    def beyond(self, level: float | None) -> "Ranked":
        """With each value below this level of its column known only to lie below it."""
        if level is None:
            return self
        (u, codes, _), rows = self.view, len(self.view.u)
        if not 0 < level <= (highest := 1 - _LEAST_ABOVE / rows):
            raise ValueError(
                f"{argument('above')} must lie between 0 and {highest:.4g}, which leaves "
                f"{_LEAST_ABOVE} of the {rows:,} rows, such as 0.9, not {level:.12g}"
            )
        hidden = (u < level) & (codes <= 0)
        view = Rotation(np.where(hidden, level, u), np.where(hidden, -1, codes).astype(codes.dtype))
        return self._replace(view=view, above=level)


def _piles_of_zeros(values: np.ndarray) -> np.ndarray:
    """Codes for the zeros of each column that has many, and no value on one side of them."""
    zeros = values == 0
    piled = zeros.sum(axis=0) >= np.maximum(
        _PILE_ROWS, _PILE_SHARE * np.sum(values == values, axis=0)
    )
    return zeros * piled * ((values < 0).any(axis=0) * 1 - (values > 0).any(axis=0))


def check_and_rank(data: Any, censored: Any = None, structure: Structure = "flat") -> Ranked:
    values, names = np.asarray(as_numbers("data", data)), column_names(data)
    if values.ndim != 2:
        raise ValueError(f"data has the shape {values.shape}, not (rows, columns)")
    codes, notes = codes_of(data, censored, values.shape), []
    labels = tuple(names or range(values.shape[1]))
    if structure == "auto" and (piles := np.where(codes, 0, _piles_of_zeros(values))).any():
        piled = {labels[j]: f"{n:,} rows" for j, n in enumerate(np.abs(piles).sum(axis=0)) if n}
        message = (
            f"the zeros in {columns_named(list(piled), list(piled.values()))} count as censored"
        )
        codes, notes = codes + piles, [Finding("censored", tuple(piled), message)]
    findings, complete = check_data(values, names, codes), ~np.isnan(values).any(axis=1)
    u = pseudo_observations(values[complete], codes[complete] if codes.any() else None)
    return Ranked(
        Rotation(np.asarray(u), codes[complete]), labels, len(values) - len(u), notes + findings
    )


def _place(fit: FamilyFit) -> tuple[bool, int, float]:
    aic = math.inf if math.isnan(fit.aic) else float(fit.aic)
    return not fit.converged, _METHODS.index(fit.method), aic


def _doubts(fits: Sequence[FamilyFit], ranked: Ranked, structure: Structure) -> Iterator[Finding]:
    best = fits[0]
    if not best.converged:
        yield Finding("not converged", (), "no fit converged, so none of them is an estimate")
        return
    (u, codes, _), by_tau = ranked.view, best.method == "tau"
    if not codes.any():  # Censoring biases the taus of the data.
        found = doubts_of_fit(u, np.ones(len(u)), ranked.columns, best.tau, best.bounded, by_tau)
        yield from (one for one in found if structure == "flat" or one.kind != "unequal taus")
    if best.bounded:
        yield Finding("bound", (), f"the best fit has {' and '.join(best.bounded)} on a bound")
    if by_tau and sum(bool(fit.converged) for fit in fits) > 1:
        message = f"fits by tau cannot be ranked: {best.family} is only the first"
        yield Finding("unranked", (), message)
    if best.gof is not None and (pvalue := float(best.gof.pvalue)) < 0.05:
        yield Finding("rejected", (), f"the test rejects the best fit at 5% (p-value {pvalue:.3g})")


def _plan(
    ranked: Ranked, structure: Structure, p: float | None, test: Bootstrap | None
) -> tuple[Plan, list[str]]:
    """The plan, and a line for each rotation that it leaves out."""
    plain, dim = ranked.view, len(ranked.columns)
    if structure == "flat":
        return Plan([plain], p, False, test), []
    if dim > MAX_DIM:
        raise ValueError(
            f"{option('structure', 'auto', 'auto')} takes up to {MAX_DIM} columns, not {dim}"
        )
    if ranked.above is not None:  # Flipped, nearly every value would be costly.
        return Plan([plain], p, p is None and dim > 2, test), []
    opposed, skipped = opposed_columns(plain.u), []
    if opposed and (pair := large_together(plain.u, plain.codes, opposed)):
        # A flip would suit the ordinary rows, and take away the joint extremes.
        one, other = (ranked.columns[column] for column in pair)
        skipped.append(
            f"{one!r} moves against the other columns, but was not flipped, because it is extreme "
            f"together with {other!r}. Clayton with a negative theta can do both"
        )
        opposed = ()
    first, *others = rotations_to_try(plain, opposed)
    skipped += [
        f"flipping {flip_as_text(other.flip, dim)} was not tried: too many censored "
        "values would lie on the costly side"
        for other in others
        if not other.is_affordable
    ]
    rotations = [first, *(other for other in others if other.is_affordable)]
    return Plan(rotations, p, p is None and dim > 2, test), skipped


def compare_ranked(
    ranked: Ranked,
    names: Sequence[str],
    structure: Structure,
    p: float | None,
    test: Bootstrap | None,
    progress: Callable[[int, int], object],
) -> Comparison:
    """The slow half of `compare`, which starts once the user has heard of the data's faults."""
    (plan, skipped), yardstick = _plan(ranked, structure, p, test), None
    fits, failures = fit_families(names, plan, progress)
    if not fits:
        raise ValueError("; ".join(failures))
    if structure == "auto":
        try:
            yardstick = fit_student(*ranked.view[:2])
        except ValueError as error:
            failures.append(f"Student's t was not fitted: {error}")
    fits.sort(key=_place)
    named = tuple(name for name in ranked.columns if isinstance(name, str)) or None
    return Comparison(
        fits=tuple(dataclasses.replace(fit, columns=named) for fit in fits),
        failures=(*skipped, *failures),
        findings=(*ranked.findings, *_doubts(fits, ranked, structure)),
        columns=ranked.columns,
        rows=len(ranked.view.u),
        rows_dropped=ranked.rows_dropped,
        bootstrap=test,
        yardstick=yardstick,
        censored=int(np.count_nonzero(ranked.view.codes)),
        above=ranked.above,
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
    structure: Structure = "flat",
    *,
    censored: Any = None,
    p: float | None = None,
    above: float | None = None,
    gof: bool = False,
    replicates: int = REPLICATES,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    warn: bool = True,
) -> Comparison:
    """Fit families to the ranks of a table, and return the fits with the best first.

    Converged fits come first: those by full likelihood in order of AIC, then those by pairwise
    likelihood, then those by Kendall's tau. A table that `check_data` refuses raises `ValueError`,
    as does one to which none of the families can be fitted. The fits use JAX's current precision.

    Beyond the warnings of `fit` and the findings of `check_data`, it says when the best fit lies on
    a bound, is rejected by the test at 5%, or is only the first of several fits by tau.

    `structure="auto"` takes up to 500 columns, and adds these to the flat fits:

    - Flips. A group of columns whose tau with the rest is three standard errors below 0 is flipped.
      Each family is tried with that group flipped, and with all the other columns flipped. Clayton,
      which can be negative by itself, also gets a tree with no flips. A group is not flipped if
      one of its columns clearly shares a tail with another column.
    - A tree from `find_tree` for each family of generators, unless all its nests merge or `p` is
      held. Families without a full likelihood are then left out. The standard errors and the AIC
      take the tree as given.
    - Censored zeros. Zeros at one end of a column count as censored if they are at least 5 rows
      and 1% of it.
    - An approximate fit of Student's t as a yardstick, which is never the best. With censoring it
      takes up to 6 columns.

    Args:
        data: A concrete table on its own scale: an array, a frame or the result of `read_table`.
            Rows with a missing value are left out.
        families: Names from `lpjax.families.FAMILIES`; by default all.
        structure: "flat", in which every pair of columns has the same law, or "auto".
        censored: A code for each value, as for `fit`; by default those of a `Table`.
        p: Hold the power at this value. By default it is fitted, and a family with a `theta` is
            fitted a second time with p = 1.
        above: A level such as 0.9, to fit the joint upper tail alone. A value below that quantile
            of its column then counts as censored there, and no flips are tried.
        gof: Whether to run `goodness_of_fit` on each converged fit.
        replicates: The bootstrap samples of that test.
        seed: The seed of their key.
        progress: Called as `progress(done, total)` after each family, and each search for a tree.
        warn: Whether to issue a `FitWarning` for each of the findings, dropped rows apart.

    Examples:
        >>> import jax, lpjax
        >>> data = lpjax.GumbelCopula(2.0, 2).sample(jax.random.key(0), 300) ** 3
        >>> fits = lpjax.compare(data, ["gumbel"])
        >>> fits[0].family, round(float(fits[0].copula.p))
        ('gumbel', 2)
    """
    names = family_names(families)
    if structure not in get_args(Structure):
        raise ValueError(f"structure = {structure!r} must be 'flat' or 'auto'")
    if p is not None and as_real("p", p).ndim:
        raise ValueError(f"p = {p!r} must be one number")
    test = Bootstrap(
        as_count("replicates", replicates, 1, MAX_REPLICATES), as_count("seed", seed, 0, 2**63 - 1)
    )
    ranked = check_and_rank(data, censored, structure).beyond(above)
    if gof:
        as_count("the number of rows in a test of fit", len(ranked.view.u), 3, MAX_TEST_ROWS)
    if warn:
        warn_of(finding for finding in ranked.findings if finding.kind != "gaps")
    report = progress or (lambda done, total: None)
    result = compare_ranked(ranked, names, structure, p, test if gof else None, report)
    if warn:
        warn_of(result.findings[len(ranked.findings) :])
    return result
