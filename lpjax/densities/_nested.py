"""The nested copula, from its generator's terms and the polynomial of its tree.

For a set A of columns, |∂_A φ(ℓ(z))| = Π_A (p D_j/z_j) Σ b_k k! t_k(ℓ), where p and the share D_j
are those of column j in its own nest.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import log_factorials
from lpjax._numerics.logsums import LOG_ZERO, Points, floored
from lpjax._numerics.wide import Wide
from lpjax.densities import _edges as edges
from lpjax.densities import _outer_power as outer_power
from lpjax.densities._points import checked_inverse
from lpjax.generators import Generator
from lpjax.norms._polynomials import Thinnings, coefficients
from lpjax.norms._trees import Powers, Tree, log_norms

Result = TypeVar("Result")


class NestedLaw(NamedTuple):
    generator: Generator
    tree: Tree
    powers: Powers

    def on_best_scale(self, function: Callable[[Generator], Result]) -> Result:
        """Only a generator's own part goes in here: the tree's is the same on every scale."""
        return self.generator.on_best_scale(self.tree.dim, lambda best, _: function(best), None)

    def log_inverse(self, u: Points) -> Array:
        return fusion_barrier(
            self.on_best_scale(lambda best: checked_inverse(best, u, self.tree.dim))
        )

    def log_norms(self, log_x: Array) -> Array:
        return log_norms(self.tree, self.powers.own, log_x)

    def log_partial(self, thinnings: Thinnings, log_x: Array, norms: Array, seen: Array) -> Array:
        """log |∂_A φ(ℓ(x))| Π_A x_j for the `seen` columns A, which are not 0."""
        dim = self.tree.dim
        terms = self.on_best_scale(lambda best: floored(best.log_terms(norms[0], dim, dim)))
        return self.log_partial_from_terms(thinnings, log_x, norms, seen, terms)

    def log_partial_from_terms(
        self, thinnings: Thinnings, log_x: Array, norms: Array, seen: Array, terms: Array
    ) -> Array:
        tree, dim = self.tree, self.tree.dim
        p = self.powers.own[tree.homes][:, None]
        factors = jnp.log(p) + p * jnp.where(seen, log_x - norms[tree.homes], 0)
        summands = (
            coefficients(tree, self.powers, thinnings, norms, seen)
            .times(Wide.from_log(terms))
            .times(Wide.constant(log_factorials(dim + 1)[:, None], log_x.dtype))
        )
        return floored(summands.log_sum()) + jnp.sum(jnp.where(seen, factors, 0), axis=0)

    def _inverse_or_zero(self, u: Array) -> Array:
        """Here x is 0 wherever u is on an edge."""
        inside, dim = (u > 0) & (u < 1), self.tree.dim
        log_x = self.on_best_scale(lambda best: best.log_inverse(jnp.where(inside, u, 0.5), dim))
        return jnp.where(inside, log_x, LOG_ZERO)

    def survival(self, log_z: Array) -> Array:
        """φ(ℓ(z)), where LOG_ZERO stands for z = 0."""
        return outer_power.phi_of_norm(self.generator, self._log_root_norm, log_z)

    def _log_root_norm(self, log_z: Array) -> Array:
        return self.log_norms(log_z)[0]

    def cdf(self, u: Array) -> Array:
        log_x = self._inverse_or_zero(u)
        return self.on_best_scale(lambda best: self._replace(generator=best).survival(log_x))

    def logpdf(self, thinnings: Thinnings, u: Points) -> Array:
        log_x = self.log_inverse(u)
        norms = self.log_norms(log_x)
        joint = self.log_partial(thinnings, log_x, norms, jnp.ones((self.tree.dim, 1), bool))
        return self.on_best_scale(lambda best: outer_power.density_of(best, joint, log_x, norms[0]))

    def blocks(self, log_x: Array) -> edges.Blocks:
        """A column's block is its largest nest with p > 1, or else the column alone."""
        norms = self.log_norms(log_x)
        joined = jnp.where(self.powers.own[:, None] > 1, norms, LOG_ZERO)
        largest = self.tree.from_root(jnp.maximum, joined)[self.tree.homes]
        return edges.Blocks(norms[0], jnp.maximum(largest, log_x))

    def edge_slopes(self, u: Array) -> Array:
        blocks = self.blocks(self._inverse_or_zero(u))
        return self.on_best_scale(lambda best: edges.of_blocks(best, blocks, u))

    def powers_of_pairs(self) -> Array:
        return self.powers.own[self.tree.meetings()]


def mean_by_nest(tree: Tree, of_pairs: Array) -> Array:
    """For each nest, the mean over the pairs of columns that meet in it."""
    apart = ~np.eye(tree.dim, dtype=bool)
    zeros, meetings = jnp.zeros(tree.nests, of_pairs.dtype), tree.meetings()
    return zeros.at[meetings].add(jnp.where(apart, of_pairs, 0)) / zeros.at[meetings].add(apart * 1)
