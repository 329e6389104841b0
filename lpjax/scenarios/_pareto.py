"""A generalised Pareto tail, and its fit."""

import dataclasses
import math

import numpy as np

MIN_EXCESSES = 10


@dataclasses.dataclass(frozen=True)
class Tail:
    """With this `probability` a value passes the `threshold`, by a generalised Pareto excess."""

    threshold: float
    probability: float
    shape: float
    scale: float

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, dataclasses.astuple(self))):
            raise ValueError("a tail's numbers must be finite")
        if not (0 < self.probability <= 1 and self.scale > 0):
            raise ValueError("a tail needs a probability in (0, 1] and a positive scale")

    def excess(self, beyond: np.ndarray) -> np.ndarray:
        """The distance from the threshold that a value passes with the probability `beyond`."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            depth = np.log(self.probability / beyond)
            return self.scale * (np.expm1(self.shape * depth) / self.shape if self.shape else depth)


def fit_excesses(excesses: np.ndarray, seen: np.ndarray, room: float) -> tuple[float, float]:
    """The likeliest shape and scale of a law that ends within `room`.

    An excess that is not `seen` is only known to be larger. Given the ratio of shape to scale, the
    shape has a closed form, so the search is over one number.
    """
    from scipy.optimize import minimize_scalar  # Slow to import.

    unit = excesses.max()
    sizes = excesses / unit

    def model(position: float) -> tuple[float, float]:
        ratio = math.expm1(position) or 1e-300
        shape = np.log1p(ratio * sizes).sum() / seen.sum()
        return float(shape), float(shape / ratio)

    def loss(position: float) -> float:
        scale = model(position)[1]
        logs = np.log1p(math.expm1(position) * sizes[seen]).sum()
        return seen.sum() * (math.log(scale) + 1) + logs

    highest = math.log1p(-unit / room) if room < math.inf else 20 - math.log(np.median(sizes))
    grid = np.linspace(min(-15, highest - 1), highest, 120)
    # Below a shape of -1 the likelihood rises without limit towards the largest excess.
    grid = grid[[model(at)[0] >= -1 or at == highest for at in grid]]
    best = int(np.argmin([loss(at) for at in grid]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(loss, bounds=around, options={"xatol": 1e-10}).x  # pyright: ignore[reportAttributeAccessIssue]
    shape, scale = model(min((refined, grid[best]), key=loss))
    return shape, scale * unit
