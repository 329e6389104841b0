"""Quantiles and tail means of weighted rows, with their errors, in memory that does not grow.

One pass sorts the losses into bins, which gives the value at risk. The bins' edges are losses
themselves, so they suit any scale, offset and tail. A second pass takes the means beyond it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax.scenarios._scenario_rows import ScenarioRows

# Up to this many rows, each has a bin of its own.
_EDGES = 2**20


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
    # A row moves the shortfall by its term, less its share of the weight times their sum.
    unit = np.where(spread > 0, spread, 1)
    mean, squares = excess / unit, bins.squares.sum() / total**2
    errors = spread * np.sqrt(np.maximum(1 - 2 * mean * weighted / unit + mean**2 * squares, 0))
    effective = (tails * (1 - tails) / bins.tail_errors(tails)) ** 2
    shortfalls = quantiles + excess
    return Figures(
        quantiles, bins.quantile_errors(tails), shortfalls, errors, contributions, effective
    )
