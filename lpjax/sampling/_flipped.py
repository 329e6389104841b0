"""The sampler of any copula, with some columns turned into 1 - u."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout
from lpjax._backend.tuning import Tuning
from lpjax.sampling._sampler import Block, Draw, Sampler


@dataclasses.dataclass(frozen=True)
class FlippedSampler(Sampler):
    inner: Sampler
    flip: tuple[int, ...]

    @property
    def rows_first(self) -> bool:
        return self.inner.rows_first

    def is_valid(self, model: Any) -> Array:
        return self.inner.is_valid(model)

    def prepare(self, model: Any) -> Any:
        return self.inner.prepare(model)

    def prepare_paths(self, model: Any, shared: Any, rows: Any) -> Any:
        return self.inner.prepare_paths(model, shared, rows)

    def lacks_path(self, model: Any) -> Any:
        return self.inner.lacks_path(model)

    def without_path(self, lacking: Any, move: Array) -> Array:
        return self.inner.without_path(lacking, move)

    def draw(self, model: Any, shared: Any, block: Block) -> Draw:
        return self.inner.draw(model, shared, block)._replace(shortcut=None)

    def finish(self, model: Any, raw: Array) -> Array:
        if len(self.flip) == self.dim:
            return self.inner.complement(model, raw)
        flipped = np.isin(np.arange(self.dim), self.flip)
        flipped = flipped if self.rows_first else Layout(self.dim).along(flipped)
        return jnp.where(flipped, self.inner.complement(model, raw), self.inner.finish(model, raw))

    def round(self, value: Array) -> Array:
        return self.inner.round(value)

    def block_rows(self, model: Any, rows: int, tuning: Tuning) -> int:
        room = tuning.room // self.inner.complement_cost(model)
        return self.inner.block_rows(model, rows, tuning._replace(room=room))
