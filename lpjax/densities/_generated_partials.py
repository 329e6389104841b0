"""The partial derivatives of flat and nested outer power copulas."""

import abc
import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.tuning import fusion_barrier
from lpjax._base.frozen import static
from lpjax._numerics.elementary import at_most, eps, log1mexp, log_factorials, or_nan
from lpjax._numerics.logsums import (
    LOG_ZERO,
    Tails,
    floored,
    log_norm_near_one,
    log_sum_exp,
    log_weighted_sum,
)
from lpjax.densities._nested import NestedLaw
from lpjax.densities._partials import Nesting, Noisy, Partials, Pulls
from lpjax.generators import Generator
from lpjax.norms._polynomials import Thinnings
from lpjax.norms._trees import Powers, Tree

Result = TypeVar("Result")

_LOG_HALF = -math.log(2)


def _spread(terms: Array, log_rho: Array) -> Array:
    """How many units in the last place the rounding of log ρ moves log φ."""
    return (1 + jnp.abs(log_rho)) * jnp.exp(at_most(terms[1] - terms[0], 30))


def _log_phi(generator: Generator, log_rho: Array, dim: int) -> Noisy:
    terms = floored(generator.log_terms(log_rho, 1, dim))
    rest = generator.log_complement(log_rho, dim)
    near = rest < _LOG_HALF
    value = jnp.where(near, log1mexp(jnp.where(near, rest, _LOG_HALF)), terms[0])
    size = jnp.where(near, -value * (2 - rest), 2 - value) + _spread(terms, log_rho)
    noise = jnp.where(value < LOG_ZERO / 1e3, 0, eps(value) / 2 * size)
    return Noisy(value, lax.stop_gradient(noise))


class GeneratedPartials(Partials):
    generator: Generator
    powers: Powers
    tree: Tree = static()

    def on_best_scale(self, function: Callable[[Generator], Result]) -> Result:
        return self.generator.on_best_scale(self.tree.dim, lambda best, _: function(best), None)

    @abc.abstractmethod
    def _log_norms(self, log_z: Array) -> Array:
        """That of each nest."""

    @abc.abstractmethod
    def _joint(self, log_z: Array, norms: Array, seen: Array, terms: Array) -> Array:
        """The value of `log_partial`, from the generator's terms at the root's norm."""

    def log_scale(self, u: Tails) -> Array:
        return fusion_barrier(
            self.on_best_scale(lambda best: best.log_inverse_from_logs(*u, self.tree.dim))
        )

    def log_margins(self, log_z: Array) -> Array:
        slopes = self.on_best_scale(lambda best: best.log_terms(log_z, 1, self.tree.dim)[1])
        # A margin that rounds onto the edge of the support leaves the verdict to the joint part.
        return jnp.where(slopes == -jnp.inf, 0, slopes)

    def log_cdf(self, log_z: Array) -> Noisy:
        origin = jnp.all(log_z <= LOG_ZERO, axis=0)
        log_rho = fusion_barrier(self._log_norms(jnp.where(origin, -1, log_z))[0])
        found = self.on_best_scale(lambda best: _log_phi(best, log_rho, self.tree.dim))
        return Noisy(*(jnp.where(origin, 0, part) for part in found))

    def log_partial(self, log_z: Array, seen: Array) -> Noisy:
        norms, dim = fusion_barrier(self._log_norms(log_z)), self.tree.dim
        terms, known = self.on_best_scale(
            lambda best: (
                floored(best.log_terms(norms[0], dim, dim)),
                best.has_digits(norms[0], dim) & (norms[0] < jnp.inf),
            )
        )
        value = or_nan(known, floored(self._joint(log_z, norms, seen, terms)))
        p = self.powers.own[self.tree.homes][:, None]
        columns = jnp.sum(jnp.where(seen, p * (1 + jnp.abs(log_z)), 0), axis=0)
        size = 4 + columns + jnp.abs(value) + _spread(terms, norms[0])
        noise = jnp.where(value < LOG_ZERO / 1e3, 0, eps(value) / 2 * size)
        return Noisy(value, lax.stop_gradient(noise))

    def nesting(self) -> Nesting | None:
        (own, parent), dim = self.powers, self.tree.dim
        index = jnp.asarray(self.generator.tail_indices(dim)[1], own.dtype)
        smooth = jnp.isfinite(lax.stop_gradient(self.generator).end_rates(dim)[0])
        meetings = self.tree.meetings() if self.tree.nests > 1 else None
        alone = jnp.where(index > 1e-3, index, 1)
        return Nesting(meetings, own, alone, smooth, jnp.append(own - parent, 1 - index))

    def pulls(self) -> Pulls:
        own, dim = self.powers.own, self.tree.dim
        p = own[self.tree.meetings()] if self.tree.nests > 1 else own[:1, None]
        log_first, rate = self.generator.end_rates(dim)
        # An infinite φ'(0) gives every pair upper tail dependence, even at p = 1.
        closeness = jnp.where(log_first == jnp.inf, 2 * p, p)
        return Pulls(closeness, (p > 1) | (rate == 0), jnp.asarray(rate == jnp.inf))


class FlatPartials(GeneratedPartials):
    table: Array | None
    """That of `reduced_log_weights`, or None beyond its reach."""

    def _log_norms(self, log_z: Array) -> Array:
        return log_norm_near_one(log_z, self.powers.own[0])[None]

    def _joint(self, log_z: Array, norms: Array, seen: Array, terms: Array) -> Array:
        assert self.table is not None
        p, m, dim = self.powers.own[0], seen.sum(axis=0), self.tree.dim
        k = np.arange(1, dim + 1)[:, None]
        logs = self.table.T[:, m - 1] + np.log(k).astype(p.dtype) + terms[1:]
        last = jnp.sum(jnp.where(k == m, logs, 0), axis=0)
        lower = log_sum_exp(jnp.where(k < m, logs, LOG_ZERO))
        shares = jnp.sum(jnp.where(seen, log_z - norms, 0), axis=0)
        constant = (m - 1).astype(p.dtype) * jnp.log(p)
        constant += jnp.asarray(log_factorials(dim), p.dtype)[m - 1]
        return floored(log_weighted_sum(last, [((p - 1) / p, lower)])) + p * shares + constant

    def nesting(self) -> Nesting | None:
        return None if self.table is None else super().nesting()


class NestedPartials(GeneratedPartials):
    thinnings: Thinnings | None
    """None beyond their reach."""

    @property
    def _law(self) -> NestedLaw:
        return NestedLaw(self.generator, self.tree, self.powers)

    def _log_norms(self, log_z: Array) -> Array:
        return self._law.log_norms(log_z)

    def _joint(self, log_z: Array, norms: Array, seen: Array, terms: Array) -> Array:
        assert self.thinnings is not None
        return self._law.log_partial_from_terms(self.thinnings, log_z, norms, seen, terms)

    def nesting(self) -> Nesting | None:
        return None if self.thinnings is None else super().nesting()
