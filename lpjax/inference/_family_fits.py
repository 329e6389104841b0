"""Fit and test named families, a few at a time."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import jax
import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax.copulas._parameters import with_parameters
from lpjax.families import FAMILIES
from lpjax.inference._comparison_result import Bootstrap, FamilyFit
from lpjax.inference._fitting import fit
from lpjax.inference._goodness import goodness_of_fit
from lpjax.inference._likelihood import FITTING_ONCE

# Compiling takes most of the time and releases the interpreter's lock. Tracing holds it.
THREADS = 2
_SMALL_ROWS, _SMALL_DIM = 5000, 4


class Outcome(NamedTuple):
    """The fits, and a line for each thing that could not be done."""

    fits: list[FamilyFit]
    failures: list[str]


def _has_p(name: str, dim: int) -> bool:
    return "p" in FAMILIES[name].ranges(dim)


def _fit(name: str, u: np.ndarray, p: float | None) -> FamilyFit:
    family, dim = FAMILIES[name], u.shape[1]
    start, fixed = family.start(dim), ()
    if p is not None:
        if not _has_p(name, dim):
            raise ValueError("it has no p")
        start, fixed = with_parameters(start, {"p": p}), ("p",)
    found = fit(start, u, fixed=fixed, warn=False)  # Only the best fit is checked.
    by_tau = found.method == "tau"
    if by_tau and fixed and not family.parameter_names:
        raise ValueError("it has no likelihood, and no other parameter to fit")
    converged = bool(found.converged) and (by_tau or math.isfinite(found.aic))
    tau, tails = math.nan, (math.nan, math.nan)
    try:
        with contextlib.suppress(NotApplicableError):  # A kind of copula may have no formula.
            tau = found.copula.tau()
            tails = tuple(found.copula.tail_dependence())
    except ValueError:  # A search that fails can end outside the range.
        converged = False
    # Kendall's tau settles one number, which is p unless that is held.
    held = family.parameter_names if by_tau and not fixed and _has_p(name, dim) else fixed
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    fields |= {"converged": jax.device_put(np.bool_(converged)), "tail_dependence": tails}
    return FamilyFit(**fields, tau=tau, gof=None, family=name, held=held)


def _tested(found: FamilyFit, u: np.ndarray, test: Bootstrap) -> FamilyFit:
    gof = goodness_of_fit(
        jax.random.key(test.seed),
        found.copula,
        u,
        replicates=test.replicates,
        fixed=("p",) if "p" in found.held else (),
        warn=False,
    )
    return dataclasses.replace(found, gof=gof)


def _fit_family(name: str, u: np.ndarray, p: float | None, test: Bootstrap | None) -> Outcome:
    """Both variants of a family run in one thread, because they share their compiled code."""
    outcome = Outcome([], [])
    is_outer_power = "theta" in FAMILIES[name].parameter_names and _has_p(name, u.shape[1])
    for power in (None, 1.0) if p is None and is_outer_power else (p,):
        label = name if power is None else f"{name} with p = {power:g}"
        try:
            found = _fit(name, u, power)
        except ValueError as error:
            outcome.failures.append(f"{label} was not fitted: {error}")
            continue
        if test is not None and found.converged:
            try:
                found = _tested(found, u, test)
            except (RuntimeError, ValueError) as error:
                outcome.failures.append(f"{label} was not tested: {error}")
        outcome.fits.append(found)
    return outcome


def fit_families(
    names: Sequence[str],
    u: np.ndarray,
    p: float | None,
    test: Bootstrap | None,
    progress: Callable[[int, int], object],
) -> Outcome:
    """The fits in the order of `names`. `progress` is called in the caller's thread."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work(name: str) -> Outcome:
        FITTING_ONCE.set(len(u) <= _SMALL_ROWS and u.shape[1] <= _SMALL_DIM)
        with jax.enable_x64(x64), jax.default_device(device):  # Settings belong to a thread.
            return _fit_family(name, u, p, test)

    pool = ThreadPoolExecutor(THREADS)
    try:
        jobs = [pool.submit(work, name) for name in names]
        for done, job in enumerate(as_completed(jobs), 1):
            job.result()
            progress(done, len(jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a fit.
    outcomes = [job.result() for job in jobs]
    return Outcome(
        [found for outcome in outcomes for found in outcome.fits],
        [failure for outcome in outcomes for failure in outcome.failures],
    )
