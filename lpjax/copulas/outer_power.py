"""Outer power Archimedean copulas."""

import dataclasses

from jax import Array
from jax.typing import ArrayLike

from lpjax._numerics.checks import Method
from lpjax._numerics.model import as_parameter, static
from lpjax.copulas.base import Copula
from lpjax.generators import Exponential, Generator
from lpjax.sampling.engine import Sampler
from lpjax.sampling.functions import check_generator
from lpjax.sampling.survival import OuterPowerSampler


class OuterPowerCopula(Copula):
    """C(u) = φ(‖φ⁻¹(u)‖_p), for a `dim`-monotone generator φ and p ≥ 1."""

    generator: Generator
    p: Array
    dim: int = static()

    def __init__(self, generator: Generator, p: ArrayLike, dim: int) -> None:
        dim = check_generator(generator, dim)
        self._set(generator=generator, p=as_parameter("p", p, self.p_range), dim=dim)

    @property
    def core(self) -> Generator:
        return self.generator

    def _sampler(self, method: Method, max_points: int | None) -> Sampler:
        return OuterPowerSampler(self.dim, method)


class GumbelCopula(OuterPowerCopula):
    """C(u) = exp(-‖log u‖_p), for p ≥ 1: the logistic model of extreme value theory."""

    generator: Generator = dataclasses.field(init=False)

    def __init__(self, p: ArrayLike, dim: int) -> None:
        super().__init__(Exponential(), p, dim)
