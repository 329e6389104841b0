"""Implicit reparameterisation of the norm ρ = R V_p, whatever the generator.

Hold the probability S(ρ) of a draw fixed while a parameter moves. Then ρ moves by ∂S(ρ)/f(ρ),
where S and the density f are sums of the generator's terms t_k with the weights of N. This is
continuous in the parameters even though the way that ρ was drawn is not.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import cumulative, map_rows, weighted_sums
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import eps, leading
from lpjax.generators import Generator
from lpjax.norms._counts import count_weights_and_rates
from lpjax.sampling._flat import Survival

_ORDER = 8
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# A share of the density at that place, and of the largest derivative of S.
TOLERANCE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-3}
# Cells widen to the left, in proportion to this plus their distance from the top in log ρ.
_SPREAD = 1.5


def has_one_parameter(generator: Generator) -> bool:
    return [leaf.shape for leaf in jax.tree.leaves(generator)] == [()]


def _terms(generator: Generator, log_rho: Array, order: int, dim: int) -> tuple[Array, Array]:
    """The terms as constants, and a function with their derivatives."""
    log_terms = generator.for_slopes().log_terms(log_rho, order, dim)
    terms = fusion_barrier(jnp.exp(lax.stop_gradient(log_terms)))
    return terms, terms * jnp.where(terms > 0, log_terms, 0)


def _rounding_of_end(end: Array) -> Array:
    return 8 * eps(end) * jnp.maximum(jnp.abs(end), 1)


def short_of_end(generator: Generator, dim: int, log_rho: Array, log_v: Array) -> Array:
    """log ρ for the rule. Where V < 1 it must not round onto an atom, which moves otherwise."""
    end = jnp.asarray(generator.log_radius_end(dim), log_rho.dtype)
    room = 1.25 * _rounding_of_end(end)
    return jnp.where((log_v < 0) & (end - log_rho < room), end - room, log_rho)


def _path(generator: Generator, dim: int, log_rho: Array, survival: Array, density: Array) -> Array:
    """∂S/f, but on the end of R the end's own derivative."""
    log_end = jnp.asarray(generator.log_radius_end(dim), log_rho.dtype)
    end = lax.stop_gradient(log_end)
    at_end = (end - log_rho < _rounding_of_end(end)) | (density == 0)
    return jnp.where(at_end, log_end, survival / jnp.where(at_end, 1, density))


def path_given_weights(generator: Generator, weights: Array, log_rho: Array) -> Array:
    """The rule for rows that each have their own law of N, as (d, rows), which moves too."""
    dim, fixed = len(weights), lax.stop_gradient(weights)
    terms, moving = _terms(generator, log_rho, dim, dim)
    below, moving_below = (jnp.cumsum(part[:-1], axis=0) for part in (terms, moving))
    density = jnp.sum(leading(np.arange(1, dim + 1), log_rho) * fixed * terms[1:], axis=0)
    survival = jnp.sum(weights * below + fixed * moving_below, axis=0)
    return _path(generator, dim, log_rho, survival, density)


class ImplicitRule(NamedTuple):
    """The law of N at one value of p."""

    dim: int
    p: Array
    weights: Array
    rates: Array
    """The derivative of P(N > k) in 1/p."""

    @staticmethod
    def of(p: Array, dim: int, order: int) -> "ImplicitRule":
        """The rule for a count that stops at step `order`."""
        return ImplicitRule(dim, p, *count_weights_and_rates(1 / p, order))

    @staticmethod
    def at_one(dim: int, order: int, dtype: np.dtype) -> "ImplicitRule":
        """The rule at p = 1, where N is `order`. With `order` = d, it is the rule for R."""
        k = np.arange(1, order + 1)
        rates = np.append(k[:-1] / (order - k[:-1]), 0)
        return ImplicitRule(dim, *(jnp.asarray(part, dtype) for part in (1, k == order, rates)))

    def flows(self, generator: Generator, log_rho: Array) -> tuple[Array, Array, Array]:
        """A function with S's derivatives in the generator, ∂S/∂p, and the density of log ρ."""
        order = len(self.weights)
        terms, moving = _terms(generator, log_rho, order, self.dim)
        k = jnp.arange(1, order + 1, dtype=log_rho.dtype)
        density, by_p = weighted_sums([k * self.weights, self.rates * (-1 / self.p**2)], terms[1:])
        (survival,) = weighted_sums([cumulative(self.weights, reverse=True)], moving[:-1])
        return survival, by_p, density

    def path(self, model: Survival, log_rho: Array) -> Array:
        """A function of the model with the derivatives of log ρ."""
        flat = log_rho.ravel()
        survival, by_p, density = self.flows(model.generator, flat)
        survival += by_p * model.p
        return _path(model.generator, self.dim, flat, survival, density).reshape(log_rho.shape)


def _cell_count(dim: int, dtype: np.dtype) -> int:
    """The peaks of a discrete frailty are 1/√d wide."""
    return round(2 * dtype.itemsize * math.sqrt(max(dim, 36)))


def _top(dim: int) -> float:
    """ρ is at most Gamma(d), which passes the exponential of this with probability under 1e-9."""
    return math.log(dim + 6 * math.sqrt(dim) + 20)


def is_worth_a_table(model: Survival, dim: int, rows: Any) -> bool:
    single = has_one_parameter(model.generator)
    many = not jax.export.is_symbolic_dim(rows) and rows >= 8 * (_ORDER + 1) * _cell_count(
        dim, model.p.dtype
    )
    return model.generator.has_whole_frailty and single and dim > 4 and many


def _by_rule(rule: ImplicitRule, generator: Generator, log_rho: Array) -> Array:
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


class ImplicitTable(NamedTuple):
    """The rule by interpolation, for generators whose terms cost d² a row.

    The density of log ρ and the two derivatives of S are functions of one number. Each cell of a
    grid holds a polynomial for each, which is checked against the rule on the cell's edges, where
    its error peaks. A block with a row in a cell that fails, or off the grid, takes the rule.
    """

    rule: ImplicitRule
    generator: Generator
    step: Array
    coefficients: Array
    """By power, function and cell. They are NaN in a cell that fails."""

    @staticmethod
    def of(rule: ImplicitRule, model: Survival) -> "ImplicitTable":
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
        # Large derivatives in theta cancel against those of φ, as AMH's do near 1.
        scales /= jnp.maximum(peaks[0], 1)
        holds = True
        for side, at in ((-1, slice(None, -1)), (1, slice(1, None))):
            error = jnp.abs(_horner(list(powers), side) - edges[:, at])
            holds &= jnp.all(error < TOLERANCE[dtype] * scales[:, at], axis=0)
        return ImplicitTable(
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

    def path(self, model: Survival, log_rho: Array) -> Array:
        """A function of the model with the derivatives of log ρ."""
        flat = log_rho.ravel()
        near = fusion_barrier(self.interpolate(flat))
        density, *derivatives = loops.shortcut(
            jnp.all(near[0] > 0), lambda: near, lambda: _by_rule(self.rule, self.generator, flat)
        )
        inverse = jnp.where(density == 0, 0, 1 / density)
        moves = zip(derivatives, jax.tree.leaves(model), strict=True)
        return jnp.asarray(
            sum(fusion_barrier(derivative * inverse) * leaf for derivative, leaf in moves)
        ).reshape(log_rho.shape)
