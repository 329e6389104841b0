"""Statistical checks whose tolerances come from standard errors."""

import numpy as np
from scipy import stats

# One check in 150,000 fails by chance, and the suite makes a few thousand.
Z_LIMIT = 4.5


def z_score(values, expected):
    values = np.asarray(values, float)
    error = values.std(axis=0) / np.sqrt(len(values))
    return np.max(np.abs(values.mean(axis=0) - expected) / error)


def assert_mean(values, expected):
    assert z_score(values, expected) < Z_LIMIT


def z_of_frequency(events, probability):
    """The exact binomial tail as a z-score, so that rare events are judged fairly."""
    count, size = int(np.sum(events)), len(events)
    tail = min(
        stats.binom.cdf(count, size, probability), stats.binom.sf(count - 1, size, probability)
    )
    return stats.norm.isf(min(tail, 0.5))


def assert_frequency(events, probability):
    assert z_of_frequency(events, probability) < Z_LIMIT


def z_of_distribution(values, cdf):
    return stats.norm.isf(stats.kstest(np.asarray(values, float), cdf).pvalue / 2)


def assert_distribution(values, cdf):
    assert z_of_distribution(values, cdf) < Z_LIMIT


def z_of_tau(x, y, expected, groups=100):
    pairs = zip(
        np.array_split(np.asarray(x), groups), np.array_split(np.asarray(y), groups), strict=True
    )
    return z_score([stats.kendalltau(a, b).statistic for a, b in pairs], expected)


def departures(u, cdf, tau):
    """z-scores of a copula sample against a law. `cdf` takes any number of leading coordinates."""
    u = np.asarray(u, float)
    dim = u.shape[1]
    scores = {f"margin {j}": z_of_distribution(u[:, j], "uniform") for j in {0, dim // 2, dim - 1}}
    scores["tau"] = z_of_tau(u[:, 0], u[:, -1], tau)
    width = min(dim, 4)
    points = [np.full(width, level) for level in (0.02, 0.2, 0.5, 0.8, 0.98)]
    points += [np.linspace(0.3, 0.9, width), np.linspace(0.95, 0.4, width), np.array([0.6, 0.5])]
    for point in points:
        below = np.all(u[:, -len(point) :] <= point, axis=1)
        scores[f"cdf at {point}"] = z_of_frequency(below, cdf(point))
    return scores


def assert_conforms(u, cdf, tau):
    assert np.all((np.asarray(u) > 0) & (np.asarray(u) < 1))
    assert {name: z for name, z in departures(u, cdf, tau).items() if not z < Z_LIMIT} == {}
