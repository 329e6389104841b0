"""The weighted scenarios behind a risk figure, and how far into each margin's tail they reach."""

import functools
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, get_args

import jax
import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax.copulas._tail import least_depth, sample_logits
from lpjax.scenarios._margins import Margin, Side
from lpjax.scenarios._model import Model

_CHUNK_VALUES, _KEPT_CHUNKS, _KEPT_LOSSES = 2**19, 8, 2**20
# Probabilities of 10^-k, as far as weighted rows can go.
_DECADES = 10.0 ** -np.arange(1, 281)
# Short of this probability, a quantile that overflows must count as infinite.
_ALWAYS_REACHED = 1e-15
# The share of a tail's mean that may lie deeper than the weighted rows crowd.
_NEGLIGIBLE = 1e-3
# A generator with no closed form for its far tail holds this depth, and perhaps no more.
_SAFE_DEPTH = 1e-13


def _known_quantiles(margin: Margin, side: Side, factor: float) -> np.ndarray:
    """`factor` times the quantile at each of `_DECADES` in that tail, while float64 holds it."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, where a quantile runs out of digits.
        ends = margin.upper_quantile(_DECADES) if side == "upper" else -margin.quantile(_DECADES)
        steps, ends = np.diff(ends, prepend=-np.inf), abs(factor) * ends
    known = np.logical_and.accumulate((steps >= 0) & (np.abs(ends) < 1e300))
    return ends[: max(1, known.sum())]


class Exposure(NamedTuple):
    """A column's margin and its factor in the loss, whose upper tail is the one that matters."""

    margin: Margin
    factor: float
    shape: float
    """That of the margin's harmful tail. From 1 on it has no mean."""
    means: np.ndarray
    """E (part - c)₊ for the c that the part passes with each of `_DECADES`, while c is known."""
    least_probabilities: tuple[float, ...]
    """In the lower and the upper tail, the last at which the margin's quantile is known.

    Rows stop there, so that they stay finite.
    """

    @staticmethod
    def of(margin: Margin, factor: float) -> "Exposure":
        if not factor:
            return Exposure(margin, 0.0, -math.inf, np.zeros(1), ())
        ends = {side: _known_quantiles(margin, side, factor) for side in get_args(Side)}
        harmful = "upper" if factor > 0 else "lower"
        shape, steps = margin.tail_shape(harmful), np.diff(ends[harmful])
        # A decade's part of the mean, as in a Pareto tail of shape 1. The unknown ones fall as the
        # shape says.
        parts = steps * _DECADES[: len(steps)] * math.log(10) / 9
        ratio = 10 ** (shape - 1) if shape < 1 else 0
        means = np.cumsum(np.append(parts[-1:].sum() * ratio / (1 - ratio), parts[::-1]))[::-1]
        least = tuple(min(_DECADES[len(known) - 1], _ALWAYS_REACHED) for known in ends.values())
        return Exposure(margin, factor, shape, means, least)

    def mean_beyond(self, probability: float) -> float:
        """The part's mean excess, over all scenarios, beyond its quantile at this probability."""
        places = -np.log10(_DECADES[: len(self.means)])
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(self.means), -1e4)
        return math.exp(np.interp(-math.log10(probability), places, logs))

    def depth(self, tail: float) -> float:
        """The heavier the tail, the further out lies the last of its mean."""
        decades = _DECADES[: len(self.means)]
        enough = self.means <= _NEGLIGIBLE * self.mean_beyond(tail)
        return decades[enough][0] if enough.any() else decades[-1]

    def parts(self, logits: np.ndarray) -> np.ndarray:
        """Each value comes from its nearer tail, so a hedge keeps its digits as a loss does."""
        found, upper = np.zeros(len(logits)), logits > 0
        if self.factor:
            odds = np.exp(-np.abs(logits))
            beyond = np.maximum(odds / (1 + odds), np.take(self.least_probabilities, upper))
            with np.errstate(over="ignore", divide="ignore"):
                found[upper] = self.factor * self.margin.upper_quantile(beyond[upper])
                found[~upper] = self.factor * self.margin.quantile(beyond[~upper])
        return found


class Chunk(NamedTuple):
    parts: np.ndarray
    """Each column's part of the loss."""
    losses: np.ndarray
    weights: np.ndarray


class ScenarioRows:
    """The rows of a run in chunks, for any number of passes. A short run is drawn only once."""

    def __init__(
        self, model: Model, exposures: list[Exposure], tail: float, rows: int, seed: int
    ) -> None:
        self.copula, self.exposures, self.rows = model.copula, exposures, rows
        self.key = jax.random.key(seed)
        self.size = math.ceil(rows / math.ceil(rows / max(_CHUNK_VALUES // len(exposures), 1)))
        self._chunk = functools.lru_cache(_KEPT_CHUNKS)(self._draw)
        self._logits = functools.lru_cache(1)(self._draw_logits)
        self._first_losses: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        has_mean = all(exposure.shape < 1 for exposure in exposures)
        depths = [exposure.depth(tail) for exposure in exposures if has_mean and exposure.factor]
        deepest = max(min([tail / 100, *depths]), least_depth(self.copula))
        for depth in (deepest, max(deepest, _SAFE_DEPTH), None):
            self.depth = depth
            """That of the weighted rows, or None if they are plain."""
            try:
                if depth is None or not np.isnan(self._logits(0, depth)[0]).any():
                    break
            except NotApplicableError:
                continue

    def _draw_logits(self, first: int, depth: float | None) -> tuple[np.ndarray, np.ndarray]:
        if depth is None:
            u = np.asarray(self.copula.sample(self.key, self.size, start=first))
            return np.log(u) - np.log1p(-u), np.ones(self.size)
        upper = [j for j, exposure in enumerate(self.exposures) if exposure.factor >= 0]
        joined = np.asarray(sample_logits(self.copula, self.key, self.size, first, upper, depth))
        return joined[:, :-1], joined[:, -1]

    def _draw(self, first: int) -> Chunk:
        logits, weights = (array[: self.rows - first] for array in self._logits(first, self.depth))
        columns = zip(self.exposures, logits.T, strict=True)
        parts = np.stack([exposure.parts(column) for exposure, column in columns])
        with np.errstate(over="ignore", invalid="ignore"):
            losses = parts.sum(axis=0)
        if np.isnan(losses).any():
            raise RuntimeError(
                "some scenarios have no sum: a margin's quantile is NaN, "
                "or two columns overflow with opposite signs"
            )
        return Chunk(parts.T, losses, weights)

    def chunks(self) -> Iterator[Chunk]:
        return map(self._chunk, range(0, self.rows, self.size))

    def losses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The losses and the weights of each chunk."""
        for first in range(0, self.rows, self.size):
            found = self._first_losses.get(first) or self._chunk(first)[1:]
            if first < _KEPT_LOSSES:
                self._first_losses[first] = found
            yield found

    def missed_means(self) -> np.ndarray:
        """For each column, about how much of its mean lies where no row is expected."""
        reach = 1 / self.rows
        if self.depth is not None:
            reach *= 2 * len(self.exposures) * self.depth * math.log1p(1 / self.depth)
        return np.array([exposure.mean_beyond(reach) for exposure in self.exposures])
