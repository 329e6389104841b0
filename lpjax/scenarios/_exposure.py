"""One column's part of a weighted sum, and how far out its mean lies."""

import math
import warnings
from typing import NamedTuple, get_args

import numpy as np

from lpjax._margins.margin import Margin, Side
from lpjax.scenarios._terms import Cover, paid

# Probabilities of 10^-k, as far as weighted rows can go.
_DECADES = 10.0 ** -np.arange(1, 281)
# Short of this probability, a quantile that overflows must count as infinite.
_ALWAYS_REACHED = 1e-15
# The share of a tail's mean that may lie beyond the depth of the importance sampler.
_NEGLIGIBLE = 1e-3


def _known_quantiles(margin: Margin, cover: Cover | None, side: Side, factor: float) -> np.ndarray:
    """`factor` times what is paid at each of `_DECADES` in that tail, while float64 holds it."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, where a quantile runs out of digits.
        quantile, sign = (margin.upper_quantile, 1) if side == "upper" else (margin.quantile, -1)
        ends = sign * paid(cover, quantile(_DECADES))
        steps, ends = np.diff(ends, prepend=-np.inf), abs(factor) * ends
    known = np.logical_and.accumulate((steps >= 0) & (np.abs(ends) < 1e300))
    return ends[: max(1, known.sum())]


class Exposure(NamedTuple):
    """A column's margin and its factor in the loss, whose upper tail is the one that matters."""

    margin: Margin
    cover: Cover | None
    factor: float
    shape: float
    """The extreme-value shape of the tail that raises the loss. From 1 on it has no mean."""
    means: np.ndarray
    """E (part - c)₊ for the c that the part exceeds with each of `_DECADES`, while c is known."""
    least_probabilities: tuple[float, ...]
    """In the lower and the upper tail, the last at which the margin's quantile is known.

    Rows stop there, so that they stay finite.
    """

    @staticmethod
    def of(margin: Margin, cover: Cover | None, factor: float, ceiling: float) -> "Exposure":
        """The loss does not rise once it has reached the `ceiling`."""
        if not factor:
            return Exposure(margin, cover, 0.0, -math.inf, np.zeros(1), ())
        ends = {side: _known_quantiles(margin, cover, side, factor) for side in get_args(Side)}
        harmful = "upper" if factor > 0 else "lower"
        is_capped = ceiling < math.inf or (cover and (factor < 0 or cover.limit < math.inf))
        shape = -math.inf if is_capped else margin.tail_shape(harmful)
        steps = np.diff(np.minimum(ends[harmful], ceiling))
        # A decade's part of the mean, as in a Pareto tail of shape 1. The unknown ones fall as the
        # shape says.
        parts = steps * _DECADES[: len(steps)] * math.log(10) / 9
        ratio = 10 ** (shape - 1) if shape < 1 else 0
        means = np.cumsum(np.append(parts[-1:].sum() * ratio / (1 - ratio), parts[::-1]))[::-1]
        least = tuple(min(_DECADES[len(known) - 1], _ALWAYS_REACHED) for known in ends.values())
        return Exposure(margin, cover, factor, shape, means, least)

    def mean_beyond(self, probability: float) -> float:
        """The part's mean excess, over all scenarios, beyond its quantile at this probability."""
        places = -np.log10(_DECADES[: len(self.means)])
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(self.means), -1e4)
        return math.exp(np.interp(-math.log10(probability), places, logs))

    def depth(self, tail: float) -> float:
        """The probability beyond which a negligible share of this tail's mean lies."""
        decades = _DECADES[: len(self.means)]
        enough = self.means <= _NEGLIGIBLE * self.mean_beyond(tail)
        return decades[enough][0] if enough.any() else decades[-1]

    def parts(self, logits: np.ndarray) -> np.ndarray:
        """Each value comes from its nearer tail, so a hedge keeps its digits as a loss does."""
        found, upper = np.zeros(len(logits)), logits > 0
        if self.factor:
            odds = np.exp(-np.abs(logits))
            beyond = np.maximum(odds / (1 + odds), np.take(self.least_probabilities, upper))
            with np.errstate(over="ignore", divide="ignore"):
                found[upper] = self.margin.upper_quantile(beyond[upper])
                found[~upper] = self.margin.quantile(beyond[~upper])
                found = self.factor * paid(self.cover, found)
        return found


@np.errstate(all="ignore")
def mean_excesses(quantiles: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The mean excess over each quantile, along a first axis of rising logits of their levels.

    The last two steps must be equally long. The rest of the tail falls as it does from one to the
    other, or has no mean.
    """
    chances = np.exp(-np.logaddexp(0, (logits[1:] + logits[:-1]) / 2))
    parts = (np.diff(quantiles, axis=0).T * chances).T
    ratio = parts[-1] / parts[-2]
    rest = np.where(ratio < 1 - 1e-9, parts[-1] * ratio / (1 - ratio), np.inf)
    rest = np.where((parts[-1] <= 0) | (parts[-2] <= 0), 0, rest)
    found = np.cumsum(np.concatenate([parts, rest[None]])[::-1], axis=0)[::-1]
    return np.where(np.isnan(found), np.inf, found)  # It has overflowed.
