"""The positive part of the unit sphere of the p-norm."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.random import log_unit_gamma
from lpjax.sampling._sampler import Block, Draw, Sampler


def _normalise(log_gamma: Array, p: Array, exponentials: Array, layout: Layout) -> Array:
    """log(ξ/‖ξ‖_p). Gamma(1/p) is Gamma(1 + 1/p) U^p, which keeps ξ in range for large p."""
    log_xi = log_gamma / p - exponentials
    log_xi -= lax.stop_gradient(layout.reduce(jnp.maximum, log_xi))
    return log_xi - fusion_barrier(log(layout.reduce(jnp.add, jnp.exp(p * log_xi))) / p)


@dataclasses.dataclass(frozen=True)
class SphereSampler(Sampler):
    """Its model is p."""

    def is_valid(self, model: Array) -> Array:
        return AT_LEAST_ONE.contains(model)

    def draw(self, model: Array, shared: None, block: Block) -> Draw:
        stream, layout, shape = block.streams(), block.layout, 1 + 1 / model
        streams = fusion_barrier(stream.split(layout.columns()))
        log_gamma = log_unit_gamma(streams, 1 / shape) + jnp.log(shape)
        exponentials = stream.exponential(layout.columns())

        def path(p: Array) -> Array:
            gamma = jnp.exp(log_gamma)
            slope = lax.random_gamma_grad(jnp.full_like(gamma, shape), gamma) / gamma  # pyright: ignore[reportCallIssue]
            return _normalise(log_gamma + slope * (1 / p - 1 / model), p, exponentials, layout)

        return Draw(_normalise(log_gamma, model, exponentials, layout), path)
