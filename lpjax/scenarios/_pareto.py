"""A generalised Pareto tail, and its fit."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np


@dataclasses.dataclass(frozen=True)
class Tail:
    """With this `probability` a value passes the `threshold`, by a generalised Pareto excess.

    A value that would pass the `bound` is put on it.
    """

    threshold: float
    probability: float
    shape: float
    scale: float
    bound: float | None = None

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, self.record().values())):
            raise ValueError("a tail's numbers must be finite")
        if not (0 < self.probability <= 1 and self.scale > 0):
            raise ValueError("a tail needs a probability in (0, 1] and a positive scale")

    def record(self) -> dict[str, float]:
        return {key: value for key, value in dataclasses.asdict(self).items() if value is not None}

    @property
    def width(self) -> float:
        """The largest excess, if there were no bound."""
        return self.scale / -self.shape if self.shape < 0 else math.inf

    def value(self, beyond: np.ndarray, sign: int) -> np.ndarray:
        """The quantile with the tail probability `beyond`. The sign is -1 for a lower tail."""
        with np.errstate(divide="ignore", over="ignore"):
            depth = np.maximum(math.log(self.probability) - np.log(beyond), 0)
            if abs(self.threshold + sign * self.width) <= 1e-12 * abs(self.threshold):
                # The tail ends at 0, where a difference would have no digits and either sign.
                found = self.threshold * np.exp(self.shape * depth)
            else:
                excess = np.expm1(self.shape * depth) / self.shape if self.shape else depth
                found = self.threshold + sign * self.scale * excess
        return found if self.bound is None else sign * np.minimum(sign * found, sign * self.bound)

    def exceedance(self, excess: np.ndarray | float) -> np.ndarray:
        """The probability of an excess of at least this size, within the bound."""
        from scipy.stats import genpareto  # Slow to import.

        with np.errstate(over="ignore"):
            return self.probability * genpareto.sf(excess, self.shape, scale=self.scale)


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
