"""Censored likelihoods from the definition, in mpmath."""

import itertools
import math

import mpmath as mp

from lpjax import Nest
from lpjax.families import FAMILIES
from tests.support import exact


def as_nest(entry):
    """From `[p, members]`."""
    return entry if isinstance(entry, int) else Nest(entry[0], map(as_nest, entry[1]))


def copula_of(family, theta, tree):
    """A tree of one nest gives the flat copula."""
    values = {} if theta is None else {"theta": theta}
    if any(isinstance(member, list) for member in tree[1]):
        return FAMILIES[family].nest(as_nest(tree), **values)
    return FAMILIES[family].build(tree[0], len(tree[1]), **values)


def _norm(entry, x):
    if isinstance(entry, int):
        return x[entry]
    p = mp.mpf(entry[0])
    return sum(_norm(member, x) ** p for member in entry[1]) ** (1 / p)


def cdf_of(family, theta, tree, dim):
    if family == "galambos":
        return lambda u: exact.cdf(family, None, tree[0], u)
    phi, inverse = exact.generator(family, theta, dim)
    known = {1: mp.mpf(0)}

    def scale(value):
        if value not in known:
            known[value] = inverse(value)
        return known[value]

    return lambda u: phi(_norm(tree, list(map(scale, u))))


def log_mass(family, theta, tree, u, codes):
    """It needs 25 digits for each uncensored column, and as many as the differences cancel."""
    cdf, u = cdf_of(family, theta, tree, len(u)), [mp.mpf(value) for value in u]
    above, uncensored = ([j for j, code in enumerate(codes) if code == wanted] for wanted in (1, 0))

    def mass(point):
        total = 0
        for taken in itertools.product([False, True], repeat=len(above)):
            corner = list(point)
            for column, is_taken in zip(above, taken, strict=True):
                corner[column] = u[column] if is_taken else mp.mpf(1)
            total += (-1) ** sum(taken) * cdf(corner)
        return total

    value = exact.partial_of(mass, u, uncensored)
    return mp.log(value) if value > 0 else -mp.inf


def log_tied_survival(family, theta, p, values, counts):
    """log P(U > u) of a flat copula, where u holds each value that many times."""
    (phi, inverse), p = exact.generator(family, theta, sum(counts)), mp.mpf(p)
    powers = [inverse(mp.mpf(value)) ** p for value in values]

    def term(taken):
        ways = (-1) ** sum(taken) * math.prod(map(math.comb, counts, taken))
        return ways * phi(mp.fdot(taken, powers) ** (1 / p))

    return mp.log(mp.fsum(map(term, itertools.product(*(range(n + 1) for n in counts)))))
