"""Rows as a smooth map of uniforms: one for ρ, and then those of a ray. Sobol's points suit it."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout, block_rows
from lpjax._backend.tuning import Tuning
from lpjax._base.batches import own_axes
from lpjax._numerics.random import both_tails
from lpjax._numerics.sobol import MAX_POINTS, sobol_bits
from lpjax.sampling._flat import Survival
from lpjax.sampling._rays import Rays, Uniforms
from lpjax.sampling._sampler import Block, Draw, Sampler


@dataclasses.dataclass(frozen=True)
class SmoothSampler(Sampler):
    """Its model has the powers in a vector, even if there is only one."""

    rays: Rays

    max_rows: ClassVar[float] = MAX_POINTS

    @property
    def noise_dim(self) -> int:
        return 1 + self.rays.uniforms

    def is_valid(self, model: Survival) -> Array:
        return self.rays.tree.is_valid(model.p) & model.generator.is_valid(self.dim)

    def own_axes(self, model: Survival) -> list[int]:
        return [*own_axes(model.generator), 1]

    def prepare(self, model: Survival) -> Array:
        return self.rays.prepare(model.p)

    def noise(self, block: Block) -> Uniforms:
        """Each member of a batch has its own scramble, since every m-th point would be uneven."""
        numbers = block.numbers()
        seeds = block.origin.split(numbers[:1] % np.uint32(block.stride))
        return both_tails(sobol_bits(seeds, numbers // np.uint32(block.stride), self.noise_dim))

    def log_z(self, model: Survival, shared: Array, uniforms: Uniforms, order: int) -> Array:
        """In a block's layout, with derivatives up to this order."""
        (u, complement), (generator, p) = uniforms, model
        log_w, radial = self.rays.of(generator, p, shared, (u[1:], complement[1:]))
        log_rho = radial.log_quantile((complement[0], u[0]), order)
        return Layout(self.dim).columns_first(log_rho + log_w)

    def transform(self, model: Survival, shared: Any, noise: Uniforms) -> Draw:
        return Draw(self.log_z(model, shared, noise, 0), noise)

    def block_rows(self, model: Survival, rows: int, tuning: Tuning) -> int:
        return block_rows(rows, tuning, self.noise_dim, self.rays.peak(model.generator))
