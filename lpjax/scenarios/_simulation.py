"""The weighted scenarios behind `risk`, and their quantiles and tail means with standard errors.

Memory does not grow with the rows. One pass sorts the losses into bins, which gives the value at
risk. The bins' edges are losses themselves, so they suit any scale, offset and tail. A second pass
takes the means beyond the value at risk.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import NotApplicableError
from lpjax.gradients._pathwise import draw
from lpjax.sampling._tail import Tilted, logit_sampler
from lpjax.scenarios._margins import Margin, Side
from lpjax.scenarios._model import Model

_CHUNK_VALUES, _KEPT_CHUNKS, _KEPT_LOSSES = 2**19, 8, 2**20
# Probabilities of 10^-k, as far as weighted rows can go.
_DECADES = 10.0 ** -np.arange(1, 281)
# Short of this probability, a quantile that overflows must count as infinite.
_ALWAYS_REACHED = 1e-15
# The share of a tail's mean that may lie beyond the depth of the importance sampler.
_NEGLIGIBLE = 1e-3
# The depth to fall back on: a generator with no closed form for its far tail may give NaN beyond.
_SAFE_DEPTH = 1e-13
# Up to this many rows, each has a bin of its own.
_EDGES = 2**20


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
    """The extreme-value shape of the tail that raises the loss. From 1 on it has no mean."""
    means: np.ndarray
    """E (part - c)₊ for the c that the part exceeds with each of `_DECADES`, while c is known."""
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
        """The probability beyond which a negligible share of this tail's mean lies."""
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
        self.copula.check()
        upper = tuple(j for j, exposure in enumerate(exposures) if exposure.factor >= 0)
        self.key, self.sampler = jax.random.key(seed), logit_sampler(self.copula, upper)
        self.size = math.ceil(rows / math.ceil(rows / max(_CHUNK_VALUES // len(exposures), 1)))
        self._chunk = functools.lru_cache(_KEPT_CHUNKS)(self._draw)
        self._logits = functools.lru_cache(1)(self._draw_logits)
        self._first_losses: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        has_mean = all(exposure.shape < 1 for exposure in exposures)
        depths = [exposure.depth(tail) for exposure in exposures if has_mean and exposure.factor]
        deepest = max(min([tail / 100, *depths]), self.sampler.least_depth)
        for depth in (deepest, max(deepest, _SAFE_DEPTH), None):
            self.depth = depth
            """The importance sampler's depth, or None for plain rows."""
            try:
                if depth is None or not np.isnan(self._logits(0, depth)[0]).any():
                    break
            except NotApplicableError:
                continue

    def _draw_logits(self, first: int, depth: float | None) -> tuple[np.ndarray, np.ndarray]:
        if depth is None:
            u = np.asarray(self.copula.sample(self.key, self.size, start=first))
            return np.log(u) - np.log1p(-u), np.ones(self.size)
        model = Tilted(self.copula.unflipped()[0], jnp.asarray(depth))
        joined = np.asarray(draw(self.sampler, model, self.key, self.size, np.float64, first)[0])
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


class Figures(NamedTuple):
    """Arrays have one entry for each level."""

    value_at_risk: np.ndarray
    value_at_risk_stderr: np.ndarray
    expected_shortfall: np.ndarray
    expected_shortfall_stderr: np.ndarray
    contributions: np.ndarray
    effective_rows: np.ndarray
    """About how many plain rows on the level's rarer side would be as precise."""


class _Bins:
    """From the largest loss down. Each knows its own ends, so an atom keeps its value."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, size = edges, len(edges) + 1
        self.counts, self.mass, self.squares = np.zeros((3, size))
        self.least, self.most = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, losses: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(losses)  # In order, the search is several times as fast.
        losses, weights = losses[order], weights[order]
        places = len(self.edges) - np.searchsorted(self.edges, losses)
        for power, whole in enumerate((self.counts, self.mass, self.squares)):
            np.add.at(whole, places, weights**power)
        np.minimum.at(self.least, places, losses)
        np.maximum.at(self.most, places, losses)

    def cut(self, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bin in which each share of the weight is reached, the part of it taken, the loss."""
        used = np.flatnonzero(self.counts)
        reached = np.cumsum(self.mass[used])
        masses = tails * reached[-1]
        found = np.minimum(np.searchsorted(reached, masses, side="right"), len(used) - 1)
        places = used[found]
        taken = np.clip((masses - np.append(0, reached)[found]) / self.mass[places], 0, 1)
        least, most = self.least[places], self.most[places]
        return places, taken, np.where(least == most, most, taken * least + (1 - taken) * most)

    def tail_errors(self, tails: np.ndarray) -> np.ndarray:
        """The standard error of the share of the weight that lies beyond each true quantile."""
        places, taken, _ = self.cut(tails)
        above = np.cumsum(np.append(0, self.squares))[places] + taken * self.squares[places]
        below = np.maximum(self.squares.sum() - above, 0)
        return np.sqrt((1 - tails) ** 2 * above + tails**2 * below) / self.mass.sum()

    def too_coarse(self, tails: np.ndarray) -> list[tuple[float, float]]:
        """The ends of the bins that hold a quantile, and are wide beside its standard error."""
        places = self.cut(tails)[0]
        wide = self.mass[places] > self.mass.sum() * self.tail_errors(tails) / 4
        ends = zip(self.least[places[wide]], self.most[places[wide]], strict=True)
        return [(least, most) for least, most in set(ends) if least < most]

    def quantile_errors(self, tails: np.ndarray) -> np.ndarray:
        """From the quantiles a few standard errors away, on the side where they lie further."""
        quantiles, errors = self.cut(tails)[2], self.tail_errors(tails)

        def at(width: int) -> np.ndarray:
            ends = self.cut(tails + width * errors * np.array([[-1], [1]]))[2]
            return np.max(np.abs(ends / width - quantiles / width), axis=0)

        # An atom may hold the nearer band, and the level still lie next to its edge.
        return np.where(at(2) > 0, at(2), at(4))


def _sorted_into_bins(
    source: ScenarioRows, tails: np.ndarray, advance: Callable[[int], object]
) -> _Bins:
    """A bin that is too coarse is split at the first losses that fell into it, in a new pass."""
    bins, coarse = _Bins(np.empty(0)), [(-np.inf, np.inf)]
    while coarse:
        edges, done = [bins.edges], 0
        for losses, _ in source.losses():
            edges += [losses[(losses >= least) & (losses <= most)] for least, most in coarse]
            advance(done := done + len(losses))
            if sum(map(len, edges[1:])) >= _EDGES:
                break
        # With its neighbour as an edge too, an atom gets a bin that holds no other value.
        values, repeats = np.unique(np.concatenate(edges), return_counts=True)
        bins, done = _Bins(np.union1d(values, np.nextafter(values[repeats > 1], -np.inf))), 0
        for losses, weights in source.losses():
            bins.add(losses, weights)
            advance(done := done + len(losses))
        coarse = bins.too_coarse(tails)
    return bins


@np.errstate(over="ignore", invalid="ignore")
def figures_of(
    source: ScenarioRows, tails: np.ndarray, progress: Callable[[int, int], object]
) -> Figures:
    """Only the ratios of the weights count, which keeps every figure in step with an offset."""
    from scipy.linalg import norm  # Slow to import. Unlike NumPy's, it cannot overflow.

    rows, furthest = source.rows, 0

    def advance(done: int) -> None:
        nonlocal furthest
        progress(furthest := max(furthest, done), 2 * rows)

    bins = _sorted_into_bins(source, tails, advance)
    (places, taken, quantiles), total = bins.cut(tails), bins.mass.sum()
    contributions = np.zeros((len(tails), len(source.exposures)))
    (excess, spread, weighted), done = np.zeros((3, len(tails))), rows
    for parts, losses, weights in source.chunks():
        for k, place in enumerate(places):
            beyond = losses >= bins.least[place]
            shares = weights[beyond] * np.where(losses[beyond] <= bins.most[place], taken[k], 1)
            shares /= tails[k] * total
            terms = shares * (losses[beyond] - quantiles[k])
            contributions[k] += np.einsum("i,ij->j", shares, parts[beyond])
            excess[k] += terms.sum()
            spread[k] = np.hypot(spread[k], norm(terms, check_finite=False))
            weighted[k] += np.sum(terms * (weights[beyond] / total))
        advance(done := done + len(losses))
    # A row's influence on the shortfall is its term, less its share of the weight times their sum.
    unit = np.where(spread > 0, spread, 1)
    mean, squares = excess / unit, bins.squares.sum() / total**2
    errors = spread * np.sqrt(np.maximum(1 - 2 * mean * weighted / unit + mean**2 * squares, 0))
    effective = (tails * (1 - tails) / bins.tail_errors(tails)) ** 2
    shortfalls = quantiles + excess
    return Figures(
        quantiles, bins.quantile_errors(tails), shortfalls, errors, contributions, effective
    )
