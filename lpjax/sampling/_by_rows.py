"""The sampler of a copula that only says how to draw one row."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._numerics.elementary import inside_unit_interval
from lpjax.sampling._sampler import Block, Draw, Sampler


@dataclasses.dataclass(frozen=True)
class RowSampler(Sampler):
    """Its model is the copula. The draw is its own path, so it must be smooth in the parameters."""

    @property
    def rows_first(self) -> bool:
        return True

    def is_valid(self, model: Any) -> Array:
        return model.is_valid()

    def draw(self, model: Any, shared: None, block: Block) -> Draw:
        streams, dtype = block.streams(), block.source.dtype
        words = jnp.stack([word.ravel() for word in streams.state], axis=1)
        keys = jax.random.wrap_key_data(words, impl="threefry2x32")

        def rows(copula: Any) -> Array:
            drawn = jax.vmap(lambda key: jnp.asarray(copula.draw_row(key, dtype), dtype))(keys)
            if drawn.shape[1:] != (self.dim,):
                raise ValueError(f"draw_row gave the shape {drawn.shape[1:]}, not ({self.dim},)")
            return drawn

        return Draw(rows(model), rows)

    def finish(self, model: Any, raw: Array) -> Array:
        return raw

    def round(self, value: Array) -> Array:
        """Only rounding is corrected. A value that is plainly outside the cube becomes NaN."""
        return jnp.where(jnp.abs(value - 0.5) < 0.5001, inside_unit_interval(value), jnp.nan)
