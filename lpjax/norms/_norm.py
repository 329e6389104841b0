"""The norm ℓ in φ(ℓ(z)), flat or nested, and the partial derivatives of that function.

For a set A of columns, and with the generator's terms t_k(x) = (-x)^k φ⁽ᵏ⁾(x)/k!,

    |∂_A φ(ℓ(z))| Π_A z_j = Σ_k c_k t_k(ℓ(z)) · Π_A p_j (z_j/ℓ_j)^p_j,

where p_j and ℓ_j are the power and the norm of the smallest nest that holds column j. The c_k come
from the law of the count N. None is negative, so nothing cancels in any dimension.

Arrays are (columns, rows) or (nests, rows), in logs, and LOG_ZERO stands for 0.
"""

import abc
import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.logarithm import log
from lpjax._backend.tuning import spread
from lpjax._base.frozen import Frozen, static
from lpjax._base.nest import Nest, PackedNest, powers_of
from lpjax._numerics.elementary import leading, log_factorials
from lpjax._numerics.logsums import (
    LOG_ZERO,
    floored,
    log_norm,
    log_norm_near_one,
    log_sum_exp,
    log_weighted_sum,
)
from lpjax._numerics.wide import Wide
from lpjax.norms._counts import last_log_weights, reduced_log_weights
from lpjax.norms._polynomials import Thinnings, coefficients
from lpjax.norms._trees import Powers, Tree, log_norms, tree_of


class Norm(Frozen, abc.ABC):
    """The ℓp norm of the members' norms, up a tree. The flat norm has a single nest."""

    tree: Tree = static()
    written: Array
    """Every p as the user wrote it, also in the nests of one member that `tree` leaves out."""
    powers: Powers
    tables: Any = None
    """The law of N, which `with_tables` works out once for all rows."""

    @property
    def dim(self) -> int:
        return self.tree.dim

    def is_valid(self) -> Array:
        return self.tree.is_valid(self.written)

    @abc.abstractmethod
    def with_tables(self) -> Self:
        """The norm with what `log_partial` needs. That costs up to d²."""

    @abc.abstractmethod
    def log_norms(self, log_z: Array, near_one: bool) -> Array:
        """log ℓ of each nest, the root first. `near_one` asks for the digits of 1 - ℓ as well."""

    @abc.abstractmethod
    def log_partial(
        self, log_z: Array, norms: Array, terms: Array, columns: Array | None = None
    ) -> tuple[Array, Array]:
        """The log of the formula above, as a part for each row and a part for each column.

        `norms` are those of `log_norms`, and `terms` the logs of t_0, ..., t_d at the root's norm.
        `columns` marks the set A, by default all. None of them may be 0.
        """

    @abc.abstractmethod
    def powers_of_pairs(self) -> Array:
        """The p of the nest in which two columns meet: one number for all pairs, or a matrix."""

    def log_blocks(self, log_z: Array, norms: Array) -> Array:
        """The norm of each column's block: its largest nest with p > 1, or else the column alone.

        ℓ is the sum of the blocks' norms, which settles its derivative where a column is 0 or ∞.
        """
        joined = jnp.where(self.powers.own[:, None] > 1, norms, LOG_ZERO)
        return jnp.maximum(self.tree.from_root(jnp.maximum, joined)[self.tree.homes], log_z)


def log_series(log_weights: Array, terms: Array, m: Array | int, p: Array) -> Array:
    """log D_m = log Σ P(N_m = k) k t_k, from row m - 1 of `reduced_log_weights`."""
    k = jnp.arange(1, len(log_weights) + 1, dtype=p.dtype)
    logs = leading(log_weights + jnp.log(k), terms[0]) + floored(terms[1:])
    below = leading(k, terms[0]) < jnp.asarray(m, p.dtype)
    return _with_lower_terms(logs[m - 1], jnp.where(below, logs, LOG_ZERO), p)


def _with_lower_terms(last: Array, lower: Array, p: Array) -> Array:
    """The reduced weights of the terms before the last lack their factor 1 - q."""
    return floored(log_weighted_sum(last, [((p - 1) / p, log_sum_exp(lower))]))


class FlatNorm(Norm):
    """‖z‖_p. For m columns the sum over k is q (m - 1)! D_m, with the D_m of `log_series`."""

    @property
    def p(self) -> Array:
        return self.written[int(self.tree.kept[0])]

    def with_tables(self) -> Self:
        return dataclasses.replace(self, tables=reduced_log_weights(1 / self.p, self.dim))

    def log_norms(self, log_z: Array, near_one: bool) -> Array:
        return (log_norm_near_one if near_one else log_norm)(log_z, self.p)[None]

    def log_partial(
        self, log_z: Array, norms: Array, terms: Array, columns: Array | None = None
    ) -> tuple[Array, Array]:
        p, dim = self.p, self.dim
        if columns is None:
            constant = (dim - 1) * log(p) + math.lgamma(dim)
            weights = last_log_weights(1 / p, self.tables)
            factors = spread(p, log_z) * (log_z - spread(norms, log_z))
            return log_series(weights, terms, dim, p) + constant, factors
        # Here each row has an m of its own.
        m, k = columns.sum(axis=0), np.arange(1, dim + 1)[:, None]
        logs = self.tables.T[:, m - 1] + np.log(k).astype(p.dtype) + floored(terms[1:])
        last = jnp.sum(jnp.where(k == m, logs, 0), axis=0)
        constant = (m - 1).astype(p.dtype) * jnp.log(p)
        constant += jnp.asarray(log_factorials(dim), p.dtype)[m - 1]
        series = _with_lower_terms(last, jnp.where(k < m, logs, LOG_ZERO), p)
        return series + constant, p * jnp.where(columns, log_z - norms, 0)

    def powers_of_pairs(self) -> Array:
        return self.p


class NestedNorm(Norm):
    """c_k is k! b_k, with the polynomial b that `coefficients` builds up the tree."""

    def with_tables(self) -> Self:
        return dataclasses.replace(self, tables=Thinnings.of(self.tree, self.powers))

    def log_norms(self, log_z: Array, near_one: bool) -> Array:
        return log_norms(self.tree, self.powers.own, log_z)

    def log_partial(
        self, log_z: Array, norms: Array, terms: Array, columns: Array | None = None
    ) -> tuple[Array, Array]:
        tree, p = self.tree, self.powers.own[self.tree.homes][:, None]
        columns = jnp.ones((self.dim, 1), bool) if columns is None else columns
        summands = (
            coefficients(tree, self.powers, self.tables, norms, columns)
            .times(Wide.from_log(floored(terms)))
            .times(Wide.constant(log_factorials(self.dim + 1)[:, None], log_z.dtype))
        )
        factors = jnp.log(p) + p * jnp.where(columns, log_z - norms[tree.homes], 0)
        return floored(summands.log_sum()), jnp.where(columns, factors, 0)

    def powers_of_pairs(self) -> Array:
        return self.powers.own[self.tree.meetings()]


def tree_in(p: Array | Nest | PackedNest, dim: int) -> Tree:
    return tree_of(p.outline if isinstance(p, Nest | PackedNest) else tuple(range(dim)))


def written_in(p: Array | Nest | PackedNest) -> Array:
    """Every power, on a last axis."""
    return powers_of(p) if isinstance(p, Nest | PackedNest) else p[..., None]


def norm_of(p: Array | Nest | PackedNest, dim: int) -> Norm:
    """The norm of one power, or of a tree of them."""
    tree, written = tree_in(p, dim), jnp.asarray(written_in(p))
    return (FlatNorm if tree.nests == 1 else NestedNorm)(tree, written, tree.powers(written))
