"""Fit and test named families, in each rotation, a few at a time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from lpjax._backend.compiling import compiled
from lpjax._base.checks import NotApplicableError, Sides, as_dtype
from lpjax._base.frozen import cast
from lpjax.copulas import RotatedCopula
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._parameters import with_parameters
from lpjax.families import FAMILIES
from lpjax.generators import Generator
from lpjax.inference._comparison_result import Bootstrap, FamilyFit
from lpjax.inference._data import own_settings
from lpjax.inference._find_tree import TreeLikelihood, start_from_taus
from lpjax.inference._fitting import Fit, fit, fit_with_sides
from lpjax.inference._goodness import goodness_of_fit
from lpjax.inference._grouping import Linkage, comparisons
from lpjax.inference._problem import Censoring, censoring_of, spans

# Compiling takes most of the time and releases the interpreter's lock. Tracing holds it.
THREADS = 2
# The gain in log-likelihood at which a first look at a rotation stops.
_ROUGH = 0.3
# The largest mean cost of a row. One with k values above their u takes 2^k times as long.
_MOST_COST = 200
_MOST_CORNERS = 200_000


class Rotation(NamedTuple):
    """The ranks and the codes of the complete rows, with the columns in `flip` flipped."""

    u: np.ndarray
    codes: np.ndarray
    flip: tuple[int, ...] = ()

    def flipped(self, flip: tuple[int, ...]) -> "Rotation":
        turned = np.isin(np.arange(self.u.shape[1]), sorted(set(flip) ^ set(self.flip)))
        return Rotation(
            np.where(turned, 1 - self.u, self.u), np.where(turned, -self.codes, self.codes), flip
        )

    @property
    def is_affordable(self) -> bool:
        return bool(np.mean(2.0 ** np.minimum(np.sum(self.codes > 0, axis=1), 99)) <= _MOST_COST)


def rotations_to_try(plain: Rotation, opposed: tuple[int, ...]) -> list[Rotation]:
    """No flip, and both of the rotations in which the `opposed` columns move with the rest."""
    rest = tuple(column for column in range(plain.u.shape[1]) if column not in opposed)
    return [plain.flipped(flip) for flip in dict.fromkeys([(), opposed, rest])]


class Outcome(NamedTuple):
    """The fits, and a line for each thing that could not be done."""

    fits: list[FamilyFit]
    failures: list[str]


class Plan(NamedTuple):
    """What to try for each family."""

    rotations: list[Rotation]
    """The one with no flip comes first."""
    p: float | None
    nested: bool
    test: Bootstrap | None

    @property
    def sides(self) -> Sides | None:
        """Those with which all rotations share one quick program, if a row has few censored values.

        Finding the best rule for each row would take most of a search's time to compile.
        """
        if len(self.rotations) == 1 or as_dtype(None) != np.float64:
            return None
        most = max(int(np.sum(one.codes > 0, axis=1).max()) for one in self.rotations)
        is_small = 0 < most <= 3 and self.rotations[0].codes.size << most <= _MOST_CORNERS
        blank_rows = bool(self.rotations[0].codes.all(axis=1).any())
        return Sides(True, False, most, blank_rows) if is_small else None


def _has_p(name: str, dim: int) -> bool:
    return "p" in FAMILIES[name].ranges(dim)


def _goes_negative(name: str, dim: int) -> bool:
    return any(span.low < 0 for span in FAMILIES[name].ranges(dim).values())


def _rotated(inner: Any, flip: tuple[int, ...]) -> Any:
    """Unchecked, since it may hold errors or flags in place of parameters."""
    rotated = object.__new__(RotatedCopula)
    rotated._set(copula=inner, flip=flip)
    return rotated if flip else inner


@compiled(0, level=0)
def _call(method: Callable[[Any], Any], copula: Any) -> Any:
    return method(copula)


def _row(name: str, found: Fit, rotation: Rotation, held: tuple[str, ...]) -> FamilyFit:
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    fields |= {
        key: _rotated(fields[key], rotation.flip) for key in ("copula", "stderr", "at_bound")
    }
    converged = bool(found.converged) and (found.method == "tau" or math.isfinite(found.aic))
    tau, tails = math.nan, (math.nan, math.nan)
    try:
        found.copula.check()
        with contextlib.suppress(NotApplicableError):  # A kind of copula may have no formula.
            kind = type(fields["copula"])
            tau = _call(kind.tau, fields["copula"])
            tails = tuple(_call(kind.tail_dependence, fields["copula"]))
    except ValueError:  # A search that fails can end outside the range.
        converged = False
    fields |= {"converged": jax.device_put(np.bool_(converged)), "tail_dependence": tails}
    return FamilyFit(**fields, tau=tau, gof=None, family=name, held=held)


def _is_settled(found: Fit) -> bool:
    """Rows whose differences cancel would stop a search, short of any end of a range."""
    values, flags = (np.hstack(jax.tree.leaves(tree)) for tree in (found.copula, found.at_bound))
    ends = np.array([(s.low, s.high) if s else (np.inf, np.inf) for s in spans(found.copula)])
    return bool(
        found.converged and np.all(np.abs(values[:, None] - ends)[flags].min(axis=1) < 0.05)
    )


def _fit_rotation(
    start: Any, rotation: Rotation, fixed: tuple[str, ...], sides: Sides | None
) -> Fit:
    u, codes, _ = rotation
    if sides and _is_settled(found := fit_with_sides(start, u, codes, fixed, sides)):
        return found
    return fit(start, u, censored=codes, fixed=fixed, warn=False)  # Only the best is checked.


def _fit_flat(
    name: str, rotations: Sequence[Rotation], p: float | None, sides: Sides | None
) -> tuple[FamilyFit, Rotation]:
    """In the rotation that suits it best."""
    family, dim = FAMILIES[name], rotations[0].u.shape[1]
    start, fixed = family.start(dim), ()
    if p is not None:
        if not _has_p(name, dim):
            raise ValueError("it has no p")
        start, fixed = with_parameters(start, {"p": p}), ("p",)
    fits = [(_fit_rotation(start, one, fixed, sides), one) for one in rotations]
    found, rotation = min(fits, key=lambda pair: (not pair[0].converged, float(pair[0].aic)))
    by_tau = found.method == "tau"
    if by_tau and fixed and not family.parameter_names:
        raise ValueError("it has no likelihood, and no other parameter to fit")
    # Kendall's tau settles one number, which is p unless that is held.
    held = family.parameter_names if by_tau and not fixed and _has_p(name, dim) else fixed
    return _row(name, found, rotation, held), rotation


def _fit_nested(
    name: str, rotations: Sequence[Rotation], linkage: Linkage, sides: Sides | None
) -> tuple[FamilyFit, Rotation] | None:
    """In the rotation that suits it best. None if all nests merge, since that is the flat fit."""
    (rows, dim), dtype = rotations[0].u.shape, as_dtype(None)
    with own_settings(), jax.enable_x64(True):
        generator, trials = FAMILIES[name].start(dim).generator, []  # pyright: ignore[reportAttributeAccessIssue]
        start = start_from_taus(generator, linkage, by_likelihood=True)
        for rotation in rotations:
            u = rotation.u.astype(float)
            censoring = censoring_of(start, u, rotation.codes, "likelihood")[0]
            if censoring and sides:
                censoring = Censoring(censoring.codes, sides)
            search = TreeLikelihood(start, u, censoring)
            trials.append((search.maximise(search.first_trial(), _ROUGH), search, rotation))
        trial, search, rotation = min(trials, key=lambda found: found[0].loss)
        copula, stderr, at_bound, loglik, converged = search.estimate(*search.simplest(trial))
        if sides and not converged:
            return _fit_nested(name, rotations, linkage, None)
        if not copula.tree.nests:
            return None
        count = sum(leaf.size for leaf in jax.tree.leaves(copula))
        figures = (loglik, 2 * (count - loglik), math.log(rows) * count - 2 * loglik, float(rows))
        copula, stderr, *figures = cast((copula, stderr, *map(np.asarray, figures)), dtype)
    found = Fit(copula, stderr, *figures[:3], converged, at_bound, figures[3], "likelihood")  # pyright: ignore[reportArgumentType, reportCallIssue]
    return _row(name, found, rotation, ()), rotation


def _tested(found: FamilyFit, rotation: Rotation, test: Bootstrap) -> FamilyFit:
    if rotation.codes.any():
        raise ValueError("the test takes no censored values")
    gof = goodness_of_fit(
        jax.random.key(test.seed),
        found.copula.unflipped()[0],
        rotation.u,
        replicates=test.replicates,
        fixed=("p",) if "p" in found.held else (),
        warn=False,
    )
    return dataclasses.replace(found, gof=gof)


Variants = Iterator[tuple[str, Callable[[], tuple[FamilyFit, Rotation] | None]]]


def _flat_variants(name: str, plan: Plan) -> Variants:
    rows, dim = plan.rotations[0].u.shape
    is_outer_power = "theta" in FAMILIES[name].parameter_names and _has_p(name, dim)
    # Kendall's tau cannot tell one rotation from another.
    plain, flipped = (
        plan.rotations[:1],
        plan.rotations[1:] * (_method(name, rows, dim) not in ("tau", None)),
    )
    for rotations, prefix in ((plain, ""), (flipped, "flipped "))[: 1 + bool(flipped)]:
        for power in (None, 1.0) if plan.p is None and is_outer_power else (plan.p,):
            label = prefix + (name if power is None else f"{name} with p = {power:g}")
            yield label, functools.partial(_fit_flat, name, rotations, power, plan.sides)


def _method(name: str, rows: int, dim: int) -> FitMethod | None:
    try:
        return FAMILIES[name].start(dim).fit_method(rows)
    except ValueError:  # The fit itself reports it.
        return None


def _run(variants: Variants, test: Bootstrap | None) -> Outcome:
    """The variants of a family run in one thread, because they share their compiled code."""
    outcome = Outcome([], [])
    for label, variant in variants:
        try:
            if (result := variant()) is None:
                continue
        except ValueError as error:
            outcome.failures.append(f"{label} was not fitted: {error}")
            continue
        found, rotation = result
        if test is not None and found.converged:
            try:
                found = _tested(found, rotation, test)
            except (RuntimeError, ValueError) as error:
                outcome.failures.append(f"{label} was not tested: {error}")
        outcome.fits.append(found)
    return outcome


def _jobs(names: Sequence[str], plan: Plan) -> list[Variants]:
    rows, dim = plan.rotations[0].u.shape
    full = [name for name in names if _method(name, rows, dim) == "likelihood"]
    # A fit by another method could never be the best, so a search for structure spares it.
    spared = {name for name in names if _method(name, rows, dim) in ("pairwise", "tau")}
    kept = [name for name in names if not (plan.nested and full and name in spared)]
    jobs = [_flat_variants(name, plan) for name in kept]
    if not plan.nested:
        return jobs
    nestable = [name for name in full if issubclass(FAMILIES[name].core, Generator)]
    searches = [(plan.rotations[-2:], nestable)]
    if len(plan.rotations) > 2:
        # Some columns move against the rest. Unflipped, that takes a negative generator.
        searches.append(
            (plan.rotations[:1], [name for name in nestable if _goes_negative(name, dim)])
        )
    for rotations, families in searches:
        linkage = Linkage.of(comparisons(rotations[0].u))
        for name in families:
            variant = functools.partial(_fit_nested, name, rotations, linkage, plan.sides)
            # The longest jobs go first, so that the threads end together.
            jobs.insert(0, iter([(f"nested {name}", variant)]))
    return jobs


def fit_families(
    names: Sequence[str], plan: Plan, progress: Callable[[int, int], object]
) -> Outcome:
    """The fits in the order of `names`. `progress` is called in the caller's thread."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work(variants: Variants) -> Outcome:
        with jax.enable_x64(x64), jax.default_device(device):  # Settings belong to a thread.
            return _run(variants, plan.test)

    pool = ThreadPoolExecutor(THREADS)
    try:
        jobs = [pool.submit(work, variants) for variants in _jobs(names, plan)]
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
