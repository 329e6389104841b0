"""A tree and the columns to flip, from Kendall's taus alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from lpjax._base.nest import MAX_DEPTH, Nest

_MOST_ROWS, _MOST_SIGNS, _FEWEST_LAGS = 20_000, 20_000_000, 4
_FALSE_NESTS = 0.01
_CLEARLY_NEGATIVE = -3


class Grouping(NamedTuple):
    """A tree as arrays. A nest comes after its parent, and the root's parent is -1.

    Merging leaves these arrays alone. An array of `leaders` gives, for each nest, the nest that it
    has merged into. One that is its own leader is standing.
    """

    parents: np.ndarray
    homes: np.ndarray
    """The smallest nest of each column."""

    def nest(self, powers: np.ndarray, leaders: np.ndarray) -> tuple[Nest, list[int]]:
        """The tree in which each nest has merged into its leader, and the nests in its order."""
        members: dict[Any, list[tuple[int, Nest | int, list[int]]]] = {}
        for column, home in enumerate(self.homes):
            members.setdefault(leaders[home], []).append((column, column, []))
        for index in np.unique(leaders)[::-1].tolist():
            firsts, parts, orders = zip(*sorted(members[index], key=lambda m: m[0]), strict=True)
            found = Nest(powers[index], parts), [index, *(k for order in orders for k in order)]
            if not index:
                return found
            members.setdefault(leaders[self.parents[index]], []).append((firsts[0], *found))
        raise AssertionError("the root leads itself")

    def in_order(self, powers: np.ndarray, ratio: float = 1) -> np.ndarray:
        """The powers, each raised to `ratio` times its parent's."""
        ordered = np.maximum(powers, ratio)
        for index in range(1, len(ordered)):
            ordered[index] = max(ordered[index], ratio * ordered[self.parents[index]])
        return ordered


def least_splits(grouping: Grouping, leaders: np.ndarray) -> np.ndarray:
    """For each standing nest, by how many standard errors it must exceed its parent to be kept.

    A nest is the best of all pairs among the members of both, so this is a Bonferroni bound. The
    usual two standard errors would split most flat groups.
    """
    from scipy.special import ndtri  # Slow to import.

    standing, above = leaders == np.arange(len(leaders)), leaders[np.maximum(grouping.parents, 0)]
    holders = np.append(leaders[grouping.homes], above[1:][standing[1:]])
    own = np.bincount(holders, minlength=len(leaders))
    members = np.maximum(own + own[above] - 1, 3)
    return -ndtri(_FALSE_NESTS / (members * (members - 1) / 2))


def merge_into(leaders: np.ndarray, child: Any, parent: Any) -> np.ndarray:
    return np.where(leaders == child, parent, leaders)


def comparisons(u: np.ndarray) -> np.ndarray:
    """Whether each row lies above each of the next few, as (columns, lags, rows) of signs."""
    table = u[np.random.default_rng(0).permutation(len(u))[:_MOST_ROWS]].T
    lags = min((table.shape[1] - 1) // 2, max(_FEWEST_LAGS, _MOST_SIGNS // table.size))
    later = (np.roll(table, -lag, axis=1) for lag in range(1, lags + 1))
    return np.stack([np.sign(table - other).astype(np.int8) for other in later], axis=1)


def pair_taus(signs: np.ndarray) -> np.ndarray:
    """The matrix of Kendall's tau-b."""
    flat = signs.reshape(len(signs), -1).astype(np.float32)
    products = (flat @ flat.T).astype(np.float64)
    sizes = np.sqrt(np.maximum(products.diagonal(), 1))
    return products / np.outer(sizes, sizes)


def _joins(similarity: np.ndarray) -> np.ndarray:
    """Average linkage: step k joins two groups into the group dim + k."""
    from scipy.cluster.hierarchy import linkage  # Slow to import.

    distances = 1 - similarity[np.triu_indices(len(similarity), 1)]
    return linkage(np.maximum(distances, 0), "average")[:, :2].astype(int)


def _tau_error(column: np.ndarray) -> float:
    """The standard error of tau-b between two independent columns with these ties."""
    shares = np.unique(column, return_counts=True)[1] / len(column)
    spread = (1 - np.sum(shares**3)) / (3 * (1 - np.sum(shares**2)))
    return 2 * spread / math.sqrt(min(len(column), _MOST_ROWS))


def opposed_columns(u: np.ndarray) -> tuple[int, ...]:
    """The columns that clearly move against the rest: the smaller of the two sides."""
    dim, taus, error = u.shape[1], pair_taus(comparisons(u)), max(map(_tau_error, u.T))
    groups, signs = [[column] for column in range(dim)], np.ones(dim)
    for pair in _joins(np.abs(taus)):
        small, large = sorted((groups[k] for k in pair[::-1]), key=len)
        between = signs[small] @ taus[np.ix_(small, large)] @ signs[large]
        if between / (len(small) * len(large)) < _CLEARLY_NEGATIVE * error:
            signs[small] *= -1
        groups.append(small + large)
    return tuple(np.flatnonzero(signs * (-1 if signs.sum() < 0 else 1) < 0).tolist())


class Linkage(NamedTuple):
    """The binary tree of average linkage, with the mean tau of the pairs that meet in each nest."""

    grouping: Grouping
    taus: np.ndarray
    pairs: np.ndarray
    influences: np.ndarray
    """(nests, rows): each row's influence on that mean, by Hoeffding's projection."""

    @staticmethod
    def of(signs: np.ndarray) -> "Linkage":
        (dim, lags, rows), taus = signs.shape, pair_taus(signs)
        partners = ((np.arange(rows) + np.arange(1, lags + 1)[:, None]) % rows).ravel()
        groups = {column: ([column], signs[column].astype(np.float32)) for column in range(dim)}
        above, means, pairs, influences = np.full(2 * dim - 1, -1), [], [], []
        for step, joined in enumerate(_joins(taus)):
            (left, left_sum), (right, right_sum) = (groups.pop(k) for k in joined)
            groups[dim + step], above[joined] = (left + right, left_sum + right_sum), dim - 2 - step
            pairs.append(len(left) * len(right))
            means.append(taus[np.ix_(left, right)].mean())
            agreement = left_sum * right_sum / (pairs[-1] * lags)
            influences.append(
                agreement.sum(axis=0) + np.bincount(partners, agreement.ravel(), rows)
            )
        parts = (np.array(part)[::-1] for part in (means, pairs, influences))
        return Linkage(Grouping(above[dim:][::-1], above[:dim]), *parts)

    def merged(self) -> tuple[np.ndarray, np.ndarray]:
        """Each nest's leader and its tau, once all that the taus cannot tell apart have merged."""
        parents, leaders = self.grouping.parents, np.arange(len(self.taus))
        taus, pairs, influences = (part.astype(float) for part in self[1:])
        scores = np.full(len(taus), np.inf)

        def score(nests: np.ndarray) -> None:
            for nest in nests[nests > 0]:
                above = leaders[parents[nest]]
                difference = influences[nest] - influences[above]
                error = difference.std() / math.sqrt(len(difference))
                scores[nest] = (taus[nest] - taus[above]) / max(error, 1e-12)

        score(leaders)
        while True:
            clearances = scores - least_splits(self.grouping, leaders)
            if clearances.min() >= 0 and _depth(parents, leaders) <= MAX_DEPTH:
                return leaders, taus[leaders]
            child = int(
                np.where(clearances < max(0, clearances.min() + 1e-9), scores, np.inf).argmin()
            )
            parent = leaders[parents[child]]
            share = pairs[child] / (pairs[child] + pairs[parent])
            for part in (taus, influences):
                part[parent] += share * (part[child] - part[parent])
            pairs[parent] += pairs[child]
            leaders, scores[child] = merge_into(leaders, child, parent), np.inf
            standing = leaders == np.arange(len(leaders))
            score(np.append(np.flatnonzero(standing & (leaders[parents] == parent)), parent))


def _depth(parents: np.ndarray, leaders: np.ndarray) -> int:
    depths = np.ones(len(parents), int)
    for nest in range(1, len(parents)):
        depths[nest] = depths[parents[nest]] + (leaders[nest] == nest)
    return depths.max()
