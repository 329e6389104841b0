"""An approximate fit of Student's t copula, as a yardstick for lpjax's own models."""

import math
from typing import NamedTuple

import numpy as np

MAX_CENSORED_DIM = 6
_MOST_ROWS, _POINTS, _ROUNDS = 20_000, 128, 15
_LOG_DEGREES = (0.0, math.log(300))


class Yardstick(NamedTuple):
    """Student's t copula with a correlation for each pair."""

    degrees: float
    parameters: int
    loglik: float
    aic: float
    bic: float


def _correlation(matrix: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(matrix.diagonal())
    return matrix / np.outer(sizes, sizes)


def _log_density(
    x: np.ndarray, correlation: np.ndarray, degrees: float
) -> tuple[np.ndarray, np.ndarray]:
    """The copula's at each row of quantiles, and the rows' squared distances."""
    dim, factor = x.shape[1], np.linalg.cholesky(correlation)
    distances = np.sum(np.linalg.solve(factor, x.T) ** 2, axis=0)
    one, half = math.lgamma((degrees + 1) / 2), math.lgamma(degrees / 2)
    constant = math.lgamma((degrees + dim) / 2) + (dim - 1) * half - dim * one
    margins = (degrees + 1) / 2 * np.log1p(x**2 / degrees).sum(axis=1)
    joint = (degrees + dim) / 2 * np.log1p(distances / degrees)
    return constant - np.log(factor.diagonal()).sum() + margins - joint, distances


def _quantiles(u: np.ndarray, degrees: float) -> np.ndarray:
    from scipy.special import stdtrit

    levels, places = np.unique(u, return_inverse=True)  # Ranks repeat from column to column.
    return stdtrit(degrees, levels)[places].reshape(u.shape)


def _fit_uncensored(u: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.optimize import minimize_scalar

    def best(degrees: float) -> tuple[float, np.ndarray]:
        x, weights, found = _quantiles(u, degrees), np.ones(len(u)), []
        for _ in range(_ROUNDS):
            correlation = _correlation((weights * x.T) @ x)
            logs, distances = _log_density(x, correlation, degrees)
            weights = 1 / (degrees + distances)
            found.append((-logs.sum(), correlation))
        return min(found, key=lambda pair: pair[0])

    search = minimize_scalar(
        lambda at: best(math.exp(at))[0], bounds=_LOG_DEGREES, options={"xatol": 0.01}
    )
    degrees = math.exp(search.x)  # pyright: ignore[reportAttributeAccessIssue]
    return best(degrees)[1], degrees


def _below(limits: np.ndarray, scatter: np.ndarray, degrees: float) -> np.ndarray:
    """P(T < limits) for each row, by Genz's separation of the variables on Sobol points."""
    from scipy.special import chdtri, ndtr, ndtri, stdtr
    from scipy.stats import qmc

    factor, dim = np.linalg.cholesky(scatter), len(scatter)
    if dim == 1:
        return stdtr(degrees, limits[:, 0] / factor[0, 0])
    points = qmc.Sobol(dim, scramble=False).random(_POINTS).T + 0.5 / _POINTS
    radii, normals, product = np.sqrt(chdtri(degrees, points[-1]) / degrees), [], 1.0
    for k in range(dim):
        mean = sum(factor[k, j] * normal for j, normal in enumerate(normals))
        chance = ndtr((limits[:, k, None] * radii - mean) / factor[k, k])
        product = product * chance
        normals.append(ndtri(np.maximum(points[k] * chance, 1e-300)) if k < dim - 1 else 0)
    return np.mean(product, axis=1)


def _loglik(u: np.ndarray, codes: np.ndarray, correlation: np.ndarray, degrees: float) -> float:
    x, total = _quantiles(u, degrees), 0.0
    patterns, places = (
        np.unique(codes, axis=0, return_inverse=True)
        if codes.any()
        else (codes[:1], 0 * codes[:, 0])
    )
    for index, pattern in enumerate(patterns):
        rows, uncensored, censored = x[places.ravel() == index], pattern == 0, pattern != 0
        inner = correlation[np.ix_(uncensored, uncensored)]
        across = correlation[np.ix_(uncensored, censored)]
        logs, distances = _log_density(rows[:, uncensored], inner, degrees)
        total += logs.sum()
        if censored.any():
            # Given the uncensored values, the others have Student's law with more degrees.
            coefficients = np.linalg.solve(inner, across)
            signs, more = -pattern[censored], degrees + uncensored.sum()
            scatter = correlation[np.ix_(censored, censored)] - across.T @ coefficients
            scatter *= np.outer(signs, signs)
            limits = (rows[:, censored] - rows[:, uncensored] @ coefficients) * signs
            chances = _below(limits / np.sqrt((degrees + distances) / more)[:, None], scatter, more)
            total += np.log(np.maximum(chances, 1e-300)).sum()
    return total


def _fit_censored(u: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.optimize import minimize

    dim = u.shape[1]

    def model(z: np.ndarray) -> tuple[np.ndarray, float]:
        factor = np.eye(dim)
        factor[np.tril_indices(dim, -1)] = np.sinh(z[:-1])
        return _correlation(factor @ factor.T), math.exp(z[-1])

    pairs = math.comb(dim, 2)
    found = minimize(
        lambda z: -_loglik(u, codes, *model(z)) / len(u),
        np.append(np.zeros(pairs), 2.0),
        method="SLSQP",
        bounds=[(-4, 4)] * pairs + [_LOG_DEGREES],
        options={"ftol": 0.01 / len(u)},
    )
    return model(found.x)


def fit_student(u: np.ndarray, codes: np.ndarray) -> Yardstick:
    """For the ranks of complete rows. A table that it cannot serve raises `ValueError`."""
    (rows, dim), u = u.shape, u.astype(float)
    if rows <= 2 * dim:
        raise ValueError(f"its correlations need more than {2 * dim} rows")
    if codes.any() and dim > MAX_CENSORED_DIM:
        raise ValueError(f"with censored values it goes up to {MAX_CENSORED_DIM} columns")
    some = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
    correlation, degrees = (
        _fit_censored(u[some], codes[some]) if codes.any() else _fit_uncensored(u[some])
    )
    loglik, count = float(_loglik(u, codes, correlation, degrees)), math.comb(dim, 2) + 1
    return Yardstick(
        degrees, count, loglik, 2 * (count - loglik), math.log(rows) * count - 2 * loglik
    )
