"""What the flat and the nested outer power copulas take from their generator alike."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import Array

from lpjax._backend.compiling import compiled
from lpjax._base.checks import NotApplicableError
from lpjax._numerics.derivatives import without_derivatives_if
from lpjax._numerics.elementary import eps
from lpjax._numerics.logsums import Tails
from lpjax._numerics.user_functions import concrete_result
from lpjax.copulas._base import Copula
from lpjax.copulas._contract import FitMethod
from lpjax.densities._generated_partials import GeneratedPartials
from lpjax.densities._given_one import moving_log_z
from lpjax.densities._points import points_at
from lpjax.generators import Generator
from lpjax.sampling._given_one import log_z_given_one
from lpjax.sampling._noise import TailNoise
from lpjax.sampling._tail import TailResiduals


@compiled(1)
def _has_atom(generator: Generator, dim: int) -> Array:
    return jnp.asarray(generator.has_atom(dim))


def _lacks_density(copula: Copula) -> Array:
    return jnp.logical_not(copula.has_density())


class GeneratedCopula(Copula):
    """C(u) = φ(ℓ(φ⁻¹(u))) for a norm ℓ, in which each pair of columns has an ℓp norm."""

    max_density_dim: ClassVar[int]

    if TYPE_CHECKING:
        generator: Generator

    @property
    def _takes_tails(self) -> bool:
        return True

    def _powers_of_pairs(self) -> Array:
        """One p for all pairs, or a matrix."""
        raise NotImplementedError

    def _partials(self) -> GeneratedPartials:
        raise NotImplementedError

    def _given_one(self, noise: TailNoise, given: Tails) -> tuple[Tails, Any]:
        self._check_dim("sample_tail")
        law, dim = self._partials(), self.dim

        def log_length(log_x: Array, order: Array, fall: Array) -> Array:
            return law.on_best_scale(lambda best: best.log_decay_length(log_x, order, fall, dim))

        log_z = log_z_given_one(log_length, law.tree, law.powers, noise, law.log_scale(given))
        return law.on_best_scale(lambda best: points_at(best, log_z, dim, True, given)), log_z

    def _given_one_path(self, residuals: TailResiduals) -> Tails:
        (column, given, log_z), law = residuals, self._partials()
        nesting = law.nesting()
        assert nesting is not None
        # Mass that leaves an atom, or that gathers where two nests part, follows no path.
        moving = moving_log_z(law, log_z, column, law.log_scale(given)) + nesting.refusal()
        moving = without_derivatives_if(_lacks_density, self, moving)
        return law.on_best_scale(lambda best: points_at(best, moving, self.dim, True, given))

    def has_density(self) -> bool | Array:
        # A plain bool stays known under `jit`, where it settles the method of a fit.
        atom = self.generator.has_atom(self.dim)
        return not atom if isinstance(atom, bool) else jnp.logical_not(atom)

    def _check_dim(self, purpose: str) -> None:
        if self.dim > self.max_density_dim:
            raise NotApplicableError(
                f"dim = {self.dim}: {purpose} goes up to dim = {self.max_density_dim}"
            )

    def check_density(self, purpose: str) -> None:
        self._check_dim(purpose)
        if concrete_result(_has_atom, self.generator, self.dim, traced=False):
            raise NotApplicableError(
                f"{' '.join(str(self).split())} has no density, because its radius has an atom; "
                f"{purpose} needs one. cdf, tau and sample apply"
            )

    def fit_method(self, rows: int) -> FitMethod:
        # A family with parameters has an atom on a bound at most, where only a start can lie.
        return "likelihood" if self.generator.ranges(self.dim) else super().fit_method(rows)

    def tau_formula(self) -> Array:
        p = self._powers_of_pairs()
        return (p - 1 + self.generator.tau(self.dim)) / p

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        p, (lower, upper) = self._powers_of_pairs(), self.generator.tail_indices(self.dim)
        light = jnp.isinf(lower)
        power = 2 ** (-jnp.where(light, 1, lower) / p)
        return jnp.where(light, 0, power), 2 * -jnp.expm1(math.log(2) * (upper - p) / p)

    def opposite_tails_formula(self) -> Array:
        p, generator = self._powers_of_pairs(), self.generator
        if self.dim > 2:
            return jnp.zeros_like(p)
        # Only an atom at the end of R puts mass there: the slope of φ at its end over that at 0.
        depth = eps(p) ** 0.5
        log_x = generator.log_inverse(jnp.array([depth, 1 - depth], p.dtype), 2)
        at_end, at_zero = generator.log_relative_slope(log_x, 2)
        return jnp.where((p == 1) & generator.has_atom(2), jnp.exp(at_end - at_zero), 0)
