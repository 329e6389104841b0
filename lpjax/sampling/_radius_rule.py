"""The one derivative rule for the norm ρ = R V_p, whatever the generator.

Hold the probability S(ρ) of a draw fixed while a parameter moves. Then ρ moves by ∂S(ρ)/f(ρ),
where S and the density f are sums of the generator's terms t_k with the weights of N. This is
continuous in the parameters even though the way that ρ was drawn is not.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.tuning import CPU, fusion_barrier
from lpjax._numerics.elementary import eps, leading
from lpjax.generators import Generator
from lpjax.norms._counts import count_weights_and_rates, exceedances

# As a parameter moves, probability flows past each ρ at the rate |∂S|. These are the limits on the
# share of that flow, over all log ρ, that passes where draws are rare. The law of ρ has such places
# far to the left, and between the peaks of a whole-number frailty. Each pair is a
# probability for one unit of the logit of a quantile, and the share allowed below it: first of
# the flow itself, then of the flow weighted by how far it moves a coordinate of the copula.
_RARE, _ALLOWED = (1e-6, 1e-4), (0.02, 0.006)
_GRID_POINTS, _GRID_REACH = 256, 15


class Radial(NamedTuple):
    """The model of Z."""

    generator: Generator
    p: Array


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


class RadiusRule(NamedTuple):
    """The law of N at one value of p."""

    dim: int
    p: Array
    weights: Array
    rates: Array
    """The derivative of P(N > k) in 1/p."""

    @staticmethod
    def of(p: Array, dim: int, order: int) -> "RadiusRule":
        """The rule for a count that stops at step `order`."""
        return RadiusRule(dim, p, *count_weights_and_rates(1 / p, order))

    @staticmethod
    def at_one(dim: int, order: int, dtype: np.dtype) -> "RadiusRule":
        """The rule at p = 1, where N is `order`. With `order` = d, it is the rule for R."""
        k = np.arange(1, order + 1)
        rates = np.append(k[:-1] / (order - k[:-1]), 0)
        return RadiusRule(dim, *(jnp.asarray(part, dtype) for part in (1, k == order, rates)))

    def flows(self, generator: Generator, log_rho: Array) -> tuple[Array, Array, Array]:
        """A function with S's derivatives in the generator, ∂S/∂p, and the density of log ρ."""
        order = len(self.weights)
        terms, moving = _terms(generator, log_rho, order, self.dim)
        k = jnp.arange(1, order + 1, dtype=log_rho.dtype)
        sums = jnp.pad(jnp.stack([k * self.weights, self.rates / -(self.p**2)]), ((0, 0), (1, 0)))
        density, by_p = jnp.matmul(sums, terms, precision="highest")
        tail = jnp.pad(exceedances(self.weights), (0, 1))
        return jnp.matmul(tail, moving, precision="highest"), by_p, density

    def path(self, model: Radial, log_rho: Array) -> Array:
        """A function of the model with the derivatives of log ρ."""
        flat = log_rho.ravel()
        survival, by_p, density = self.flows(model.generator, flat)
        survival += by_p * model.p
        return _path(model.generator, self.dim, flat, survival, density).reshape(log_rho.shape)

    def flow_is_unseen(self, model: Radial) -> Radial:
        """For each number in the model, whether much of its ∂S passes where no draw lands."""
        # At p = 1, ρ is about d times a coordinate, so these follow its quantiles.
        logits, step = np.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS, retstep=True)
        levels = jnp.asarray(1 / (1 + np.exp(logits)), model.p.dtype)
        log_x = model.generator.log_inverse(levels, self.dim)
        widths = jnp.abs(jnp.asarray(jnp.gradient(log_x, float(step))))

        def flows(points: tuple[Array, Array, Array]) -> Radial:
            log_rho, width, level = points

            def survival(generator: Generator) -> tuple[Array, list[Array]]:
                moving, *rest = self.flows(generator, log_rho)
                return moving, rest

            if jax.tree.leaves(model.generator):
                by_own, (by_p, density) = jax.jacfwd(survival, has_aux=True)(model.generator)
            else:
                by_own, (by_p, density) = model.generator, survival(model.generator)[1]
            slopes = Radial(by_own, by_p)
            whole = jnp.stack([width, level * (1 - level)])
            rare = density * width < np.array(_RARE, width.dtype)[:, None]
            excess = jnp.where(rare, whole, 0) - np.array(_ALLOWED, width.dtype)[:, None] * whole
            total = functools.partial(jnp.tensordot, excess, axes=1, precision="highest")
            return jax.tree.map(lambda slope: total(jnp.abs(slope)), slopes)

        cost = model.generator.term_cost(self.dim) * sum(x.size for x in jax.tree.leaves(model))
        batch = math.gcd(_GRID_POINTS, 1 << (CPU.block // cost).bit_length())
        points = (log_x + math.log(self.dim), widths, levels)
        excesses = lax.map(flows, tuple(part.reshape(-1, batch) for part in points))
        return jax.tree.map(lambda excess: ~jnp.all(excess.sum(axis=0) <= 0, axis=0), excesses)


def lacks_path(model: Radial, dim: int, order: int) -> Radial:
    """For each number in the model, whether the mean of the rule's slopes would be wrong."""
    generator, plain = model.generator, model.p == 1
    # At p = 1 an atom holds all the mass, and mass that leaves it follows no path.
    on_atom = plain & generator.has_atom(dim) & (order == dim)
    broken = on_atom | jnp.logical_not(generator.has_paths(dim))
    unseen = loops.cond(
        plain,
        lambda: RadiusRule.at_one(dim, order, model.p.dtype).flow_is_unseen(model),
        lambda: jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), model),
    )
    # Below the least R, p = 1 has no draws that could stand for the new mass.
    unseen = unseen._replace(p=unseen.p | (plain & (not generator.reaches_zero)))
    return jax.tree.map(lambda flag: flag | broken, unseen)
