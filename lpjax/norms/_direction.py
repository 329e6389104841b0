"""The direction W of a nested Z, and the law of the count N given W.

Down the tree, each nest scales its columns by a positive stable variate. That gives X with the
survival function exp(-ℓ), smooth in every p, and W is X/ℓ(X). A flat norm needs none of this: its W
is U^q, and N is independent of it.

Arrays of nests are (nests, rows). Arrays of columns are in a block's layout.
"""

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.frozen import Frozen, static
from lpjax._numerics.elementary import log_factorials
from lpjax._numerics.random import Kanter, log_stable_power
from lpjax._numerics.wide import Wide
from lpjax.norms._polynomials import Thinnings, coefficients
from lpjax.norms._trees import Powers, Tree, log_norms


class Stables(Frozen):
    """The variates behind X, at the powers with which they were drawn."""

    powers: Powers
    total: Array
    """The sum of the columns' exponentials."""
    log_exponentials: Array
    kanter: Kanter
    log_stables: Array
    """α log S for each nest."""
    tree: Tree = static()

    @staticmethod
    def of(tree: Tree, powers: Powers, total: Array, logs: Array, kanter: Kanter) -> "Stables":
        log_stables = fusion_barrier(log_stable_power(kanter, powers.ratio[:, None]))
        return Stables(powers, total, logs, kanter, log_stables, tree)

    @property
    def layout(self) -> Layout:
        return Layout(self.tree.dim)

    def to_columns(self, of_nests: Array) -> Array:
        """For each column, the sum over the nests that hold it."""
        sums = fusion_barrier(self.layout.columns_first(self.tree.from_root(jnp.add, of_nests)))
        return jnp.take(sums, self.tree.homes, axis=self.layout.axis, mode="clip")

    def _log_x(self, powers: Powers, log_stables: Array) -> Array:
        inverses = fusion_barrier((1 / powers.own)[self.tree.homes])
        scales = self.to_columns(log_stables * (1 / powers.parent)[:, None])
        return self.log_exponentials * jnp.expand_dims(inverses, 1 - self.layout.axis) - scales

    def log_x(self) -> Array:
        return self._log_x(self.powers, self.log_stables)

    def derivatives(self) -> Array:
        """Those of `log_stables` in α, along Kanter's formula."""
        ratio = self.powers.ratio[:, None]
        return jax.jvp(lambda at: log_stable_power(self.kanter, at), (ratio,), (ratio * 0 + 1,))[1]

    def moved(self, powers: Powers, derivatives: Array) -> Array:
        """log X as a function of the powers, to first order."""
        change = (powers.ratio - self.powers.ratio)[:, None]
        return self._log_x(powers, self.log_stables + fusion_barrier(derivatives) * change)

    def log_erlang(self, first: int) -> Array:
        """log G for the sum G of the columns' exponentials and those of the nests from `first` on.

        X is homogeneous in all of them, so it is that gamma variate times an independent vector.
        """
        of_nests = self.layout.per_row(self.kanter.exponential[first:].sum(axis=0))
        return fusion_barrier(log_positive(self.total + of_nests))

    def direction(self, powers: Powers, log_x: Array) -> tuple[Array, Array]:
        """log W, and P(N = k | W) for k = 1, ..., d on the first axis. A row costs O(d²)."""
        tree, every_column = self.tree, jnp.ones((self.tree.dim, 1), bool)
        norms = log_norms(tree, powers.own, fusion_barrier(self.layout.columns_first(log_x)))
        b = coefficients(tree, powers, Thinnings.of(tree, powers), norms, every_column)
        factorials = Wide.constant(log_factorials(tree.dim)[:, None], log_x.dtype)
        weights, _ = b.each(lambda part: part[1:]).times(factorials).scaled()
        return log_x - self.layout.per_row(norms[0]), weights / weights.sum(axis=0)
