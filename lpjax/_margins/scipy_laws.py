"""SciPy's continuous laws: their names, their parameters and their far tails."""

import contextlib
import functools
import math
import reprlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lpjax._margins.pareto import Tail
from lpjax.inference._data import as_numbers


def _stable_shapes(alpha: float, beta: float) -> tuple[float, ...]:
    light = -math.inf if alpha < 1 else 0
    return tuple(light if alpha == 2 or beta == skew else 1 / alpha for skew in (1, -1))


# The extreme-value shapes of the lower and the upper tail, for each law that can have a power
# tail or an end that SciPy does not report. They cannot be estimated from quantiles: lognorm(7)
# looks heavier than a Cauchy law down to a probability of 1e-11.
_SHAPES: dict[str, Callable[..., tuple[float, ...]]] = {
    "alpha": lambda a: (0, 1),
    "betaprime": lambda a, b: (0, 1 / b),
    "burr": lambda c, d: (0, 1 / c),
    "burr12": lambda c, d: (0, 1 / (c * d)),
    "cauchy": lambda: (1, 1),
    "crystalball": lambda beta, m: (1 / (m - 1), 0),
    "dpareto_lognorm": lambda u, s, a, b: (0, 1 / a),
    "f": lambda dfn, dfd: (0, 2 / dfd),
    "fisk": lambda c: (0, 1 / c),
    "foldcauchy": lambda c: (0, 1),
    "genextreme": lambda c: (0, -c),
    "gengamma": lambda a, c: (0, max(-1 / (a * c), 0)),
    "genhyperbolic": lambda p, a, b: tuple(-1 / p if b == end else 0 for end in (-a, a)),
    "genpareto": lambda c: (0, c),
    "halfcauchy": lambda: (0, 1),
    "invgamma": lambda a: (0, 1 / a),
    "invweibull": lambda c: (0, 1 / c),
    "jf_skew_t": lambda a, b: (0.5 / a, 0.5 / b),
    "kappa3": lambda a: (0, 1 / a),
    "kappa4": lambda h, k: (-h * k, -k),
    "landau": lambda: (0, 1),
    "levy": lambda: (0, 2),
    "levy_l": lambda: (2, 0),
    "levy_stable": _stable_shapes,
    "loglaplace": lambda c: (0, 1 / c),
    "lomax": lambda c: (0, 1 / c),
    "mielke": lambda k, s: (0, 1 / s),
    "ncf": lambda dfn, dfd, nc: (0, 2 / dfd),
    "nct": lambda df, nc: (1 / df, 1 / df),
    "pareto": lambda b: (0, 1 / b),
    "pearson3": lambda skew: (-math.inf if skew > 0 else 0, -math.inf if skew < 0 else 0),
    "rel_breitwigner": lambda rho: (0, 1 / 3),
    "skewcauchy": lambda a: (1, 1),
    "studentized_range": lambda k, df: (0, 1 / df),
    "t": lambda df: (1 / df, 1 / df),
    "tukeylambda": lambda lam: (-lam, -lam),
    "vonmises": lambda kappa: (-math.inf, -math.inf),
}

_FAR = 1e-9  # Below this probability, some of SciPy's quantiles lose their digits.


@functools.cache
def law_named(name: str) -> Any:
    """One of SciPy's continuous laws."""
    from scipy import stats  # Slow to import.

    if not isinstance(law := vars(stats).get(name), stats.rv_continuous):
        raise ValueError(
            f"{reprlib.repr(name)} is no continuous law of scipy.stats, such as 'lognorm'"
        )
    if name == "levy_stable":  # A copy, which the user's global setting does not reach.
        law = type(law)(name=name)
        law.parameterization = "S1"  # pyright: ignore[reportAttributeAccessIssue]
    return law


def shape_names(law: Any) -> list[str]:
    return str(law.shapes or "").replace(",", " ").split()


def has_fast_quantile(name: str) -> bool:
    """Otherwise SciPy searches for each one, which can take milliseconds."""
    return sum("_ppf" in vars(kind) for kind in type(law_named(name)).__mro__) > 1


def name_and_parameters(frozen: Any) -> tuple[str, tuple[float, ...]]:
    """What rebuilds a frozen law, which is all that a model file can hold of it."""
    from scipy import stats  # Slow to import.

    given = getattr(frozen, "dist", None)
    if not isinstance(given, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(
            "a margin must be 'empirical', 'tails', the name of a law of scipy.stats, or a frozen "
            f"one such as stats.norm(0, 1), not {reprlib.repr(frozen)}"
        )
    law = law_named(given.name)
    if type(given) is not type(law) or (given.a, given.b) != (law.a, law.b):
        raise ValueError(
            f"the law is named {law.name!r} but is not SciPy's own, so a model cannot hold it"
        )
    names = [*shape_names(law), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if arrays := [name for name in names if np.size(values[name]) != 1]:
        raise ValueError(f"the {arrays[0]} of {law.name} must be one number, not an array")
    *shapes, loc, scale = (float(as_numbers(name, values[name]).item()) for name in names)
    if getattr(given, "parameterization", "S1") == "S0" and shapes[0] != 1:
        loc -= shapes[1] * scale * math.tan(math.pi * shapes[0] / 2)
    return law.name, (*shapes, loc, scale)


def extreme_value_shape(name: str, parameters: tuple[float, ...], sign: int) -> float:
    """Of the upper tail, or of the lower one for a sign of -1. It is -inf if the tail ends."""
    if math.isfinite(law_named(name).support(*parameters)[sign > 0]):
        return -math.inf
    return float(_SHAPES[name](*parameters[:-2])[sign > 0]) if name in _SHAPES else 0.0


@functools.lru_cache(maxsize=1024)
def _far_tail(name: str, parameters: tuple[float, ...], sign: int) -> Tail | None:
    """A Pareto tail to take over where the law's quantiles stop agreeing with its density."""
    law, shape = law_named(name), extreme_value_shape(name, parameters, sign)
    if shape < 0:
        return None
    *shapes, loc, scale = parameters
    quantile, tails, step = law.isf if sign > 0 else law.ppf, [], 0.01
    # SciPy's search for a root can give up.
    giving_up = contextlib.suppress(ArithmeticError, RuntimeError, ValueError)
    with giving_up, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for level in np.geomspace(_FAR, 1e-300, 98).tolist():
            inner, at, outer = quantile(level * np.exp([step, 0, -step]), *shapes)
            spread = np.exp(math.log(level) - law.logpdf(at, *shapes))
            error = sign * (outer - inner) / (2 * step * spread) - 1
            if tails and not abs(error) < (step * max(shape, 1)) ** 2:
                break
            tails.append(Tail(float(loc + scale * at), level, shape, float(scale * spread)))
        else:
            return None
    # The last level that passed may have lost digits already.
    return tails[-2:][0] if tails else None


def _far_stable_quantile(alpha: float, beta: float, beyond: np.ndarray) -> np.ndarray:
    """The standard stable law's upper quantiles by Bergström's series, or NaN short of its reach.

    SciPy's stop growing near a probability of 1e-4.
    """
    skew, k = beta * math.tan(math.pi * alpha / 2), np.arange(1, 9)
    factors = [(-1) ** (n + 1) * math.gamma(n * alpha) / math.factorial(n) for n in k.tolist()]
    terms = np.array(factors) * np.sin(k * (math.pi * alpha / 2 + math.atan(skew))) / math.pi
    first = beyond / terms[0]  # The series is one in powers of x^-alpha.
    power = first = np.where((first > 0) & (first < 1e-3), first, np.nan)
    for _ in k:
        power = first / np.polynomial.polynomial.polyval(power, terms / terms[0])
    return (math.hypot(1, skew) / power) ** (1 / alpha)


def law_quantile(
    name: str, parameters: tuple[float, ...], beyond: np.ndarray, sign: int
) -> np.ndarray:
    """The quantiles with these upper tail probabilities, or lower ones for a sign of -1."""
    if name != "levy_stable" or parameters[0] == 1:
        return _scipy_quantile(name, parameters, beyond, sign)
    (alpha, beta, loc, scale), found = parameters, np.full_like(beyond, np.nan)
    for side, level in ((sign, beyond), (-sign, 1 - beyond)):
        if extreme_value_shape(name, parameters, side) > 0:
            with np.errstate(over="ignore"):
                far = loc + side * scale * _far_stable_quantile(alpha, side * beta, level)
            found = np.where(np.isnan(far), found, far)
    rest = np.isnan(found)
    found[rest] = _scipy_quantile(name, parameters, beyond[rest], sign)
    return found


def _scipy_quantile(
    name: str, parameters: tuple[float, ...], beyond: np.ndarray, sign: int
) -> np.ndarray:
    law, found = law_named(name), np.empty_like(beyond)
    quantile, far = law.isf if sign > 0 else law.ppf, (beyond > 0) & (beyond < _FAR)
    with np.errstate(over="ignore"):
        found[~far] = quantile(beyond[~far], *parameters)
    if not far.any():
        return found
    if tail := _far_tail(name, parameters, sign):
        continued = far & (beyond < tail.probability)
        found[continued], far = tail.value(beyond[continued], sign), far & ~continued
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        edge, end = quantile([_FAR, 0], *parameters)
        values = quantile(beyond[far], *parameters)
    # Next to an end, SciPy's search can fail with any number at all.
    failed = math.isfinite(end) & ~(sign * values >= sign * edge)
    found[far] = np.where(failed, end, values)
    return found
