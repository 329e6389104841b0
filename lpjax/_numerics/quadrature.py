"""Quadrature rules, which JAX can differentiate like any sum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.loops import any_left
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import choose, eps
from lpjax._numerics.logsums import LOG_ZERO


class Quadrature(NamedTuple):
    """Nodes in (0, 1), their distances from 1, and weights that add up to 1."""

    nodes: np.ndarray
    complements: np.ndarray
    weights: np.ndarray


def tanh_sinh(count: int, dtype: np.dtype) -> Quadrature:
    """The double exponential rule, which copes with singularities at both ends."""
    reach = np.arcsinh((4 - np.log(float(np.finfo(dtype).eps))) / np.pi)
    t = np.linspace(-reach, reach, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = np.cosh(t) * nodes * nodes[::-1]
    return Quadrature(
        *(part.astype(dtype) for part in (nodes, nodes[::-1], weights / weights.sum()))
    )


def integrate(integrand: Callable[[Array, Array], Array], rule: Quadrature) -> Array:
    """The integral over (0, 1) of `integrand(t, 1 - t)`, one node at a time to spare memory."""

    @loops.recomputed
    def add(total: Array, node: Quadrature) -> tuple[Array, None]:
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


LogWithError = tuple[Array, Array]
"""The log of a positive number, and that number's relative error."""

GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(12)
TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(GAUSS_NODES, 11))
"""From values at `GAUSS_NODES` to the coefficients of their Legendre series on (-1, 1)."""


def log_integral(
    integrand: Callable[[Any, Array], LogWithError], inputs: Any, edges: Array, panels: int
) -> LogWithError:
    """One integral of `integrand(inputs, nodes)`, from the least of the edges to the largest.

    Gauss panels start at the edges, and the worst is halved until there are `panels` of them or the
    error is small. That search has no derivatives. Those in `inputs` come from one more pass.
    """
    edges, fixed = lax.stop_gradient((jnp.sort(edges), inputs))
    nodes, weights, last = (
        part.astype(edges.dtype) for part in (1 + GAUSS_NODES, _GAUSS_WEIGHTS, TO_LEGENDRE[-2:])
    )

    def panel(inputs: Any, low: Array, high: Array) -> Array:
        """Its log, its own relative error, and that which the integrand brings."""
        logs, errors = integrand(inputs, low + (high - low) / 2 * nodes)
        top = lax.stop_gradient(logs.max())
        values = jnp.exp(logs - top)
        total = jnp.sum(weights * values)
        # Gauss's rule is exact to twice the degree of these coefficients.
        own = (jnp.abs(jnp.sum(last * values, axis=1)).sum() / total) ** 1.5
        log = top + jnp.log(total) + jnp.log((high - low) / 2)
        return jnp.stack([log, own, jnp.sum(weights * values * errors) / total])

    def weighed(found: Array) -> tuple[Array, Array, Array]:
        log = jax.nn.logsumexp(found[:, 0])
        return log, *(jnp.exp(found[:, :1] - log) * found[:, 1:]).T

    def going(state: tuple[Array, ...]) -> Array:
        low, high, waiting, found = state
        rough = weighed(found)[1].sum() > eps(edges) ** 0.7
        return any_left(waiting.any() | (rough & jnp.any(low == high)))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, waiting, found = state
        halves, free = ~waiting.any(), jnp.argmax(low == high)
        at = jnp.where(halves, jnp.argmax(weighed(found)[1]), jnp.argmax(waiting))
        middle = (low[at] + high[at]) / 2
        halved = low.at[free].set(middle), high.at[free].set(high[at]).at[at].set(middle)
        low, high = choose(halves, halved, (low, high))
        waiting = waiting.at[free].set(halves | waiting[free]).at[at].set(False)
        return low, high, waiting, found.at[at].set(panel(fixed, low[at], high[at]))

    low, high = (jnp.pad(part, (0, panels + 1 - len(edges))) for part in (edges[:-1], edges[1:]))
    blank = jnp.zeros((panels, 3), edges.dtype).at[:, 0].set(LOG_ZERO)
    low, high, _, found = loops.while_loop(going, step, (low, high, low < high, blank))
    log, own, brought = weighed(found)

    @loops.recomputed
    def share(ends: tuple[Array, Array]) -> Array:
        return loops.cond(
            ends[0] < ends[1], lambda: jnp.exp(panel(inputs, *ends)[0] - log), lambda: 0 * log
        )

    total = lax.map(share, (low, high)).sum()
    return log + tangent_only(jnp.log(jnp.where(total == 0, 1, total))), jnp.sum(own + brought)
