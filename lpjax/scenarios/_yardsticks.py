"""What the figures of `risk` are set beside: those of no diversification, and the table's own."""

from typing import Any, NamedTuple

import numpy as np

from lpjax.scenarios._exposure import Exposure, mean_excesses
from lpjax.scenarios._terms import Layer, paid

_MOST_NODES, _REACH = 2**15, 60


class Measures(NamedTuple):
    """Arrays whose last axis has one entry for each level."""

    value_at_risk: Any
    expected_shortfall: Any


@np.errstate(over="ignore", invalid="ignore")
def measures_of(losses: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Measures:
    """For samples along a last axis, whose weights add up to 1."""
    order = np.argsort(-losses, axis=-1)
    losses, weights = np.take_along_axis(losses, order, -1), weights[order]
    reached, found = np.cumsum(weights, axis=-1), []
    for tail in tails:
        place = np.sum(reached[..., :-1] <= tail * (1 + 1e-9), axis=-1, keepdims=True)
        quantile, top = np.take_along_axis(losses, place, -1), np.s_[..., : place.max() + 1]
        excess = np.sum(weights[top] * np.maximum(losses[top] - quantile, 0), axis=-1)
        found.append((quantile[..., 0], quantile[..., 0] + excess / tail))
    return Measures(*(np.stack(part, axis=-1) for part in zip(*found, strict=True)))


def of_table(
    values: np.ndarray, exposures: list[Exposure], layer: Layer, tails: np.ndarray
) -> tuple[Measures, int]:
    """From the rows that have every column of the sum. Also, how many those are."""
    pairs = zip(exposures, values.T, strict=True)
    losses = np.sum([e.factor * paid(e.cover, column) for e, column in pairs if e.factor], axis=0)
    if not (rows := len(losses := losses[~np.isnan(losses)])):
        raise ValueError("data has no complete row")
    return measures_of(layer.of(losses), np.full(rows, 1 / rows), tails), rows


@np.errstate(over="ignore", invalid="ignore")
def stand_alone(
    exposures: list[Exposure], layer: Layer, tails: np.ndarray, nodes: int
) -> tuple[Measures, float]:
    """The figures and the mean if all the columns had their losses together.

    Each figure is then the sum of the columns' own. Without a layer, the mean is the true one.
    """
    levels, span = np.log1p(-tails) - np.log(tails), np.arcsinh(_REACH / 4)
    inner = 4 * np.sinh(np.linspace(-span, span, min(nodes, _MOST_NODES)))
    outer = _REACH + np.arange(1.0, 4)
    logits = np.unique(np.concatenate([-outer, inner, levels, [0], outer]))
    losses = layer.of(sum((e.parts(np.sign(e.factor) * logits) for e in exposures), 0 * logits))
    above, below = mean_excesses(losses, logits), mean_excesses(-losses[::-1], -logits[::-1])[::-1]
    at, middle = np.searchsorted(logits, levels), np.searchsorted(logits, 0)
    mean = losses[middle] + above[middle] - below[middle]
    return Measures(losses[at], losses[at] + above[at] / tails), float(mean)
