"""Fit several families to one table, and put the fits in order."""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

import lpjax
from lpjax.cli._terminal import status_line
from lpjax.copulas import Copula
from lpjax.families import FAMILIES

METHODS = ("likelihood", "pairwise", "tau")  # In order of preference.
# Compiling takes most of the time and releases the interpreter's lock. Tracing holds it.
THREADS = 2


class Bootstrap(NamedTuple):
    """The settings of the goodness-of-fit test."""

    replicates: int
    seed: int


class Candidate(NamedTuple):
    """One fit as plain numbers. NaN is a figure that does not apply."""

    family: str
    copula: Copula
    method: str
    converged: bool
    held: list[str]
    at_bound: list[str]
    stderr: dict[str, float]
    loglik: float
    aic: float
    bic: float
    tau: float
    tail_dependence: tuple[float, float]
    gof: dict[str, float] | None = None

    def summary(self) -> dict[str, Any]:
        return {k: v for k, v in self._asdict().items() if k not in ("family", "copula")}


class Outcome(NamedTuple):
    """The fits, and a line for each thing that could not be done."""

    candidates: list[Candidate]
    failures: list[str]


def _fit(name: str, u: np.ndarray, p: float | None) -> Candidate:
    start = FAMILIES[name].start(u.shape[1])
    if p is not None:
        start = start.with_p(jax.device_put(np.asarray(p, start.p.dtype)))
        start.check()
    fixed = () if p is None else ("p",)
    fit = lpjax.fit(start, u, fixed=fixed, warn=False)  # The command checks the best fit alone.
    by_tau, own = fit.method == "tau", FAMILIES[name].parameter_names
    if by_tau and fixed and not own:
        raise ValueError("it has no likelihood, and no other parameter to fit")
    converged = bool(fit.converged) and (by_tau or math.isfinite(fit.aic))
    try:
        tau, (lower, upper) = fit.copula.tau(), fit.copula.tail_dependence()
    except ValueError:  # A search that fails can end outside the range.
        converged, tau, lower, upper = False, math.nan, math.nan, math.nan
    return Candidate(
        family=name,
        copula=fit.copula,
        method=fit.method,
        converged=converged,
        held=list(own if by_tau and not fixed else fixed),
        at_bound=[k for k, v in lpjax.parameters(fit.at_bound).items() if v and k not in fixed],
        stderr={k: float(v) for k, v in lpjax.parameters(fit.stderr).items()},
        loglik=float(fit.loglik),
        aic=float(fit.aic),
        bic=float(fit.bic),
        tau=float(tau),
        tail_dependence=(float(lower), float(upper)),
    )


def _tested(candidate: Candidate, u: np.ndarray, test: Bootstrap) -> Candidate:
    statistic, pvalue = lpjax.goodness_of_fit(
        jax.random.key(test.seed),
        candidate.copula,
        u,
        replicates=test.replicates,
        fixed=("p",) if "p" in candidate.held else (),
        warn=False,
    )
    result = {"statistic": float(statistic), "pvalue": float(pvalue)}
    return candidate._replace(gof=result | test._asdict())


def _fit_family(name: str, u: np.ndarray, p: float | None, test: Bootstrap | None) -> Outcome:
    """Both variants of a family run in one thread, because they share their compiled code."""
    outcome = Outcome([], [])
    with_plain = p is None and "theta" in FAMILIES[name].parameter_names
    with jax.enable_x64(True):  # The setting belongs to the thread.
        for power in (None, 1.0) if with_plain else (p,):
            label = name if power is None else f"{name} with p = {power:g}"
            try:
                candidate = _fit(name, u, power)
            except ValueError as error:
                outcome.failures.append(f"{label} was not fitted: {error}")
                continue
            if test is not None and candidate.converged:
                try:
                    candidate = _tested(candidate, u, test)
                except (RuntimeError, ValueError) as error:
                    outcome.failures.append(f"{label} was not tested: {error}")
            outcome.candidates.append(candidate)
    return outcome


def _place(candidate: Candidate) -> tuple[int, bool, float]:
    aic = math.inf if math.isnan(candidate.aic) else candidate.aic
    return METHODS.index(candidate.method), not candidate.converged, aic


def fit_families(
    names: Sequence[str], u: np.ndarray, p: float | None, test: Bootstrap | None
) -> Outcome:
    """The fits by method, and within a method by AIC, with those that did not converge last."""
    pool = ThreadPoolExecutor(THREADS)
    try:
        with status_line(sys.stderr) as show:
            jobs = [pool.submit(_fit_family, name, u, p, test) for name in names]
            work = "fitted" if test is None else "fitted and tested"
            show(f"0 of {len(jobs)} families {work}")
            for done, job in enumerate(as_completed(jobs), 1):
                job.result()
                show(f"{done} of {len(jobs)} families {work}")
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for a fit.
    outcomes = [job.result() for job in jobs]
    return Outcome(
        sorted((c for outcome in outcomes for c in outcome.candidates), key=_place),
        [failure for outcome in outcomes for failure in outcome.failures],
    )
