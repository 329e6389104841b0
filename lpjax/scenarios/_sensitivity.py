"""How the figures of `risk` move with each of the copula's parameters.

They are differences over a short step, on common random numbers. Unlike a gradient, that compiles
nothing more, and holds on a parameter's bound and across the steps of an empirical margin.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import cast, parameters
from lpjax.copulas import Copula
from lpjax.copulas._parameters import with_parameters
from lpjax.scenarios._scenario_rows import ScenarioRows
from lpjax.scenarios._simulation import Advance, Bins, standard_error

# A step as a share of a parameter's size, and its fractions. The first to fit both ways is used.
_SHARE, _LENGTHS = 0.02, (1, 0.5, 0.25, 0.125)
# A value at risk's slope is the mean over the tail probabilities within this share of its own.
_WINDOW = 0.1
# The bias of the step and the window together, which the standard errors allow for.
_BIAS = 0.003
_FLOAT = np.dtype(np.float64)


class Sensitivity(NamedTuple):
    """The derivatives of the figures in one parameter, with one entry for each level."""

    value_at_risk: np.ndarray
    value_at_risk_stderr: np.ndarray
    expected_shortfall: np.ndarray
    expected_shortfall_stderr: np.ndarray


class _Step(NamedTuple):
    before: Copula
    after: Copula
    length: float


def _step(copula: Copula, direction: Mapping[str, np.ndarray]) -> _Step | None:
    """To one side only on a bound, and None between two. Its length counts in directions."""
    values = parameters(copula)

    def moved(by: float) -> Copula:
        return with_parameters(
            copula, {name: np.asarray(values[name]) + by * move for name, move in direction.items()}
        )

    pairs = [(-length, length) for length in _LENGTHS]
    for low, high in [*pairs, (0, _LENGTHS[-1]), (-_LENGTHS[-1], 0)]:
        with contextlib.suppress(ValueError):
            return _Step(moved(low), moved(high), high - low)
    return None


def _steps(copula: Copula) -> Iterator[tuple[str, _Step | None]]:
    for name, values in parameters(copula).items():
        for at in np.ndindex(np.shape(values)):
            move = np.zeros(np.shape(values))
            move[at] = size = _SHARE * max(abs(np.asarray(values)[at]), 0.5)
            step = _step(copula, {name: move})
            label = name + "".join(f"[{k}]" for k in at)
            yield label, step and step._replace(length=step.length * size)


def _layers(source: ScenarioRows, copula: Copula, index: int, ends: np.ndarray) -> np.ndarray:
    """What each group of a chunk pays in each layer, as (layers, groups)."""
    try:
        _, losses, weights, groups = source.chunk_under(copula, index)
    except (RuntimeError, NotApplicableError):
        # A family may state too wide a range, or lose a route a step away. The figures still hold.
        return np.full((ends.shape[1], source.groups), np.nan)
    paid = (weights * (np.clip(losses, low, high) - low) for low, high in ends.T)
    return np.array([np.bincount(groups, terms, source.groups) for terms in paid])


def sensitivities_of(
    source: ScenarioRows, bins: Bins, tails: np.ndarray, advance: Advance
) -> dict[str, Sensitivity]:
    """The parameters share the work of two runs, so each gets fewer rows if they are many."""
    steps = dict(_steps(cast(source.copula, _FLOAT)))
    return _slopes(source, bins, tails, advance, steps, max(len(steps), 1))


def slope_along(
    source: ScenarioRows, bins: Bins, tails: np.ndarray, direction: Mapping[str, np.ndarray]
) -> Sensitivity:
    """Roughly, for a move of all the parameters at once."""
    step = _step(cast(source.copula, _FLOAT), direction)
    return _slopes(source, bins, tails, lambda _: None, {"": step}, 8)[""]


@np.errstate(over="ignore", invalid="ignore")
def _slopes(
    source: ScenarioRows,
    bins: Bins,
    tails: np.ndarray,
    advance: Advance,
    steps: Mapping[str, _Step | None],
    parts: int,
) -> dict[str, Sensitivity]:
    """Each step gets one of so many parts of the rows.

    A shortfall moves as the mean of the layer beyond its value at risk does, over the tail's
    probability. A value at risk moves as the mean of a thin layer around it does, likewise.
    """
    windows = _WINDOW * np.minimum(tails, 1 - tails)
    low, middle, high = bins.cut(tails + windows * np.array([[1], [0], [-1]]))[2]
    ends = np.array([np.append(low, middle), np.append(high, np.full_like(middle, np.inf))])
    blocks = -(-source.chunks // (source.pieces * parts))
    count, found = min(blocks * source.size, source.count), {}
    shares = np.bincount(np.arange(count) % source.groups, None, source.groups) / count
    chunks, masses = blocks * source.pieces, np.append(2 * windows, tails)[:, None]
    for done, (name, step) in enumerate(steps.items()):
        slopes = np.full((2 * len(tails), source.groups), 0.0 if step else np.nan)
        if step:
            for index in range(chunks):
                before, after = (_layers(source, one, index, ends) for one in step[:2])
                slopes += (after - before) / (step.length * count * masses)
                advance((done + (index + 1) / chunks) / len(steps))
        values = slopes.sum(axis=1)
        errors = np.hypot(standard_error(slopes, shares), _BIAS * values)
        values, errors = values.reshape(2, -1), errors.reshape(2, -1)
        found[name] = Sensitivity(values[0], errors[0], values[1], errors[1])
    return found
