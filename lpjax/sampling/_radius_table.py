"""The rule for ρ by interpolation, for generators whose terms cost d² a row.

The density of log ρ and the two derivatives of S are functions of one number. Each cell of a grid
holds a polynomial for each, which is checked against the rule on the cell's edges, where its error
peaks. A block with a row in a cell that fails, or off the grid, takes the rule itself.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._backend.blocks import map_rows
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax.generators import Generator
from lpjax.sampling._radius_rule import Radial, RadiusRule, has_one_parameter

_ORDER = 8
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# A share of the density at that place, and of the largest derivative of S.
TOLERANCE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-3}
# Cells widen to the left, in proportion to this plus their distance from the top in log ρ.
_SPREAD = 1.5


def _cell_count(dim: int, dtype: np.dtype) -> int:
    """The peaks of a whole-number frailty are 1/√d wide."""
    return round(2 * dtype.itemsize * math.sqrt(max(dim, 36)))


def _top(dim: int) -> float:
    """ρ is at most Gamma(d), which passes the exponential of this with probability under 1e-9."""
    return math.log(dim + 6 * math.sqrt(dim) + 20)


def is_worth_a_table(model: Radial, dim: int, rows: Any) -> bool:
    single = has_one_parameter(model.generator)
    many = not jax.export.is_symbolic_dim(rows) and rows >= 8 * (_ORDER + 1) * _cell_count(
        dim, model.p.dtype
    )
    return model.generator.has_whole_frailty and single and dim > 4 and many


def _by_rule(rule: RadiusRule, generator: Generator, log_rho: Array) -> Array:
    """The density, and the derivatives of S in theta and p, on a new first axis."""

    def flows(moved: Generator) -> tuple[Array, Array]:
        survival, by_p, density = rule.flows(moved, log_rho)
        return survival, jnp.stack([density, by_p])

    ones = jax.tree.map(jnp.ones_like, generator)
    _, by_theta, (density, by_p) = jax.jvp(flows, (generator,), (ones,), has_aux=True)
    return jnp.stack([density, by_theta, by_p])


def _horner(coefficients: list[Array], x: Array | float) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


class RadiusTable(NamedTuple):
    """It stands in for its rule."""

    rule: RadiusRule
    generator: Generator
    step: Array
    coefficients: Array
    """By power, function and cell. They are NaN in a cell that fails."""

    @staticmethod
    def of(rule: RadiusRule, model: Radial) -> "RadiusTable":
        dim, dtype = rule.dim, model.p.dtype
        cells = _cell_count(dim, dtype)
        # ρ is at least any one coordinate of Z.
        bottom = model.generator.log_inverse(jnp.asarray(1 - 1e-6, dtype), dim)
        step = jnp.log1p((_top(dim) - bottom) / _SPREAD) / cells
        places = np.append(np.arange(cells) + (1 + _NODES[:, None]) / 2, np.arange(cells + 1))
        log_rho = _top(dim) - _SPREAD * jnp.expm1(step * places.astype(dtype))
        cost = model.generator.term_cost(dim)
        values = map_rows(
            lambda at: _by_rule(rule, model.generator, at[0]), log_rho[:, None], dim, cost
        ).T
        inner, edges = jnp.split(values, [_ORDER * cells], axis=1)
        inner = inner.reshape(3, _ORDER, cells)
        # Less a cell's level, so that the rounding of the product scales with the change across it.
        level = inner[:, _ORDER // 2]
        change = inner - level[:, None]
        powers = jnp.einsum("kn,fnc->kfc", _TO_POWERS.astype(dtype), change, precision="highest")
        powers = powers.at[0].add(level)

        peaks = jnp.max(jnp.abs(edges[1:]), axis=1, keepdims=True)
        scales = jnp.concatenate([edges[:1], jnp.broadcast_to(peaks, edges[1:].shape)])
        # Large slopes in theta cancel against those of φ, as AMH's do near 1.
        scales /= jnp.maximum(peaks[0], 1)
        holds = True
        for side, at in ((-1, slice(None, -1)), (1, slice(1, None))):
            error = jnp.abs(_horner(list(powers), side) - edges[:, at])
            holds &= jnp.all(error < TOLERANCE[dtype] * scales[:, at], axis=0)
        return RadiusTable(
            rule, model.generator, step, fusion_barrier(jnp.where(holds, powers, jnp.nan))
        )

    def interpolate(self, log_rho: Array) -> Array:
        """`_by_rule`, or NaN where the table does not hold."""
        cells = self.coefficients.shape[-1]
        place = fusion_barrier(log(1 + (_top(self.rule.dim) - log_rho) / _SPREAD) / self.step)
        inside = (place >= 0) & (place < cells)
        cell = fusion_barrier(jnp.where(inside, place, 0).astype(np.int32))
        parts = [part.at[:, cell].get(mode="promise_in_bounds") for part in self.coefficients]
        return _horner(parts, jnp.where(inside, 2 * (place - cell) - 1, jnp.nan))

    def path(self, model: Radial, log_rho: Array) -> Array:
        """A function of the model with the derivatives of log ρ."""
        flat = log_rho.ravel()
        near = fusion_barrier(self.interpolate(flat))
        density, *slopes = loops.cond(
            jnp.all(near[0] > 0), lambda: near, lambda: _by_rule(self.rule, self.generator, flat)
        )
        inverse = jnp.where(density == 0, 0, 1 / density)
        moves = zip(slopes, jax.tree.leaves(model), strict=True)
        return jnp.asarray(
            sum(fusion_barrier(slope * inverse) * leaf for slope, leaf in moves)
        ).reshape(log_rho.shape)
