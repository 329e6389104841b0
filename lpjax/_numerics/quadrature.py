"""Fixed quadrature rules, which JAX can differentiate like any sum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics import loops


class Rule(NamedTuple):
    """Nodes in (0, 1), their distances from 1, and weights that add up to 1."""

    nodes: np.ndarray
    complements: np.ndarray
    weights: np.ndarray


def tanh_sinh(count: int, dtype: np.dtype) -> Rule:
    """The double exponential rule, which copes with singularities at both ends."""
    reach = np.arcsinh((4 - np.log(float(np.finfo(dtype).eps))) / np.pi)
    t = np.linspace(-reach, reach, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = np.cosh(t) * nodes * nodes[::-1]
    return Rule(*(part.astype(dtype) for part in (nodes, nodes[::-1], weights / weights.sum())))


def integrate(integrand: Callable[[Array, Array], Array], rule: Rule) -> Array:
    """The integral over (0, 1) of `integrand(t, 1 - t)`, one node at a time to spare memory."""

    @loops.recomputed
    def add(total: Array, node: Rule) -> tuple[Array, None]:
        return total + node.weights * integrand(*node[:2]), None  # pyright: ignore[reportArgumentType]

    like = jax.eval_shape(integrand, rule.nodes[0], rule.complements[0])
    return loops.scan(add, jnp.zeros(like.shape, like.dtype), rule)[0]


def stretched(low: Array, high: Array, step: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights for an integrand that is negligible at both ends, on a new last axis.

    The nodes lie `step` apart near `high`, and thin out towards `low` as far as `count` demands.
    """
    t = np.linspace(0, 1, count, dtype=low.dtype)
    length = (high - low)[..., None]
    linear = jnp.minimum(step * (count - 1), length)
    nodes = high[..., None] - linear * t - (length - linear) * t**4
    weights = (linear + 4 * (length - linear) * t**3) / (count - 1)
    return lax.stop_gradient((nodes, weights))
