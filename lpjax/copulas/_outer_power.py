"""Outer power Archimedean copulas: a generator with a norm."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.compiling import compiled
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import Method, NotApplicableError
from lpjax._base.frozen import as_parameter, static
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._base.nest import Nest
from lpjax._numerics.derivatives import without_derivatives_if
from lpjax._numerics.elementary import at_least, eps
from lpjax._numerics.logsums import Points, Tails
from lpjax._numerics.user_functions import concrete_result
from lpjax._parametric import takes_batches
from lpjax.copulas._base import Copula
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._parameters import matched_to_tau
from lpjax.densities import _conditional as conditional
from lpjax.densities._outer_power import OuterPowerLaw, points_at
from lpjax.generators import Exponential, Generator
from lpjax.generators._base import check_generator
from lpjax.norms._norm import Norm, norm_of, tree_in, written_in
from lpjax.sampling._flat import Survival
from lpjax.sampling._given_one import log_z_given_one
from lpjax.sampling._nested import survival_sampler
from lpjax.sampling._noise import TailNoise
from lpjax.sampling._rays import Rays
from lpjax.sampling._sampler import Archimedean, Sampler
from lpjax.sampling._smooth import SmoothSampler
from lpjax.sampling._tail import TailResiduals


@compiled(1)
def _has_atom(generator: Generator, dim: int) -> Array:
    return jnp.asarray(generator.has_atom(dim))


def _lacks_density(copula: Copula) -> Array:
    return jnp.logical_not(copula.has_density())


class NormCopula(Copula):
    """C(u) = φ(ℓ(φ⁻¹(u))). A subclass has the fields that settle the norm ℓ, flat or nested."""

    max_density_dim: ClassVar[int]

    if TYPE_CHECKING:
        generator: Generator

    @property
    @abc.abstractmethod
    def _powers(self) -> Array | Nest:
        """One p, or a tree of them."""

    @property
    def _norm(self) -> Norm:
        return norm_of(self._powers, self.dim)

    @property
    def kind(self) -> type:
        return type(self.generator)

    def _has_valid_generator(self) -> Array:
        return self.generator.is_valid(self.dim) & self.generator.has_margins(self.dim)

    def _check_generator(self) -> None:
        self.generator.check(self.dim)
        self.generator.check_margins(self.dim)

    # Draws.

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, Any]:
        return survival_sampler(self.generator, self._powers, self.dim, method, Archimedean())

    def _smooth(self) -> tuple[SmoothSampler, Survival]:
        rays, written = Rays(tree_in(self._powers, self.dim)), written_in(self._powers)
        rays.check(self.generator)
        sampler = SmoothSampler(self.dim, rays, output=Archimedean())
        return sampler, Survival(self.generator, written)

    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        return self.sample(key, dtype=dtype)

    def _given_one(self, noise: TailNoise, given: Tails) -> tuple[Tails, Any]:
        self._check_dim("sample_tail")
        law, dim = OuterPowerLaw(self.generator, self._norm), self.dim

        def log_length(log_x: Array, order: Array, fall: Array) -> Array:
            return law.of_generator(lambda best: best.log_decay_length(log_x, order, fall, dim))

        tree, powers = law.norm.tree, law.norm.powers
        log_z = log_z_given_one(log_length, tree, powers, noise, law.log_inverse(given))
        return law.of_generator(lambda best: points_at(best, log_z, dim, True, given)), log_z

    def _given_one_path(self, residuals: TailResiduals) -> Tails:
        (column, given, log_z), law = residuals, self._partials()
        nesting = law.nesting()
        assert nesting is not None
        # No pathwise derivative shows the mass that leaves an atom, or that gathers where two
        # nests of equal p part.
        log_z = conditional.with_derivatives(law, log_z, column, law.log_inverse(given))
        log_z = without_derivatives_if(_lacks_density, self, log_z + nesting.refusal())
        return law.of_generator(lambda best: points_at(best, log_z, self.dim, True, given))

    # The cdf, the density and the conditional laws.

    def _partials(self) -> OuterPowerLaw:
        norm = self._norm.with_tables() if self.dim <= self.max_density_dim else self._norm
        return OuterPowerLaw(self.generator, norm)

    def _density_setup(self) -> dict[str, Any]:
        return {"norm": self._norm.with_tables()}

    def _law(self, setup: dict[str, Any]) -> OuterPowerLaw:
        return OuterPowerLaw(self.generator, (setup or self._density_setup())["norm"])

    @property
    def _takes_tails(self) -> bool:
        return True

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        return self.dim, self.generator.term_cost(self.dim)

    def cdf_kernel(self, u: Array) -> Array:
        return OuterPowerLaw(self.generator, self._norm).cdf(u)

    def edge_slopes_kernel(self, u: Array) -> Array:
        return OuterPowerLaw(self.generator, self._norm).cdf_edge_derivatives(u)

    def logpdf_kernel(self, u: Points, **setup: Any) -> Array:
        return self._law(setup).logpdf(u)

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        return self.logpdf_kernel(Tails(log_u, log_complement), **setup)

    def rosenblatt_kernel(self, u: Points, **setup: Any) -> Array:
        return conditional.rosenblatt(self._law(setup), u)

    def conditional_kernel(self, values: Points, given: tuple[int, ...], **setup: Any) -> Points:
        return conditional.quantiles(self._law(setup), values, given)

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

    # Each pair of columns follows the flat copula with the p of the nest where the two meet.

    def tau_formula(self) -> Array:
        p = self._norm.powers_of_pairs()
        return (p - 1 + self.generator.tau(self.dim)) / p

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        p, (lower, upper) = self._norm.powers_of_pairs(), self.generator.tail_indices(self.dim)
        light = jnp.isinf(lower)
        power = 2 ** (-jnp.where(light, 1, lower) / p)
        return jnp.where(light, 0, power), 2 * -jnp.expm1(math.log(2) * (upper - p) / p)

    def opposite_tails_formula(self) -> Array:
        p, generator = self._norm.powers_of_pairs(), self.generator
        if self.dim > 2:
            return jnp.zeros_like(p)
        # Only an atom at the end of R puts mass there: φ' at its end over φ' at 0.
        depth = eps(p) ** 0.5
        log_x = generator.log_inverse(jnp.array([depth, 1 - depth], p.dtype), 2)
        at_end, at_zero = generator.log_relative_slope(log_x, 2)
        return jnp.where((p == 1) & generator.has_atom(2), jnp.exp(at_end - at_zero), 0)


class OuterPowerCopula(NormCopula):
    """C(u) = φ(‖φ⁻¹(u)‖_p), for a `dim`-monotone generator φ and p ≥ 1.

    At p = 1 it is the Archimedean copula of φ. A larger p adds dependence, most of all in the upper
    tail: Kendall's tau is 1 - (1 - tau_φ)/p.

    `sample` and `cdf` take up to 100,000 columns. `logpdf` and the conditional laws take up to
    1,000, and need a radius with no atom. For Gumbel and Clayton a row costs d in `logpdf` and d²
    in the conditional laws. Frank, Joe and AMH cost a further factor of d in both.

    Examples:
        >>> lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), p=1.5, dim=3)
        OuterPowerCopula(generator=Clayton(theta=2.0), p=1.5, dim=3)
    """

    max_density_dim: ClassVar[int] = 1000
    p_range: ClassVar[Interval] = AT_LEAST_ONE

    generator: Generator
    p: Array
    dim: int = static()

    def __init__(self, generator: Generator, p: ArrayLike, dim: int) -> None:
        dim = check_generator(generator, dim)
        generator.check_margins(dim)
        self._set(generator=generator, p=as_parameter("p", p, self.p_range), dim=dim)
        batch_shape_of(self)

    @property
    def _powers(self) -> Array:
        return self.p

    @property
    def radial_law(self) -> Generator:
        """The generator."""
        return self.generator

    core = radial_law

    def ranges(self) -> dict[str, Any]:
        return {"generator": self.generator.ranges(self.dim), "p": self.p_range}

    def is_valid(self) -> Array:
        return self.p_range.contains(self.p) & self._has_valid_generator()

    def _scalar_fields(self) -> Any:
        return ("p",)

    @takes_batches
    def check(self) -> None:
        batch_shape_of(self)
        self.p_range.require("p", self.p)
        self._check_generator()

    def with_p(self, p: Array) -> Self:
        """The same copula with another p, unchecked."""
        return self._with(p=p)

    def with_tau(self, tau: ArrayLike) -> Self:
        """The same copula with the p that gives this Kendall's tau."""
        return matched_to_tau(self, tau)

    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        least = jnp.asarray(self.generator.tau(self.dim), target.dtype)
        return at_least((1 - least) / (1 - target), 1), least


class GumbelCopula(OuterPowerCopula):
    """C(u) = exp(-‖log u‖_p), for p ≥ 1: the logistic model of extreme value theory.

    Kendall's tau is 1 - 1/p. The lower tail dependence is 0, and the upper is 2 - 2^(1/p).
    """

    generator: Generator = dataclasses.field(init=False)

    def __init__(self, p: ArrayLike, dim: int) -> None:
        super().__init__(Exponential(), p, dim)
