"""The fit of a generalised Pareto law to the values above a threshold."""

import math
from typing import NamedTuple

import numpy as np


class Exceedances(NamedTuple):
    """Increasing values above a threshold, and how many rows equal each or are censored there."""

    threshold: float
    values: np.ndarray
    events: np.ndarray
    censored: np.ndarray

    def maximum_likelihood(self) -> tuple[float, float]:
        """The shape and the scale.

        Given their ratio, the shape has a closed form, so the search is over one number.
        """
        from scipy.optimize import brentq, minimize_scalar  # Slow to import.

        unit = self.values[-1] - self.threshold
        sizes = (self.values - self.threshold) / unit
        rows, total = self.events + self.censored, self.events.sum()

        def model(position: float) -> tuple[float, float]:
            ratio = math.expm1(position) or 1e-100
            shape = float(rows @ np.log1p(ratio * sizes) / total)
            return shape, shape / ratio

        def loss(position: float) -> float:
            logs = self.events @ np.log1p(math.expm1(position) * sizes)
            return total * math.log(model(position)[1]) + logs

        lowest, highest = -15.0, 20 - math.log(max(np.median(sizes), 1e-280))
        # Below a shape of -1 the likelihood rises without limit towards the largest excess.
        if model(lowest)[0] < -1:
            lowest = brentq(lambda position: model(position)[0] + 1, lowest, 0)
        grid = np.linspace(lowest, highest, 120)  # pyright: ignore[reportArgumentType, reportCallIssue]
        best = int(np.argmin([loss(at) for at in grid]))
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        refined = minimize_scalar(loss, bounds=around, options={"xatol": 1e-10}).x  # pyright: ignore[reportAttributeAccessIssue]
        shape, scale = model(min((refined, grid[best]), key=loss))
        return shape, float(scale * unit)

    def ending_at(self, end: float) -> tuple[float, float]:
        """The maximum-likelihood shape and scale of a law with this end point.

        The outermost 2% count as censored, or one value next to the end would decide the shape.
        """
        rows, room = self.events + self.censored, end - self.threshold
        outer = np.cumsum(rows[::-1])[::-1]
        last = max(np.count_nonzero(outer > max(1, outer[0] / 50)) - 1, 0)
        values = np.minimum(self.values, self.values[last])
        # Each form keeps its digits at one end.
        with np.errstate(divide="ignore"):
            near_end = np.log(end - values) - math.log(room)
            logs = np.where(near_end < -1, near_end, np.log1p((self.threshold - values) / room))
        shape = float(rows @ logs / self.events[: last + 1].sum())
        # Rounding must not carry the tail past its end.
        return shape, float(-shape * room * (1 - 1e-15))
