"""Nested outer power copulas."""

import textwrap
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._base.batches import batch_shape_of, require_single
from lpjax._base.frozen import static
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._base.nest import Nest, PackedNest, check_tree, powers_of, tree_as_text
from lpjax._numerics.elementary import at_most
from lpjax._parametric import takes_batches
from lpjax.copulas._contract import values_of
from lpjax.copulas._outer_power import NormCopula
from lpjax.generators import Generator
from lpjax.generators._base import check_generator
from lpjax.norms._polynomials import MAX_DIM, values_kept
from lpjax.norms._trees import Tree, tree_of


def _ranges(nest: Nest, own: Interval) -> dict[str, Any]:
    above = Interval(nest.p, note="no p below its parent's")
    return {"p": own, "nests": [_ranges(member, above) for member in nest.nests]}


class NestedCopula(NormCopula):
    """C(u) = φ(ℓ(φ⁻¹(u))), where the norm ℓ of a nest is the ℓp norm of its members' norms.

    Any generator that is valid in as many dimensions as the tree has columns will do. Two
    columns follow the flat copula with the p of the smallest nest that holds both, so `tau` and
    `tail_dependence` give matrices. A law with no density is fitted by its matrix of taus, which
    settles the powers alone.

    `sample` and `cdf` take up to 10,000 columns. A row costs d, but d² in `sample` if the generator
    has no frailty. Gumbel and Joe have one, and so have Clayton, Frank and AMH for theta ≥ 0.
    `logpdf` takes up to 500 columns at d² a row, and the conditional laws as many at d³.

    Gradients in theta and in every p are unbiased, with these limits.

    | Case | Through `sample` | Through `expectation` |
    | --- | --- | --- |
    | A p equal to its parent's, or a root at 1 | NaN in those powers | NaN without a frailty |
    | A p near its parent's | A variance like 1/(p - parent) | A bounded variance with a frailty |
    | No frailty, beyond d = 500 | NaN | NaN in the powers |
    | Frank, Joe or AMH, with over 1,001 columns and nests together | NaN in theta | Right |
    | `method="paper"` | `NotApplicableError` | |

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
        batch_shape_of(self)

    def __repr__(self) -> str:
        parts = f"generator={self.generator!r},\ntree={self.tree!r}"
        if len(parts) < 80 and parts.count("\n") == 1:
            return f"NestedCopula({' '.join(parts.splitlines())})"
        return f"NestedCopula(\n{textwrap.indent(parts, '    ')},\n)"

    @property
    def _shape(self) -> Tree:
        return tree_of(self.tree.outline)

    @property
    def _powers(self) -> Nest:
        return self.tree

    def _with_powers(self, powers: Any) -> Self:
        return self._with(tree=jax.tree.structure(self.tree).unflatten(powers))

    def _packed(self) -> Self:
        if type(self) is not NestedCopula or self.dim <= MAX_DIM:
            return self
        return self._with(tree=PackedNest(powers_of(self.tree), self.tree.outline))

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

    @takes_batches
    def check(self) -> None:
        batch_shape_of(self)
        self.tree.check()
        self._check_generator()

    def is_valid(self) -> Array:
        return self._norm.is_valid() & self._has_valid_generator()

    def description(self) -> dict[str, Any]:
        require_single(self, "a description")
        return values_of(self.generator) | {"tree": tree_as_text(self.tree)}

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        if self._shape.nests == 1:
            return super()._row_cost(kernel)
        own = self.generator.term_cost(self.dim)
        if kernel == "cdf" or self.dim > MAX_DIM:
            # Each step of its loop takes one value of a row, so a block needs many rows.
            return min(self.dim, 256), own
        kept = own + values_kept(self._shape)
        return 2 * self.dim, kept * self.dim if kernel == "conditional" else kept

    def tau_formula(self) -> Array:
        return with_unit_diagonal(super().tau_formula(), self.dim)

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        lower, upper = super().tail_dependence_formula()
        return with_unit_diagonal(lower, self.dim), with_unit_diagonal(upper, self.dim)

    def opposite_tails_formula(self) -> Array:
        return jnp.broadcast_to(super().opposite_tails_formula(), (self.dim, self.dim))

    def inverse_tau_formula(self, taus: Array) -> Self:
        tree, least = self._shape, self.generator.tau(self.dim)
        matched = (1 - least) / (1 - tree.mean_by_nest(taus))
        return self._with_powers(jnp.asarray(powers_of(self.tree)).at[tree.kept].set(matched))


def with_unit_diagonal(of_pairs: Array, dim: int) -> Array:
    """A matrix from one number or a matrix. Each column depends perfectly on itself."""
    return jnp.where(jnp.eye(dim, dtype=bool), 1, of_pairs)
