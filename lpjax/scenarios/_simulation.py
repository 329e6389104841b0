"""The quantiles and the tail means of weighted scenarios, with standard errors.

Memory does not grow with the rows. One pass sorts the losses into bins, which gives the value at
risk. The bins' edges are losses themselves, so they suit any scale, offset and tail. A second pass
takes the means beyond the value at risk.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpjax.scenarios._scenario_rows import ScenarioRows

# Up to this many rows, each has a bin of its own.
_EDGES = 2**20

Advance = Callable[[float], object]
"""Takes the share of some work that is done."""


class Figures(NamedTuple):
    """Arrays have one entry for each level."""

    value_at_risk: np.ndarray
    value_at_risk_stderr: np.ndarray
    expected_shortfall: np.ndarray
    expected_shortfall_stderr: np.ndarray
    contributions: np.ndarray
    effective_rows: np.ndarray
    """About how many plain rows on the level's rarer side would be as precise."""
    mean: float


class Bins:
    """From the largest loss down. Each knows its own ends, so an atom keeps its value."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, size = edges, len(edges) + 1
        self.mass = np.zeros(size)
        self.least, self.most = np.full(size, np.inf), np.full(size, -np.inf)

    @staticmethod
    def of(source: ScenarioRows, tails: np.ndarray, advance: Advance) -> "Bins":
        """A bin that is too coarse is split at the first losses that fell in it, in a new pass."""
        bins, coarse = Bins(np.empty(0)), [(-np.inf, np.inf)]
        while coarse:
            edges = [bins.edges]
            for index in range(source.chunks):
                losses = source.losses(index)[0]
                edges += [losses[(losses >= least) & (losses <= most)] for least, most in coarse]
                advance((index + 1) / source.chunks)
                if sum(map(len, edges[1:])) >= _EDGES:
                    break
            # With its neighbour as an edge too, an atom gets a bin that holds no other value.
            values, repeats = np.unique(np.concatenate(edges), return_counts=True)
            bins = Bins(np.union1d(values, np.nextafter(values[repeats > 1], -np.inf)))
            for index in range(source.chunks):
                bins._add(*source.losses(index))
                advance((index + 1) / source.chunks)
            coarse = bins._too_coarse(tails, source.count)
        return bins

    def _add(self, losses: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(losses)  # In order, the search is several times as fast.
        losses, weights = losses[order], weights[order]
        places = len(self.edges) - np.searchsorted(self.edges, losses)
        np.add.at(self.mass, places, weights)
        np.minimum.at(self.least, places, losses)
        np.maximum.at(self.most, places, losses)

    def _too_coarse(self, tails: np.ndarray, count: int) -> list[tuple[float, float]]:
        """The ends of the bins that hold a quantile, and are wide beside any likely error."""
        places = self.cut(tails)[0]
        wide = self.mass[places] > self.mass.sum() * tails * (1 - tails) / count**0.5 / 4
        ends = zip(self.least[places[wide]], self.most[places[wide]], strict=True)
        return [(least, most) for least, most in set(ends) if least < most]

    def cut(self, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bin in which each share of the weight is reached, the part of it taken, the loss."""
        used = np.flatnonzero(self.mass)
        reached = np.cumsum(self.mass[used])
        masses = tails * reached[-1]
        found = np.minimum(np.searchsorted(reached, masses, side="right"), len(used) - 1)
        places = used[found]
        taken = np.clip((masses - np.append(0, reached)[found]) / self.mass[places], 0, 1)
        least, most = self.least[places], self.most[places]
        return places, taken, np.where(least == most, most, taken * least + (1 - taken) * most)

    def quantile_errors(self, tails: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """From the quantiles a few errors of the tails away, on the side where they lie further."""
        quantiles = self.cut(tails)[2]

        def at(width: int) -> np.ndarray:
            ends = self.cut(tails + width * errors * np.array([[-1], [1]]))[2]
            return np.max(np.abs(ends / width - quantiles / width), axis=0)

        # An atom may hold the nearer band, and the level still lie next to its edge.
        return np.where(at(2) > 0, at(2), at(4))


def standard_error(sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of a total over the groups on a last axis, which hold these shares of the weight."""
    residuals = sums - sums.sum(axis=-1, keepdims=True) * shares
    # Unlike a sum of squares, this cannot overflow.
    return np.hypot.reduce(residuals, axis=-1) * (len(shares) / (len(shares) - 1)) ** 0.5


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def figures_of(source: ScenarioRows, bins: Bins, tails: np.ndarray, advance: Advance) -> Figures:
    """Only the ratios of the weights count, which keeps every figure in step with an offset."""
    (places, taken, quantiles), total = bins.cut(tails), bins.mass.sum()
    contributions = np.zeros((len(tails), len(source.exposures)))
    (chances, excess), mass = np.zeros((2, len(tails), source.groups)), np.zeros(source.groups)
    mean = 0.0
    for index in range(source.chunks):
        parts, losses, weights, groups = source.chunk(index)
        mean += float(np.sum(losses * (weights / total)))
        mass += np.bincount(groups, weights / total, source.groups)
        for k, place in enumerate(places):
            beyond = np.flatnonzero((losses >= bins.least[place]) & (weights > 0))
            shares = weights[beyond] * np.where(losses[beyond] <= bins.most[place], taken[k], 1)
            shares /= tails[k] * total
            contributions[k] += np.einsum("i,ij->j", shares, parts[beyond])
            chances[k] += np.bincount(groups[beyond], shares, source.groups)
            terms = shares * (losses[beyond] - quantiles[k])
            excess[k] += np.bincount(groups[beyond], terms, source.groups)
        advance((index + 1) / source.chunks)
    errors = tails * standard_error(chances, mass)
    return Figures(
        quantiles,
        bins.quantile_errors(tails, errors),
        quantiles + excess.sum(axis=1),
        standard_error(excess, mass),
        contributions,
        (tails * (1 - tails) / errors) ** 2,
        mean,
    )
