"""Closed forms in NumPy, written from the definitions and sharing no code with lpjax."""

import functools
import itertools

import numpy as np
from scipy import integrate, optimize

NAMES = ("extremal", "gumbel", "clayton", "frank", "joe", "amh", "galambos", "harmonic")


def generator_pair(name, theta, dim):
    """φ and its inverse."""
    if name == "extremal":
        return lambda x: np.maximum(1 - x, 0) ** (dim - 1), lambda u: 1 - u ** (1 / (dim - 1))
    if name == "gumbel" or theta == 0:
        return lambda x: np.exp(-x), lambda u: -np.log(u)
    return {
        "clayton": (
            lambda x: np.maximum(1 + theta * x, 0) ** (-1 / theta),
            lambda u: (u**-theta - 1) / theta,
        ),
        "frank": (
            lambda x: -np.log(1 - (1 - np.exp(-theta)) * np.exp(-x)) / theta,
            lambda u: -np.log((1 - np.exp(-theta * u)) / (1 - np.exp(-theta))),
        ),
        "joe": (
            lambda x: 1 - (1 - np.exp(-x)) ** (1 / theta),
            lambda u: -np.log(1 - (1 - u) ** theta),
        ),
        "amh": (
            lambda x: (1 - theta) / (np.exp(x) - theta),
            lambda u: np.log((1 - theta) / u + theta),
        ),
    }[name]


def measure_phi(name, a, dim):
    if name == "galambos":
        return lambda y: 1 / y
    return lambda y: a * np.sum(np.exp((dim - 1) * np.log1p(-y * np.arange(1, np.ceil(1 / y)))))


def maxid_cdf(phi, p, y):
    subsets = (s for size in range(1, len(y) + 1) for s in itertools.combinations(y, size))
    return np.exp(sum((-1) ** len(s) * phi(np.sum(np.array(s) ** p) ** (1 / p)) for s in subsets))


def cdf(name, parameter, p, dim, u):
    """The copula at one point. Fewer than `dim` coordinates give a margin."""
    u = np.asarray(u, float)
    if name in ("galambos", "harmonic"):
        phi = measure_phi(name, parameter, dim)
        y = [optimize.brentq(lambda y, v=v: phi(y) + np.log(v), 1e-4, 1e4, xtol=1e-15) for v in u]
        return maxid_cdf(phi, p, y)
    phi, inverse = generator_pair(name, parameter, dim)
    return phi(np.sum(inverse(u) ** p) ** (1 / p))


def tau(name, parameter, p, dim):
    if name == "galambos":
        # ∫ t (1 - t)/A dA' for Pickands' function A, by differences.
        t = np.linspace(0, 1, 20_001)[1:-1]
        pickands = 1 - (t**-p + (1 - t) ** -p) ** (-1 / p)
        return np.sum((t * (1 - t) / pickands)[1:-1] * np.diff(pickands, 2)) * 20_000
    if name == "harmonic":
        return _tau_on_grid(measure_phi(name, parameter, dim), p)
    _, inverse = generator_pair(name, parameter, dim)

    def ratio(u, step=1e-20):
        return inverse(u) / (inverse(u + 1j * step).imag / step)

    return 1 + 4 * integrate.quad(ratio, 0, 1)[0] / p


def _reciprocal_on_grid(phi, p, u):
    log_y = np.linspace(np.log(2e-3), np.log(2e3), 20_000)
    table = np.array([phi(y) for y in np.exp(log_y)])
    y = np.exp(np.interp(u, np.exp(-table), log_y))
    norms = (y[:, None] ** p + y**p) ** (1 / p)
    return np.outer(u, u) * np.exp(np.interp(np.log(norms), log_y, table))


def _tau_on_grid(phi, p, cells=400):
    """1 - 4 ∫∫ C_u C_v by differences, good to about 1e-4."""
    c = _reciprocal_on_grid(phi, p, np.clip(np.linspace(0, 1, cells + 1), 1e-9, 1 - 1e-9))
    along_u, along_v = np.diff(c, axis=0), np.diff(c, axis=1)
    return 1 - np.sum((along_u[:, 1:] + along_u[:, :-1]) * (along_v[1:] + along_v[:-1]))


@functools.cache
def product_moment(name, parameter, p, dim, cells=400):
    """E U1 U2, which is ∫∫ C."""
    u = (np.arange(cells) + 0.5) / cells
    if name in ("galambos", "harmonic"):
        return _reciprocal_on_grid(measure_phi(name, parameter, dim), p, u).mean()
    phi, inverse = generator_pair(name, parameter, dim)
    return phi((inverse(u)[:, None] ** p + inverse(u) ** p) ** (1 / p)).mean()


def weights(p, order):
    """P(N = k), by summing over every path of the count."""
    law = np.zeros(order)
    for moves in itertools.product([0, 1], repeat=order - 1):
        n, chance = 1, 1.0
        for step, up in enumerate(moves, start=1):
            chance *= n / (p * step) if up else 1 - n / (p * step)
            n += up
        law[n - 1] += chance
    return law


def gumbel_logpdf(u, p):
    """For pairs."""
    s, t = -np.log(u[..., 0]), -np.log(u[..., 1])
    norm = (s**p + t**p) ** (1 / p)
    return s + t - norm + np.log((s * t) ** (p - 1) * norm ** (1 - 2 * p) * (norm + p - 1))
