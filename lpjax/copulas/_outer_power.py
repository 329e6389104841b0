"""Outer power Archimedean copulas."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpjax._base.checks import Method
from lpjax._base.frozen import as_parameter, static
from lpjax._numerics.elementary import at_least
from lpjax._numerics.logsums import Points, Tails, take
from lpjax.copulas._archimedean import GeneratedCopula
from lpjax.copulas._flat import FlatCopula
from lpjax.densities import _conditional as conditional
from lpjax.densities import _edges as edges
from lpjax.densities import _outer_power as outer_power
from lpjax.densities._generated_partials import FlatPartials
from lpjax.generators import Exponential, Generator
from lpjax.generators._base import check_generator
from lpjax.norms._counts import reduced_log_weights
from lpjax.norms._trees import tree_of
from lpjax.sampling._nested import survival_sampler
from lpjax.sampling._sampler import Archimedean, Sampler


class OuterPowerCopula(GeneratedCopula, FlatCopula):
    """C(u) = φ(‖φ⁻¹(u)‖_p), for a `dim`-monotone generator φ and p ≥ 1.

    Examples:
        >>> lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), p=1.5, dim=3)
        OuterPowerCopula(generator=Clayton(theta=2.0), p=1.5, dim=3)
    """

    max_density_dim: ClassVar[int] = 1000

    generator: Generator
    p: Array
    dim: int = static()

    def __init__(self, generator: Generator, p: ArrayLike, dim: int) -> None:
        dim = check_generator(generator, dim)
        generator.check_margins(dim)
        self._set(generator=generator, p=as_parameter("p", p, self.p_range), dim=dim)

    @property
    def radial_law(self) -> Generator:
        return self.generator

    def ranges(self) -> dict[str, Any]:
        return {"generator": self.generator.ranges(self.dim), "p": self.p_range}

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, Any]:
        return survival_sampler(self.generator, self.p, self.dim, method, Archimedean())

    def _apply(self, formula: Callable[..., Any], points: Array | Tails, *shared: Any) -> Any:
        """`formula(p, *shared, generator, points)`, for the generator that keeps most digits."""
        bound = functools.partial(formula, self.p, *shared)
        return self.generator.on_best_scale(self.dim, bound, points)

    def _density_setup(self) -> dict[str, Any]:
        return {"table": self._table({})}

    def _table(self, setup: dict[str, Any]) -> Array:
        return setup["table"] if setup else reduced_log_weights(1 / self.p, self.dim)

    def _partials(self) -> FlatPartials:
        tree = tree_of(tuple(range(self.dim)))
        table = self._table({}) if self.dim <= self.max_density_dim else None
        return FlatPartials(self.generator, tree.powers(self.p[None]), tree, table)

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        return self.dim, self.generator.term_cost(self.dim)

    def cdf_kernel(self, u: Array) -> Array:
        return self._apply(outer_power.cdf, u)

    def edge_slopes_kernel(self, u: Array) -> Array:
        return self._apply(edges.outer_power, u)

    def logpdf_kernel(self, u: Array | Tails, **setup: Any) -> Array:
        return self._apply(outer_power.logpdf, u, self._table(setup))

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        return self.logpdf_kernel(Tails(log_u, log_complement), **setup)

    def rosenblatt_kernel(self, u: Array | Tails, **setup: Any) -> Array:
        return self._apply(conditional.rosenblatt, u, self._table(setup))

    def conditional_kernel(self, values: Points, given: tuple[int, ...], **setup: Any) -> Points:
        # The law is exchangeable, so the given coordinates can go first.
        order = np.array([*given, *(j for j in range(self.dim) if j not in given)])
        arguments = (take(values, order), self._table(setup), len(given))
        return take(self._apply(conditional.quantiles, *arguments), np.argsort(order))

    def _powers_of_pairs(self) -> Array:
        return self.p

    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        least = jnp.asarray(self.generator.tau(self.dim), target.dtype)
        return at_least((1 - least) / (1 - target), 1), least


class GumbelCopula(OuterPowerCopula):
    """C(u) = exp(-‖log u‖_p), for p ≥ 1: the logistic model of extreme value theory."""

    generator: Generator = dataclasses.field(init=False)

    def __init__(self, p: ArrayLike, dim: int) -> None:
        super().__init__(Exponential(), p, dim)
