"""The tree that the nested suites share, and its law from the definition."""

import collections
import itertools
from typing import NamedTuple

import jax
import mpmath as mp
import numpy as np

from lpjax import Nest
from lpjax.families import FAMILIES
from tests.support import exact, laws
from tests.support.derivatives import derivative

DIM = 6
POWERS = (1.3, 1.9, 3.5, 2.4)
# The nest in which each pair of columns meets, by its place in `POWERS`. The rest meet in the root.
MEETINGS = collections.defaultdict(int, {(0, 1): 1, (0, 4): 1, (1, 4): 2, (2, 5): 3})
PAIRS = list(itertools.combinations(range(DIM), 2))


def tree(root, middle, inner, other):
    return Nest(root, [3, Nest(middle, [0, Nest(inner, [4, 1])]), Nest(other, [5, 2])])


def norm(nest, x):
    p = float(nest.p)
    return sum((norm(m, x) if isinstance(m, Nest) else x[m]) ** p for m in nest.members) ** (
        1 / (mp.mpf(p) if isinstance(x[0], mp.mpf) else p)
    )


class NestedCase(NamedTuple):
    family: str
    theta: float | None
    powers: tuple = POWERS

    def __str__(self):
        return f"{self.family}-{self.theta}" + (f"-{self.powers}" * (self.powers != POWERS))

    def copula(self):
        values = {} if self.theta is None else {"theta": self.theta}
        return FAMILIES[self.family].nest(tree(*self.powers), **values)

    def power(self, i, j):
        return self.powers[MEETINGS[min(i, j), max(i, j)]]

    def cdf(self, u):
        if min(u) == 0:
            return 0.0
        phi, inverse = laws.generator_pair(self.family, self.theta, DIM)
        return phi(norm(tree(*self.powers), np.abs(inverse(np.asarray(u, float)))))

    def exact_cdf(self):
        """As a function of mpmath's numbers."""
        nest = jax.device_get(tree(*self.powers))
        phi, inverse = exact.generator(self.family, self.theta, DIM)
        return lambda u: phi(norm(nest, [inverse(v) if v < 1 else mp.mpf(0) for v in u]))

    def taus(self):
        matrix = np.eye(DIM)
        for i, j in PAIRS:
            matrix[i, j] = matrix[j, i] = laws.tau(self.family, self.theta, self.power(i, j), DIM)
        return matrix

    def spread_gradient(self):
        """That of E Σ (U_i - U_j)²/2 over all pairs, in the order of the copula's leaves."""
        counts = np.bincount([MEETINGS[pair] for pair in PAIRS])

        def moment(theta, p):
            return -laws.product_moment(self.family, theta, p, DIM)

        by_p = counts * [derivative(lambda p: moment(self.theta, p), p) for p in self.powers]
        if self.theta is None:
            return by_p
        by_theta = derivative(lambda t: counts @ [moment(t, p) for p in self.powers], self.theta)
        return np.append(by_theta, by_p)


def flipped_cdf(cdf, flip):
    """The cdf after the columns in `flip` are turned into 1 - u."""

    def mass(u):
        total = 0
        for taken in itertools.product([False, True], repeat=len(flip)):
            corner = list(u)
            for column, is_taken in zip(flip, taken, strict=True):
                corner[column] = 1 - u[column] if is_taken else 1
            total += (-1) ** sum(taken) * cdf(corner)
        return total

    return mass
