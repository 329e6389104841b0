"""The outer power copula of a generator and a norm: its cdf and every derivative of that."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend.blocks import reduce_leading
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.frozen import static
from lpjax._numerics.elementary import at_least, at_most, eps, log1mexp, log_huge, or_nan, tiny
from lpjax._numerics.logsums import LOG_ZERO, Points, Tails, floored, is_log_zero, unfloored
from lpjax.densities._partials import EdgeEffects, Nesting, Noisy, Partials, on_faces
from lpjax.generators import Generator
from lpjax.norms._norm import FlatNorm, Norm

Result = TypeVar("Result")

_LOG_HALF = -math.log(2)


class OuterPowerLaw(Partials):
    """C(u) = φ(ℓ(z)) with z = φ⁻¹(u). Arrays are (columns, rows), and LOG_ZERO stands for z = 0.

    A generator may hand its work to a rescaled one that gives the same copula with more digits.
    z is then on that scale. Both are compiled, so a tree's polynomial stays outside that choice.
    """

    generator: Generator
    norm: Norm
    has_scale: bool = static(default=False)
    """Whether the choice is made, and z is on the scale of `generator` itself."""

    @property
    def dim(self) -> int:
        return self.norm.dim

    def on_best_scale(
        self, function: Callable[["OuterPowerLaw", Any], Result], points: Any
    ) -> Result:
        """`function(law, points)`, for the law whose generator keeps the most digits."""
        if self.has_scale:
            return function(self, points)
        return self.generator.on_best_scale(
            self.dim, lambda best, at: function(OuterPowerLaw(best, self.norm, True), at), points
        )

    def of_generator(self, function: Callable[[Generator], Result]) -> Result:
        """The same for a part of the work that needs no norm."""
        return self.on_best_scale(lambda law, _: function(law.generator), None)

    def log_norms(self, log_z: Array) -> Array:
        return self.norm.log_norms(log_z, self.generator.ends_at_one or not self.has_scale)

    def log_inverse(self, u: Points) -> Array:
        return fusion_barrier(self.of_generator(lambda best: checked_inverse(best, u, self.dim)))

    def has_digits(self, log_rho: Array) -> Array:
        return self.of_generator(
            lambda best: best.has_digits(log_rho, self.dim) & (log_rho < jnp.inf)
        )

    # The cdf and the density.

    def survival(self, log_z: Array) -> Array:
        """φ(ℓ(z)), for a law that has its scale."""
        origin = reduce_leading(jnp.logical_and, log_z <= LOG_ZERO)
        log_z = jnp.where(origin[None], -1, log_z)
        log_rho = self.log_norms(log_z)[0]
        value = fusion_barrier(self.generator.phi(log_rho, self.dim))
        if self.generator.ends_at_one:
            value = jnp.where(_beyond_support(self.generator, log_z, log_rho)[0], 0, value)
        return jnp.where(origin, 1, value)

    def _log_inverse_up_to_one(self, u: Array) -> Array:
        log_z = self.generator.log_inverse(jnp.where(u == 1, 0.5, u), self.dim)
        return fusion_barrier(jnp.where(u == 1, LOG_ZERO, log_z))

    def cdf(self, u: Array) -> Array:
        return self.on_best_scale(lambda law, u: law.survival(law._log_inverse_up_to_one(u)), u)

    def logpdf(self, u: Points) -> Array:
        """|∂ᵈφ(ℓ(z))| over Π |φ'(z_j)|."""
        if isinstance(self.norm, FlatNorm) and not self.has_scale:
            # Without a polynomial to compile twice, one choice for all the work is faster.
            return self.on_best_scale(OuterPowerLaw.logpdf, u)
        log_z = self.log_inverse(u)
        norms = fusion_barrier(self.log_norms(log_z))
        joint, factors = self.norm.log_partial(log_z, norms, self._log_terms(norms[0]))
        value = unfloored(joint + reduce_leading(jnp.add, factors - self.log_margins(log_z)))

        def on_support(generator: Generator) -> Array:
            outside, hidden = _beyond_support(generator, log_z, norms[0])
            known = jnp.logical_not(hidden) & generator.has_digits(norms[0], self.dim)
            return or_nan(known & ~jnp.isnan(norms[0]), jnp.where(outside, -jnp.inf, value))

        return self.of_generator(on_support)

    # Derivatives in some of the columns, for censored values and conditional laws.

    def _log_terms(self, log_rho: Array) -> Array:
        return self.of_generator(lambda best: best.log_terms(log_rho, self.dim, self.dim))

    def log_derivative(
        self, log_z: Array, norms: Array, columns: Array, terms: Array | None = None
    ) -> Array:
        """log |∂_A φ(ℓ(z))| Π_A z_j, for the set A that `columns` marks."""
        terms = self._log_terms(norms[0]) if terms is None else terms
        joint, factors = self.norm.log_partial(log_z, norms, terms, columns)
        return joint + factors.sum(axis=0)

    def log_scale(self, u: Tails) -> Array:
        return self.log_inverse(u)

    def log_margins(self, log_z: Array) -> Array:
        first = self.of_generator(lambda best: best.log_terms(log_z, 1, self.dim)[1])
        # A margin that rounds onto the edge of the support leaves the verdict to the joint part.
        return jnp.where(first == -jnp.inf, 0, first)

    def log_cdf(self, log_z: Array) -> Noisy:
        origin = jnp.all(log_z <= LOG_ZERO, axis=0)
        log_rho = fusion_barrier(self.log_norms(jnp.where(origin, -1, log_z))[0])
        found = self.of_generator(lambda best: _log_phi(best, log_rho, self.dim))
        return Noisy(*(jnp.where(origin, 0, part) for part in found))

    def log_partial(self, log_z: Array, uncensored: Array) -> Noisy:
        norms = fusion_barrier(self.log_norms(log_z))
        terms = floored(self._log_terms(norms[0]))
        value = floored(self.log_derivative(log_z, norms, uncensored, terms))
        value = or_nan(self.has_digits(norms[0]), value)
        p = self.norm.powers.own[self.norm.tree.homes][:, None]
        columns = jnp.sum(jnp.where(uncensored, p * (1 + jnp.abs(log_z)), 0), axis=0)
        return _noisy(value, 4 + columns + jnp.abs(value) + _sensitivity(terms, norms[0]))

    def nesting(self) -> Nesting | None:
        if self.norm.tables is None:
            return None
        (own, parent), tree = self.norm.powers, self.norm.tree
        index = jnp.asarray(self.generator.tail_indices(self.dim)[1], own.dtype)
        smooth = jnp.isfinite(lax.stop_gradient(self.generator).end_rates(self.dim)[0])
        meetings = tree.meetings() if tree.nests > 1 else None
        alone = jnp.where(index > 1e-3, index, 1)
        return Nesting(meetings, own, alone, smooth, jnp.append(own - parent, 1 - index))

    # The edges of the cube.

    def edge_effects(self) -> EdgeEffects:
        p = jnp.atleast_2d(self.norm.powers_of_pairs())
        log_first, rate = self.generator.end_rates(self.dim)
        # An infinite φ'(0) gives every pair upper tail dependence, even at p = 1.
        closeness = jnp.where(log_first == jnp.inf, 2 * p, p)
        return EdgeEffects(closeness, (p > 1) | (rate == 0), jnp.asarray(rate == jnp.inf))

    def _blocks(self, log_z: Array) -> tuple[Array, Array, Array]:
        """log ℓ, the log norm of each column's block, and log |φ'(ℓ)| off the origin."""
        norms = self.log_norms(log_z)
        log_rho = jnp.where(is_log_zero(norms[0]), -1, norms[0])
        log_rate = floored(self.generator.log_terms(log_rho, 1, self.dim)[1]) - log_rho
        return norms[0], self.norm.log_blocks(log_z, norms), log_rate

    def cdf_edge_derivatives(self, u: Array) -> Array:
        """∂C/∂u = φ'(ℓ) (∂ℓ/∂z)/φ'(z), taken to z = 0 and to the end of the support.

        Only the entries at a u of 0 or 1 have a meaning.
        """
        if not self.has_scale:
            return self.on_best_scale(OuterPowerLaw.cdf_edge_derivatives, u)
        log_z = self._log_inverse_up_to_one(jnp.where((u > 0) & (u < 1), u, 1))
        log_total, log_own, log_rate = self._blocks(log_z)
        log_first, rate = (jnp.asarray(end, u.dtype) for end in self.generator.end_rates(self.dim))
        # A column adds to the norm in full if all of its block is 0, and else not at all.
        ratio = jnp.exp(log_rate - jnp.where(jnp.isfinite(log_first), log_first, 0))
        adds = is_log_zero(log_own) & (log_first != jnp.inf)
        at_one = jnp.where(adds, jnp.where(jnp.isnan(log_first), jnp.nan, ratio), 0)
        # A column that grows without bound swallows its own block, and the others add to it.
        total, own = (jnp.exp(at_most(part, log_huge(u))) for part in (log_total, log_own))
        decay = jnp.exp(-jnp.where(jnp.isfinite(rate), rate, 0) * (total - own))
        at_zero = jnp.where(rate == jnp.inf, 0, jnp.where(jnp.isnan(rate), jnp.nan, decay))
        return on_faces(u, at_zero, at_one)

    def survival_edge_derivatives(self, z: Array) -> Array:
        """The derivative of φ(ℓ(z)) as a coordinate rises from 0, for a law that has its scale."""
        inside = (z > 0) & (z < jnp.inf)
        log_z = jnp.where(inside, jnp.log(jnp.where(inside, z, 1)), LOG_ZERO)
        _, log_own, log_rate = self._blocks(log_z)
        off_origin = jnp.where(is_log_zero(log_own), -jnp.exp(log_rate), 0)
        log_first = jnp.asarray(self.generator.end_rates(self.dim)[0], z.dtype)
        # An infinite derivative would reach the other directions too. NaN is kept to its own.
        finite = jnp.isfinite(log_first)
        at_origin = jnp.where(finite, -jnp.exp(jnp.where(finite, log_first, 0)), jnp.nan)
        derivative = jnp.where(jnp.any(inside, axis=0), off_origin, at_origin)
        return jnp.where(jnp.any(z == jnp.inf, axis=0), 0, derivative)


def _inverts_by_search(generator: Generator) -> bool:
    return type(generator).log_inverse is Generator.log_inverse


def checked_inverse(generator: Generator, u: Points, dim: int) -> Array:
    """log φ⁻¹(u), or NaN where a search has run into the rounding of a user's formula."""
    if isinstance(u, Tails):
        return generator.log_inverse_from_logs(*u, dim)
    log_z = generator.log_inverse(u, dim)
    if not _inverts_by_search(generator):
        return log_z
    fixed, at = lax.stop_gradient((generator, log_z))
    return or_nan(jnp.abs(fixed.log_phi(at, dim) - log(u)) < 2e-3, log_z)


def points_at(generator: Generator, log_z: Array, dim: int, known: Any, like: Points) -> Points:
    """φ(z) in the form of `like`, and NaN where it is not known."""
    if isinstance(like, Tails):
        logs = generator.log_phi(log_z, dim), generator.log_complement(log_z, dim)
        return Tails(*(or_nan(known, floored(part)) for part in logs))
    return or_nan(known, generator.phi(log_z, dim))


def _beyond_support(
    generator: Generator, log_z: Array, log_rho: Array
) -> tuple[Array | bool, Array | bool]:
    """Whether a row is on the support's edge or past it, and whether rounding hides the answer."""
    (generator, log_z, log_rho), dim = lax.stop_gradient((generator, log_z, log_rho)), len(log_z)
    end = generator.log_radius_end(dim)
    if _inverts_by_search(generator):
        beyond = log_rho + 8 * eps(log_rho) * (1 + jnp.abs(log_rho))
        return generator.log_phi(beyond, dim) == -jnp.inf, False
    if isinstance(end, float) and math.isinf(end):
        return False, False
    end = jnp.asarray(end, log_rho.dtype)
    bounded = end < jnp.inf
    end = jnp.where(bounded, end, 0)
    room = at_least(end - reduce_leading(jnp.maximum, log_z), tiny(log_rho))
    noise = 4 * eps(room) * (jnp.abs(end) + room * (1 + jnp.abs(log(room)))) + tiny(room)
    hidden = (room < 100 * noise) & (log_rho < end + noise)
    return bounded & (log_rho >= end - noise), bounded & hidden


def _sensitivity(terms: Array, log_rho: Array) -> Array:
    """How many units in the last place the rounding of log ρ moves log φ."""
    return (1 + jnp.abs(log_rho)) * jnp.exp(at_most(terms[1] - terms[0], 30))


def _noisy(value: Array, roundings: Array) -> Noisy:
    noise = jnp.where(is_log_zero(value), 0, eps(value) / 2 * roundings)
    return Noisy(value, lax.stop_gradient(noise))


def _log_phi(generator: Generator, log_rho: Array, dim: int) -> Noisy:
    """log φ(ρ), with its relative precision near φ = 1."""
    terms = floored(generator.log_terms(log_rho, 1, dim))
    rest = generator.log_complement(log_rho, dim)
    near = rest < _LOG_HALF
    value = jnp.where(near, log1mexp(jnp.where(near, rest, _LOG_HALF)), terms[0])
    own = jnp.where(near, -value * (2 - rest), 2 - value)
    return _noisy(value, own + _sensitivity(terms, log_rho))
