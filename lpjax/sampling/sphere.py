"""The positive part of the unit sphere of the p-norm."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._numerics.backend import settle
from lpjax._numerics.blocks import Layout
from lpjax._numerics.logarithm import log
from lpjax._numerics.variates import log_unit_gamma
from lpjax.sampling.sampler import Block, Draw, Sampler


def _normalise(log_gamma: Array, p: Array, exponentials: Array, layout: Layout) -> Array:
    """log(ξ/‖ξ‖_p). Gamma(1/p) is Gamma(1 + 1/p) U^p, which keeps ξ in range for large p."""
    log_xi = log_gamma / p - exponentials
    log_xi -= lax.stop_gradient(layout.reduce(jnp.maximum, log_xi))
    return log_xi - settle(log(layout.reduce(jnp.add, jnp.exp(p * log_xi))) / p)


@dataclasses.dataclass(frozen=True)
class SphereSampler(Sampler):
    def prepare(self, core: Any, p: Array) -> Callable[[Block], Draw]:
        shape = 1 + 1 / p

        def draw(block: Block) -> Draw:
            stream, columns = block.streams(), block.layout.columns()
            log_gamma = log_unit_gamma(settle(stream.split(columns)), 1 / shape) + jnp.log(shape)
            exponentials = stream.exponential(columns)

            def normalise(log_gamma: Array, p: Array) -> Array:
                return _normalise(log_gamma, p, exponentials, block.layout)

            def slope(_: None) -> Array:
                gamma = jnp.exp(log_gamma)
                moved = lax.random_gamma_grad(jnp.full_like(gamma, shape), gamma)  # pyright: ignore[reportCallIssue]
                moved /= -gamma * p**2
                return jax.jvp(normalise, (log_gamma, p), (moved, jnp.ones_like(p)))[1]

            return Draw(normalise(log_gamma, p), slope)

        return draw
