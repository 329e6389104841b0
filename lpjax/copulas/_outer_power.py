"""Outer power Archimedean copulas."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._base.checks import Method, NotApplicableError, is_traced
from lpjax._base.compiling import compiled
from lpjax._base.frozen import as_parameter, static
from lpjax._numerics.blocks import Kernel
from lpjax._numerics.elementary import at_least
from lpjax._numerics.user_functions import concrete_result
from lpjax.copulas._base import Copula
from lpjax.densities import _conditional as conditional
from lpjax.densities import _edges as edges
from lpjax.densities import _outer_power as outer_power
from lpjax.generators import Exponential, Generator
from lpjax.sampling._coupled import Coupled
from lpjax.sampling._coupled_survival import sample_coupled
from lpjax.sampling._functions import check_generator
from lpjax.sampling._radius_rule import Radial
from lpjax.sampling._sampler import Sampler
from lpjax.sampling._survival import OuterPowerSampler

MAX_DENSITY_DIM = 1000


@compiled(1)
def _has_atom(generator: Generator, dim: int) -> Array:
    return jnp.asarray(generator.has_atom(dim))


class OuterPowerCopula(Copula):
    """C(u) = φ(‖φ⁻¹(u)‖_p), for a `dim`-monotone generator φ and p ≥ 1."""

    generator: Generator
    p: Array
    dim: int = static()

    def __init__(self, generator: Generator, p: ArrayLike, dim: int) -> None:
        dim = check_generator(generator, dim)
        generator.check_margins(dim)
        self._set(generator=generator, p=as_parameter("p", p, self.p_range), dim=dim)

    @property
    def core(self) -> Generator:
        return self.generator

    def _sampler(self, method: Method, max_points: int | None) -> Sampler:
        return OuterPowerSampler(self.dim, method)

    def _model(self) -> Radial:
        return Radial(self.generator, self.p)

    def sample_coupled(self, key: Array, n: int, *, dtype: DTypeLike | None = None) -> Coupled:
        self.check()
        return sample_coupled(self._model(), self.dim, key, n, dtype, is_traced(self))

    def has_density(self) -> Array:
        return jnp.logical_not(self.generator.has_atom(self.dim))

    def _check_density(self, purpose: str) -> None:
        if self.dim > MAX_DENSITY_DIM:
            raise NotApplicableError(
                f"dim = {self.dim}: {purpose} goes up to dim = {MAX_DENSITY_DIM}"
            )
        if concrete_result(_has_atom, self.generator, self.dim, traced=False):
            raise NotApplicableError(
                f"{self} has no density, because its radius has an atom; {purpose} needs one. "
                "cdf, tau and sample apply"
            )

    def _cdf(self) -> Kernel:
        return outer_power.cdf(self.generator, self.p, self.dim)

    def _edge_slopes(self) -> Kernel:
        return edges.outer_power(self.generator, self.p, self.dim)

    def _logpdf(self) -> Kernel:
        return outer_power.logpdf(self.generator, self.p, self.dim)

    def _logpdf_from_logs(self) -> Kernel:
        return outer_power.logpdf_from_logs(self.generator, self.p, self.dim)

    def _rosenblatt(self) -> Kernel:
        return conditional.rosenblatt(self.generator, self.p, self.dim)

    def _complete(self, given: int) -> Kernel:
        return conditional.complete(self.generator, self.p, self.dim, given)

    def _cost(self, kernel: str) -> int:
        return self.dim

    def _peak(self) -> int:
        return self.generator.term_cost(self.dim)

    def _tau(self) -> Array:
        return (self.p - 1 + self.generator.tau(self.dim)) / self.p

    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        least = jnp.asarray(self.generator.tau(self.dim), target.dtype)
        return at_least((1 - least) / (1 - target), 1), least

    def _tail_dependence(self) -> tuple[Array, Array]:
        lower, upper = self.generator.tail_indices(self.dim)
        light = jnp.isinf(lower)
        power = 2 ** (-jnp.where(light, 1, lower) / self.p)
        return jnp.where(light, 0, power), 2 * -jnp.expm1(math.log(2) * (upper - self.p) / self.p)


class GumbelCopula(OuterPowerCopula):
    """C(u) = exp(-‖log u‖_p), for p ≥ 1: the logistic model of extreme value theory."""

    generator: Generator = dataclasses.field(init=False)

    def __init__(self, p: ArrayLike, dim: int) -> None:
        super().__init__(Exponential(), p, dim)
