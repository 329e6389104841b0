"""Nested outer power copulas."""

import copy
import textwrap
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.checks import Method
from lpjax._base.frozen import static
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._base.nest import Nest, PackedNest, check_tree, powers_of, tree_as_text
from lpjax._numerics.elementary import at_most
from lpjax._numerics.logsums import Points, Tails
from lpjax.copulas._archimedean import GeneratedCopula
from lpjax.copulas._contract import values_of
from lpjax.copulas._outer_power import OuterPowerCopula
from lpjax.densities import _nested_conditional as conditional
from lpjax.densities._generated_partials import NestedPartials
from lpjax.densities._nested import NestedLaw, mean_by_nest
from lpjax.generators import Generator
from lpjax.generators._base import check_generator
from lpjax.norms._polynomials import MAX_DIM, Thinnings, values_kept
from lpjax.norms._trees import Tree, tree_of
from lpjax.sampling._nested import survival_sampler
from lpjax.sampling._sampler import Archimedean, Sampler


def _ranges(nest: Nest, own: Interval) -> dict[str, Any]:
    above = Interval(nest.p, note="no p below its parent's")
    return {"p": own, "nests": [_ranges(member, above) for member in nest.nests]}


class NestedCopula(GeneratedCopula):
    """C(u) = φ(ℓ(φ⁻¹(u))), where the norm ℓ of a nest is the ℓp norm of its members' norms.

    Any generator that is valid in as many dimensions as the tree has columns will do.

    Examples:
        >>> tree = lpjax.Nest(1.25, [0, lpjax.Nest(2.0, [1, 2])])
        >>> copula = lpjax.NestedCopula(lpjax.generators.Exponential(), tree)
        >>> [round(tau, 2) for tau in copula.tau()[2].tolist()]
        [0.2, 0.5, 1.0]
    """

    max_density_dim: ClassVar[int] = MAX_DIM

    generator: Generator
    tree: Nest
    dim: int = static(init=False)

    def __init__(self, generator: Generator, tree: Nest) -> None:
        dim = check_generator(generator, check_tree(tree))
        generator.check_margins(dim)
        self._set(generator=generator, tree=tree, dim=dim)

    def __repr__(self) -> str:
        parts = f"generator={self.generator!r},\ntree={self.tree!r}"
        if len(parts) < 80 and parts.count("\n") == 1:
            return f"NestedCopula({' '.join(parts.splitlines())})"
        return f"NestedCopula(\n{textwrap.indent(parts, '    ')},\n)"

    @property
    def _shape(self) -> Tree:
        return tree_of(self.tree.outline)

    @property
    def _law(self) -> NestedLaw:
        return NestedLaw(self.generator, self._shape, self._shape.powers(powers_of(self.tree)))

    def _with_powers(self, powers: Any) -> Self:
        other = jax.tree.map(lambda leaf: leaf, self)
        other._set(tree=jax.tree.structure(self.tree).unflatten(powers))
        return other

    def _packed(self) -> Self:
        if type(self) is not NestedCopula or self.dim <= MAX_DIM:
            return self
        other = copy.copy(self)
        other._set(tree=PackedNest(powers_of(self.tree), self.tree.outline))
        return other

    def ranges(self) -> dict[str, Any]:
        own = self.generator.ranges(self.dim)
        return {"generator": own, "tree": _ranges(self.tree, AT_LEAST_ONE)}

    def yielding_to(self, held: Any) -> Self:
        powers, fixed = jax.tree.leaves(self.tree), jax.tree.leaves(held.tree)
        # The least p that is held, in each nest or below it.
        limits = [jnp.where(flag, p, jnp.inf) for flag, p in zip(fixed, powers, strict=True)]
        for nest, parent in reversed(list(enumerate(self._shape.written_parents))[1:]):
            limits[parent] = at_most(limits[parent], limits[nest])
        return self._with_powers(
            jnp.where(flag, p, at_most(p, limit))
            for flag, p, limit in zip(fixed, powers, limits, strict=True)
        )

    def check(self) -> None:
        self.tree.check()
        self.generator.check(self.dim)
        self.generator.check_margins(self.dim)

    def is_valid(self) -> Array:
        own = self.generator.is_valid(self.dim) & self.generator.has_margins(self.dim)
        return self._shape.is_valid(powers_of(self.tree)) & own

    @property
    def kind(self) -> type:
        return type(self.generator)

    def description(self) -> dict[str, Any]:
        return values_of(self.generator) | {"tree": tree_as_text(self.tree)}

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, Any]:
        return survival_sampler(self.generator, self.tree, self.dim, method, Archimedean())

    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        return self.sample(key, dtype=dtype)

    def _density_setup(self) -> dict[str, Any]:
        return {"thinnings": self._thinnings({})}

    def _thinnings(self, setup: dict[str, Any]) -> Thinnings:
        return setup["thinnings"] if setup else Thinnings.of(self._shape, self._law.powers)

    def _partials(self) -> NestedPartials:
        thinnings = self._thinnings({}) if self.dim <= MAX_DIM else None
        return NestedPartials(self.generator, self._law.powers, self._shape, thinnings)

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        own = self.generator.term_cost(self.dim)
        if kernel == "cdf" or self.dim > MAX_DIM:
            # Each step of its loop takes one value of a row, so a block needs many rows.
            return min(self.dim, 256), own
        kept = own + values_kept(self._shape)
        return 2 * self.dim, kept * self.dim if kernel == "conditional" else kept

    def cdf_kernel(self, u: Array) -> Array:
        return self._law.cdf(u)

    def edge_slopes_kernel(self, u: Array) -> Array:
        return self._law.edge_slopes(u)

    def logpdf_kernel(self, u: Points, **setup: Any) -> Array:
        return self._law.logpdf(self._thinnings(setup), u)

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        return self.logpdf_kernel(Tails(log_u, log_complement), **setup)

    def _as_flat(self) -> OuterPowerCopula:
        """For a single nest, whose conditional laws cost a power of d less."""
        flat = object.__new__(OuterPowerCopula)
        flat._set(generator=self.generator, p=self._law.powers.own[0], dim=self.dim)
        return flat

    def rosenblatt_kernel(self, u: Points, **setup: Any) -> Array:
        if self._shape.nests == 1:
            return self._as_flat().rosenblatt_kernel(u)
        return conditional.rosenblatt(self._law, self._thinnings(setup), u)

    def conditional_kernel(self, values: Points, given: tuple[int, ...], **setup: Any) -> Points:
        if self._shape.nests == 1:
            return self._as_flat().conditional_kernel(values, given)
        return conditional.quantiles(self._law, self._thinnings(setup), values, given)

    def _powers_of_pairs(self) -> Array:
        return self._law.powers_of_pairs()

    def tau_formula(self) -> Array:
        return with_unit_diagonal(super().tau_formula(), self.dim)

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        lower, upper = super().tail_dependence_formula()
        return with_unit_diagonal(lower, self.dim), with_unit_diagonal(upper, self.dim)

    def inverse_tau_formula(self, taus: Array) -> Self:
        tree, least = self._shape, self.generator.tau(self.dim)
        matched = (1 - least) / (1 - mean_by_nest(tree, taus))
        return self._with_powers(jnp.asarray(powers_of(self.tree)).at[tree.kept].set(matched))


def with_unit_diagonal(of_pairs: Array, dim: int) -> Array:
    """A matrix from one number or a matrix. Each column depends perfectly on itself."""
    return jnp.where(jnp.eye(dim, dtype=bool), 1, of_pairs)
