"""A column's values with their censoring, and the probability of each."""

from typing import NamedTuple

import numpy as np

_MAX_ITERATIONS = 1000


class Tally(NamedTuple):
    """The distinct values in order, and how many rows equal each or are censored there."""

    values: np.ndarray
    uncensored: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @staticmethod
    def of(column: np.ndarray, codes: np.ndarray) -> "Tally":
        """Missing values are left out."""
        present = ~np.isnan(column)
        values, places = np.unique(column[present], return_inverse=True)
        counts = (np.bincount(places[codes[present] == k], None, len(values)) for k in (0, -1, 1))
        return Tally(values, *counts)

    @property
    def counts(self) -> np.ndarray:
        return self.uncensored + self.below + self.above

    def facing(self, sign: int) -> "Tally":
        """The column times the sign, so that code for the upper tail serves the lower one too."""
        if sign > 0:
            return self
        return Tally(-self.values[::-1], self.uncensored[::-1], self.above[::-1], self.below[::-1])

    def events(self, masses: np.ndarray) -> np.ndarray:
        """The rows at each value, with the left-censored ones spread in proportion to `masses`."""
        under = np.cumsum(masses)[:-1]
        shares = np.divide(self.below[1:], under, out=np.zeros_like(under), where=under > 0)
        found = self.uncensored + masses * np.append(np.cumsum(shares[::-1])[::-1], 0)
        found[0] += self.below[0]
        return found

    def masses(self) -> np.ndarray:
        """The Kaplan-Meier probability of each value. The outermost takes what lies beyond it.

        With censoring on both sides it is Turnbull's estimate, by iteration. Unlike the traced
        estimate behind the ranks, it is float64 in any mode, since a model file stores it.
        """
        if not self.below.any():
            return self._product_limit(self.uncensored)
        if not self.above.any():
            return self.facing(-1).masses()[::-1]
        masses = np.append(1, self.uncensored[1:]) / (1 + self.uncensored[1:].sum())
        for _ in range(_MAX_ITERATIONS):
            before, masses = masses, self._product_limit(self.events(masses))
            if np.abs(masses - before).sum() < 1e-12:
                break
        return masses

    def _product_limit(self, events: np.ndarray) -> np.ndarray:
        at_risk = np.cumsum((events + self.above)[::-1])[::-1]
        hazards = np.divide(events, at_risk, out=np.ones(len(events)), where=at_risk > 0)
        hazards[-1] = 1
        return hazards * np.append(1, np.cumprod(1 - hazards)[:-1])
