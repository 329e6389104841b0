"""The values of one column with their censoring, and Kaplan and Meier's estimate of its law."""

from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 1000


class Tally(NamedTuple):
    """The distinct values in order, and how many rows equal each or lie below or above it."""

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
        """The rows at each value, once those that lie below a limit are spread as the masses."""
        under = np.cumsum(masses)[:-1]
        shares = np.divide(self.below[1:], under, out=np.zeros_like(under), where=under > 0)
        found = self.uncensored + masses * np.append(np.cumsum(shares[::-1])[::-1], 0)
        found[0] += self.below[0]
        return found

    def masses(self) -> np.ndarray:
        """The probability of each value. What lies beyond the outermost one is put there.

        With censoring on both sides it is Turnbull's estimate, the fixed point of Kaplan and
        Meier's.
        """
        if not self.below.any():
            return self._product_limit(self.uncensored)
        if not self.above.any():
            return self.facing(-1).masses()[::-1]
        masses = np.append(1, self.uncensored[1:]) / (1 + self.uncensored[1:].sum())
        for _ in range(_MOST_ROUNDS):
            before, masses = masses, self._product_limit(self.events(masses))
            if np.abs(masses - before).sum() < 1e-12:
                break
        return masses

    def _product_limit(self, events: np.ndarray) -> np.ndarray:
        at_risk = np.cumsum((events + self.above)[::-1])[::-1]
        hazards = np.divide(events, at_risk, out=np.ones(len(events)), where=at_risk > 0)
        hazards[-1] = 1
        return hazards * np.append(1, np.cumprod(1 - hazards)[:-1])
